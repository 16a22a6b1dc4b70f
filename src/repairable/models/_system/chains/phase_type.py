"""The joint chain of a plant with phase-type durations, at one point, explored as a Python rule.

A state has three parts: for each component, the phases of life of its working units, in the order
in which they began to work; each component's number of hidden failures; and the queue of repairs,
as (component, phase of repair).
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from repairable._chain.sources.rule import Rule
from repairable._core.grid import ONLY_POINT, Array
from repairable._core.limits import NoExactMethod
from repairable._durations.phase_type import exit_rates
from repairable.models._system.chains.joint_chain import JointChain, StateLabels
from repairable.models._system.plant import Plant

State = tuple[tuple[tuple[int, ...], ...], tuple[int, ...], tuple[tuple[int, int], ...]]
# The state before the first phases are drawn. It is left this many times faster than any other.
_NEW, _NEW_SPEED = "new", 1e20


class _Phases:
    """A life or a repair time as lists of its `starts`, `steps` between phases and `exits`."""

    def __init__(self, plant: Plant, c: int, attribute: str, rate: float) -> None:
        initial, generator = np.ones((1, 1)), np.full((1, 1, 1), -rate)
        if (c, attribute) in plant.durations and not (attribute == "_repair" and plant.instant[c]):
            duration = getattr(plant.components[c], attribute)
            if (phases := duration.phases(*plant.durations[c, attribute])) is None:
                raise NoExactMethod(
                    f"component {plant.components[c].name!r}: its {duration.name} is not "
                    "exponential, Erlang or a PhaseType, and this answer depends on more than "
                    "its mean; method='sampling' takes any durations"
                )
            initial, generator = phases
        self.starts = [(i, p) for i, p in enumerate(initial[0].tolist()) if p > 0]
        self.steps = [[(j, x) for j, x in enumerate(row) if x > 0] for row in generator[0].tolist()]
        self.exits, self.fastest = exit_rates(generator[0]).tolist(), float(abs(generator).max())

    def draws(self, count: int) -> Iterator[tuple[tuple[int, ...], float]]:
        """List the first phases that `count` units can draw, with their chances."""
        for drawn in itertools.product(self.starts, repeat=count):
            yield tuple(i for i, _ in drawn), math.prod(p for _, p in drawn)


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


def _with(items: tuple[Any, ...], i: int, *new: Any) -> tuple[Any, ...]:
    """Replace item `i` by the `new` ones, if any."""
    return (*items[:i], *new, *items[i + 1 :])


class PhaseTypeChain(JointChain):
    def __init__(self, plant: Plant, ends_when_down: bool) -> None:
        self.plant, self.structure, self.ends_when_down = plant, plant.structure, ends_when_down
        numbers = plant.numbers._replace(repair_rate=plant.repair_rates)
        self.x = x = type(numbers)(*(values[:, 0].tolist() for values in numbers))
        self.lives = [
            _Phases(plant, c, "_life", rate * (1 - x.common_cause[c]))
            for c, rate in enumerate(x.failure_rate)
        ]
        self.repairs = [_Phases(plant, c, "_repair", rate) for c, rate in enumerate(x.repair_rate)]
        self.needed, self._is_up = plant.needed.tolist(), dict[tuple[bool, ...], bool]()
        first = list(self._first_states()) if all(len(x.starts) == 1 for x in self.lives) else []
        rule = object.__new__(Rule)
        rule._also = lambda state: [y for c in plant.tested for y, _ in self._tested(state, c)]
        Rule.__init__(rule, first[0][0] if first else _NEW, self._moves)
        self._states: list[Any] = rule.states
        self.graph, self._rates = rule.graph, rule.rates(ONLY_POINT)
        self.works = list(np.array([self._working(state) for state in self._states]).T)
        self.lost = self.ended = np.zeros(rule.size, bool)
        self.vanishing = np.array(list(map(self._is_vanishing, self._states)))
        if ends_when_down:
            self.vanishing &= self.up
        self.tests = []
        for c in plant.tested:
            moves = (
                (i, *x) for i, state in enumerate(self._states) for x in self._tested(state, c)
            )
            chances, *places = zip(*((p, i, rule.index(after)) for i, after, p in moves))
            self.tests.append(sparse.csr_array((chances, tuple(places)), shape=(rule.size,) * 2))

    def rates(self, plant: Plant) -> Array:
        return self._rates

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
            len(x) if speed == 1 else k for x, speed, k in zip(working, self.x.standby, self.needed)
        )
        working = tuple((*sorted(x[:cut]), *x[cut:]) for x, cut in zip(working, cuts))
        if plant.by_priority and crews < plant.units:
            return working, hidden, tuple(sorted(queue, key=lambda job: job[0]))
        return working, hidden, (*sorted(queue[:crews]), *queue[crews:])

    def _first_states(self) -> Iterator[tuple[State, float]]:
        for drawn in itertools.product(
            *(list(law.draws(n)) for law, n in zip(self.lives, self.plant.counts))
        ):
            yield (
                self._canonical([x for x, _ in drawn], (0,) * len(drawn), ()),
                math.prod(p for _, p in drawn),
            )

    def _queued(
        self, working: Any, hidden: Any, queue: Any, c: int, units: int, rate: float
    ) -> Iterator[tuple[State, float]]:
        """List the ways in which `units` of component `c` join the queue, with their rates."""
        for phases, chance in self.repairs[c].draws(units):
            yield (
                self._canonical(working, hidden, (*queue, *((c, i) for i in phases))),
                rate * chance,
            )

    def _tested(self, state: Any, c: int) -> Iterator[tuple[Any, float]]:
        """List the states to which a test of component `c` can lead, with their chances."""
        if state == _NEW:
            return iter([(state, 1.0)])
        working, hidden, queue = state
        return self._queued(working, _with(hidden, c, 0), queue, int(c), hidden[c], 1.0)

    def _moves(self, state: Any) -> Iterator[tuple[State, float]]:
        """List a state's transitions. This is the chain's rule."""
        if state == _NEW:
            instant = _NEW_SPEED * max(x.fastest for x in self.lives + self.repairs)
            yield from ((first, instant * chance) for first, chance in self._first_states())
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

    def _failures(self, state: State, c: int) -> Iterator[tuple[State, float]]:
        """List the transitions by which the units of component `c` age or fail."""
        (working, hidden, queue), x, life = state, self.x, self.lives[c]
        units, unseen, hidden_beta = working[c], x.hidden_failure_rate[c], x.hidden_common_cause[c]
        # Each loss is the units that it leaves, and its rates as a seen and as a hidden failure.
        shock = (), x.failure_rate[c] * x.common_cause[c], unseen * hidden_beta
        losses: list[tuple[tuple[int, ...], float, float]] = [shock] if units else []
        for i, phase in enumerate(units):
            speed = 1.0 if i < self.needed[c] else x.standby[c]
            for following, rate in life.steps[phase]:
                aged = _with(working, c, _with(units, i, following))
                yield self._canonical(aged, hidden, queue), speed * rate
            hidden_rate = speed * unseen * (1 - hidden_beta)
            losses.append((_with(units, i), speed * life.exits[phase], hidden_rate))
        for left, seen_rate, hidden_rate in losses:
            after, count = _with(working, c, left), len(units) - len(left)
            yield self._canonical(after, _with(hidden, c, hidden[c] + count), queue), hidden_rate
            if seen_rate:
                yield from self._queued(after, hidden, queue, c, count, seen_rate)
