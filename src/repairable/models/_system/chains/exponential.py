"""The joint chain of a plant whose times are all exponential.

Identical units are counted rather than named, and a compiled explorer generates the states. The
chain's rates are multiples of the components' own, so one chain serves every point of a sweep.
"""

import contextlib
import threading
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from repairable._chain import exploration
from repairable._chain.graph import Graph
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.threads import off_main_thread
from repairable.models._system.chains.joint_chain import JointChain, StateLabels
from repairable.models._system.plant import Numbers, Plant
from repairable.models._system.structure_function.gates import StructureFunction
from repairable_kernels.models.system import states as kernel
from repairable_kernels.runtime import interpreter
from repairable_kernels.runtime.jit import read_only

# A component has five kinds of move: a unit's failure and a shock, the same two hidden, and repair.
REPAIR = 4
# The first two of a chain's rates belong to its lost state.
FIRST_COMPONENT_RATE = 2
# A plant with more units may be slow to explore, so that leaves the main thread free for Ctrl-C.
_SLOW_FROM_UNITS = 6
_MOST_KEPT_CHAINS = 64
# In plain Python, the explorer takes about this long for each component of each state. It is only
# considered where the states are quick to count.
_INTERPRETED_SECONDS_A_MOVE, _INTERPRETED_UP_TO_FAILED = 1e-4, 32


def _test_matrix(size: int, source: Array, target: Array) -> sparse.csr_array:
    """Make the matrix of a test that takes each `source` to its `target`, and moves no other."""
    following = np.arange(size)
    following[source] = target
    return sparse.csr_array((np.ones(size), following, np.arange(size + 1)), shape=(size, size))


class ChainKey(NamedTuple):
    """All that decides a chain's states and transitions, by which chains are kept for reuse."""

    structure: StructureFunction
    counts: tuple[int, ...]
    needed: tuple[int, ...]
    active: tuple[int, ...]
    moves: bytes  # which of the four kinds of failure each component has
    instant: bytes  # whether its repair takes no time
    crews: int
    has_queue: bool
    fail_while_down: bool
    ends_when_down: bool
    most_failed: int  # K; states with more failed units are lost

    @classmethod
    def of(
        cls,
        structure: StructureFunction,
        counts: tuple[int, ...],
        needed_and_active: tuple[tuple[int, ...], tuple[int, ...]],
        moves: Array,
        instant: Array,
        crews: int,
        rules: tuple[bool, bool, bool],
    ) -> "ChainKey":
        """Make the key of a whole chain.

        The `rules` are `by_priority`, `fail_while_down` and `ends_when_down`.
        """
        (by_priority, fail_while_down, ends_when_down), units = rules, sum(counts)
        return cls(
            structure=structure,
            counts=counts,
            needed=needed_and_active[0],
            active=needed_and_active[1],
            moves=moves.tobytes(),
            instant=instant.tobytes(),
            crews=crews,
            has_queue=crews < units and not by_priority and len(counts) > 1,
            fail_while_down=fail_while_down or ends_when_down,
            ends_when_down=ends_when_down,
            most_failed=units,
        )


def _failures(numbers: Numbers) -> Array:
    """Give the rates of the four kinds of failure, as (4, components, points)."""
    seen = numbers.failure_rate, numbers.common_cause
    hidden = numbers.hidden_failure_rate, numbers.hidden_common_cause
    return np.array([rate * share for rate, beta in (seen, hidden) for share in (1 - beta, beta)])


def key_of(plant: Plant, ends_when_down: bool = False) -> ChainKey:
    """Give the key of the plant's whole chain."""
    return ChainKey.of(
        plant.structure,
        tuple(plant.counts.tolist()),
        (tuple(plant.needed.tolist()), tuple(plant.active.tolist())),
        np.asarray(_failures(plant.numbers).any(axis=2)),
        plant.instant,
        plant.crews,
        (plant.by_priority, plant.fail_while_down, ends_when_down),
    )


@np.errstate(over="ignore", invalid="ignore")
def states_by_level(key: ChainKey, levels: int) -> Array:
    """Bound the number of states with 0, 1, ... failed units, up to `levels`.

    The counts are the coefficients of a product of generating functions, one for each component.
    The orders of a queue are counted by exponential generating functions.
    """
    can_fail = np.frombuffer(key.moves, bool).reshape(2, 2, -1).any(axis=1)
    ways, unordered = np.ones(1), np.ones(1)
    factorials = np.cumprod(np.r_[1.0, np.arange(1.0, levels + 1)])
    for count, seen, hidden in zip(key.counts, *np.asarray(can_fail)):
        own = np.ones(min(count, levels) + 1 if seen or hidden else 1)
        own = own.cumsum() if hidden else own
        unordered = np.convolve(unordered, own)[: levels + 1]
        if key.has_queue:
            queued = 1 / factorials[: len(own)]
            ways = np.convolve(ways, queued.cumsum() if hidden else queued)[: levels + 1]
    if not key.has_queue:
        return unordered
    orders = factorials[: len(ways)] / factorials[np.minimum(np.arange(len(ways)), key.crews)]
    return np.fmax(np.nan_to_num(ways * orders, nan=np.inf, posinf=np.inf), unordered)


