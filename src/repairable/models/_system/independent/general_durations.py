"""A lone component's curves from its durations themselves, where a chain of phases will not do."""

from typing import NamedTuple

import numpy as np
from scipy import special

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import Solution, concatenate, stack
from repairable.models._system.chains.phase_type import is_phase_type, phases_factor
from repairable.models._system.chains.truncation import whole_size
from repairable.models._system.independent import replaced_unit
from repairable.models._system.independent.alternating import REPLACEMENTS, AlternatingUnit, Atoms
from repairable.models._system.independent.renewal_reward import has_independent_units
from repairable.models._system.independent.replaced_unit import RegularUnit, ReplacedUnit
from repairable.models._system.independent.unrepaired import Lives, with_cold_spares
from repairable.models._system.measures import DOWN, FAILURES, MEASURES, UP
from repairable.models._system.plant import Plant
from repairable.models._system.timing import timing_of
from repairable_kernels.piecewise.volterra import SAME_TIME


class Demand(NamedTuple):
    """What is asked of the curves."""

    wanted: Array | None  # the times, in order, or None for an integral over all time
    tol: float  # the error allowed in one unit's chances
    floor: float = 1.0  # below 1, small values keep their digits between peaks too


def applies_to(one: Plant) -> bool:
    """Say whether a plant of one component is solved here."""
    if one.maintenance:
        return replaced_unit.applies_to(one)
    if not one.durations:
        return False
    x, most = one.numbers, thresholds.PHASES_OVER_TIME_UP_TO_STATES
    if is_phase_type(one) and whole_size(one) * phases_factor(one) <= most:
        return False
    if one.is_never_repaired:
        return one.units_age_alike[0] or not (
            x.standby.any() or len(one.tested) or one.active[0] > one.needed[0]
        )
    return has_independent_units(one, 0)


@np.errstate(all="ignore")
def of_like_units(unit: Solution, count: int, needed: int) -> Solution:
    """Combine the measures of `count` independent units, by the binomial distribution."""
    if count == 1:
        return unit
    (up, down, rate), spares = unit.values.clip(0), count - needed
    up, down = np.minimum(up, 1.0), np.minimum(down, 1.0)
    ways = -special.betaln(needed, spares + 1)
    # This is `count` times the chance that a unit is critical.
    critical = np.exp(ways + special.xlogy(needed - 1, up) + special.xlogy(spares, down))
    # Each chance is found from the unit's smaller one, which has more digits.
    a, smaller = np.where(down < up, spares + 1, needed), np.minimum(up, down)
    b = count + 1 - a
    tail = special.betainc(a, b, smaller)
    rest, is_large = 1 - tail, tail > 0.5
    rest[is_large] = special.betaincc(a[is_large], b[is_large], smaller[is_large])
    tails = rest, tail
    values = np.array(
        [*np.where(down < up, tails, tails[::-1]), np.where(critical > 0, critical * rate, 0.0)]
    )
    rounding = count * unit.rounding
    if unit.is_exact:
        return Solution(values, rounding=rounding)
    errors = critical * np.broadcast_to(unit.method_error, values.shape)
    errors[FAILURES] += np.nan_to_num(
        values[FAILURES] * errors[DOWN] / values[:2].min(axis=0), posinf=0.0
    )
    return Solution(values, 0.0, errors, rounding, unit.kind)


def _exponential(rate: Array, times: Array) -> Solution:
    lasting = np.exp(-rate[:, None] * times)
    return Solution(np.array([lasting, -np.expm1(-rate[:, None] * times), rate[:, None] * lasting]))


def _in_series(first: Solution, second: Solution) -> Solution:
    failures = first[FAILURES] * second[UP] + first[UP] * second[FAILURES]
    return stack([first[UP] * second[UP], first[DOWN] + first[UP] * second[DOWN], failures])


