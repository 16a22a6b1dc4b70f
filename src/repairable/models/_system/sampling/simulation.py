"""Plain simulation of a plant from new, for `System.simulate`."""

import numpy as np

from repairable._core.checks import as_float
from repairable._core.grid import Array
from repairable.models._system.component import Component
from repairable.models._system.plant import Sweep
from repairable.models._system.sampling import tables
from repairable.models._system.sampling.batches import NO_GUIDE, plan_of
from repairable_kernels.simulation.plant import runs

# Setting up a run costs about as much as this many events for each component.
_EVENTS_A_START = 0.5


def simulate(sweep: Sweep, rows: Array, seed: Array, stop: Array, totals: Array) -> None:
    """Fill the time up, the time down and the failures of each batch of runs.

    A row holds the sweep's arguments, the horizon, the first run's number and the number of runs.
    """
    arguments, batches = rows[:, :-3], rows[:, -3:]
    is_one_point = bool((arguments == arguments[0]).all())
    plan = plan_of(np.ones(1), includes_ends=False)
    columns = list(arguments[: 1 if is_one_point else None].T)
    for plant, points in sweep.plants(columns, 1 if is_one_point else len(rows)):
        chosen = slice(None) if is_one_point else points
        count = len(own := np.ascontiguousarray(batches[chosen]))
        scores, events = np.zeros((count, 1, runs.SCORES)), np.zeros(count, np.int64)
        model = tables.layout_of(plant), tables.points_of(plant), NO_GUIDE
        runs.run(*model, plan, own, seed, stop, scores, np.empty((count, 0)), events)
        totals[chosen] = scores[:, 0, : runs.FAILURES + 1]


@np.errstate(all="ignore")
def events_of_a_run(components: list[Component], horizon: float | Array) -> Array:
    """Estimate the work of one run, in events."""
    rate: Array = np.zeros(())
    once: Array = np.zeros(())
    for x in components:
        life = np.divide(1.0, x.failure_rate) if x._life is None else x._life.typical
        repair = np.divide(1.0, x.repair_rate) if x._repair is None else x._repair.typical
        ways = np.maximum(x.standby, 1) * (1 / (life + repair) + x.hidden_failure_rate)
        ways = ways + np.maximum(x.standby, 1) / x.replace_at
        if x.minimal_repair and x._life:
            ages = np.minimum(x.replace_at, horizon * np.maximum(x.standby, 1))
            standard = np.maximum(ages - x._life.shift, 0.0) / x._life.scale
            hazard = np.nan_to_num(
                x._life.law.cumulative_hazard(standard, x._life.member), posinf=1e3
            )
            ways = ways + 1 / (ages / hazard + repair)
        rate = rate + 2 * as_float(x.count) * ways
        # Each unit draws its life at the start, and may fail once however long its repair takes.
        first = np.minimum(horizon / life, 1) if x._life is None else 1.0
        once = once + as_float(x.count) * first
    return rate * horizon + once + _EVENTS_A_START * len(components)