class StateCoding:
    """How a chain's states are packed into words, and how its rates and tests are numbered.

    Each rate belongs to one `component` and one kind of `move`, and has a `number`: of the units
    that work, for a failure, or of those under repair, for a repair.
    """

    def __init__(self, key: ChainKey) -> None:
        self.key = key
        counts, moves = np.array(key.counts), np.frombuffer(key.moves, bool).reshape(4, -1)
        tested = moves[2:].any(axis=0)
        first_labels = self._number_rates(counts, moves)
        tests = np.where(tested, self.rate_count + np.cumsum(tested) - 1, -1)
        self.test_labels, self.places = tests[tested], self._places(counts, np.asarray(tested))
        self.width = int(self.places[-1, kernel.WORD]) + 1
        self.for_kernel = kernel.Plant(
            read_only(np.array([counts, key.needed, *first_labels, tests]).T),
            self.places,
            *key.structure.arrays,
            key.crews,
            key.most_failed,
            sum(key.counts),
            key.fail_while_down,
            key.ends_when_down,
        )

    def _number_rates(self, counts: Array, moves: Array) -> Array:
        """Number the rates, and return the first of each move of each component, or -1."""
        most = np.array([counts, 1 + 0 * counts] * 2 + [np.minimum(counts, self.key.crews)])
        lengths = most * np.r_[moves, [moves.any(axis=0)]]
        first = FIRST_COMPONENT_RATE + np.cumsum(lengths).reshape(lengths.shape) - lengths
        self.rate_count = FIRST_COMPONENT_RATE + int(lengths.sum())
        owners = np.repeat(np.arange(lengths.size), lengths.ravel())
        self.move, self.component = np.divmod(owners, len(counts))
        labels = np.arange(FIRST_COMPONENT_RATE, self.rate_count)
        self.number = 1 + labels - first[self.move, self.component]
        return np.where(lengths > 0, first, -1)

    def _places(self, counts: Array, tested: Array) -> Array:
        """Pack a state's numbers into words, and return the word, shift and mask of each."""
        queue = [len(counts)] * (self.key.most_failed * self.key.has_queue)
        rows, word, shift = [], 0, 0
        for most in [*np.c_[counts, counts * tested].ravel().tolist(), kernel.DOWN, *queue]:
            bits = most.bit_length()
            word, shift = (word + 1, 0) if shift + max(bits, 1) > 64 else (word, shift)
            rows.append((word, shift, (1 << bits) - 1))
            shift += bits
        return read_only(np.array(rows, np.int64))

    def column(self, words: Array, place: int) -> Any:
        """Unpack one number of each state. One that takes no bits is 0."""
        word, shift, mask = self.places[place].astype(np.uint64)
        return (words[:, word] >> shift & mask).view(np.int64) if mask else 0

    def working(self, words: Array) -> list[Array]:
        """For each component, mark the states in which it works."""
        spares = np.subtract(self.key.counts, self.key.needed)
        return [
            self.column(words, 2 * c) + self.column(words, 2 * c + 1) <= x
            for c, x in enumerate(spares)
        ]

    def component_rates(self, plant: Plant) -> Array:
        """Compute the rates as (rates, points), with 1 for those of the lost state."""
        numbers, c, number = plant.numbers, self.component, self.number[:, None]
        is_repair = (self.move == REPAIR)[:, None]
        is_single = (self.move % 2 == 0)[:, None] & ~is_repair
        active = np.minimum(number, plant.active[c, None])
        in_full = np.where(is_repair, number, np.where(is_single, active, 1))
        of_one_unit = np.concatenate([_failures(numbers), plant.repair_rates[None]])
        table = np.empty((self.rate_count, plant.points), of_one_unit.dtype)
        table[:FIRST_COMPONENT_RATE], rates = 1.0, table[FIRST_COMPONENT_RATE:]
        np.multiply(numbers.standby[c], is_single * (number - active), out=rates)
        rates += in_full
        rates *= of_one_unit[self.move, c]
        return table


