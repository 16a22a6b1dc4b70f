"""The output of independent components with proof tests, averaged over the tests' common period.

At any one time the components are independent, so the times take the place of a sweep's points.
"""

import math

import numpy as np

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.limits import TooLarge
from repairable._core.solution import Solution
from repairable._core.tolerance import SMALLEST
from repairable.models._system.chains.proof_tests import schedules_of
from repairable.models._system.independent.quadrature import integrals, panel_edges
from repairable.models._system.long_run import of_independent, over_phases
from repairable.models._system.long_run.insensitivity import with_means_only
from repairable.models._system.long_run.settled_curves import SettledCurves, turning_points
from repairable.models._system.measures import SAME_LEVEL
from repairable.models._system.output import independent
from repairable.models._system.output.independent import Components
from repairable.models._system.output.levels import Arithmetic, Levels, OnePointAtATime
from repairable.models._system.plant import Plant

# An average takes about as long as so many of the tested components' cases, at one point.
_CASES_LIKE_AN_AVERAGE = 8
# The chances of all levels in all panels of the integral are at most so many numbers.
_MOST_CHANCES = 2e6
_TOO_MANY = "its tested components have too many levels to average"


def is_quicker(plant: Plant, capacities: Array) -> bool:
    """Say whether the average serves, and is quicker than a long run for each case."""
    tested = plant.tested.tolist()
    if len(tested) < 2 or independent.periodic_ones(plant) != tested:
        return False
    cases = math.prod(len(independent.unit_counts(plant, capacities, c)) + 1 for c in tested)
    is_many = cases > min(_CASES_LIKE_AN_AVERAGE * plant.points, independent.MOST_CASES_IN_STEP)
    return (
        is_many
        and not plant.maintenance.keys() & tested
        and of_independent.tests_repeat_soon(plant)
    )


class _AtTimes:
    """One point's levels at any times of its long run."""

    def __init__(self, point: Plant, capacities: Array, arithmetic: Arithmetic) -> None:
        self.point, self.capacities, self.arithmetic = point, capacities, arithmetic
        self.counts = [
            independent.unit_counts(point, capacities, c) for c in range(len(point.counts))
        ]
        self.tested = point.tested.tolist()
        others = [c for c in range(len(point.counts)) if c not in self.tested]
        self.steady = independent.of_steady(point, others, self.counts)
        self.copies = with_means_only(independent.copies_by_case(point, self.tested, self.counts))
        self.curves, self.error = SettledCurves(self.copies), 0.0

    def at(self, times: Array) -> Levels:
        each = self.curves.at(times)[:2, :, 0]
        # A chance is near 0 just after a test, so its error is weighed against its mean.
        shares = each.error.sum(axis=-1) / np.maximum(each.values.sum(axis=-1), SMALLEST)
        groups = independent.by_case(each, self.tested, self.counts, float(shares.max()))
        groups += [x._replace(chances=x.chances.repeat(len(times), axis=1)) for x in self.steady]
        components = Components(self.point.structure, self.counts, groups)
        self.error = max(self.error, components.error)
        try:
            return components.levels(self.arithmetic, self.capacities, slice(None))
        except OnePointAtATime:
            raise TooLarge(_TOO_MANY) from None


def levels(point: Plant, capacities: Array, arithmetic: Arithmetic) -> tuple[Levels, float]:
    """Find one point's levels, and the relative error of the chance of being below any."""
    found, ((schedule, _, _),) = _AtTimes(point, capacities, arithmetic), schedules_of(point)
    start, period, copies = schedule.settled, schedule.cycle(), found.copies
    turns = turning_points(copies, over_phases.intervals_of(copies))
    edges = panel_edges(copies, turns, start, start + period)
    # Whatever can happen at all can happen in the middle of the longest panel. It is read twice,
    # since the levels of a lone point would be merged and not refused.
    longest = np.diff(edges).argmax()
    values = found.at(np.full(2, edges[longest : longest + 2].mean())).values
    if len(values) * len(edges) > _MOST_CHANCES:
        raise TooLarge(_TOO_MANY)

    def chances(times: Array) -> Solution:
        out = np.zeros((len(values), len(times)))
        step = max(2, thresholds.PLANT_DOUBLES_AT_ONCE // (16 * len(values)))
        for i in range(0, len(times), step):
            own = found.at(times[i : i + step])
            places = np.searchsorted(values[:-1], own.values * (1 - SAME_LEVEL))
            np.add.at(out[:, i : i + step], places, own.chances.T)
        return Solution(out)

    means = integrals(chances, edges, edges[-1:])[:, 0] * (1 / period)
    error = means.mapped(np.cumsum).worst_relative_error(SMALLEST)
    return Levels(values, means.values[None]), found.error + float(np.max(error))
