import numpy as np
from scipy.optimize import minimize_scalar

import repairable as rp
from benchmarks.side_by_side.dense_vacation import DenseVacation
from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import workloads


def by_cumsum(arguments, points):
    """(N, profit rate) from points x N arrays, in batches that stay in cache."""
    steps, best = np.arange(100.0), []
    for start in range(0, points, 200):
        x = {
            name: v[start : start + 200, None] if np.ndim(v) else v for name, v in arguments.items()
        }
        work = x["mean_life"] * np.cumsum(np.exp(-np.log(x["life_ratio"]) * steps), axis=1)
        repairs = np.exp(-np.log(x["repair_ratio"]) * steps)
        repair = x["mean_repair"] * (np.cumsum(repairs, axis=1) - repairs)
        rates = (
            x["reward_rate"] * work - x["repair_cost_rate"] * repair - x["replacement_cost"]
        ) / (work + repair)
        at = rates.argmax(axis=1)
        best.append(rates[np.arange(len(at)), at])
    return np.concatenate(best)


def by_minimize_scalar(solvers):
    def loss(mu, n):
        operating = solvers[n].solve(np.array([0.3, mu, 4.0, 0.4, 1.5, 1.0]))[8]
        return -(250 * operating - 90 * mu - 60 * 1.5) / n

    found = {n: minimize_scalar(loss, bounds=(1, 12), args=(n,), method="bounded") for n in solvers}
    n = min(found, key=lambda n: found[n].fun)
    return n, found[n].x, -found[n].fun


def rows():
    arguments = workloads.policies(10**6)
    yield Row(
        "Best N <= 100 for 1e6 points",
        Side("repairable", lambda: workloads.best_policy(arguments), read=lambda r: r.profit_rate),
        [Side("NumPy cumsum and argmax", lambda: by_cumsum(arguments, 10**5), 0.1)],
        target=80,
        atol=1e-11,
    )
    model = rp.VacationSystem(**workloads.SIZES, **workloads.varied(workloads.RATES, 10**5))

    def by_euler_identity(slopes):
        """The frequency is homogeneous of degree 1 in the rates."""
        return sum(getattr(model, name) * slope for name, slope in slopes.items())

    yield Row(
        "All five derivatives at 1e5 points",
        Side("repairable", lambda: model.gradient("failure_frequency"), read=by_euler_identity),
        [Side("our steady_state()", model.steady_state, read=lambda r: r.failure_frequency)],
        target=1 / 6,
        rtol=1e-12,
    )
    solvers = {n: DenseVacation(n, 3, 2) for n in range(4, 15)}
    yield Row(
        "The joint optimum over n and the repair rate",
        Side(
            "repairable", workloads.joint_optimum, read=lambda r: np.array([*r.x.values(), r.value])
        ),
        [Side("minimize_scalar over a dense solve", lambda: by_minimize_scalar(solvers))],
        target=20,
        rtol=1e-6,
    )
