"""The joint chain of a plant with proof tests, on its likely states alone.

A test puts failed units into the queue in one order, and the queue has mostly cleared before the
next. So nearly all the orders that FIFO allows have no weight to speak of, while states with many
hidden failures do, and a limit on the number of failed units would keep the wrong ones. Here a
rough solution finds the states that the plant enters most often, and only those are expanded. All
others become one lost state, which soon returns to the start.

The error is bounded afterwards, from the chain's accurate solution. By Poisson's equation, putting
the plant in a wrong state changes the expected total of a measure by at most the measure's range
times `memory_time`. That happens on entering the lost state, which stands for the start, and again
for each failure that is missed while there.
"""

from collections.abc import Callable, Iterator

import numpy as np

from repairable._chain import exploration
from repairable._chain.graph import Graph
from repairable._chain.periodic.schedule import SAME_TIME
from repairable._core.grid import Array
from repairable._core.limits import TooLarge, limit
from repairable._core.threads import checkpoint
from repairable.models._system.chains.exponential import (
    FIRST_COMPONENT_RATE,
    ChainKey,
    ExponentialChain,
    StateCoding,
    fastest_failures,
    key_of,
)
from repairable.models._system.chains.joint_chain import is_critical
from repairable.models._system.chains.proof_tests import schedules_of
from repairable.models._system.chains.truncation import most_states
from repairable.models._system.measures import FAILURES
from repairable.models._system.plant import Plant
from repairable_kernels.explore.store import Store
from repairable_kernels.models.system import rough_flow
from repairable_kernels.models.system import states as kernel

# No more states are kept than this, where a solve takes about a minute, unless the whole chain has
# at most the second number. A kept state and its neighbours take about the third in bytes.
_MOST_KEPT, _WHOLE_FITS_UP_TO, _BYTES_A_STATE = 250_000, 2_000_000, 4000
# The states that stay unexpanded in a round may take this share of the flow that is allowed out.
# The rest is for the successors of those that are expanded.
_UNEXPANDED_SHARE = 0.7
# The rough solution does not move a weight below this share of what may be lost in a cycle.
_FLOOR_SHARE = 1e-7
# A round follows at most this many cycles to let the plant settle.
_MOST_CYCLES = 16
# From so many kept states on, the flow that leaves them is taken to fall at most as this power of
# their number. Where sampling may serve, the search ends if that leaves this multiple of too much.
_ENOUGH_TO_FORECAST, _STEEPEST_FALL, _HOPELESS = 5000, 5, 3.0
# Until the plant has been seen to go down, less than this share of the flow is allowed.
_NOTHING_SEEN = 1e-100
# The successors of this many states are listed at once.
_EXPANDED_AT_ONCE = 2048


@np.errstate(all="ignore")
def _forgetting(plant: Plant) -> tuple[float, float]:
    """Find a time after which all units work with at least a given chance, from any state.

    They do if each component has no hidden failure for one interval between its tests, and then
    nothing fails for as long as one crew may need to repair every unit. Cantelli's inequality
    bounds the chance that the crew needs longer.
    """
    seen, hidden = np.add(*fastest_failures(plant))[..., 0]
    can_fail = seen + hidden > 0
    counts, repairs = plant.counts[can_fail], 1 / plant.numbers.repair_rate[can_fail, 0]
    intervals = plant.numbers.test_interval[plant.tested, 0]
    deviations = np.array([0.25, 0.5, 1.0, 2.0, 4.0])
    spread = repairs.max() * np.sqrt(counts @ (repairs / repairs.max()) ** 2)
    clearing = counts @ repairs + deviations * spread
    quiet = np.exp(-hidden[plant.tested] @ intervals - (seen + hidden).sum() * clearing)
    times, chances = intervals.max() + clearing, quiet * deviations**2 / (1 + deviations**2)
    best = np.argmin(times / chances)
    return float(times[best]), float(chances[best])


def memory_time(plant: Plant) -> float:
    """Bound the mean time for which one point's state can depend on where it started (Doeblin)."""
    time, chance = _forgetting(plant)
    return time / chance if chance > 0 else np.inf


