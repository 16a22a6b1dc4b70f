"""The stationary weights of an irreducible chain, by Grassmann-Taksar-Heyman elimination.

The method never subtracts, so every weight keeps its relative accuracy. It runs on a sparse
factorisation, or on dense blocks of levels where those would fill in anyway.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

import repairable_kernels as kernels
from repairable._chain.solvers.elimination_order import (
    Elimination,
    Ordering,
    adjacency,
    factorise_symbolically,
    fits,
    order_states,
)
from repairable._core import thresholds
from repairable._core.blas import one_blas_thread
from repairable._core.grid import Array
from repairable._core.limits import limit
from repairable._core.target import launches_on_device, ran_on_cpu
from repairable._core.threads import off_main_thread

# Dense weights that sum to less may have underflowed, so the sparse elimination is used instead.
_LEAST_DENSE_TOTAL = 1e-280
# A longer elimination leaves the main thread free to answer Ctrl-C.
_SLOW_FROM_OPERATIONS = 1e7


class Eliminator:
    """Orders an irreducible chain once, and then solves it for any rates."""

    def __init__(self, size: int, source: Array, target: Array, rate: Array) -> None:
        self.edges, self._dense_operations = (source, target, rate), np.inf
        self.ordering: Ordering = order_states(size, source, target)
        is_heavy = self.ordering.operations > thresholds.DENSE_LEVELS_FROM_OPERATIONS
        self.levels = self._dense_levels() if is_heavy else None

    @cached_property
    def elimination(self) -> Elimination:
        return factorise_symbolically(self.ordering, *self.edges)

    def _dense_levels(self) -> Array | None:
        """Return each state's distance from a remote one, if dense blocks on those levels pay."""
        source, target, _ = self.edges
        graph, start = adjacency(len(self.ordering.order), source, target), 0
        for _ in range(2):
            distance = csgraph.dijkstra(graph, directed=False, indices=start, unweighted=True)
            level = distance.astype(int)
            start = int(level.argmax())
        width = np.bincount(level).astype(float)
        following = np.r_[width[1:], 0]
        operations = np.sum(width**3 / 3 + width * following * (width + following))
        memory = 8 * (np.sum(width * (2 * width + 3 * following)) + 8 * width.max() ** 2)
        self._dense_operations = float(operations)
        quicker = operations < thresholds.DENSE_ADVANTAGE * self.ordering.operations
        return level if quicker and memory <= limit("memory") else None

    @property
    def operations(self) -> float:
        """The work of one point, in sparse operations; inf if it does not fit in memory."""
        if self.levels is not None:
            return self._dense_operations / thresholds.DENSE_ADVANTAGE
        return self.ordering.operations if fits(self.ordering) else np.inf

    def weights(self, rates: Array, counted: Array) -> Array:
        """Solve for weights of shape (states, points), in which the `counted` states sum to 1."""
        small = self.ordering.operations <= thresholds.DEVICE_UP_TO_OPERATIONS
        if not small:
            ran_on_cpu("a chain with levels this large")

        def solve() -> Array:
            if self.levels is not None:
                dense = np.column_stack([self._by_levels(self.levels, x) for x in rates.T])
                if np.all((total := dense[counted].sum(axis=0)) > _LEAST_DENSE_TOTAL):
                    return dense / total
            return self._by_sparse_elimination(
                np.ascontiguousarray(rates), counted, small and launches_on_device()
            )

        return off_main_thread(solve, self.ordering.operations > _SLOW_FROM_OPERATIONS)

    def _by_levels(self, level: Array, rates: Array) -> Array:
        """Solve one point as a quasi-birth-death process on the given levels."""
        source, target, rate = self.edges
        sizes, position = np.bincount(level), np.argsort(np.argsort(level, kind="stable"))
        phase, links = position - (np.cumsum(sizes) - sizes)[level], sizes[1:] * sizes[:-1]
        stacks = []
        for step, lengths in ((-1, links), (0, sizes**2), (1, links)):
            i, j, r = (x[level[target] - level[source] == step] for x in (source, target, rate))
            first = (np.cumsum(lengths) - lengths)[np.minimum(level[i], level[j])]
            entry = first + phase[i] * sizes[level[j]] + phase[j]
            blocks = np.bincount(entry, rates[r], lengths.sum())
            stacks.append(blocks.astype(float, copy=False)[None])
        qbd, (down, local, up), out = kernels.qbd.blocks, stacks, np.empty((1, len(level)))
        with one_blas_thread():
            qbd.solve(qbd.Blocks(sizes, down, local, up, int(sizes.max())), out)
        return out[0, position]

    def _by_sparse_elimination(self, rates: Array, counted: Array, on_device: bool) -> Array:
        """Solve in doubles, and then with a wider exponent at the points that they cannot span."""
        stationary, elimination = kernels.sparse.stationary, self.elimination
        structure, counted = elimination.structure, counted[elimination.order]
        out = np.empty((len(counted), rates.shape[1]))
        in_lanes = rates.shape[1] > 1 and elimination.entries <= thresholds.LANES_UP_TO_ENTRIES
        fast = stationary.stationary_in_lanes if in_lanes else stationary.stationary_singly
        in_quads = (
            rates.shape[1] >= thresholds.QUADS_FROM_POINTS
            and elimination.entries <= thresholds.QUADS_UP_TO_ENTRIES
        )
        if on_device:
            kernels.cuda.chains.stationary(structure, rates, counted, out)
        elif not (in_quads and stationary.stationary_in_quads(structure, rates, counted, out)):
            fast(structure, rates, counted, out)
        if len(points := np.flatnonzero(np.isnan(out[0]))):
            part = np.empty((len(counted), len(points)))
            stationary.stationary_wide(
                structure, np.ascontiguousarray(rates[:, points]), counted, part
            )
            out[:, points] = part
        return out
