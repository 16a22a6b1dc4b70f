"""The chain of a plant's queue at the starts of repairs.

How long the present repair has lasted is the only thing that the queue does not tell: it is the
supplementary variable of Li, Alfa and Zhao. At the start of a repair it is 0, so the queues at
those moments form a Markov chain. Its states, and the failures between them, are those of the plant
with exponential repairs.
"""

import dataclasses
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse

from repairable._chain.graph import Graph
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.limits import TooLarge, limit
from repairable._core.solution import ErrorKind, Solution
from repairable._core.threads import for_each
from repairable._core.tolerance import SMALLEST
from repairable._durations.densities import Fineness, joined
from repairable.models._system.chains import exponential
from repairable.models._system.chains.exponential import ChainKey, ExponentialChain, key_of
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.phase_type import is_phase_type, phases_factor
from repairable.models._system.chains.truncation import whole_size
from repairable.models._system.plant import Plant
from repairable.models._system.timing import timing_of
from repairable_kernels.models.system import one_crew as kernel
from repairable_kernels.models.system.states import ANY_FAILURE, RETURN
from repairable_kernels.numbers.lanes import WIDTH
from repairable_kernels.piecewise.members import Tables
from repairable_kernels.runtime.jit import read_only

# Many failures in one repair come from its far tail, which must keep its digits.
_FINENESS = Fineness(1e-13, 1e-10, 1e-50)
# Rarer failures take these floors in turn, while what lies past the tables may matter.
LONGER_TAILS = 1e-130, 1e-270
# A time that is this many mean lives long sees every failure.
_SURELY_OUTLASTS = 1e3
# The relative error that such tables leave in a pair.
_TABLE_ERROR = 1e-11
# A point takes at most so many terms of uniformisation, and about so many for all its pairs.
_MOST_TERMS, _MOST_WORK = 2**22, 2e9
# A pair takes about this many bytes, in all its arrays.
_BYTES_A_PAIR, _MOST_PAIRS = 200, 20_000_000
# A thread's task has about so many pairs, and few groups of lanes if tables must be integrated.
_PAIRS_A_TASK, _GROUPS_WITH_TABLES = 80_000, 8
# Only so many components are searched for two that can be failed while the plant is up.
_FEW_COMPONENTS = 200


def _repairs_one_at_a_time(plant: Plant) -> bool:
    """Say whether the plant is down once any two units have failed, so that crews do not matter."""
    size = len(plant.counts)
    if size > _FEW_COMPONENTS:
        return False
    first, second = np.triu_indices(size)
    failed = 1 * (np.arange(size)[:, None] == first) + (np.arange(size)[:, None] == second)
    is_possible = (failed <= plant.counts[:, None]).all(axis=0)
    works = plant.structure.works(list(failed <= (plant.counts - plant.needed)[:, None]))
    return not (works & is_possible).any()


def applies_to(plant: Plant, ends_when_down: bool = False) -> bool:
    """Say whether the plant is solved here, and not as a chain of phases or by sampling."""
    if not plant.durations or len(plant.tested) or any(x == "_life" for _, x in plant.durations):
        return False
    is_fifo = plant.crews == 1 and (not plant.by_priority or len(plant.counts) == 1)
    if not is_fifo and not (ends_when_down and _repairs_one_at_a_time(plant)):
        return False
    most = thresholds.PHASES_WITH_ONE_CREW_UP_TO_STATES
    return not (is_phase_type(plant) and whole_size(plant) * phases_factor(plant) <= most)


def key_with_one_crew(plant: Plant, ends_when_down: bool = False) -> ChainKey:
    """Give the key of the queue's chain. Here a repair that takes no time is like any other."""
    key = key_of(dataclasses.replace(plant, crews=1, by_priority=False), ends_when_down)
    return key._replace(instant=bytes(len(key.instant)))


