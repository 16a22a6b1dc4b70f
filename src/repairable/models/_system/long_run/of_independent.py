"""The long run of a plant whose components are independent.

Without tests it is a function of each component's own steady state. With tests, each component
settles into a periodic curve, and the plant's curve is averaged over their common period. If that
is long, or there is none, it is averaged over the phases of the tests instead.
"""

from functools import partial

import numpy as np

from repairable._chain.periodic.schedule import Schedule
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import EPSILON, Solution, concatenate, gather
from repairable.models._system.chains.proof_tests import schedules_of
from repairable.models._system.independent.components import combine, solve_each
from repairable.models._system.independent.quadrature import integrals, panel_edges
from repairable.models._system.long_run import over_phases
from repairable.models._system.long_run.of_joint_chain import solve_chain
from repairable.models._system.long_run.settled_curves import SettledCurves
from repairable.models._system.measures import MEASURES
from repairable.models._system.plant import Plant
from repairable_kernels.models.system import diagram

# So much of `over_phases.work` takes as long as following a short period.
_WORK_OF_A_SHORT_PERIOD = 200


def solve(plant: Plant, importance: bool = False) -> Solution:
    if not len(plant.tested):
        return combine(plant, steady_state_by_component(plant), importance)
    parts = []
    for schedule, points, _ in schedules_of(plant):
        part = plant.at(points)
        if not _repeats_soon(part, schedule):
            parts.append((points, over_phases.solve(part, importance)))
            continue
        start, period = schedule.settled, schedule.cycle()
        curves = partial(_combined, SettledCurves(part), importance)
        edges = panel_edges(part, schedule, start, start + period)
        totals = integrals(curves, edges, edges[-1:])
        parts.append((points, totals[..., -1] * (1 / period)))
    return gather(parts)


def _combined(curves: SettledCurves, importance: bool, times: Array) -> Solution:
    plant = curves.plant
    step = max(1, thresholds.PLANT_DOUBLES_AT_ONCE // (4 * len(plant.counts) * plant.points))
    batches = (curves.at(times[i : i + step]) for i in range(0, len(times), step))
    return concatenate([combine(plant, x, importance) for x in batches], axis=-1)


def _repeats_soon(plant: Plant, schedule: Schedule) -> bool:
    """Say whether the tests have a common period that is quicker to follow than their phases."""
    if (period := schedule.common_period) is None:
        return False
    intervals, few = np.unique(schedule.periods), thresholds.TESTS_IN_A_SHORT_PERIOD
    if len(intervals) == 1 or (tests := np.sum(period / intervals)) <= few:
        return True
    return bool(tests <= few * (1 + over_phases.work(plant) / _WORK_OF_A_SHORT_PERIOD))


def tests_repeat_soon(plant: Plant) -> bool:
    """Say whether the tests' common period is the quicker to follow at every point."""
    groups = schedules_of(plant, in_own_units=True)
    return all(_repeats_soon(plant.at(x.points), x.schedule) for x in groups)


def steady_state_by_component(plant: Plant) -> Solution:
    """Solve each untested component's own chain, as if it had a crew for every unit."""
    if plant.durations or plant.instant.any():
        return solve_each(plant, solve_chain)
    x, out = plant.numbers, np.zeros((MEASURES, len(plant.counts), plant.points))
    rates = x.failure_rate * (1 - x.common_cause), x.failure_rate * x.common_cause, x.repair_rate
    single, shock, repair, standby = map(np.ascontiguousarray, (*rates, x.standby))
    diagram.long_runs(plant.counts, plant.needed, single, standby, shock, repair, out)
    return Solution(out, rounding=8 * EPSILON * float(plant.counts.max()))
