"""The Laplace transforms of one point's curves, from the chain at the starts of repairs.

Discounting at the rate s weighs each pair's chance and time by exp(-st). What a repair then fails
to pass on is s times its discounted time, which is found without a subtraction. So elimination
keeps its digits however small s is.
"""

import math

import numpy as np
from scipy import sparse, special

import repairable_kernels as kernels
from repairable._chain.solvers.elimination_order import factorise_symbolically, order_states
from repairable._core.blas import one_blas_thread
from repairable._core.grid import Array
from repairable._core.limits import TooLarge
from repairable._core.threads import checkpoint
from repairable._durations.densities import Fineness, table_of
from repairable.models._system.one_crew.embedded import EmbeddedChain
from repairable.models._system.plant import Plant
from repairable.models._system.timing import Timing, timing_of
from repairable_kernels.models.system import one_crew as kernel
from repairable_kernels.piecewise.tables import GAUSS, TERMS

_FINENESS = Fineness(1e-13, 1e-3, 1e-12)
# The series for a time t damps a repair of this many times t to below rounding.
_LONGEST_OVER_LAST = 14.0
# One repair's tables hold at most so many numbers, and a batch of nodes so many for all pairs.
_MOST_NUMBERS, _NUMBERS_AT_ONCE = 2**25, 2**21
_UNIT_VALUES = np.eye(TERMS)[None]


def _poisson(means: Array, terms: int) -> Array:
    k = np.arange(terms)
    return np.exp(special.xlogy(k, means[:, None]) - means[:, None] - special.gammaln(k + 1))


def _cut(edges: Array, speed: float, depth: int) -> Array:
    """Add edges, until a panel's series can follow the chance of any number of failures."""
    root = math.sqrt(speed * edges[-1])
    by_spread = np.arange(0.0, root) ** 2 / speed
    ratio = 1 + 4 / depth
    by_power = edges[-1] / ratio ** np.arange(math.log(1e3 * max(root * root, 1.0), ratio))
    return np.unique(np.concatenate([edges, by_spread, by_power[: len(by_power) * (depth > 8)]]))


class _Repair:
    """One component's repair: its pairs' curves over its length, weighed in the two ways."""

    def __init__(
        self,
        timing: Timing,
        jumps: sparse.csr_array,
        start: Array,
        speed: float,
        last: float,
        depth: int,
    ) -> None:
        (tables, (member,)), shift, scale = (
            timing.densities(_FINENESS),
            timing.shift[0],
            timing.scale[0],
        )
        own = shift + scale * table_of(tables.density, member).edges if scale else np.array([shift])
        end = min(own[-1], _LONGEST_OVER_LAST * last)
        terms = int(speed * end + 10 * math.sqrt(speed * end) + depth + 25)
        if terms * max(len(start), TERMS * math.sqrt(terms)) > _MOST_NUMBERS:
            raise TooLarge("a repair can outlast too many failures to follow them over time")
        self.error = float(tables.error[member]) if scale else 0.0
        self.edges = _cut(np.r_[0.0, own[own < end], end], speed, depth) if end else np.zeros(1)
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
        panels = int(np.searchsorted(self.edges[:-1] * real, 60.0))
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
    """The transforms of a point's `rewards`, which are (states, fields), for times up to `last`."""

    def __init__(
        self, point: Plant, queue: EmbeddedChain, rates: Array, rewards: Array, last: float
    ) -> None:
        self.queue, size, failures = queue, queue.graph.size, queue.failures
        self.rewards, self.firsts = (
            rewards[queue.pairs.state],
            rates[failures.rate[queue.first_failures]],
        )
        moves = sparse.csr_array(
            (rates[failures.rate], failures.target.copy(), failures.start.copy()), (size, size)
        )
        self.leaving = moves.sum(axis=1)
        speed = float(self.leaving.max()) or 1.0
        jumps = _on_pairs(queue, moves / speed + sparse.diags_array(1 - self.leaving / speed))
        in_repair, is_first = failures.in_repair[queue.owner], queue.pairs.state == queue.owner
        self.repairs = []
        for c in np.unique(in_repair[in_repair >= 0]):
            own, timing = np.flatnonzero(in_repair == c), timing_of(point, c, "_repair")
            repair = _Repair(
                timing, jumps[own][:, own], 1.0 * is_first[own], speed, last, queue.pairs.depth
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

    @one_blas_thread()
    def _at(self, real: float, imaginary: Array) -> Array:
        checkpoint()
        queue, s = self.queue, real + 1j * imaginary
        chances, times = np.zeros((2, len(queue.owner), len(s)), complex)
        for own, repair in self.repairs:
            chances[own], times[own] = repair.transforms(real, imaginary).swapaxes(1, 2)
        times[self.waiting] = 1 / (s + self.leaving[queue.owner[self.waiting], None])
        lost = s * np.add.reduceat(times, queue.pairs.start[:-1], axis=0)
        lost[lost == 0] = 1e-150  # a repair that takes no time
        edges = np.zeros((queue.graph.count, len(s)), complex)
        edges[: len(queue.moving)] = chances[queue.moving]
        edges[len(queue.moving) : len(queue.moving) + len(self.firsts)] = (
            self.firsts[:, None] * times[0]
        )
        edges /= lost[queue.graph.source]
        structure, _, position = self.elimination
        out = np.empty((len(position), 2, len(s)))
        kernel.resolvents(structure, int(position[0]), np.stack([edges.real, edges.imag], 1), out)
        visits = np.zeros(lost.shape, complex)
        visits[self.reached] = (out[:, 0] + 1j * out[:, 1])[position]
        return self.rewards.T @ ((visits / lost)[queue.owner] * times)


def _on_pairs(queue: EmbeddedChain, step: sparse.csr_array) -> sparse.csr_array:
    """Turn a step of the chain of failures into the matrix that advances all the pairs."""
    owner, state, size = queue.owner, queue.pairs.state, queue.graph.size
    moves = sparse.coo_array(sparse.csr_array(step)[state])
    is_used = queue.failures.in_repair[owner[moves.row]] >= 0
    source, keys = moves.row[is_used], owner * size + state
    order = np.argsort(keys)
    target = order[np.searchsorted(keys[order], owner[source] * size + moves.col[is_used])]
    return sparse.csr_array((moves.data[is_used], (target, source)), (len(state), len(state)))
