"""The Laplace transforms of one point's curves, from the chain at the starts of repairs.

Discounting at the rate s weighs each pair's chance and time by exp(-st). What a repair then fails
to pass on is s times its discounted time, which is found without a subtraction. So elimination
keeps its digits however small s is.

A reliability that decays at the rate η has a transform for every s right of -η. There the chain
holds only the states that are up, and a repair also loses its chance of bringing the plant down.
"""

import math
from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

import repairable_kernels as kernels
from repairable._chain.solvers.elimination_order import factorise_symbolically, order_states
from repairable._core.blas import one_blas_thread
from repairable._core.grid import Array
from repairable._core.limits import TooLarge
from repairable._core.threads import checkpoint
from repairable._durations.densities import SMALL, Densities, Fineness, table_of
from repairable.models._system.one_crew.embedded import LONGER_TAILS, EmbeddedChain
from repairable.models._system.plant import Plant
from repairable.models._system.timing import Timing, timing_of
from repairable_kernels.models.system import one_crew as kernel
from repairable_kernels.piecewise.tables import GAUSS, TERMS

_FINENESS = Fineness(1e-13, 1e-3, 1e-12)
# Rare failures take these floors in turn.
_LONGER_TAILS = 1e-50, *LONGER_TAILS
# A longer tail than those tables have is followed for at most so many of the fastest failures.
_FAILURES_IN_TAIL = 1e3
# At most so many panels are added to follow the earliest time.
_MOST_EARLY_PANELS = 1000
# The series for a time t damps a repair of this many times t to below rounding.
_LONGEST_OVER_LAST = 14.0
# One repair's tables hold at most so many numbers, and a batch of nodes so many for all pairs.
_MOST_NUMBERS, _NUMBERS_AT_ONCE = 2**25, 2**21
# Elimination may subtract numbers of up to this size, which costs two digits.
_MOST_UNBALANCED = 100.0
_UNIT_VALUES = np.eye(TERMS)[None]


def _poisson(means: Array, terms: int) -> Array:
    k = np.arange(terms)
    return np.exp(special.xlogy(k, means[:, None]) - means[:, None] - special.gammaln(k + 1))


def _cut(edges: Array, speed: float, depth: int, first: float) -> Array:
    """Add edges, until a panel's series can follow the chance of any number of failures.

    That chance starts as a power of the time, and must keep its digits from the `first` time on.
    """
    root = math.sqrt(speed * edges[-1])
    by_spread = np.arange(0.0, root) ** 2 / speed
    ratio = 1 + (4 if depth > 8 else 16) / depth
    for_depth = math.log(1e3 * max(root * root, 1.0), ratio) * (depth > 8)
    for_first = min(math.log(4 * edges[-1], ratio) - math.log(first, ratio), _MOST_EARLY_PANELS)
    by_power = edges[-1] * ratio ** -np.arange(max(for_depth, for_first + 1))
    return np.unique(np.concatenate([edges, by_spread, by_power[by_power > 1e-300]]))


def _tabulated(timing: Timing, speed: float, depth: int) -> tuple[Densities, int, Array]:
    """Give a repair's tables, member and edges, with the tail that `depth` failures need."""
    shift, scale = timing.shift[0], timing.scale[0]
    tables, (member,) = timing.densities(_FINENESS)
    if not scale:
        return tables, member, np.array([shift])
    longest = shift + scale * tables.end[member]
    rarest = min(speed * timing.typical[0], 1.0) ** (depth - 1)
    for tail, longer in pairwise((_FINENESS.tail, *_LONGER_TAILS)):
        if rarest >= SMALL * tail or speed * longest >= _FAILURES_IN_TAIL:
            break
        with suppress(ValueError):  # a density that underflows cannot be followed so far
            tables, (member,) = timing.densities(_FINENESS._replace(tail=longer))
            longest = min(shift + scale * tables.end[member], _FAILURES_IN_TAIL / speed)
    edges = shift + scale * table_of(tables.density, member).edges
    return tables, member, np.r_[edges[edges < longest], longest]


