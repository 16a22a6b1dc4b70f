"""The joint chain of a plant with phase-type durations, explored in Python once for many points.

A state has three parts: for each component, the phases of life of its working units, in the order
in which they began to work; each component's number of hidden failures; and the queue of repairs,
as (component, phase of repair). Each rate is a product of a few of the plant's numbers.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from repairable._chain.graph import Graph
from repairable._core.grid import Array, members
from repairable._core.limits import NoExactMethod, TooLarge, limit
from repairable._core.threads import checkpoint
from repairable._durations.phase_type import exit_rates
from repairable.models._system.chains.joint_chain import JointChain, StateLabels
from repairable.models._system.plant import Plant

State = tuple[tuple[tuple[int, ...], ...], tuple[int, ...], tuple[tuple[int, int], ...]]
# The state before the first phases are drawn. It is left this many times faster than any other.
_NEW, _NEW_SPEED = "new", 1e40
_FASTEST_RATE = 1e300
_STATES_BETWEEN_CHECKS = 1000
# With more orders of the same first phases, the chance of each one could underflow.
_MOST_ORDERS = 1e150


class _Product(tuple[int, ...]):
    """A product of a chain's factors, as their numbers. The number -1 stands for a factor of 0."""

    __slots__ = ()

    def __mul__(self, other: Any) -> "_Product":
        return _Product((*self, *other))

    def __bool__(self) -> bool:
        return -1 not in self


_ONE = _Product()


class _Factors:
    """The numbers of which a chain's rates are products, each with a value at every point."""

    def __init__(self, points: int) -> None:
        self.rows = [np.ones(points)]

    def __call__(self, values: Array) -> _Product:
        self.rows.append(np.broadcast_to(values, self.rows[0].shape))
        return _Product((len(self.rows) - 1 if values.any() else -1,))


def _phases_of(plant: Plant, c: int, name: str, rate: Array) -> tuple[Array, Array]:
    """Give the initial distribution and the generator of a "_life" or a "_repair", by point."""
    if (c, name) not in plant.durations or (name == "_repair" and plant.instant[c]):
        return np.ones((1, 1)), -rate[:, None, None]
    duration = getattr(plant.components[c], name)
    if (phases := duration.phases(*plant.durations[c, name])) is None:
        raise NoExactMethod(
            f"component {plant.components[c].name!r}: its {duration.name} is not exponential, "
            "Erlang or a PhaseType, and no other exact method fits this plant and question; "
            "method='sampling' takes any durations"
        )
    return phases


class _Phases:
    """A life or a repair time as lists of its `starts`, `steps` between phases and `exits`."""

    def __init__(self, initial: Array, generator: Array, factors: _Factors) -> None:
        size = range(generator.shape[-1])
        self.starts = [(i, p) for i in size if (p := factors(initial[:, i]))]
        self.steps = [
            [(j, x) for j in size if j != i and (x := factors(generator[:, i, j]))] for i in size
        ]
        self.exits = list(map(factors, exit_rates(generator).T))
        self.fastest = abs(generator).max(axis=(1, 2))

    def draws(self, count: int) -> Iterator[tuple[tuple[int, ...], _Product]]:
        """List the first phases that `count` units can draw, with their chances."""
        for drawn in itertools.product(self.starts, repeat=count):
            yield tuple(i for i, _ in drawn), math.prod((p for _, p in drawn), start=_ONE)

    def unordered_draws(self, count: int) -> Iterator[tuple[tuple[int, ...], _Product, int]]:
        """List the sorted `draws`, each with its chance in one order, and its number of orders."""
        for drawn in itertools.combinations_with_replacement(self.starts, count):
            phases = tuple(i for i, _ in drawn)
            repeats = math.prod(math.factorial(phases.count(i)) for i, _ in self.starts)
            chance = _Product(itertools.chain.from_iterable(p for _, p in drawn))
            yield phases, chance, math.factorial(count) // repeats


