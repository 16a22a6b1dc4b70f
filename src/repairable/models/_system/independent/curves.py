"""The curves of a plant whose components are independent, and their integrals."""

from collections.abc import Callable
from functools import partial
from operator import methodcaller

import numpy as np

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import Solution, concatenate, gather
from repairable._core.threads import map_in_threads
from repairable.models._system.independent import general_durations
from repairable.models._system.independent.components import combine
from repairable.models._system.independent.general_durations import Demand, GeneralComponent
from repairable.models._system.measures import MEASURES
from repairable.models._system.plant import Plant
from repairable_kernels.piecewise.volterra import SAME_TIME

# (a plant of one component, times) -> its measures, as (measures, points, times)
ChainCurves = Callable[[Plant, Array], Solution]

# One unit's chances are held to the first error, or on a second try to the second; never to less
# than the third, at which rounding takes over.
_USUAL_TOL, _TIGHT_TOL, _LEAST_TOL = 1e-10, 1e-12, 1e-13
# On a second try, chances down to about this keep their digits at all times.
_LOW_FLOOR = 1e-18
# Where points have kinks of their own, so many share the panels of an integral.
_POINTS_WITH_KINKS = 16
TOO_ROUGH = "its durations' renewal equations could be solved no more finely"


def has_general_components(plant: Plant) -> bool:
    """Say whether some component is solved from its durations, and not as a chain."""
    return plant.has_ages and any(general_durations.applies_to(one) for _, one in plant.each_alone)


def demands(plant: Plant, wanted: Array | None, tol: float) -> list[Demand]:
    """List what to ask of each unit so that the plant meets an absolute `tol`, try by try."""
    usual = min(max(tol / (2 * plant.units), _LEAST_TOL), _USUAL_TOL)
    if not has_general_components(plant):
        return [Demand(wanted, usual)]
    return [Demand(wanted, usual), Demand(wanted, min(usual, _TIGHT_TOL), _LOW_FLOOR)]


def _likeness(one: Plant) -> tuple[object, ...]:
    """Give a key that is the same for components that differ only in name."""
    laws = ((name, getattr(one.components[0], name).law.key) for _, name in one.durations)
    numbers = (x.tobytes() for x in (*one.numbers, *one.durations.values()))
    return *laws, *numbers, one.components[0].name if one.maintenance else None


def _distinct(times: Array) -> Array:
    """Sort times and keep each once, although sums of fixed times differ by their rounding."""
    times = np.unique(times)
    return times[np.diff(times, prepend=-1.0) > 4 * SAME_TIME * times]


class PlantCurves:
    """Each component of a plant, solved alone, to be read at any times up to the last wanted."""

    def __init__(self, plant: Plant, of_chain: ChainCurves, demand: Demand) -> None:
        self.plant = plant
        self._readers: list[tuple[Array, Callable[[Array], Solution]]] = []
        alike: dict[tuple[object, ...], tuple[Plant, list[int]]] = {}
        for chosen, one in plant.each_alone:
            if general_durations.applies_to(one):
                alike.setdefault(_likeness(one), (one, []))[1].extend(chosen)
            else:
                self._readers.append((chosen, partial(of_chain, one)))
        chosen_ones = list(alike.values())
        solved = map_in_threads(lambda x: GeneralComponent(x[0], demand), chosen_ones)
        self.general = [(np.array(chosen), x) for (_, chosen), x in zip(chosen_ones, solved)]

    @property
    def is_smooth(self) -> bool:
        """Whether all components are chains, whose curves turn sharply only at tests."""
        return not self.general

    def of_components(self, times: Array) -> Solution:
        """Give the measures as (measures, components, points, times)."""
        parts = []
        for chosen, read in self._readers:
            shape = (MEASURES, len(chosen), self.plant.points, len(times))
            parts.append((chosen, read(times).mapped(methodcaller("reshape", shape))))
        curves = map_in_threads(lambda x: x[1].at(times)[:, None][:, [0] * len(x[0])], self.general)
        parts += [(chosen, x) for (chosen, _), x in zip(self.general, curves)]
        return gather(parts, axis=1)

    def _in_batches(self, read: Callable[[Array], Solution], times: Array) -> Solution:
        doubles_a_time = 4 * len(self.plant.counts) * self.plant.points
        step = max(1, thresholds.PLANT_DOUBLES_AT_ONCE // doubles_a_time)
        firsts = range(0, max(len(times), 1), step)
        return concatenate([read(times[i : i + step]) for i in firsts], axis=-1)

    def at(self, times: Array, importance: bool = False) -> Solution:
        """Give the plant's answer, as (rows, points, times)."""
        return self._in_batches(
            lambda x: combine(self.plant, self.of_components(x), importance), times
        )

    @np.errstate(all="ignore")
    def edges(self, end: float) -> Array:
        """List times before `end` at which an integral's panels should end, to miss no peak.

        Each unit's own edges are rounded to a power of two below their spacing, so that many units
        need no more than the finest of them.
        """
        found = [np.empty(0)]
        for _, component in self.general:
            found.append(component.unit.kinks(end))
            for edges in component.unit.edges():
                grid = np.ldexp(0.5, np.frexp(np.diff(edges))[1])
                found.append(np.round(edges[1:] / grid) * grid)
        edges = _distinct(np.concatenate(found))
        return edges[(edges > 0) & (edges < end)]

    def failures_at_fixed_times(self, times: Array) -> Array:
        """Count the plant's failures up to `times` that no rate shows, as (points, times)."""
        atoms = [(chosen, x, x.stops()) for chosen, x in self.general]
        when = _distinct(np.concatenate([np.empty(0), *(x.time for *_, x in atoms)]))

        def chances(batch: Array) -> Solution:
            after = self.of_components(batch).values[:2]
            before, brief = after.copy(), np.zeros(after.shape[1:])
            for chosen, component, stops in atoms:
                if len(stops.time):
                    own, brief[chosen] = component.around(stops, batch)
                    before[:, chosen] = own[:, None]
            structure, flat = self.plant.structure, (2, len(brief), -1)
            earlier, later = (structure.chances(*x.reshape(flat)) for x in (before, after))
            lasting = np.where(later.down < 0.5, later.down - earlier.down, earlier.up - later.up)
            total = lasting + (earlier.critical * brief.reshape(flat[1:])).sum(axis=0)
            return Solution(total.reshape(brief.shape[1:]))

        totals = np.zeros((self.plant.points, len(when) + 1))
        if len(when):
            totals[:, 1:] = self._in_batches(chances, when).values.cumsum(axis=1)
        return totals[:, np.searchsorted(when, times * (1 + SAME_TIME), "right")]


def sharing_panels(plant: Plant) -> list[slice]:
    """Cut the points into groups, each of which can share the panels of an integral."""
    in_turn = [slice(i, i + _POINTS_WITH_KINKS) for i in range(0, plant.points, _POINTS_WITH_KINKS)]
    if any((x != x[0]).any() for own in plant.maintenance.values() for x in (own.age, own.shift)):
        return in_turn
    for (c, name), (shift, scale, member) in plant.durations.items():
        longest = getattr(plant.components[c], name).law.longest(member.astype(np.intp))
        ends = np.where(longest < np.inf, shift + scale * np.nan_to_num(longest, posinf=0.0), 0.0)
        if (shift != shift[0]).any() or (ends != ends[0]).any():
            return in_turn
    return [slice(None)]
