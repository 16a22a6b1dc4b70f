"""A lone component's curves from its durations themselves, where a chain of phases will not do."""

from typing import NamedTuple

import numpy as np
from scipy import special

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import Solution, stack
from repairable.models._system.chains.phase_type import is_phase_type, phases_factor
from repairable.models._system.chains.truncation import whole_size
from repairable.models._system.independent.alternating import AlternatingUnit
from repairable.models._system.independent.unrepaired import Lives, with_cold_spares
from repairable.models._system.measures import DOWN, FAILURES, UP
from repairable.models._system.plant import Plant
from repairable.models._system.timing import timing_of


class Demand(NamedTuple):
    """What is asked of the curves."""

    wanted: Array | None  # the times, in order, or None for an integral over all time
    tol: float  # the error allowed in one unit's chances
    floor: float = 1.0  # below 1, small values keep their digits between peaks too


def units_age_alike(plant: Plant, c: int = 0) -> bool:
    """Say whether component `c` has hot spares or none."""
    return bool(plant.counts[c] == plant.needed[c] or (plant.numbers.standby[c] == 1).all())


def applies_to(one: Plant) -> bool:
    """Say whether a plant of one component is solved here."""
    if not one.durations:
        return False
    x, most = one.numbers, thresholds.PHASES_OVER_TIME_UP_TO_STATES
    if is_phase_type(one) and whole_size(one) * phases_factor(one) <= most:
        return False
    if one.is_never_repaired:
        return units_age_alike(one) or not (x.standby.any() or len(one.tested))
    has_shocks = one.counts[0] > 1 and x.common_cause.any()
    return units_age_alike(one) and not has_shocks and not len(one.tested)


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
        self.has_cold_spares, life = not units_age_alike(one), timing_of(one, 0, "_life")
        self.unit: Lives | AlternatingUnit
        if one.is_never_repaired:
            spares = (self.count - self.needed) * self.has_cold_spares
            # Fixed lives end together, so that whole sets of spares are used at once.
            lives = 1 + (spares if life.scale.any() else spares // self.needed)
            self.unit = Lives(life, lives, demand.wanted, demand.tol)
        else:
            assert demand.wanted is not None
            self.unit = AlternatingUnit(
                life, timing_of(one, 0, "_repair"), demand.wanted, *demand[1:]
            )

    def at(self, times: Array) -> Solution:
        """Give the measures, as (measures, points, times)."""
        if isinstance(self.unit, AlternatingUnit):
            return of_like_units(self.unit.at(times), self.count, self.needed)
        if self.has_cold_spares:
            return with_cold_spares(self.unit, self.needed, self.count - self.needed, times)
        if not len(self.one.tested):
            return of_like_units(self.unit.at(1, times), self.count, self.needed)
        # No test helps a unit that is never repaired, so hidden failures just compete with wear.
        rate, beta = (
            self.one.numbers.hidden_failure_rate[0],
            self.one.numbers.hidden_common_cause[0],
        )
        unit = _in_series(self.unit.at(1, times), _exponential(rate * (1 - beta), times))
        group = of_like_units(unit, self.count, self.needed)
        return _in_series(group, _exponential(rate * beta, times))