class PrunedChain(ExponentialChain):
    """The chain of one point, with the given `rates`. Its lost state, if any, is the last.

    Most transitions lead there, so each state's are merged into one with a rate of its own.
    """

    def __init__(self, key: ChainKey, found: exploration.StateSpace, rates: Array) -> None:
        super().__init__(key, found)
        (source, target, label), size = self.graph.listed, self.graph.size
        is_lost = self.lost[target]
        into_lost = np.bincount(source[is_lost], rates[label[is_lost]], size)
        leaving = np.flatnonzero(into_lost)
        merged = leaving, np.full(len(leaving), size - 1), len(rates) + np.arange(len(leaving))
        edges = np.hstack([np.array([source, target, label])[:, ~is_lost], merged])
        in_rows = edges[:, np.argsort(edges[0], kind="stable")].astype(np.uint32, order="C")
        self.graph = Graph.in_rows(size, *in_rows)
        self._rates = np.r_[rates, into_lost[leaving]][:, None]

    def rates(self, plant: Plant) -> Array:
        return self._rates


class LikelyStates:
    """A search for the states that matter to the long run of one point.

    The `kept` states come first in `words`, and have their transitions in compressed rows. The
    others are their neighbours, which have been found but not expanded.
    """

    def __init__(self, plant: Plant, importance: bool) -> None:
        self.coding, self.importance = StateCoding(key_of(plant)), importance
        self.may_give_up = plant.states_worth_solving < np.inf
        self.rates = self.coding.component_rates(plant)[:, 0]
        self.failure_rate = float(np.sum(fastest_failures(plant)))
        self.return_rate = self.rates[kernel.RETURN] = self.rates[FIRST_COMPONENT_RATE:].max()
        ((schedule, _, _),) = schedules_of(plant)
        self.period, start = schedule.cycle(), schedule.settled
        events = [*schedule.between(start, start + self.period), (start + self.period, [])]
        lengths = np.diff([start, *(time for time, _ in events)]).tolist()
        self.cycle = [(length, tests) for length, (_, tests) in zip(lengths, events)]
        self.cycles = int(np.clip(round(_forgetting(plant)[0] / self.period), 1, _MOST_CYCLES))
        most = np.inf if most_states(self.coding.key) <= _WHOLE_FITS_UP_TO else _MOST_KEPT
        self.room = int(min(most, limit("states"), limit("memory") / _BYTES_A_STATE))
        self.words, self.kept = np.zeros((1, self.coding.width), np.uint64), 0
        self.start: Array = np.zeros(1, np.int64)
        self.weight: Array = np.empty(0)
        self.target = self.label = np.empty(0, np.int64)
        self._expand(np.array([0]))
        self.weight[0] = 1.0

    def _successors(self, words: Array) -> tuple[Array, Array, Array]:
        """List the states' numbers of successors, and the successors' words and labels."""
        count, width = words.shape
        most, none = count * (6 * len(self.coding.key.counts) + 1), np.empty(0, np.uint32)
        store = Store(
            width=width,
            states=words.ravel(),
            slots=np.empty(0, np.uint64),
            start=np.zeros(count + 1, np.uint32),
            column=none,
            rate=np.empty(0),
            label=np.empty(most, np.uint32),
            batch=np.empty(most * width, np.uint64),
            counts=np.array([count, 0, 0, 0, 0]),
        )
        found = kernel.list_successors(self.coding.for_kernel, store)
        successors = store.batch[: found * width].reshape(found, width)
        return np.diff(store.start), successors.copy(), store.label[:found].copy()

    def _expand(self, chosen: Array) -> None:
        """Keep the `chosen` neighbours too, and find theirs."""
        batches = np.split(chosen, range(_EXPANDED_AT_ONCE, len(chosen), _EXPANDED_AT_ONCE))
        counts, successors, labels = zip(*(self._successors(self.words[x]) for x in batches))
        known = len(self.words)
        keys = np.vstack([self.words[: self.kept], self.words[chosen], self.words, *successors])
        self.kept += len(chosen)
        self.words, numbers = exploration.distinct(keys)
        renumbered, new = np.split(numbers[self.kept :].astype(np.int64), [known])
        self.target, self.label = np.r_[renumbered[self.target], new], np.r_[self.label, *labels]
        self.start = np.r_[
            self.start, self.start[-1] + np.cumsum(np.concatenate(counts), dtype=int)
        ]
        self.weight = np.r_[self.weight, np.zeros(len(chosen))]

    def _follow(self, floor: float) -> tuple[Array, Array]:
        """Estimate the long-run measures, and how often each neighbour is entered."""
        kept, size = self.kept, len(self.words)
        source = np.repeat(np.arange(kept), np.diff(self.start))
        is_timed = self.label < len(self.rates)
        tests = np.tile(np.arange(kept), (len(self.coding.test_labels), 1))
        tests[self.label[~is_timed] - len(self.rates), source[~is_timed]] = self.target[~is_timed]
        source, target = source[is_timed], self.target[is_timed]
        rate = self.rates[self.label[is_timed]]
        start = np.searchsorted(source, np.arange(kept + 1))
        for _ in range(self.cycles):
            visits, time = np.zeros(size), np.zeros(kept)
            for length, due in self.cycle:
                checkpoint(f"{kept:,} likely states found")
                if length > SAME_TIME * self.period:
                    rough_flow.advance(
                        start, target, rate, length, floor, self.weight, visits, time
                    )
                for test in due:
                    after = np.bincount(tests[test], self.weight, kept)
                    visits[kept : len(after)] += after[kept:]
                    self.weight = after[:kept]
                    self.weight[0] += after[kept:].sum()
        share, works = time / self.period, self.coding.working(self.words)
        up = np.broadcast_to(self.coding.key.structure.works(works), size)
        failures = (share[source] * rate)[up[source] & ~up[target]].sum()
        totals = [share[states[:kept]].sum() for states in (up, ~up, *self._critical(works))]
        return np.insert(totals, FAILURES, failures)[:, None], visits[kept:] / self.period

    def _critical(self, works: list[Array]) -> Iterator[Array]:
        """Mark the states of each row of importance, if that is asked for."""
        for c in range(len(works) * self.importance):
            critical = is_critical(self.coding.key.structure, works, c)
            yield (critical := np.broadcast_to(critical, len(self.words)))
            yield critical & ~works[c]

    def _is_hopeless(self, flow: float, allowed: float) -> bool:
        """Say whether even a steep fall would leave the flow too large once the room is full."""
        if self.kept < _ENOUGH_TO_FORECAST or allowed < _NOTHING_SEEN * flow:
            return False
        return flow * (self.kept / self.room) ** _STEEPEST_FALL > _HOPELESS * allowed

    def grown(self, allowed_flow: Callable[[Array], float]) -> tuple[PrunedChain, str]:
        """Keep more states until the rate of leaving them seems allowed, given the measures.

        It returns their chain, and the reason if it had to stop short.
        """
        allowed, kept_before = 0.0, self.kept
        while True:
            values, flows = self._follow(_FLOOR_SHARE * allowed * self.period)
            allowed = allowed_flow(values)
            if not len(flows) or (flows.sum() <= allowed and self.kept > kept_before):
                return self._chain(), ""
            if self.kept >= self.room:
                return self._chain(), f"there is room for only {self.kept:,} of the chain's states"
            if self.may_give_up and self._is_hopeless(flows.sum(), allowed):
                raise TooLarge(f"its chain would need well over {self.room:,} likely states")
            order = np.argsort(flows, kind="stable")
            spare = _UNEXPANDED_SHARE * min(allowed, flows.sum())
            left = min(int(np.searchsorted(np.cumsum(flows[order]), spare)), len(flows) - 1)
            self._expand(self.kept + np.sort(order[left:][self.kept - self.room :]))

    def _chain(self) -> PrunedChain:
        words, start = self.words[: self.kept], self.start
        target, label = np.minimum(self.target, self.kept), self.label
        if len(self.words) > self.kept:
            word, shift, _ = self.coding.places[2 * len(self.coding.key.counts)].tolist()
            words = np.vstack([words, np.zeros_like(words[:1])])
            words[-1, word] = kernel.LOST << shift
            start, target = np.r_[start, start[-1] + 1], np.r_[target, 0]
            label = np.r_[label, kernel.RETURN]
        found = exploration.StateSpace(words, start, target, np.empty(0), label)
        return PrunedChain(self.coding.key, found, self.rates)
