"""A unit that has its own crew, by the renewal reward theorem.

A cycle starts with a new unit, and ends when the unit is new again. Any long-run rate is what a
cycle earns over its length. With both discounted at the rate δ, the same ratio is δ times the
discounted total from new.

Under minimal repair only a replacement ends a cycle. With H the cumulative hazard, and ρ the share
of its value that money loses during a repair, the unit reaches the age a at the discount
exp(-δa - ρH(a)). A repair that ends the cycle is the case ρ = 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

import repairable_kernels as kernels
from repairable._core.grid import Array
from repairable._core.limits import NoExactMethod
from repairable._core.solution import EPSILON, ErrorKind, Solution
from repairable._durations.densities import LOWEST_FLOOR, Densities, Fineness, floor_below
from repairable.models._system.independent.quadrature import integrals
from repairable.models._system.plant import Plant
from repairable.models._system.timing import Timing, timing_of

# Tables are made to this error, and leave the second in an integral.
_TABLE_TOL, _TABLE_ERROR = 1e-13, 1e-11
# A discount underflows past this exponent.
UNDERFLOW = 745.0
# A tail is left out if it is below this share of the rest.
_NEGLIGIBLE = 1e-14
# The first panels of an integral over ages, as shares of the last.
_EDGES = np.r_[0.0, 4.0 ** np.arange(-24, 1)]
# A hazard that grows without limit is taken to be this many failures in a typical life.
ENDLESS_HAZARD = 1e120
UNKNOWN_HAZARD = "a lifetime's hazard is not known at the ages that minimal repairs reach"


class Cycle(NamedTuple):
    """What a cycle holds on average at each point, discounted to its start."""

    working: Array
    down: Array
    failures: Array
    replacements: Array
    error: Array | float = 0.0  # relative, of each
    has_endless_hazard: Array | bool = False

    def per_time(self, amount: Array) -> Solution:
        with np.errstate(invalid="ignore"):
            values = np.where(amount == np.inf, 1.0, amount / (self.working + self.down))
        if (
            is_endless := (amount == self.failures) & (self.down == 0) & self.has_endless_hazard
        ).any():
            values = np.where(is_endless, np.inf, values)
        return Solution(values, 2 * self.error, 0.0, 64 * EPSILON, ErrorKind.ESTIMATE)


def has_independent_units(plant: Plant, c: int) -> bool:
    """Say whether component `c`'s units would not affect each other if each had a crew."""
    return bool(plant.units_age_alike[c]) and not plant.has_shocks[c] and c not in plant.tested


@np.errstate(all="ignore")
def discounted_length(time: Array, rate: Array) -> Array:
    """Integrate exp(-`rate` t) up to a `time`."""
    return np.where(rate * time > 1e-17, -np.expm1(-rate * time) / rate, time)


@np.errstate(all="ignore")
def discount_at(time: Array, rate: Array) -> Array:
    return np.where(rate > 0, np.exp(-rate * time), 1.0)


def _product(count: Array, time: Array) -> Array:
    """Multiply, where what never happens takes no time, however long it would be."""
    return np.where((count > 0) & (time > 0), count * time, 0.0)


def _past_the_table(tables: Densities, members: Array, rate: Array, end: Array) -> Array:
    """Integrate exp(-δx) S(x) up to `end`, over the power law that follows the last panel."""
    start, power = tables.end[members], tables.power[members]
    first, span = start * tables.beyond[members], np.log(np.minimum(end, UNDERFLOW / rate) / start)
    out = np.where(span > 0, first * span * special.exprel((1 - power) * span), 0.0)
    out = np.where(span == np.inf, tables.mean_beyond[members], out)
    matters = out > _NEGLIGIBLE * np.minimum(1 / rate, tables.typical[members])
    out *= matters
    if len(i := np.flatnonzero(matters & (rate > 0))):

        def curve(shares: Array) -> Solution:
            logs = span[i, None] * shares
            exponent = (1 - power[i, None]) * logs - np.exp(np.log(rate * start)[i, None] + logs)
            return Solution(np.exp(exponent)[None])

        edges = np.linspace(0.0, 1.0, 2 + int(span[i].max()))
        found = integrals(curve, edges, edges[-1:], is_smooth=False)
        out[i] = (first * span)[i] * found.values[0, :, 0]
    return out


def _areas(
    timing: Timing, rate: Array, end: Array, floor: float = 1.0
) -> tuple[Array, Array, Array]:
    """Integrate exp(-δt) S(t) and δ exp(-δt) F(t) up to `end`, and give their relative error."""
    lasting = discounted_length(np.minimum(timing.shift, end), rate)
    after = discount_at(timing.shift, rate)
    rest = np.where(end > timing.shift, end - timing.shift, 0.0)
    if not timing.scale.any():
        return lasting, after * _product(rate, discounted_length(rest, rate)), np.zeros(len(rate))
    (tables, members), scale = timing.densities(Fineness(_TABLE_TOL, floor)), timing.scale
    out, ends = np.empty((2, len(scale))), np.where(scale > 0, rest / scale, 0.0)
    kernels.piecewise.discounting.areas(
        tables.survival, tables.distribution, members, rate * scale, ends, out
    )
    if np.any(ends > tables.end[members]):
        late = _past_the_table(tables, members, rate * scale, ends)
        out[0], out[1] = out[0] + late, out[1] - _product(rate * scale, late)
    return lasting + after * scale * out[0], after * out[1], _TABLE_ERROR + tables.error[members]


