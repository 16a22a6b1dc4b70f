"""A `System` in the form that its solvers take: tables of numbers, and a structure function.

A sweep is cut into plants whose points share a Markov chain: they have the same counts, crews,
thresholds and instant repairs, and differ only in their rates and times.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array, members
from repairable._core.result import Value
from repairable.models._system.component import Component
from repairable.models._system.structure import FlatStructure
from repairable.models._system.structure_function.gates import (
    StructureFunction,
    structure_function_of,
)


class Numbers(NamedTuple):
    """The components' arguments, each as (components, points). A duration has the rate 1 / mean."""

    count: Array  # type: ignore[assignment]
    needed: Array
    failure_rate: Array
    repair_rate: Array
    standby: Array
    common_cause: Array
    hidden_failure_rate: Array
    hidden_common_cause: Array
    test_offset: Array
    test_interval: Array


_REPAIR_RATE, _STANDBY = map(Numbers._fields.index, ("repair_rate", "standby"))


@dataclasses.dataclass(frozen=True, eq=False)
class Plant:
    """A system at some points that share a Markov chain."""

    components: Sequence[Component]
    structure: StructureFunction
    numbers: Numbers
    crews: int  # at most the number of units
    by_priority: bool
    fail_while_down: bool
    # The shift, scale and member of each duration that is not exponential, at each point. The key
    # is its component's number, and "_life" or "_repair".
    durations: dict[tuple[int, str], Array]
    # An instant repair is this many times faster than anything else. Iteration could prove no more.
    instant_speed: float = 2.0**80
    # Sampling would be quicker than solving a larger chain. It is inf where sampling is ruled out.
    states_worth_solving: float = np.inf

    @property
    def points(self) -> int:
        return self.numbers.count.shape[1]

    @cached_property
    def counts(self) -> Array:
        return self.numbers.count[:, 0].astype(np.int64)

    @cached_property
    def needed(self) -> Array:
        return self.numbers.needed[:, 0].astype(np.int64)

    @property
    def units(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def tested(self) -> Array:
        """The components that have hidden failures."""
        return np.flatnonzero(self.numbers.hidden_failure_rate.any(axis=1))

    @cached_property
    def instant(self) -> Array:
        """Whether each component's repair takes no time. All points agree on that."""
        return self.numbers.repair_rate[:, 0] == np.inf

    @cached_property
    def repair_rates(self) -> Array:
        """The repair rates, with an instant repair as a very fast one.

        Nothing else happens during it, so all that shows is its time, which is below rounding.
        """
        x = self.numbers
        if not self.instant.any():
            return x.repair_rate
        finite = np.where(self.instant[:, None], 0.0, x.repair_rate)
        others = np.maximum(finite.real, (x.failure_rate + x.hidden_failure_rate).real).max(axis=0)
        return np.where(
            self.instant[:, None], self.instant_speed * np.where(others > 0, others, 1.0), finite
        )

    @property
    def are_independent(self) -> bool:
        """Whether no component can affect another, by taking a crew or by stopping the plant."""
        return self.crews == self.units and self.fail_while_down

    @property
    def is_never_repaired(self) -> bool:
        """Whether no repair ever ends. One with an infinite mean has the rate 0, but does end."""
        return not (
            self.numbers.repair_rate.any() or any(x == "_repair" for _, x in self.durations)
        )

    def with_a_crew_each(self) -> "Plant":
        """Make the components independent, where nothing that they share can show."""
        return dataclasses.replace(self, crews=self.units, fail_while_down=True)

    def at(self, points: Array | list[int] | slice) -> "Plant":
        """Keep some of the points."""
        durations = {key: x[:, points] for key, x in self.durations.items()}
        return dataclasses.replace(
            self, numbers=Numbers(*(x[:, points] for x in self.numbers)), durations=durations
        )

    def with_numbers(self, **changes: Array) -> "Plant":
        return dataclasses.replace(self, numbers=self.numbers._replace(**changes))

    def part(self, chosen: Sequence[int], structure: StructureFunction) -> "Plant":
        """Make a plant of some independent components, with the given structure."""
        numbers = Numbers(*(x[chosen] for x in self.numbers))
        durations = {
            (i, name): self.durations[c, name]
            for i, c in enumerate(chosen if self.durations else ())
            for name in ("_life", "_repair")
            if (c, name) in self.durations
        }
        components = [self.components[c] for c in chosen]
        units = int(numbers.count[:, 0].sum())
        part = Plant(components, structure, numbers, units, False, True, durations)
        return dataclasses.replace(part, states_worth_solving=self.states_worth_solving)

    @cached_property
    def each_alone(self) -> list[tuple[Array, "Plant"]]:
        """Group the components that have the same chain when alone, to solve them as one sweep.

        Gives their numbers, and a plant of one component whose points are those of each in turn.
        """
        general = np.zeros(len(self.counts), int)
        for c, _ in self.durations:
            general[c] = c + 1
        is_tested = self.numbers.hidden_failure_rate.any(axis=1)
        kinds = np.array([self.counts, self.needed, is_tested, self.instant, general])
        alike: dict[tuple[int, ...], list[int]] = {}
        for c, kind in enumerate(kinds.T.tolist()):
            alike.setdefault(tuple(kind), []).append(c)
        groups = []
        for chosen in map(np.array, alike.values()):
            first = self.part([chosen[0]], structure_function_of(1, ((0,),), (1,)))
            in_turn = Numbers(*(x[chosen].reshape(1, -1) for x in self.numbers))
            groups.append((chosen, dataclasses.replace(first, numbers=in_turn)))
        return groups


def _numbers_of(component: Component) -> list[Value]:
    """List a component's arguments in the order of `Numbers`."""
    count, needed, lam, mu, *others, interval = component._values[1:11]
    if component._life or component._repair:
        with np.errstate(divide="ignore"):
            lam, mu = (
                np.divide(1.0, x.mean) if x else rate
                for x, rate in ((component._life, lam), (component._repair, mu))
            )
    return [count, needed, lam, mu, *others, np.inf if interval is None else interval]


class Sweep:
    """All of a system's numbers as the rows of one table.

    The rows are the fields of `Numbers` for each component, the crews, the gates' thresholds, and
    three for each general duration. `arguments` are those that vary, which `evaluate` cuts into
    chunks.
    """

    def __init__(
        self, flat: FlatStructure, crews: Value, by_priority: bool, fail_while_down: bool
    ) -> None:
        self.flat, self.options = flat, (by_priority, fail_while_down)
        rows = [_numbers_of(x) for x in flat.components]
        self.general = [
            (c, name)
            for c, x in enumerate(flat.components)
            for name in ("_life", "_repair")
            if (given := getattr(x, name)) and given.rate is None
        ]
        values = [x for column in zip(*rows) for x in column]
        values += [np.inf if crews is None else crews, *flat.thresholds]
        values += [x for c, name in self.general for x in getattr(flat.components[c], name).columns]
        self.varying = [i for i, x in enumerate(values) if isinstance(x, np.ndarray) and x.ndim]
        self.arguments = [values[i] for i in self.varying]
        for i in self.varying:
            values[i] = 0.0
        self.fixed = np.array(values, float)[:, None]

    def plants(
        self, columns: Sequence[Array], points: int
    ) -> Iterator[tuple[Plant, Array | slice]]:
        """Turn a chunk of `arguments` into plants, each with its points in the chunk."""
        table, size = self.fixed.repeat(points, axis=1), len(self.flat.components)
        for i, column in zip(self.varying, columns):
            table[i] = column
        crews, end = len(Numbers._fields) * size, len(table) - 3 * len(self.general)
        table[crews] = np.minimum(table[crews], table[:size].sum(axis=0))
        groups: Sequence[Array | slice] = [slice(None)]
        keys = [table[i] for i in self.varying if i < 2 * size or crews <= i < end]
        repair_rates = (table[i] for i in self.varying if i // size == _REPAIR_RATE)
        keys += [x == np.inf for x in repair_rates if x.max() == np.inf]
        # Lives that wear out have exact methods for hot spares and for cold ones.
        standby = (_STANDBY * size + c for c, name in self.general if name == "_life")
        keys += [table[i] == x for i in standby if i in self.varying for x in (0, 1)]
        if keys:
            groups = members(np.unique(keys, axis=1, return_inverse=True)[1])
        for group in groups:
            part = table[:, group]
            structure = structure_function_of(
                size, self.flat.gates, tuple(part[crews + 1 : end, 0].astype(int).tolist())
            )
            numbers = Numbers(*part[:crews].reshape(-1, size, part.shape[1]))
            durations = dict(zip(self.general, part[end:].reshape(-1, 3, part.shape[1])))
            plant = Plant(
                self.flat.components,
                structure,
                numbers,
                int(part[crews, 0]),
                *self.options,
                durations,
            )
            yield plant, group


def solver(
    sweep: Sweep, answer: Callable[[Plant], Array]
) -> Callable[[tuple[Array, ...], Array], None]:
    """Wrap a function that gives a plant's (rows, points, ...) as the solver of `evaluate`."""

    def solve(columns: tuple[Array, ...], out: Array) -> None:
        for plant, points in sweep.plants(columns, out.shape[1]):
            out[:, points] = answer(plant)

    return solve