class _Repair:
    """One component's repair: its pairs' curves over its length, weighed in the two ways."""

    def __init__(
        self,
        timing: Timing,
        jumps: sparse.csr_array,
        start: Array,
        speed: float,
        span: tuple[float, float],
        depth: int,
    ) -> None:
        (tables, member, own), (first, last) = _tabulated(timing, speed, depth), span
        shift, scale, self.depth = timing.shift[0], timing.scale[0], depth
        end = min(own[-1], _LONGEST_OVER_LAST * last)
        terms = int(speed * end + 10 * math.sqrt(speed * end) + depth + 25)
        if terms * max(len(start), TERMS * math.sqrt(terms)) > _MOST_NUMBERS:
            raise TooLarge("a repair can outlast too many failures to follow them over time")
        self.error = float(tables.error[member]) if scale else 0.0
        self.edges = (
            _cut(np.r_[0.0, own[own < end], end], speed, depth, first) if end else np.zeros(1)
        )
        steps = np.empty((terms, len(start)))
        steps[0] = start
        for k in range(1, terms):
            steps[k] = jumps @ steps[k - 1]
        width = np.diff(self.edges)
        offsets = width[:, None] * (1 + GAUSS) / 2
        nodes = (self.edges[:-1, None] + offsets).ravel()
        since = ((self.edges[:-1, None] - shift) + offsets).ravel()
        lasting, ending = np.ones(len(nodes)), np.zeros(len(nodes))
        if scale:
            lasting, _, ending = tables.at(since / scale, np.array(member))
        self.weights = np.array([ending / (scale or 1.0), lasting])
        self.fixed = shift if not scale and shift <= end else None
        self.at_fixed = _poisson(np.array([speed * end]), terms) @ steps
        chances = _poisson(speed * nodes, terms)
        self.factors = [chances @ steps] if len(start) < 2 * terms else [chances, steps]
        self.work = 4.0 * sum(x.size for x in self.factors)

    def transforms(self, real: float, imaginary: Array) -> Array:
        """Give the pairs' discounted chances and times, as (2, nodes, pairs)."""
        panels = int(np.searchsorted(self.edges[:-1] * real, 60.0 + 3 * self.depth))
        rule = np.empty((panels, TERMS, 2, len(imaginary)))
        for i in range(panels):
            edges = self.edges[i : i + 2]
            kernels.piecewise.transforms.transforms(edges, _UNIT_VALUES, real, imaginary, rule[i])
        count = panels * TERMS
        weighted = self.weights[:, None, :count] * rule.reshape(count, 2 * len(imaginary)).T
        found = weighted @ self.factors[0][:count]
        for factor in self.factors[1:]:
            found = found @ factor
        found = found[:, : len(imaginary)] + 1j * found[:, len(imaginary) :]
        if self.fixed is not None:
            found[0] += np.exp(-(real + 1j * imaginary[:, None]) * self.fixed) * self.at_fixed
        return found