def _time_out(timing: Timing, rate: Array) -> tuple[Array, Array | float]:
    """Give the discounted mean of a repair or a replacement, and its relative error."""
    if not timing.scale.any():
        return discounted_length(timing.shift, rate), 0.0
    if not rate.any() or (timing.law.name == "expon" and not timing.shift[timing.scale > 0].any()):
        return 1 / (timing.rate + rate), 0.0
    time, _, error = _areas(timing, rate, np.full(len(rate), np.inf))
    return np.where(rate > 0, time, 1 / timing.rate), error


def _until_first_failure(life: Timing, age: Array, rate: Array) -> Cycle:
    hazard, discount = life.cumulative_hazard(age), discount_at(age, rate)
    floor = 1.0
    if rate.any():  # the chance of a failure that is not discounted away may be small
        early = life.cumulative_hazard(np.minimum(age, life.shift + 1 / rate))
        is_early = (rate > 0) & (age > life.shift) & (life.scale > 0)
        floor = floor_below(np.min(early, where=is_early, initial=1.0))
    working, earlier, error = _areas(life, rate, age, floor)
    failures = discount * -np.expm1(-hazard) + earlier
    if floor <= LOWEST_FLOOR:  # no table goes deep enough
        error = error + np.where(is_early, _TABLE_TOL * floor / failures, 0.0)
    return Cycle(
        working, np.zeros(len(age)), failures, discount * np.exp(-hazard) * (age < np.inf), error
    )


def _under_minimal_repair(life: Timing, age: Array, rate: Array, loss: Array) -> Cycle:
    """Find a cycle under minimal repair, in each of which money loses the share `loss`."""
    hazard, ones = life.cumulative_hazard(age), np.ones(len(age))
    is_endless, grows = age == np.inf, np.zeros(len(age), bool)
    if (is_endless & (rate == 0)).any():
        final = life.law.final_hazard(life.member)
        grows = is_endless & (rate == 0) & (final == np.inf)
        final = np.minimum(final, ENDLESS_HAZARD) / life.scale
        hazard = np.where(is_endless, np.where(life.shift < np.inf, final, 0.0), hazard)
    plain = Cycle(np.where(is_endless, 1.0, age), 0 * ones, hazard, ones * ~is_endless, 0.0, grows)
    if not np.all((hazard < np.inf) | (rate > 0)):
        raise NoExactMethod(UNKNOWN_HAZARD)
    if not rate.any():
        return plain
    start = np.minimum(life.shift, age)
    span = np.where((rate > 0) & (age > start), np.minimum(age - start, UNDERFLOW / rate), 0.0)

    def at_ages(ages: Array) -> Array:
        hazard = life.cumulative_hazard(ages)
        failures = discounted_length(hazard, loss)
        discount = discount_at(ages, rate)
        if np.any((failures == np.inf) & (discount > 1e-30) & (rate > 0)):
            raise NoExactMethod(UNKNOWN_HAZARD)
        return np.array(
            [_product(discount, discount_at(hazard, loss)), _product(discount, failures)]
        )

    def curves(shares: Array) -> Solution:
        return Solution((at_ages(start + span * shares[:, None]) * span).swapaxes(1, 2))

    found = integrals(curves, _EDGES, _EDGES[-1:], is_smooth=False)[..., 0]
    reached, so_far = at_ages(age)
    working = discounted_length(start, rate) + found.values[0]
    discounted = working, 0 * ones, so_far + rate * found.values[1], reached
    values = np.where(rate > 0, discounted, plain[:4])
    return Cycle._make([*values, found.worst_relative_error(1e-290), grows])


@np.errstate(all="ignore")
def cycle_of(plant: Plant, c: int, discount_rate: Array) -> Cycle:
    """Find the cycle of a unit of component `c`. Without discounting, it must be maintained."""
    life, repair = timing_of(plant, c, "_life"), timing_of(plant, c, "_repair")
    (repairing, error), rate = _time_out(repair, discount_rate), discount_rate
    age, replacing = np.full(plant.points, np.inf), np.zeros(plant.points)
    if c in plant.maintenance:
        age = plant.maintenance[c].age
        replacing, further = _time_out(timing_of(plant, c, "_replacement"), rate)
        error = error + further
    if c in plant.maintenance and plant.components[c].minimal_repair:
        cycle = _under_minimal_repair(life, age, rate, _product(rate, repairing))
        # A hazard that falls to 0 does not save a unit whose first repair never ends.
        is_stuck = (repairing == np.inf) & (age == np.inf) & (life.shift < np.inf)
        cycle = cycle._replace(failures=np.where(is_stuck, 1.0, cycle.failures))
    else:
        cycle = _until_first_failure(life, age, rate)
    down = _product(cycle.failures, repairing) + _product(cycle.replacements, replacing)
    return cycle._replace(down=down, error=float(np.max(cycle.error + error)))
