from functools import partial

import mpmath
import nilt
import numba
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import repairable as rp
from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import workloads


def aging_equations(cycles=50):
    """The sparse Jacobian of equations 1 to 6, and which states are up."""
    n, k, a, b = workloads.AGING_SIZES.values()
    lam, mu, alpha, beta = workloads.AGING_RATES.values()
    width = 2 * k + 1
    q = sparse.lil_matrix((cycles * width, cycles * width))
    for cycle, m in np.ndindex(cycles, k):
        first, failed = cycle * width, cycle * width + k + 1 + m
        q[first + m, first + m + 1] = (n - m) * lam
        q[first + m + 1, first + m] = mu
        q[first + m + 1, failed] = alpha * a**cycle
        if cycle + 1 < cycles:
            q[failed, first + width + m + 1] = beta * b**cycle
    q.setdiag(-np.ravel(q.sum(axis=1)))
    return q.T.tocsc(), np.arange(cycles * width) % width < k


@np.errstate(invalid="ignore")  # BDF reads its own uninitialised history
def by_solve_ivp(jacobian, up, method="BDF", rtol=1e-8, atol=1e-11):
    times, start = workloads.AGING_TIMES, np.eye(1, len(up))[0]
    solution = solve_ivp(
        lambda t, p: jacobian @ p,
        (0, times[-1]),
        start,
        method,
        times,
        jac=jacobian,
        rtol=rtol,
        atol=atol,
    )
    return solution.y[up].sum(axis=0)


def numpy_talbot(transform, t, count=20):
    """The fixed Talbot rule of Abate and Valkó."""
    angle = np.arange(1, count) * np.pi / count
    cotangent = 1 / np.tan(angle)
    nodes = 0.4 * count * np.r_[1, angle * (cotangent + 1j)]
    weights = 0.4 * np.exp(nodes) * np.r_[0.5, 1 + 1j * (angle * (1 + cotangent**2) - cotangent)]
    # Batches that stay in cache are faster than one large one.
    batches = [t[i : i + 500] for i in range(0, len(t), 500)]
    return np.concatenate(
        [(transform(nodes * (1 / x[:, None])) @ weights).real / x for x in batches]
    )


def rows():
    equations = aging_equations()
    exact = by_solve_ivp(*aging_equations(64), "Radau", 1e-12, 1e-15)
    for method, target in [("auto", 150), ("ode", 15)]:
        yield Row(
            f"Ageing facility, availability at 200 times, {method}",
            Side("repairable", partial(workloads.aging_curve, method=method)),
            [Side("solve_ivp BDF, sparse Jacobian", lambda: by_solve_ivp(*equations))],
            target,
            atol=1e-8,
            exact=exact,
        )
    rates = workloads.varied(workloads.AGING_RATES, 1000)
    points = [dict(zip(rates, values)) for values in np.column_stack(list(rates.values())).tolist()]
    yield Row(
        "Ageing facility, the same for 1000 points",
        Side("repairable", lambda: workloads.aging_curve(rates)),
        [Side("1000 single calls", lambda: [workloads.aging_curve(point) for point in points])],
        target=1.7,
        atol=1e-8,
    )
    t, plain = workloads.INVERSION_TIMES, workloads.two_poles
    compiled = numba.njit(plain)
    yield Row(
        "Talbot inversion at 1e5 times",
        Side("repairable", lambda: rp.invert_laplace(compiled, t, "talbot")),
        [
            Side("20-node Talbot in NumPy", lambda: numpy_talbot(plain, t)),
            Side("nilt-python", lambda: nilt.invert(plain, t[:2000], "Talbot"), 0.02),
            Side("mpmath", lambda: [float(mpmath.invertlaplace(plain, x)) for x in t[:20]], 2e-4),
        ],
        target=3,
        atol=1e-10,
        exact=2 * (np.exp(-t / 2) - np.exp(-t)),
    )