class ExponentialChain(StateCoding, JointChain):
    """The chain on all the states that its key allows, or on those that a search has `found`."""

    def __init__(self, key: ChainKey, found: exploration.StateSpace | None = None) -> None:
        super().__init__(key)
        self.structure, found = key.structure, found or self._explore()
        self.words, source, size = found.states, found.source, len(found.states)
        self.tests = [
            _test_matrix(size, source[found.label == x], found.column[found.label == x])
            for x in self.test_labels
        ]
        timed = found.label < self.rate_count if self.tests else slice(None)
        self.vanishing = np.zeros(size, bool)
        if (instant := np.frombuffer(key.instant, bool)).any():
            labels = FIRST_COMPONENT_RATE + np.flatnonzero(
                (self.move == REPAIR) & instant[self.component]
            )
            is_instant = np.isin(found.label, labels)
            self.vanishing[source[is_instant]] = True
            timed = (found.label < self.rate_count) & (is_instant | ~self.vanishing[source])
        self.graph = Graph.in_rows(size, source[timed], found.column[timed], found.label[timed])
        self.works = self.working(self.words)
        mark = self.column(self.words, 2 * len(key.counts))
        self.lost, self.ended = mark == kernel.LOST, mark == kernel.DOWN

    def _explore(self) -> exploration.StateSpace:
        key, units = self.key, sum(self.key.counts)
        step, start = partial(kernel.explore, self.for_kernel), np.zeros((1, self.width), np.uint64)
        explore = partial(exploration.explore, step, start, "this system")
        seconds = np.inf
        if key.most_failed <= _INTERPRETED_UP_TO_FAILED:
            states = states_by_level(key, key.most_failed).sum()
            seconds = _INTERPRETED_SECONDS_A_MOVE * states * len(key.counts)
        with interpreter.if_quick(seconds):
            return off_main_thread(explore, units > _SLOW_FROM_UNITS)

    def units(self, c: int) -> tuple[Array, Array]:
        nothing = np.zeros(self.graph.size, np.int64)
        failed, hidden = (self.column(self.words, 2 * c + i) + nothing for i in range(2))
        return self.key.counts[c] - failed - hidden, hidden

    def labels(self, plant: Plant) -> StateLabels:
        names, size = [x.name for x in plant.components], self.graph.size
        table = np.array(
            [np.broadcast_to(self.column(self.words, i), size) for i in range(len(self.places))]
        ).T
        counts, queues = table[:, : 2 * len(names)], table[:, 2 * len(names) + 1 :].tolist()
        named = [[names[c - 1] for c in queue if c] for queue in queues]
        return StateLabels(counts[:, ::2].tolist(), counts[:, 1::2].tolist(), named, [None] * size)

    def rates(self, plant: Plant) -> Array:
        table = self.component_rates(plant)
        if self.lost.any():
            singles, shocks = fastest_failures(plant)
            singles, shocks = singles.sum(axis=0), shocks.sum(axis=0)
            table[kernel.ANY_FAILURE] = (singles + shocks).sum(axis=0)
            table[kernel.RETURN] = 1 / _longest_return(
                plant, singles.sum(axis=0), shocks, self.key.most_failed
            )
        return table


def fastest_failures(plant: Plant) -> tuple[Array, Array]:
    """Give the rates of single failures and of shocks while all units work, which are the highest.

    Each is (seen or hidden, components, points).
    """
    failures, active = _failures(plant.numbers), plant.active[:, None]
    exposed = active + plant.numbers.standby * (plant.counts[:, None] - active)
    return failures[::2] * exposed, failures[1::2]


@np.errstate(all="ignore")
def _longest_return(plant: Plant, singles: Array, shocks: Array, most_failed: int) -> Array:
    """Bound the mean time until all units work again, from just past `most_failed` failed ones.

    The bound is that of a chain on their number, which fails as fast and is repaired as slowly as
    the plant ever can be. `falls[j]` is its mean time from j to j - 1.
    """
    sizes = np.unique(plant.counts[shocks.any(axis=1)])
    jumps = [(1, singles), *((size, shocks[plant.counts == size].sum(axis=0)) for size in sizes)]
    fails = _failures(plant.numbers).any(axis=0)
    slowest = np.min(plant.repair_rates, axis=0, where=fails, initial=np.inf)
    falls = np.zeros((plant.units + 2, plant.points))
    for j in range(plant.units, 0, -1):
        rises = sum(rate * falls[j + 1 : j + 1 + size].sum(axis=0) for size, rate in jumps)
        falls[j] = (1 + rises) / (min(j, plant.crews) * slowest)
    longest = falls[: most_failed + 1 + max(size for size, _ in jumps)].sum(axis=0)
    return np.nan_to_num(longest, nan=1e100, posinf=1e100).clip(1e-290, 1e100)


_kept: dict[ChainKey, ExponentialChain] = {}
_lock = threading.Lock()


def exponential_chain(key: ChainKey) -> ExponentialChain:
    """Generate the chain, or reuse a recent one. The threads of a sweep wait for the first."""
    with _lock:
        chain = _kept[key] = _kept.pop(key) if key in _kept else ExponentialChain(key)
        while len(_kept) > _MOST_KEPT_CHAINS or (
            len(_kept) > 1
            and sum(x.graph.count for x in _kept.values()) > thresholds.KEPT_TRANSITIONS
        ):
            del _kept[next(iter(_kept))]
        return chain


def forget_large() -> None:
    """Free the memory of large chains, once a call is over."""
    for key, chain in list(_kept.items()):
        if chain.graph.count > thresholds.KEPT_TRANSITIONS:
            with contextlib.suppress(KeyError):  # without the lock, which an exploration may hold
                del _kept[key]
