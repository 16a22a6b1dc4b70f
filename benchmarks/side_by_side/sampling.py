"""The event engine beside RePyability's simulator, and the sampling of large plants."""

import math

from repyability import RepairableRBD
from surpyval import Exponential, LogNormal, Weibull

from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import workloads

HORIZON = 1e5


def peers_pairs(wear):
    def times(i):
        if wear:
            return Weibull.from_params([1000 + i, 2]), LogNormal.from_params([math.log(10), 0.5])
        return Exponential.from_params([1 / (1000 + i)]), Exponential.from_params([0.1])

    parts = {f"c{i}": dict(zip(("reliability", "repairability"), times(i))) for i in range(12)}
    stages = [["s"], *([f"c{i}", f"c{i + 1}"] for i in range(0, 12, 2)), ["t"]]
    edges = [(a, b) for before, after in zip(stages, stages[1:]) for a in before for b in after]
    return RepairableRBD(edges, parts, repair_crews=1)


def engine_rows(times, make, wear, target):
    small, large, peer = make(12, 1), make(1000, 13), peers_pairs(wear)

    def by_peer(runs, engine):
        found = peer.availability(HORIZON, mc_samples=runs, seed=0, engine=engine, n_jobs=-1)
        return found.mean_availability

    yield Row(
        f"Simulating 12 components and a crew, {times}",
        Side("repairable", lambda: small.simulate(HORIZON, 2000, 0).availability),
        [
            Side("RePyability, its Python engine", lambda: by_peer(40, "python"), 0.02),
            Side("RePyability, compiled, on all cores", lambda: by_peer(2000, "numba")),
        ],
        target,
        atol=2e-4,
    )
    # Each component has two events in a mean life, and the lives grow with its number.
    ratio = sum(1 / (1000 + i) for i in range(12)) / sum(1 / (1000 + i) for i in range(1000))
    yield Row(
        f"As many events among 1000 components, {times}",
        Side("1000 components", lambda: large.simulate(HORIZON * ratio * 250, 32, 0)),
        [Side("12 components", lambda: small.simulate(HORIZON * 250, 32, 0))],
        target=1 / 3,
        same_answer=False,
    )


def rows():
    yield from engine_rows("exponential times", workloads.exponential_pairs, False, 100)
    yield from engine_rows("Weibull and lognormal", workloads.wearing_pairs, True, 50)
    allowed = Side("the time allowed", lambda: 0, seconds=1.5)
    for components, crews, scale in ((100, 2, 1.0), (100, 2, 1e-9), (1000, 3, 1e-4)):
        plant = workloads.exponential_pairs(components, crews, scale)
        for call in ("steady_state", "mttf"):
            ours = Side(
                "repairable", lambda x=plant, call=call: getattr(x, call)(method="sampling")
            )
            work = f"{call} to 1%, {components} components that fail at {scale / 1000:g}"
            yield Row(work, ours, [allowed], target=1, same_answer=False)