class Transforms:
    """The transforms of a point's `rewards`, which are (states, fields), for a `span` of times.

    If the states that are up are given, the rewards must be theirs alone, and the real part may be
    as low as `leftmost`.
    """

    def __init__(
        self,
        point: Plant,
        queue: EmbeddedChain,
        rates: Array,
        rewards: Array,
        span: tuple[float, float],
        up: Array | None = None,
    ) -> None:
        self.queue, size, failures = queue, queue.graph.size, queue.failures
        self.rewards = rewards[queue.pairs.state]
        self.firsts = rates[failures.rate[queue.first_failures]]
        moves = sparse.csr_array(
            (rates[failures.rate], failures.target.copy(), failures.start.copy()), (size, size)
        )
        self.leaving = moves.sum(axis=1)
        speed = float(self.leaving.max()) or 1.0
        self.leftmost, self.is_kept, self.dying = 0.0, np.ones(size, bool), None
        if up is not None:
            # This much of the decay is moved from the chain into s, so that nothing overflows.
            self.leftmost, self.is_kept = -float(self.leaving[up].min()), up
            self.firsts = self.firsts * up[failures.target[queue.first_failures]]
            self.dying = (moves @ (1.0 * ~up))[queue.pairs.state, None]
            moves = moves @ sparse.diags_array(1.0 * up)
        staying = (1 - (self.leaving + self.leftmost) / speed) * self.is_kept
        jumps = _on_pairs(queue, moves / speed + sparse.diags_array(staying))
        in_repair, is_first = failures.in_repair[queue.owner], queue.pairs.state == queue.owner
        self.repairs = []
        for c in np.unique(in_repair[in_repair >= 0]):
            own, timing = np.flatnonzero(in_repair == c), timing_of(point, c, "_repair")
            repair = _Repair(
                timing, jumps[own][:, own], 1.0 * is_first[own], speed, span, queue.pairs.depth
            )
            self.repairs.append((own, repair))
        self.waiting = np.flatnonzero(in_repair < 0)
        # The edges back from the marked states carry nothing, but keep the chain one class.
        self.reached = queue.graph.reached_from(np.arange(size) == 0)
        edges = queue.graph.within(self.reached)
        ordering = queue.graph.remember(
            "ordering", lambda: order_states(self.reached.sum(), *edges[:2])
        )
        self.elimination = queue.graph.remember(
            "elimination", lambda: factorise_symbolically(ordering, *edges)
        )
        self.work = (
            4.0 * ordering.operations + sum(x.work for _, x in self.repairs) + 200 * len(in_repair)
        )
        self.error = sum(x.error for _, x in self.repairs)
        self._known: dict[tuple[float, float, int], Array] = {}

    def sample(self, real: float, imaginary: Array) -> Array:
        """Evaluate the transforms, as (fields, nodes). A second series finds them again."""
        if (key := (real, float(imaginary[0]), len(imaginary))) not in self._known:
            step = max(64, _NUMBERS_AT_ONCE // len(self.rewards) // 8 * 8)
            parts = (imaginary[i : i + step] for i in range(0, len(imaginary), step))
            self._known[key] = np.concatenate([self._at(real, x) for x in parts], axis=1)
        return self._known[key]

    @np.errstate(all="ignore")
    def on_axis(self, real: float) -> Array:
        """Evaluate the transforms at a real s. They are infinite where they do not converge."""
        times = self._times(real, np.zeros(1)).real[:, 0]
        return self.rewards.T @ times if np.all(times >= 0) else np.full(self.fields, np.inf)

    @property
    def fields(self) -> int:
        return int(self.rewards.shape[1])

    @one_blas_thread()
    def _at(self, real: float, imaginary: Array) -> Array:
        return self.rewards.T @ self._times(real, imaginary)

    def _discounted(self, real: float, imaginary: Array) -> tuple[Array, Array, Array]:
        """Give the pairs' discounted chances and times, and the chances on the chain's edges."""
        queue, s = self.queue, real + 1j * imaginary
        chances, times = np.zeros((2, len(queue.owner), len(s)), complex)
        for own, repair in self.repairs:
            found = repair.transforms(real - self.leftmost, imaginary)
            chances[own], times[own] = found.swapaxes(1, 2)
        waiting = self.waiting[self.is_kept[queue.owner[self.waiting]]]
        times[waiting] = 1 / (s + self.leaving[queue.owner[waiting], None])
        edges, moving = np.zeros((queue.graph.count, len(s)), complex), len(queue.moving)
        edges[:moving] = chances[queue.moving]
        edges[moving : moving + len(self.firsts)] = self.firsts[:, None] * times[0]
        return chances, times, edges

    def _by_start(self, of_pairs: Array) -> Array:
        return np.add.reduceat(of_pairs, self.queue.pairs.start[:-1], axis=0)

    def _staying(self, chances: Array) -> Array:
        """Give each state's discounted chance of a repair that leads back to it."""
        queue = self.queue
        return self._by_start(
            chances * (queue.following[queue.pairs.state] == queue.owner)[:, None]
        )

    def _balance(self, real: float) -> Array | None:
        """Give each state's discounted time to come, if elimination would otherwise cancel.

        Far left of 0, a state's chances sum to much more than 1. Weighted by these times they sum
        to less. The times are not numbers where the transform diverges.
        """
        if real >= 0:
            return None
        graph, (chances, times, edges) = self.queue.graph, self._discounted(real, np.zeros(1))
        moves = sparse.csc_array(
            (edges[:, 0].real, (graph.source, graph.target)), (graph.size,) * 2
        )
        if moves.sum(axis=1).max() < _MOST_UNBALANCED:
            return None
        matrix = sparse.diags_array(1 - self._staying(chances)[:, 0].real) - moves
        own = np.where(self.is_kept, self._by_start(times)[:, 0].real, 1.0)
        with suppress(RuntimeError):  # the matrix is singular
            found = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve(own)
            if np.all((found > 0) & (found < np.inf)):
                return found
        return np.full(graph.size, np.nan)

    @one_blas_thread()
    @np.errstate(all="ignore")
    def _times(self, real: float, imaginary: Array) -> Array:
        """Give the discounted time in each pair, as (pairs, nodes)."""
        checkpoint()
        queue, s, balance = self.queue, real + 1j * imaginary, self._balance(real)
        chances, times, edges = self._discounted(real, imaginary)
        if balance is not None:
            edges *= (balance[queue.graph.target] / balance[queue.graph.source])[:, None]
            lost = 1 - self._staying(chances)
            np.subtract.at(lost, queue.graph.source, edges)
            times *= (balance[0] / balance[queue.owner])[:, None]
        elif self.dying is not None:
            lost = self._by_start(times * (s + self.dying))
            # Left of 0 the terms have both signs, and may cancel more than a subtraction does.
            cancels = self._by_start(abs(times * (s + self.dying))) > _MOST_UNBALANCED
            cancels[0] = False
            lost = np.where(cancels, 1 - self._by_start(chances), lost)
        else:
            lost = s * self._by_start(times)
        lost[lost == 0] = 1e-150  # a repair that takes no time
        edges /= lost[queue.graph.source]
        structure, _, position = self.elimination
        out = np.empty((len(position), 2, len(s)))
        kernel.resolvents(structure, int(position[0]), np.stack([edges.real, edges.imag], 1), out)
        visits = np.zeros(lost.shape, complex)
        visits[self.reached] = (out[:, 0] + 1j * out[:, 1])[position]
        return (visits / lost)[queue.owner] * times


def _on_pairs(queue: EmbeddedChain, step: sparse.csr_array) -> sparse.csr_array:
    """Turn a step of the chain of failures into the matrix that advances all the pairs."""
    owner, state, size = queue.owner, queue.pairs.state, queue.graph.size
    moves = sparse.coo_array(sparse.csr_array(step)[state])
    is_used = queue.failures.in_repair[owner[moves.row]] >= 0
    source, keys = moves.row[is_used], owner * size + state
    order = np.argsort(keys)
    target = order[np.searchsorted(keys[order], owner[source] * size + moves.col[is_used])]
    return sparse.csr_array((moves.data[is_used], (target, source)), (len(state), len(state)))