class EmbeddedChain:
    """The structure of the embedded chain, whose states are those of an exponential `chain`.

    A state that starts no repair is a pair of its own. The edges of `graph` are the other pairs,
    then the first failures, and then one from each marked state to the start. With `restarts`, one
    more rate leads from every other state to one more that is marked.
    """

    def __init__(self, chain: ExponentialChain, restarts: bool) -> None:
        source, target, rate = chain.graph.listed
        size, first = chain.graph.size + restarts, exponential.FIRST_COMPONENT_RATE
        is_repair = np.r_[[False] * first, chain.move == exponential.REPAIR][rate]
        in_repair, self.following = np.full(size, -1), np.arange(size)
        in_repair[source[is_repair]] = chain.component[rate[is_repair] - first]
        self.following[source[is_repair]] = target[is_repair]
        is_marked = np.r_[chain.lost | chain.ended, np.ones(int(restarts), bool)]
        self.marked, self.start = np.flatnonzero(is_marked), np.pad(chain.start, (0, int(restarts)))
        fails = np.array([source, target, rate])[:, ~is_repair & (rate != RETURN)]
        if restarts:
            others = np.flatnonzero(~is_marked)
            fails = np.c_[fails, [others, 0 * others + size - 1, 0 * others + chain.rate_count]]
            fails = fails[:, np.argsort(fails[0], kind="stable")]
        arrays = np.searchsorted(fails[0], np.arange(size + 1)), fails[1], fails[2], in_repair
        self.failures = kernel.Failures(*(read_only(x.astype(np.int64)) for x in arrays))
        most = int(min(_MOST_PAIRS, limit("memory") / _BYTES_A_PAIR, size * size))
        start, state = kernel.list_pairs(self.failures, most)
        if len(start) <= size:
            raise TooLarge(f"over {most:,} pairs of states can start and end a repair")
        depth = min(chain.key.most_failed + 1 + restarts, int(np.diff(start).max()))
        self.pairs = kernel.Pairs(read_only(start), read_only(state), depth)
        self.owner = np.repeat(np.arange(size), np.diff(start))
        self.order = read_only(np.argsort(in_repair, kind="stable")[np.sum(in_repair < 0) :])
        # A repair that leads back to the same queue only adds its time.
        self.moving = np.flatnonzero(
            (in_repair >= 0)[self.owner] & (self.following[state] != self.owner)
        )
        self.first_failures = slice(self.failures.start[1])
        firsts = self.failures.target[self.first_failures]
        self.graph = Graph(
            size,
            np.r_[self.owner[self.moving], 0 * firsts, self.marked],
            np.r_[self.following[state[self.moving]], firsts, 0 * self.marked],
        )

    @cached_property
    def by_state(self) -> sparse.csr_array:
        """The matrix that sums the pairs by their second states."""
        state, size = self.pairs.state, self.graph.size
        return sparse.csr_array(
            (np.ones(len(state)), (state, np.arange(len(state)))), (size, len(state))
        )

    def during_repairs(self, plant: Plant, rates: Array) -> Solution:
        """Give each pair's chance of ending a repair, and its mean time, as (2, pairs, points).

        A state that starts no repair has 0 for both.
        """
        found, errors, doubt = self._from_tables(plant, rates, _FINENESS)
        for tail in LONGER_TAILS:
            if not len(rare := np.flatnonzero(doubt > _TABLE_ERROR)):
                break
            with suppress(ValueError):  # a density that underflows cannot be followed so far
                finer = self._from_tables(
                    plant.at(rare), rates[:, rare], _FINENESS._replace(tail=tail)
                )
                found[..., rare], errors[:, rare], doubt[rare] = finer
        of_sums, of_tables = errors
        cause = "a repair can outlast very many failures" if of_sums.max() > kernel.GOAL else ""
        if doubt.max() > _TABLE_ERROR:
            cause = "the failures come from further out in a repair time's tail than was followed"
        kind = ErrorKind.ESTIMATE if of_tables.any() else ErrorKind.BOUND
        return Solution(found, of_sums + of_tables + doubt, kind=kind, cause=cause)

    def _from_tables(
        self, plant: Plant, rates: Array, fineness: Fineness
    ) -> tuple[Array, Array, Array]:
        """Give the values of `during_repairs`, the errors of its sums and tables, and a doubt.

        A repair that lasts past its table is taken to see every failure. Where it may not, the
        doubt is its chance as a share of the least chance of a pair.
        """
        (tables, repairs, table_error, ends), count = _repairs(plant, fineness), len(self.owner)
        found, errors = np.zeros((2, count, plant.points)), np.empty(plant.points)
        groups = max(1, _PAIRS_A_TASK // (count * WIDTH))
        step = WIDTH * (groups if table_error.max() == 0 else min(groups, _GROUPS_WITH_TABLES))
        queue = kernel.Queue(self.failures, self.pairs, self.order)
        in_rows = np.ascontiguousarray(rates)
        given = kernel.Repairs(
            tables, read_only(repairs), int(min(_MOST_TERMS, _MOST_WORK / count))
        )

        def solve(first: int) -> None:
            kernel.during_repairs(queue, given, in_rows, first, first + step, found, errors)

        for_each(solve, range(0, plant.points, step))
        doubt, beyond = np.zeros(plant.points), repairs[..., kernel.BEYOND]
        if (matters := (beyond > SMALLEST) & (ends < np.inf)).any():
            used = rates[np.unique(self.failures.rate)]
            slowest = np.min(used, axis=0, where=used > 0, initial=np.inf)
            matters &= ends < _SURELY_OUTLASTS / slowest[:, None]
            least = np.min(found[0], axis=0, where=found[0] > SMALLEST, initial=1.0)
            doubt = np.sum(beyond, axis=1, where=matters) / least
        return found, np.array([errors, table_error]), doubt


def embedded_in(chain: JointChain, restarts: bool = False) -> EmbeddedChain:
    assert isinstance(chain, ExponentialChain)
    name = "embedded, with restarts" if restarts else "embedded"
    return chain.graph.remember(name, lambda: EmbeddedChain(chain, restarts))


def failure_rates(plant: Plant, chain: JointChain) -> Array:
    """Compute the chain's rates, as (rates, points). Those of its repairs mean nothing."""
    assert isinstance(chain, ExponentialChain)
    rates = chain.component_rates(plant)
    if chain.lost.any():
        rates[ANY_FAILURE] = np.sum(exponential.fastest_failures(plant), axis=(0, 1, 2))
    return rates


@np.errstate(all="ignore")
def _repairs(plant: Plant, fineness: Fineness) -> tuple[Tables, Array, Array, Array]:
    """Give the tables of all repair times, the kernel's `repairs`, and each point's table error.

    Last come the times at which the tables end, as (points, components).
    """
    ends = np.empty((plant.points, len(plant.counts)))
    repairs = np.empty((plant.points, len(plant.counts), kernel.REPAIR_FIELDS))
    timings = [timing_of(plant, c, "_repair") for c in range(len(plant.counts))]
    each, errors = [x.densities(fineness) for x in timings], np.zeros(plant.points)
    whole, first_members = joined([tables.density for tables, _ in each])
    for c, (timing, (tables, place)) in enumerate(zip(timings, each)):
        beyond_mean = tables.beyond * tables.end + tables.mean_beyond
        own = first_members[c] + place, tables.beyond[place], beyond_mean[place]
        for field, values in enumerate((timing.shift, timing.scale, *own)):
            repairs[:, c, field] = values
        errors = np.maximum(errors, (timing.scale > 0) * (_TABLE_ERROR + tables.error[place]))
        ends[:, c] = np.where(timing.scale > 0, timing.scale * tables.end[place], np.inf)
    return whole, repairs, errors, ends
