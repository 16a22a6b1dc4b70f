"""A unit that is replaced by age, or repaired minimally, over time.

It has the rows and the methods of an `AlternatingUnit`.
"""

from functools import partial

import numpy as np

from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod
from repairable._core.solution import Solution, gather, stack
from repairable.models._system.independent.alternating import (
    REPLACEMENTS,
    AlternatingUnit,
    Atoms,
    Replacement,
    joined,
    repeated,
)
from repairable.models._system.independent.renewal_equations import turns_and_rest
from repairable.models._system.independent.renewal_reward import (
    UNKNOWN_HAZARD,
    cycle_of,
    has_independent_units,
)
from repairable.models._system.independent.unrepaired import Lives
from repairable.models._system.measures import DOWN, FAILURES, UP
from repairable.models._system.plant import Plant
from repairable.models._system.timing import fixed_time, timing_of
from repairable_kernels.piecewise.volterra import SAME_TIME


def _keeps_its_age(one: Plant) -> bool:
    is_repaired = one.numbers.repair_rate.any() or (0, "_repair") in one.durations
    return one.components[0].minimal_repair and bool(is_repaired)


def has_closed_form(one: Plant) -> bool:
    """Say whether no failure can move the times of a unit's replacements."""
    if not _keeps_its_age(one):
        return one.is_never_repaired
    return bool(one.instant[0]) and not timing_of(one, 0, "_replacement").scale.any()


def applies_to(one: Plant) -> bool:
    """Say whether a plant of one maintained component is solved here."""
    if one.is_never_repaired:  # hidden failures then just compete with the others
        one = one.with_numbers(hidden_failure_rate=0 * one.numbers.hidden_failure_rate)
    return has_independent_units(one, 0) and (has_closed_form(one) or not _keeps_its_age(one))


class RegularUnit:
    """A unit that `has_closed_form`: its cycles are alike, until a failure ends them."""

    @np.errstate(all="ignore")
    def __init__(self, one: Plant, wanted: Array | None, tol: float) -> None:
        self.life, self.age = timing_of(one, 0, "_life"), one.maintenance[0].age
        self.period, self.is_minimal = self.age + one.maintenance[0].shift, _keeps_its_age(one)
        self.hazard = self.life.cumulative_hazard(self.age)
        self.end = np.inf if wanted is None else float(wanted[-1])
        ages = None if wanted is None else np.union1d(wanted, self.age).clip(max=self.end)
        self.lives = Lives(self.life, 1, ages, tol)

    def _hazard_rate(self, ages: Array, within: Solution) -> Solution:
        law, shift, scale, member, _ = self.life
        if law.name in ("expon", "weibull_min"):  # their densities underflow long before this does
            shapes = getattr(law, "parameters", None) or [np.ones(1)]
            shape, scale, x = shapes[0][member, None], scale[:, None], ages - shift[:, None]
            rate = shape / scale * (x / scale) ** (shape - 1)
            return Solution(np.where(x >= 0, rate, 0.0), rounding=within.rounding)
        if not np.all(within.values[UP] > 0):
            raise NoExactMethod(UNKNOWN_HAZARD)
        return within[FAILURES] / within[UP]

    @np.errstate(all="ignore")
    def at(self, times: Array) -> Solution:
        turns, ages = turns_and_rest(times, self.period[:, None])
        works = ages < self.age[:, None]
        ages = np.maximum(ages - 4 * SAME_TIME * times, 0.0)  # the slack decides only the turn
        ages = np.where(works, ages, self.age[:, None] * (1 - 1e-12))
        within, nothing = self.lives.at(1, ages), Solution(np.zeros(ages.shape))
        if self.is_minimal:
            rate = self._hazard_rate(ages, within) * works
            return stack([Solution(1.0 * works), Solution(1.0 * ~works), rate, nothing])
        earlier = np.where(turns > 0, turns * self.hazard[:, None], 0.0)
        reached = works * np.exp(-earlier)
        down = Solution(np.where(works, -np.expm1(-earlier), 1.0)) + within[DOWN] * reached
        rate = within[FAILURES].with_values(np.where(reached > 0, within.values[FAILURES], 0.0))
        return stack([within[UP] * reached, down, rate * reached, nothing])

    def edges(self) -> list[Array]:
        return [x[x < self.age.max()] for x in self.lives.edges()]

    def kinks(self, end: float) -> Array:
        (point, time, *_), life = self._replacements(end), self.life
        within = np.minimum([life.shift, life.longest], self.age)
        again = time + (self.period - self.age)[point]
        return np.concatenate([within, time, again, again + within[:, point]], axis=None)

    def _replacements(self, end: float) -> Atoms:
        chance = np.ones(len(self.age)) if self.is_minimal else np.exp(-self.hazard)
        return repeated(self.age, self.period, chance, end, True)

    def atoms(self) -> Atoms:
        life, never = self.life, np.full(len(self.age), np.inf)
        first = np.where((life.scale == 0) & (life.shift < self.age), life.shift, np.inf)
        return joined(
            [
                self._replacements(self.end),
                repeated(first, never, np.ones(len(first)), self.end, False),
            ]
        )


def _long_run(one: Plant) -> Array:
    cycle = cycle_of(one, 0, np.zeros(one.points))
    return np.array([cycle.per_time(x).values for x in cycle[:4]])


class ReplacedUnit:
    """A unit whose failures end its cycles. At some points it may never fail, or always."""

    def __init__(self, one: Plant, wanted: Array, tol: float, floor: float) -> None:
        life, repair, time = (timing_of(one, 0, x) for x in ("_life", "_repair", "_replacement"))
        age = one.maintenance[0].age
        unit = partial(AlternatingUnit, wanted=wanted, tol=tol, floor=floor)
        never_fails = age <= life.shift
        always_fails = ~never_fails & (age >= life.longest)
        # Each part has its points, and whether its unit's "failures" are the replacements.
        self.parts: list[tuple[Array, bool, AlternatingUnit]] = []
        if len(x := np.flatnonzero(never_fails)):
            self.parts.append((x, True, unit(fixed_time(age[x]), time.at(x))))
        if len(x := np.flatnonzero(always_fails)):
            self.parts.append((x, False, unit(life.at(x), repair.at(x))))
        if len(x := np.flatnonzero(~never_fails & ~always_fails)):
            replacement = Replacement(age[x], time.at(x), partial(_long_run, one.at(x)))
            self.parts.append((x, False, unit(life.at(x), repair.at(x), replacement=replacement)))

    def at(self, times: Array) -> Solution:
        swapped = [UP, DOWN, REPLACEMENTS, FAILURES]
        rows = (
            (x, unit.at(times)[swapped if swaps else slice(None)]) for x, swaps, unit in self.parts
        )
        return gather(rows, axis=1)

    def edges(self) -> list[Array]:
        return [x for *_, unit in self.parts for x in unit.edges()]

    def kinks(self, end: float) -> Array:
        return np.concatenate([unit.kinks(end) for *_, unit in self.parts])

    def atoms(self) -> Atoms:
        each = ((points, swaps, unit.atoms()) for points, swaps, unit in self.parts)
        return joined(
            Atoms(x[y.point], y.time, y.chance, y.is_replacement | swaps) for x, swaps, y in each
        )