class _Terms:
    """A plant's numbers as factors. Their order depends only on the numbers of phases."""

    def __init__(self, plant: Plant) -> None:
        x, each = plant.numbers, range(len(plant.counts))
        self.factors = factors = _Factors(plant.points)
        alone = x.failure_rate * (1 - x.common_cause)
        self.lives = [_Phases(*_phases_of(plant, c, "_life", alone[c]), factors) for c in each]
        self.repairs = [
            _Phases(*_phases_of(plant, c, "_repair", plant.repair_rates[c]), factors) for c in each
        ]
        self.standby = list(map(factors, x.standby))
        self.shock = list(
            map(factors, np.where(x.common_cause > 0, x.failure_rate, 0.0) * x.common_cause)
        )
        self.hidden = list(map(factors, x.hidden_failure_rate * (1 - x.hidden_common_cause)))
        self.hidden_shock = list(map(factors, x.hidden_failure_rate * x.hidden_common_cause))
        fastest = np.max([y.fastest for y in self.lives + self.repairs], axis=0)
        self.new = factors(_NEW_SPEED * np.minimum(fastest, _FASTEST_RATE / _NEW_SPEED))


def sharing_phases(plant: Plant) -> Sequence[Array]:
    """Group the points that can share a chain: their durations start in the same phases.

    A test's chances are part of the chain, so the repairs that it starts must start alike.
    """
    keys = [np.zeros((plant.points, 1))]
    for c, name in plant.durations:
        initial, _ = _phases_of(plant, c, name, keys[0][:, 0])
        key = initial if name == "_repair" and c in plant.tested else initial > 0
        keys.append(np.broadcast_to(key, (plant.points, key.shape[1])))
    return members(np.unique(np.concatenate(keys, axis=1), axis=0, return_inverse=True)[1].ravel())


def fastest_phase(plant: Plant) -> Array:
    """Find, at each point, the largest rate of leaving any phase of the plant's durations."""
    fastest = np.zeros(plant.points)
    for (c, attribute), columns in plant.durations.items():
        if phases := getattr(plant.components[c], attribute).phases(*columns):
            fastest = np.maximum(fastest, abs(phases[1]).max(axis=(1, 2)))
    return fastest


def is_phase_type(plant: Plant) -> bool:
    """Say whether every duration is a chain of phases, or a repair that takes no time."""
    return all(
        (name == "_repair" and plant.instant[c]) or getattr(plant.components[c], name).phases(*x)
        for (c, name), x in plant.durations.items()
    )


def phases_factor(plant: Plant) -> float:
    """Bound the factor by which the phases of its durations multiply a plant's states."""
    lives, repairs = 1.0, [1.0]
    for (c, attribute), columns in plant.durations.items():
        phases = getattr(plant.components[c], attribute).phases(*columns)
        size, count = 1 if phases is None else phases[0].shape[-1], int(plant.counts[c])
        if attribute == "_life":
            lives *= min(math.comb(count + size - 1, count), 1e100)
        else:
            repairs += [float(size)] * min(count, plant.crews)
    in_repair = len(repairs) if plant.by_priority else plant.crews
    return min(lives, 1e100) * min(math.prod(sorted(repairs)[-in_repair:]), 1e100)


def _require_room(states: int) -> None:
    if states > (most := limit("rule_states")):
        raise TooLarge(
            f"its chain of phases has more than {most:,} states; "
            "rp.set_limits(rule_states=...) allows more"
        )


def _with(items: tuple[Any, ...], i: int, *new: Any) -> tuple[Any, ...]:
    """Replace item `i` by the `new` ones, if any."""
    return (*items[:i], *new, *items[i + 1 :])


