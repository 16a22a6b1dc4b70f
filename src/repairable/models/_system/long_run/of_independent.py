"""The long run of a plant whose components are independent.

Without tests it is a function of each component's own steady state. With tests, each component
settles into a periodic curve, and the plant's curve is averaged over their common period. If that
is long, or there is none, it is averaged over the phases of the tests instead.
"""

from functools import partial

import numpy as np

from repairable._chain.periodic.schedule import Schedule
from repairable._core import thresholds
from repairable._core.grid import Array, members
from repairable._core.solution import EPSILON, Solution, concatenate, gather
from repairable.models._system.chains.proof_tests import schedules_of
from repairable.models._system.independent import fixed_repairs
from repairable.models._system.independent.components import combine, solve_each
from repairable.models._system.independent.quadrature import integrals, panel_edges
from repairable.models._system.long_run import over_phases
from repairable.models._system.long_run.of_joint_chain import solve_chain
from repairable.models._system.long_run.settled_curves import SettledCurves, turning_points
from repairable.models._system.measures import MEASURES
from repairable.models._system.plant import Plant
from repairable_kernels.models.system import diagram

# So much of `over_phases.work` takes as long as following a short period.
_WORK_OF_A_SHORT_PERIOD = 200


def solve(plant: Plant, importance: bool = False) -> Solution:
    if not len(plant.tested):
        return combine(plant, steady_state_by_component(plant), importance)
    fixed = [c for c in plant.tested if fixed_repairs.applies_to(plant, c)]
    intervals = plant.numbers.test_interval[plant.tested]
    if len(fixed) == len(intervals) and (intervals == intervals[0]).all():
        return _with_fixed_repairs(plant, importance)
    repairs = [plant.durations[c, "_repair"][0] for c in fixed]
    alike = members(np.unique(repairs, axis=-1, return_inverse=True)[1]) if fixed else []
    if len(alike) > 1:
        return gather((points, solve(plant.at(points), importance)) for points in alike)
    parts = []
    for schedule, points, _ in schedules_of(plant):
        part = plant.at(points)
        if not _repeats_soon(part, schedule):
            parts.append((points, over_phases.solve(part, importance)))
            continue
        start, period = schedule.settled, schedule.cycle()
        curves = partial(_combined, SettledCurves(part), importance)
        edges = panel_edges(
            part, turning_points(part, over_phases.intervals_of(part)), start, start + period
        )
        totals = integrals(curves, edges, edges[-1:])
        parts.append((points, totals[..., -1] * (1 / period)))
    return gather(parts)


def _with_fixed_repairs(plant: Plant, importance: bool) -> Solution:
    """Average over the one interval of all tests, at all points at once.

    Each point's time is stretched, so that its kinks fall on the whole numbers.
    """
    x, tested = plant.numbers, plant.tested
    interval = np.nan_to_num(x.test_interval[tested[0]], posinf=1.0)
    kinks = np.concatenate(
        [x.test_offset[c] + fixed_repairs.lags_of_kinks(plant, c) for c in tested]
    )
    kinks = np.sort(kinks % interval, axis=0)
    lengths = np.diff(kinks, axis=0, append=kinks[:1] + interval)
    kinks, lengths = (y[lengths.any(axis=1)].T for y in (kinks, lengths))
    units = [([c], fixed_repairs.SettledUnits(plant, c)) for c in tested]
    others = np.setdiff1d(np.arange(len(plant.counts)), tested)
    steady = (
        steady_state_by_component(plant.part(list(others), plant.structure))
        if len(others)
        else None
    )

    def in_batch(stretched: Array) -> Solution:
        whole, fraction = np.divmod(stretched, 1.0)
        length = lengths[:, whole.astype(int)]
        times = kinks[:, whole.astype(int)] + length * fraction
        each = [(np.array(c), unit.at(times)[:, None]) for c, unit in units]
        if steady is not None:
            each.append((others, steady[..., None][..., [0] * len(stretched)]))
        return combine(plant, gather(each, axis=1), importance) * (length / interval[:, None])

    def curves(stretched: Array) -> Solution:
        step = max(1, thresholds.PLANT_DOUBLES_AT_ONCE // (4 * len(plant.counts) * plant.points))
        firsts = range(0, len(stretched), step)
        return concatenate([in_batch(stretched[i : i + step]) for i in firsts], axis=-1)

    # Panels double in length after each kink, from the time in which a unit may fail.
    fastest = np.max((x.failure_rate + x.hidden_failure_rate)[tested] * x.count[tested] * interval)
    within = np.r_[0.0, 0.5 ** np.arange(int(np.log2(min(fastest, 1e12) + 1)), 0, -1)]
    edges = np.r_[(np.arange(kinks.shape[1])[:, None] + within).ravel(), kinks.shape[1]]
    return integrals(curves, edges, edges[-1:])[..., 0]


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
    diagram.long_runs(plant.counts, plant.needed, plant.active, single, standby, shock, repair, out)
    return Solution(out, rounding=8 * EPSILON * float(plant.counts.max()))
