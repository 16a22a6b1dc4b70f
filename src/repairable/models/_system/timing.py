"""One of a component's durations at a plant's points, in one form whatever its law."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._durations import laws
from repairable._durations.densities import Densities, Fineness, densities_of
from repairable._durations.duration import exponential_law
from repairable.models._system.plant import Plant


class Timing(NamedTuple):
    """At each point, `shift` + `scale` times a `member` of the law.

    A fixed time has the scale 0, and one that never ends has an infinite shift as well.
    """

    law: laws.Law
    shift: Array
    scale: Array
    member: Array
    rate: Array  # 1 over the mean

    @property
    def typical(self) -> Array:
        return self.shift + self.scale * self.law.typical(self.member)

    @property
    def longest(self) -> Array:
        spread = np.where(self.scale > 0, self.law.longest(self.member), 0.0)
        return self.shift + self.scale * spread

    def at(self, points: Array) -> "Timing":
        return Timing(self.law, *(x[points] for x in self[1:]))

    @np.errstate(all="ignore")
    def cumulative_hazard(self, age: Array) -> Array:
        """Give minus the logarithm of the chance of lasting at least so long.

        The last axis of `age` is that of the points.
        """
        x, member = np.maximum(age - self.shift, 0.0) / self.scale, self.member
        is_inside = (x > 0) & (x < self.law.longest(member))
        hazard = self.law.cumulative_hazard(np.where(is_inside, x, 0.0), member)
        return np.where(is_inside, hazard, np.where(x > 0, np.inf, 0.0))

    @np.errstate(all="ignore")
    def density_at_start(self) -> Array:
        """Give the density just after the shift, which a table holds only roughly."""
        tiny = (1e-300 if self.law.has_one_mode else 1e-13) * self.law.typical(self.member)
        first, second = (self.law.cdf(x * tiny, self.member) / (x * tiny) for x in (1.0, 16.0))
        limit = np.where(first > 1.001 * second, np.inf, np.where(first < 0.999 * second, 0, first))
        return limit / self.scale

    def densities(self, fineness: Fineness) -> tuple[Densities, Array]:
        """Give the tables of the law, and each point's member among them."""
        if isinstance(self.law, laws.Fixed):  # its scale is 0, so any tables will do
            return densities_of(exponential_law(), 0 * self.member, Fineness(fineness.tol))
        return densities_of(self.law, self.member, fineness)


@np.errstate(divide="ignore")
def timing_of(plant: Plant, c: int, name: str) -> Timing:
    """Read component `c`'s "_life", "_repair" or "_replacement"."""
    if name == "_replacement":
        _, mean, *columns = plant.maintenance[c]
        given = plant.components[c]._replacement
        return _of_law(given.law if given else laws.Fixed(), columns, 1 / mean)
    rate = plant.numbers.failure_rate[c] if name == "_life" else plant.numbers.repair_rate[c]
    if (c, name) not in plant.durations:
        shift, scale = np.where(rate > 0, 0.0, np.inf), np.where(rate > 0, 1 / rate, 0.0)
        return Timing(exponential_law(), shift, scale, np.zeros(len(rate), np.intp), rate)
    return _of_law(getattr(plant.components[c], name).law, plant.durations[c, name], rate)


def fixed_time(time: Array) -> Timing:
    with np.errstate(divide="ignore"):
        return Timing(
            laws.Fixed(), time, np.zeros(len(time)), np.zeros(len(time), np.intp), 1 / time
        )


def _of_law(law: laws.Law, columns: Iterable[Array], rate: Array) -> Timing:
    shift, scale, member = columns
    is_random = (shift < np.inf) & (not isinstance(law, laws.Fixed))
    return Timing(law, shift, scale * is_random, member.astype(np.intp), rate)