class PhaseTypeChain(JointChain):
    """The chain at some points that are `sharing_phases`."""

    def __init__(self, plant: Plant, ends_when_down: bool) -> None:
        self.plant, self.structure, self.ends_when_down = plant, plant.structure, ends_when_down
        self.terms = terms = _Terms(plant)
        self.lives, self.repairs = terms.lives, terms.repairs
        self.needed, self._is_up = plant.needed.tolist(), dict[tuple[bool, ...], bool]()
        self.active = plant.active.tolist()
        self._are_hot = (plant.numbers.standby == 1).all(axis=1).tolist()
        self._shared_factors = len(terms.factors.rows)
        first = list(self._first_states()) if all(len(x.starts) == 1 for x in self.lives) else []
        self._states: list[Any] = [first[0][0] if first else _NEW]
        self._numbers = {self._states[0]: 0}
        self.graph, self.tests = self._explore()
        self.works = list(np.array([self._working(state) for state in self._states]).T)
        self.lost = self.ended = np.zeros(self.graph.size, bool)
        self.vanishing = np.array(list(map(self._is_vanishing, self._states)))
        if ends_when_down:
            self.vanishing &= self.up

    def _number(self, state: State) -> int:
        if (number := self._numbers.setdefault(state, len(self._states))) == len(self._states):
            _require_room(number + 1)
            self._states.append(state)
        return number

    def _explore(self) -> tuple[Graph, list[sparse.csr_array]]:
        """Search breadth first, and note the distinct products that the rates are."""
        edges, products = list[tuple[int, int, int]](), dict[_Product, int]()
        tests: dict[int, list[tuple[float, int, int]]] = {c: [] for c in self.plant.tested}
        first_point = [row[0] for row in self.terms.factors.rows]
        for i, state in enumerate(self._states):  # the list grows meanwhile
            if not i % _STATES_BETWEEN_CHECKS:
                checkpoint()
            for following, rate in self._moves(state):
                if rate and (j := self._number(following)) != i:
                    edges.append((i, j, products.setdefault(rate, len(products))))
            for c, moves in tests.items():
                for after, chance in self._tested(state, c):
                    moves.append(
                        (math.prod(first_point[k] for k in chance), i, self._number(after))
                    )
        padded = itertools.zip_longest(*products, [0], fillvalue=0)
        self._products, size = np.array(list(padded), np.intp)[:, :-1], len(self._states)
        columns = (list(zip(*moves)) for moves in tests.values())
        matrices = [sparse.csr_array((p, tuple(ends)), (size, size), float) for p, *ends in columns]
        return Graph(size, *np.array(edges, np.int64).reshape(-1, 3).T.copy()), matrices

    def rates(self, plant: Plant) -> Array:
        factors = self.terms.factors
        if plant is not self.plant:
            orders, factors = factors.rows[self._shared_factors :], _Terms(plant).factors
            for row in orders:
                factors(row[:1])
        rows = np.array(factors.rows)
        return math.prod((rows[x] for x in self._products), start=np.ones(1))

    def units(self, c: int) -> tuple[Array, Array]:
        new = self.plant.counts[c], 0
        working, hidden = np.array(
            [new if x == _NEW else (len(x[0][c]), x[1][c]) for x in self._states]
        ).T
        return working, hidden

    def labels(self, plant: Plant) -> StateLabels:
        names, nothing = [x.name for x in plant.components], ((), (0,) * len(plant.counts), ())
        _, hidden, queues = zip(*(nothing if state == _NEW else state for state in self._states))
        failed = [
            [sum(job == c for job, _ in queue) for c in range(len(names))] for queue in queues
        ]
        named = [[names[c] for c, _ in queue] for queue in queues]
        return StateLabels(failed, hidden, named, self._states)

    def _working(self, state: Any) -> tuple[bool, ...]:
        return tuple(state == _NEW or len(state[0][c]) >= k for c, k in enumerate(self.needed))

    def _is_vanishing(self, state: Any) -> bool:
        in_repair = () if state == _NEW else state[2][: self.plant.crews]
        return any(self.plant.instant[c] for c, _ in in_repair)

    def _canonical(self, working: Any, hidden: Any, queue: Any) -> State:
        """Sort whatever has an order that means nothing, so that equal states are one."""
        plant, crews = self.plant, self.plant.crews
        cuts = (
            len(x) if is_hot else k for x, is_hot, k in zip(working, self._are_hot, self.active)
        )
        working = tuple((*sorted(x[:cut]), *x[cut:]) for x, cut in zip(working, cuts))
        if plant.by_priority and crews < plant.units:
            return working, hidden, tuple(sorted(queue, key=lambda job: job[0]))
        return working, hidden, (*sorted(queue[:crews]), *queue[crews:])

    def _first_phases(self, c: int) -> Iterator[tuple[tuple[int, ...], _Product]]:
        """List the phases in which a component's units can start. Only spares have an order."""
        life, count = self.lives[c], int(self.plant.counts[c])
        alike, starts = count if self._are_hot[c] else self.active[c], len(life.starts)
        _require_room(math.comb(alike + starts - 1, alike) * starts ** (count - alike))
        for active, chance, orders in life.unordered_draws(alike):
            if orders > _MOST_ORDERS:
                raise TooLarge("its units can start their lives in too many ways")
            if orders > 1:
                chance *= self.terms.factors(np.array([float(orders)]))
            for spares, their_chance in life.draws(count - alike):
                yield (*active, *spares), chance * their_chance

    def _first_states(self) -> Iterator[tuple[State, _Product]]:
        each = [list(self._first_phases(c)) for c in range(len(self.lives))]
        _require_room(math.prod(map(len, each)))
        for drawn in itertools.product(*each):
            yield (
                self._canonical([x for x, _ in drawn], (0,) * len(drawn), ()),
                math.prod((p for _, p in drawn), start=_ONE),
            )

    def _queued(
        self, working: Any, hidden: Any, queue: Any, c: int, units: int, rate: _Product
    ) -> Iterator[tuple[State, _Product]]:
        """List the ways in which `units` of component `c` join the queue, with their rates."""
        for phases, chance in self.repairs[c].draws(units):
            yield (
                self._canonical(working, hidden, (*queue, *((c, i) for i in phases))),
                rate * chance,
            )

    def _tested(self, state: Any, c: int) -> Iterator[tuple[Any, _Product]]:
        """List the states to which a test of component `c` can lead, with their chances."""
        if state == _NEW:
            return iter([(state, _ONE)])
        working, hidden, queue = state
        return self._queued(working, _with(hidden, c, 0), queue, int(c), hidden[c], _ONE)

    def _moves(self, state: Any) -> Iterator[tuple[State, _Product]]:
        """List a state's transitions."""
        if state == _NEW:
            yield from ((first, self.terms.new * chance) for first, chance in self._first_states())
            return
        working, hidden, queue = state
        if (key := self._working(state)) not in self._is_up:
            self._is_up[key] = bool(self.structure.works(key))
        if not self._is_up[key] and self.ends_when_down:
            return
        is_vanishing = self._is_vanishing(state)
        for i, (c, phase) in enumerate(queue[: self.plant.crews]):
            if is_vanishing and not self.plant.instant[c]:
                continue
            for following, rate in self.repairs[c].steps[phase]:
                yield self._canonical(working, hidden, _with(queue, i, (c, following))), rate
            for first, chance in self.lives[c].starts:
                repaired = self._canonical(
                    _with(working, c, (*working[c], first)), hidden, _with(queue, i)
                )
                yield repaired, chance * self.repairs[c].exits[phase]
        if (self._is_up[key] or self.plant.fail_while_down) and not is_vanishing:
            for c in range(len(working)):
                yield from self._failures(state, c)

    def _failures(self, state: State, c: int) -> Iterator[tuple[State, _Product]]:
        """List the transitions by which the units of component `c` age or fail."""
        (working, hidden, queue), terms, life = state, self.terms, self.lives[c]
        # Each loss is the units that it leaves, and its rates as a seen and as a hidden failure.
        units, shock = working[c], ((), terms.shock[c], terms.hidden_shock[c])
        losses: list[tuple[tuple[int, ...], _Product, _Product]] = [shock] if units else []
        for i, phase in enumerate(units):
            speed = _ONE if i < self.active[c] else terms.standby[c]
            for following, rate in life.steps[phase]:
                aged = _with(working, c, _with(units, i, following))
                yield self._canonical(aged, hidden, queue), speed * rate
            losses.append((_with(units, i), speed * life.exits[phase], speed * terms.hidden[c]))
        for left, seen_rate, hidden_rate in losses:
            after, count = _with(working, c, left), len(units) - len(left)
            yield self._canonical(after, _with(hidden, c, hidden[c] + count), queue), hidden_rate
            if seen_rate:
                yield from self._queued(after, hidden, queue, c, count, seen_rate)
