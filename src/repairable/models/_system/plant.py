"""A `System` in the form that its solvers take: tables of numbers, and a structure function.

A sweep is cut into plants whose points share a Markov chain: they have the same counts, crews,
thresholds and instant repairs, and differ only in their rates and times.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from math import inf, prod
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
    active: Array
    failure_rate: Array
    repair_rate: Array
    standby: Array
    common_cause: Array
    hidden_failure_rate: Array
    hidden_common_cause: Array
    test_offset: Array
    test_interval: Array


class Maintenance(NamedTuple):
    """A component's age limit at each point, and the time that a replacement takes."""

    age: Array
    mean_time: Array
    shift: Array
    scale: Array
    member: Array

    def at(self, points: Array | list[int] | slice) -> "Maintenance":
        return Maintenance(*(x[points] for x in self))

    @property
    def takes_time(self) -> bool:
        """Whether a replacement stops the unit. All points agree on that."""
        return bool(self.age[0] < np.inf and self.mean_time[0] > 0)


_STANDBY = Numbers._fields.index("standby")
# Points at which one of these fields is infinite are solved apart from the others.
_MAY_BE_INFINITE = tuple(map(Numbers._fields.index, ("repair_rate", "test_interval")))
# The first fields of `Numbers` count units, and so decide the states.
_WHOLE_NUMBERS = 3
_MAINTENANCE_ROWS = len(Maintenance._fields)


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
    # By number, the components whose units are replaced by age, or wear out under minimal repair.
    maintenance: dict[int, Maintenance]
    # Further numbers that a question needs, as (rows, points).
    asked: Array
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

    @cached_property
    def active(self) -> Array:
        """The most units of each component that run at once."""
        return np.minimum(self.numbers.active[:, 0].astype(np.int64), self.counts)

    @cached_property
    def units_age_alike(self) -> Array:
        """Whether each component has hot spares or none."""
        return (self.counts == self.active) | (self.numbers.standby == 1).all(axis=1)

    @cached_property
    def has_shocks(self) -> Array:
        """Whether a common cause can fail several of each component's units at once."""
        x = self.numbers
        has_cause = (x.common_cause > 0) | (x.hidden_common_cause > 0) & (x.hidden_failure_rate > 0)
        return (self.counts > 1) & has_cause.any(axis=1)

    @property
    def has_ages(self) -> bool:
        """Whether it matters how long some unit has been working or under repair."""
        return bool(self.durations or self.maintenance)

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
        """Whether no unit ever comes back. A repair of infinite mean has the rate 0, but ends."""
        return not (
            self.numbers.repair_rate.any()
            or any(x == "_repair" for _, x in self.durations)
            or any(x.takes_time and x.shift.min() < np.inf for x in self.maintenance.values())
        )

    def with_a_crew_each(self) -> "Plant":
        """Make the components independent, where nothing that they share can show."""
        return dataclasses.replace(self, crews=self.units, fail_while_down=True)

    def independent_if_possible(self) -> "Plant":
        """Give each unit a crew if that changes nothing: it is alone, or none waits for one."""
        if self.are_independent:
            return self
        is_same = self.units == 1 or (self.fail_while_down and self.is_never_repaired)
        is_same |= self.fail_while_down and self.has_ages and bool(self.instant.all())
        return self.with_a_crew_each() if is_same else self

    def at(self, points: Array | list[int] | slice) -> "Plant":
        """Keep some of the points."""
        durations = {key: x[:, points] for key, x in self.durations.items()}
        return dataclasses.replace(
            self,
            numbers=Numbers(*(x[:, points] for x in self.numbers)),
            durations=durations,
            maintenance={c: x.at(points) for c, x in self.maintenance.items()},
            asked=self.asked[:, points],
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
        maintenance = {
            i: self.maintenance[c] for i, c in enumerate(chosen) if c in self.maintenance
        }
        tables = durations, maintenance, self.asked
        worth = self.states_worth_solving
        return Plant(
            components, structure, numbers, units, False, True, *tables, states_worth_solving=worth
        )

    def alone(self, c: int) -> "Plant":
        """Make a plant of one independent component."""
        return self.part([c], structure_function_of(1, ((0,),), (1,)))

    @cached_property
    def each_alone(self) -> list[tuple[Array, "Plant"]]:
        """Group the components that have the same chain when alone, to solve them as one sweep.

        Gives their numbers, and a plant of one component whose points are those of each in turn.
        """
        general = np.zeros(len(self.counts), int)
        for c in [*(c for c, _ in self.durations), *self.maintenance]:
            general[c] = c + 1
        is_tested = self.numbers.hidden_failure_rate.any(axis=1)
        kinds = np.array([self.counts, self.needed, self.active, is_tested, self.instant, general])
        alike: dict[tuple[int, ...], list[int]] = {}
        for c, kind in enumerate(kinds.T.tolist()):
            alike.setdefault(tuple(kind), []).append(c)
        groups = []
        for chosen in map(np.array, alike.values()):
            in_turn = Numbers(*(x[chosen].reshape(1, -1) for x in self.numbers))
            asked = np.concatenate([self.asked] * len(chosen), axis=1)
            one = dataclasses.replace(self.alone(chosen[0]), numbers=in_turn, asked=asked)
            groups.append((chosen, one))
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
    active = needed if component.active is None else component.active
    return [count, needed, active, lam, mu, *others, np.inf if interval is None else interval]


def _maintenance_of(component: Component) -> list[Value]:
    """List a component's arguments in the order of `Maintenance`."""
    if (time := component._replacement) is None:
        return [component.replace_at, 0.0, 0.0, 0.0, 0.0]
    return [component.replace_at, time.mean, *time.columns]


class Sweep:
    """All of a system's numbers as the rows of one table.

    The rows are the fields of `Numbers` for each component, the crews, the gates' thresholds, three
    for each general duration, the fields of each `Maintenance`, and what else is `asked`.
    `arguments` are those that vary, which `evaluate` cuts into chunks.
    """

    def __init__(
        self,
        flat: FlatStructure,
        crews: Value,
        by_priority: bool,
        fail_while_down: bool,
        asked: Sequence[Value] = (),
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
        self.first_duration = len(values)
        values += [x for c, name in self.general for x in getattr(flat.components[c], name).columns]
        self.maintained = [
            c for c, x in enumerate(flat.components) if x.replace_at is not inf or x.minimal_repair
        ]
        self.first_maintenance = len(values)
        values += [x for c in self.maintained for x in _maintenance_of(flat.components[c])]
        self.first_asked = len(values)
        values += asked
        self.varying = [i for i, x in enumerate(values) if isinstance(x, np.ndarray) and x.ndim]
        self.arguments = [values[i] for i in self.varying]
        for i in self.varying:
            values[i] = 0.0
        self.fixed = np.array(values, float)[:, None]

    def number_points(self, shape: tuple[int, ...]) -> None:
        """Make the first of what is `asked` the number of each point, in a sweep of this shape."""
        if shape:
            self.varying.append(self.first_asked)
            self.arguments.append(np.arange(float(prod(shape))).reshape(shape))

    def plants(
        self, columns: Sequence[Array], points: int
    ) -> Iterator[tuple[Plant, Array | slice]]:
        """Turn a chunk of `arguments` into plants, each with its points in the chunk."""
        table, size = self.fixed.repeat(points, axis=1), len(self.flat.components)
        for i, column in zip(self.varying, columns):
            table[i] = column
        crews, end = len(Numbers._fields) * size, self.first_duration
        table[crews] = np.minimum(table[crews], table[:size].sum(axis=0))
        groups: Sequence[Array | slice] = [slice(None)]
        keys = [table[i] for i in self.varying if i < _WHOLE_NUMBERS * size or crews <= i < end]
        unbounded = (table[i] for i in self.varying if i // size in _MAY_BE_INFINITE)
        keys += [x == np.inf for x in unbounded if x.max() == np.inf]
        # Lives that wear out have exact methods for hot spares and for cold ones.
        standby = (_STANDBY * size + c for c, name in self.general if name == "_life")
        keys += [table[i] == x for i in standby if i in self.varying for x in (0, 1)]
        for age in range(self.first_maintenance, self.first_asked, _MAINTENANCE_ROWS):
            marks = table[age] == np.inf, table[age + 1] == 0
            keys += [x for x in marks if x.any() and not x.all()]
        if keys:
            groups = members(np.unique(keys, axis=1, return_inverse=True)[1])
        for group in groups:
            part = table[:, group]
            structure = structure_function_of(
                size, self.flat.gates, tuple(part[crews + 1 : end, 0].astype(int).tolist())
            )
            numbers = Numbers(*part[:crews].reshape(-1, size, part.shape[1]))
            columns_of_durations = part[end : self.first_maintenance].reshape(-1, 3, part.shape[1])
            durations = dict(zip(self.general, columns_of_durations))
            plant = Plant(
                self.flat.components,
                structure,
                numbers,
                int(part[crews, 0]),
                *self.options,
                durations,
                self._maintenance(part, durations),
                part[self.first_asked :],
            )
            yield plant, group

    def _maintenance(
        self, table: Array, durations: dict[tuple[int, str], Array]
    ) -> dict[int, Maintenance]:
        """Read the maintenance that has an effect at the points of a table."""
        found, rows = {}, table[self.first_maintenance : self.first_asked]
        for c, own in zip(self.maintained, rows.reshape(-1, _MAINTENANCE_ROWS, table.shape[1])):
            keeps_wear = self.flat.components[c].minimal_repair and (c, "_life") in durations
            if own[0, 0] < np.inf or keeps_wear:
                found[c] = Maintenance(*own)
        return found


def solver(
    sweep: Sweep, answer: Callable[[Plant], Array]
) -> Callable[[tuple[Array, ...], Array], None]:
    """Wrap a function that gives a plant's (rows, points, ...) as the solver of `evaluate`."""

    def solve(columns: tuple[Array, ...], out: Array) -> None:
        for plant, points in sweep.plants(columns, out.shape[1]):
            out[:, points] = answer(plant)

    return solve