class GeneralComponent:
    """A component that `applies_to` accepts, solved once and then read at any times."""

    def __init__(self, one: Plant, demand: Demand) -> None:
        self.one, self.count, self.needed = one, int(one.counts[0]), int(one.needed[0])
        self.has_cold_spares, life = not one.units_age_alike[0], timing_of(one, 0, "_life")
        self.unit: Lives | AlternatingUnit | RegularUnit | ReplacedUnit
        if one.maintenance and replaced_unit.has_closed_form(one):
            self.unit = RegularUnit(one, demand.wanted, demand.tol)
        elif one.maintenance:
            assert demand.wanted is not None
            self.unit = ReplacedUnit(one, demand.wanted, *demand[1:])
        elif one.is_never_repaired:
            spares = (self.count - self.needed) * self.has_cold_spares
            # Fixed lives end together, so that whole sets of spares are used at once.
            lives = 1 + (spares if life.scale.any() else spares // self.needed)
            self.unit = Lives(life, lives, demand.wanted, demand.tol)
        else:
            assert demand.wanted is not None
            self.unit = AlternatingUnit(
                life, timing_of(one, 0, "_repair"), demand.wanted, *demand[1:]
            )

    @property
    def _stops_for_replacement(self) -> bool:
        return any(x.takes_time for x in self.one.maintenance.values())

    def unit_at(self, times: Array) -> Solution:
        """Give the rows of an `AlternatingUnit`, for units without cold spares."""
        if isinstance(self.unit, Lives):
            found = self.unit.at(1, times)
            return concatenate([found, Solution(np.zeros(found.values[:1].shape))])
        return self.unit.at(times)

    def _of_units(self, unit: Solution, times: Array) -> Solution:
        if self._stops_for_replacement:
            unit = stack([unit[UP], unit[DOWN], unit[FAILURES] + unit[REPLACEMENTS]])
        if not len(self.one.tested):
            return of_like_units(unit[:MEASURES], self.count, self.needed)
        # No test helps a unit that is never repaired, so hidden failures just compete with wear.
        x = self.one.numbers
        rate, beta = x.hidden_failure_rate[0], x.hidden_common_cause[0]
        unit = _in_series(unit, _exponential(rate * (1 - beta), times))
        group = of_like_units(unit, self.count, self.needed)
        return _in_series(group, _exponential(rate * beta, times))

    def at(self, times: Array) -> Solution:
        """Give the measures, as (measures, points, times)."""
        if isinstance(self.unit, Lives) and self.has_cold_spares:
            return with_cold_spares(self.unit, self.needed, self.count - self.needed, times)
        return self._of_units(self.unit_at(times), times)

    def atoms(self) -> Atoms:
        if isinstance(self.unit, Lives):
            points, times = self.unit.atoms()
            return Atoms(points, times, np.ones(len(times)), np.zeros(len(times), bool))
        return self.unit.atoms()

    def stops(self) -> Atoms:
        """List the atoms at which units stop working."""
        atoms = self.atoms()
        return atoms.where(~atoms.is_replacement | self._stops_for_replacement)

    def around(self, stops: Atoms, times: Array) -> tuple[Array, Array]:
        """Give the chances of being up and down at some times, had the `stops` there not happened.

        Also count the component's failures at each that an instant repair ends at once.
        """
        place = np.searchsorted(times, stops.time * (1 - 4 * SAME_TIME))
        is_here = np.r_[times, np.inf][place] <= stops.time * (1 + 4 * SAME_TIME)
        lasting, brief = np.zeros((2, self.one.points, len(times)))
        is_brief = ~stops.is_replacement & self.one.instant[0]
        for chances, chosen in ((lasting, is_here & ~is_brief), (brief, is_here & is_brief)):
            chances[stops.point[chosen], place[chosen]] = stops.chance[chosen]
        if self.has_cold_spares:
            return np.where(lasting, np.eye(2)[UP, :, None, None], self.at(times).values[:2]), brief
        unit = self.unit_at(times).values
        unit[UP], unit[DOWN] = unit[UP] + lasting, (unit[DOWN] - lasting).clip(0)
        # Each unit is back before the next fails, so a spare is always enough.
        brief *= self.count * (self.count == self.needed)
        return self._of_units(Solution(unit), times).values[:2], brief
