"""A chain's transition graph: the states in reach, and the communicating classes."""

import copy
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

import repairable_kernels as kernels
from repairable._core import thresholds
from repairable._core.grid import Array, members

_Value = TypeVar("_Value")
# Some points of a chunk: their indices, or a slice for all of them.
Points = Array | slice
# From this many transitions an analysis takes so much memory that fewer are remembered.
_LARGE_FROM_TRANSITIONS = 10**6


class _Listed(NamedTuple):
    """The state that each transition leaves, the one that it enters, and the index of its rate."""

    source: Array
    target: Array
    rate: Array


class Classes(NamedTuple):
    """The communicating classes. `label` is each state's, and a class leads only to lower ones."""

    label: Array
    closed: Array  # whether each class is never left


def key_of(mask: Array) -> bytes:
    """Pack a mask into a key for `Graph.remember`."""
    return np.packbits(mask).tobytes()


def by_row(size: int, row: Array, column: Array, rate: Array) -> tuple[Array, Array, Array]:
    """Sort transitions into compressed sparse rows, and return (start, column, rate)."""
    # NumPy sorts short integers by radix, in linear time.
    order = np.argsort(row.astype(np.min_scalar_type(size)), kind="stable")
    starts = np.zeros(size + 1, np.uint32)
    starts[1:] = np.bincount(row, minlength=size).cumsum()
    return starts, column[order].astype(np.uint32), rate[order].astype(np.uint32)


def _rows(*arrays: Array) -> "kernels.sparse.search.Rows":
    return kernels.sparse.search.Rows(*map(kernels.runtime.jit.read_only, arrays))


class Graph:
    """Transitions source -> target among `size` states, with their rates at the indices `rate`."""

    def __init__(self, size: int, source: Array, target: Array, rate: Array | None = None) -> None:
        self.size, self.count = size, len(source)
        self._listed = _Listed(source, target, np.arange(len(source)) if rate is None else rate)
        self._remembered: dict[Hashable, Any] = {}

    @classmethod
    def in_rows(cls, size: int, source: Array, target: Array, rate: Array) -> "Graph":
        """Make a graph from 32-bit arrays that are already in the order of their sources."""
        graph = cls(size, *(x.astype(np.int64) for x in (source, target, rate)))
        start = np.r_[0, np.cumsum(np.bincount(graph.source, minlength=size))].astype(np.uint32)
        graph.rows = _rows(start, target, np.ones(len(source), bool), rate)
        return graph

    @property
    def source(self) -> Array:
        return self._listed.source

    @property
    def target(self) -> Array:
        return self._listed.target

    @property
    def rate(self) -> Array:
        return self._listed.rate

    @cached_property
    def listed(self) -> tuple[Array, ...]:
        """The arrays (source, target, rate), read-only and 64-bit as kernels take them."""
        return tuple(
            kernels.runtime.jit.read_only(x.astype(np.int64, copy=False)) for x in self._listed
        )

    @cached_property
    def rows(self) -> "kernels.sparse.search.Rows":
        """The transitions as compressed sparse rows."""
        start, column, rate = by_row(self.size, *self._listed)
        return _rows(start, column, np.ones(self.count, bool), rate)

    def remember(self, key: Hashable, analyse: Callable[[], _Value]) -> _Value:
        """Run an analysis of this structure once, and keep the few latest results by `key`."""
        if (known := self._remembered.get(key)) is not None:
            return known
        value = self._remembered[key] = analyse()
        is_large = self.count >= _LARGE_FROM_TRANSITIONS
        most = thresholds.REMEMBERED_IF_LARGE if is_large else thresholds.REMEMBERED
        for oldest in list(self._remembered)[:-most]:
            self._remembered.pop(oldest, None)
        return value

    def without_analyses(self) -> "Graph":
        """Copy the graph without its remembered analyses.

        An analysis holds such a copy, so that no reference cycle keeps its memory alive.
        """
        copied = copy.copy(self)
        copied._remembered = {}
        return copied

    def keep(self, transitions: Array) -> "Graph":
        """Return the graph of the same states with only the marked transitions."""
        if transitions.all():
            return self
        return self.remember(
            ("keep", key_of(transitions)),
            lambda: Graph(self.size, *(x[transitions] for x in self._listed)),
        )

    def stopped_at(self, states: Array) -> "Graph":
        """Return the graph in which the marked states are absorbing."""
        return self.keep(~states[self.source])

    def by_zero_pattern(self, rates: Array) -> Iterator[tuple["Graph", Any]]:
        """Group the points by which rates are 0, and yield each group's graph and points."""
        if rates.size == 0 or rates.min() > 0:
            yield self, slice(None)
            return
        present = rates > 0
        varying = present[present.any(axis=1) & ~present.all(axis=1)]
        if len(varying) == 0:
            yield self.keep(present[self.rate, 0]), slice(None)
            return
        keys = np.ascontiguousarray(np.packbits(varying, axis=0).T)
        _, group = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)
        for points in members(group):
            yield self.keep(present[self.rate, points[0]]), points

    def reached_from(self, start: Array) -> Array:
        """Mark the states that can be reached from the marked ones."""

        def search() -> Array:
            reached = start.copy()
            kernels.sparse.search.reach(self.rows, reached)
            return reached

        return self.remember(("reached", key_of(start)), search)

    @cached_property
    def classes(self) -> Classes:
        label, closed = np.empty(self.size, np.uint32), np.empty(self.size, bool)
        count = kernels.sparse.search.strong_classes(self.rows, label, closed)
        return Classes(label, closed[:count].copy())

    def in_closed_class(self) -> Array:
        """Mark the recurrent states."""
        return self.classes.closed[self.classes.label]

    def within(self, states: Array) -> tuple[Array, Array, Array]:
        """List (source, target, rate) among the marked states, which are renumbered from 0."""
        number = np.cumsum(states) - 1
        kept = states[self.source] & states[self.target]
        return number[self.source[kept]], number[self.target[kept]], self.rate[kept]


class Compressed(Graph):
    """The `live` entries of a sparse matrix, which is used in place: it may fill much of memory.

    Its rates are the matrix's entries, diagonal included, and are the same at every point.
    """

    def __init__(self, start: Array, column: Array, live: Array) -> None:
        self.size, self.count = len(start) - 1, int(np.count_nonzero(live))
        self.rows = _rows(start, column, live, np.empty(0, np.uint32))
        self._remembered = {}

    @cached_property
    def _listed(self) -> _Listed:  # type: ignore[override]
        start, column, live, _ = self.rows
        source = np.repeat(np.arange(self.size), np.diff(start))[live]
        return _Listed(source, column[live].astype(np.intp), np.flatnonzero(live))

    def stopped_at(self, states: Array) -> Graph:
        def stop() -> Graph:
            start, column, live, _ = self.rows
            return Compressed(start, column, np.repeat(~states, np.diff(start)) & live)

        return self.remember(("stopped", key_of(states)), stop)

    def by_zero_pattern(self, rates: Array) -> Iterator[tuple[Graph, Any]]:
        yield self, slice(None)
