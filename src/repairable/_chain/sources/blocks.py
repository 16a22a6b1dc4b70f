"""A level-dependent quasi-birth-death chain (QBD), given by the blocks of its generator."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import repairable_kernels as kernels
from repairable import _chain
from repairable._chain.sources.entries import rates_of
from repairable._chain.sources.source import Source
from repairable._core import thresholds
from repairable._core.blas import one_blas_thread
from repairable._core.checks import balance_tolerance, real, subscript
from repairable._core.grid import ONLY_POINT, Array, Chunk, broadcast_shape, for_chunks
from repairable._core.limits import limit

_NAMES = ("down", "local", "up")
# A level has this overhead however narrow it is.
_NANOSECONDS_PER_LEVEL = 50
_NO_POINTS = np.empty(0, int)


class _Stack(NamedTuple):
    """Flattened blocks, laid end to end along the last axis of `values`, and the shape of each."""

    values: Array
    rows: Array
    columns: Array

    @property
    def starts(self) -> Array:
        return np.r_[0, np.cumsum(self.rows * self.columns)]

    def blocks(self) -> list[Array]:
        parts = zip(np.split(self.values, self.starts[1:-1], axis=-1), self.rows, self.columns)
        return [x.reshape(*x.shape[:-1], *shape) for x, *shape in parts]


class _Stacks(NamedTuple):
    down: _Stack
    local: _Stack
    up: _Stack


class _Entries(NamedTuple):
    """Some entries of a stack: their places in its values, and the states that they join."""

    place: Array
    source: Array
    target: Array


def elimination_nanoseconds(widths: Array) -> Array:
    """Estimate the time to eliminate each level: cubic in its width, plus a pass over its block."""
    return (0.15 * widths + 10) * widths * widths


def _stack(name: str, given: Any) -> _Stack:
    """Read a list of blocks, or an array (..., levels, rows, columns), into a stack."""
    if isinstance(given, list | tuple):
        if len(given) == 0:
            return _Stack(np.empty(0), *np.empty((2, 0), np.int64))
        swept_blocks = isinstance(given[0], np.ndarray) and given[0].ndim > 2
        try:
            regular = not swept_blocks and np.ndim(given) != 2
        except ValueError:
            regular = False
        if not regular:
            return _stack_list(name, given)
    array = np.asarray(real(name, given))
    if array.ndim == 1:
        array = array[:, None, None]
    if array.ndim < 3:
        raise ValueError(
            f"{name} has shape {array.shape}: must be a list of blocks, "
            "or an array (..., levels, rows, columns)"
        )
    *sweep, levels, rows, columns = array.shape
    shapes = np.empty((2, levels), np.int64)
    shapes[0], shapes[1] = rows, columns
    return _Stack(array.reshape(*sweep, levels * rows * columns), shapes[0], shapes[1])


def _stack_list(name: str, given: Any) -> _Stack:
    """Stack blocks that may differ in their sizes and in their sweeps."""
    blocks = [np.atleast_2d(real(f"{name}[{i}]", block)) for i, block in enumerate(given)]
    sweep = broadcast_shape({f"{name}[{i}]'s sweep": x.shape[:-2] for i, x in enumerate(blocks)})
    rows = [x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1]) for x in blocks]
    if sweep:
        rows = [np.broadcast_to(x, (*sweep, x.shape[-1])) for x in rows]
    shapes = np.array([[x.shape[axis] for x in blocks] for axis in (-2, -1)], np.int64)
    return _Stack(np.concatenate(rows, axis=-1), *shapes)


class Blocks(Source):
    """A block-tridiagonal generator, whose states are numbered level by level."""

    def __init__(self, down: Any, local: Any, up: Any) -> None:
        self.stacks = _Stacks(*map(_stack, _NAMES, (down, local, up)))
        self.sizes = self.stacks.local.rows
        self._check_shapes()
        self.size = int(self.sizes.sum())
        self.shape = broadcast_shape(
            {f"{name}'s sweep": x.values.shape[:-1] for name, x in zip(_NAMES, self.stacks)}
        )
        self._widest = self.sizes.item(self.sizes.argmax())
        _, local_entries, up_entries = (x.values.shape[-1] for x in self.stacks)
        multipliers = local_entries + up_entries + self.size
        self._bytes = 8 * multipliers + 64 * self._widest**2
        self._nanoseconds = float(elimination_nanoseconds(self.sizes).sum())
        self._nanoseconds += _NANOSECONDS_PER_LEVEL * len(self.sizes)
        local_blocks = local if isinstance(local, list | tuple) else [local]
        self._tolerance = balance_tolerance(*local_blocks)
        if not self._is_valid_as_given():
            self.stacks = self._checked_rates()

    def _check_shapes(self) -> None:
        sizes = self.sizes
        if len(sizes) == 0 or np.count_nonzero(sizes) < len(sizes):
            raise ValueError("local: a chain needs at least one level, and a state in every level")
        for name, stack, rows, columns in (
            ("local", self.stacks.local, sizes, sizes),
            ("down", self.stacks.down, sizes[1:], sizes[:-1]),
            ("up", self.stacks.up, sizes[:-1], sizes[1:]),
        ):
            if len(stack.rows) != len(rows):
                raise ValueError(
                    f"{name} has {len(stack.rows)} blocks: {len(sizes)} levels need {len(rows)}"
                )
            # Bytes compare in a tenth of the time that short arrays take.
            if stack.rows.tobytes() + stack.columns.tobytes() != rows.tobytes() + columns.tobytes():
                at = ((stack.rows != rows) | (stack.columns != columns)).argmax()
                raise ValueError(
                    f"{name}[{at}] has shape ({stack.rows[at]}, {stack.columns[at]}): "
                    f"the sizes of the levels need ({rows[at]}, {columns[at]})"
                )

    def _take(self, chunk: Chunk) -> tuple[Array, Array, Array]:
        down, local, up = self.stacks
        return chunk.take(down.values, 1), chunk.take(local.values, 1), chunk.take(up.values, 1)

    def _is_valid_as_given(self) -> bool:
        """Check quickly, in a kernel, that the blocks are a generator's just as they stand."""
        verdicts = []

        def check(chunk: Chunk) -> None:
            verdicts.append(
                kernels.qbd.checks.is_sound(self.sizes, *self._take(chunk), self._tolerance)
            )

        for_chunks(check, self.shape, self.doubles)
        return all(verdicts)

    def _checked_rates(self) -> _Stacks:
        """Remove the diagonal and any negative noise, or raise an error that names a bad entry."""
        first = np.r_[0, np.cumsum(self.sizes)]

        def name(point: tuple[int, ...], i: int, j: int) -> tuple[str, str]:
            source, target = np.searchsorted(first, (i, j), "right") - 1
            entry = (
                f"{_NAMES[1 + target - source]}[{min(source, target)}][{i - first[source]}, "
                f"{j - first[target]}]"
            )
            return entry, f" at point {subscript(point)} of the sweep" if point else ""

        _, row, column = map(np.concatenate, zip(*self._entries(lambda x: np.arange(x.shape[-1]))))
        values = [np.broadcast_to(x.values, (*self.shape, x.values.shape[-1])) for x in self.stacks]
        entries = np.concatenate(values, axis=-1, dtype=float)
        rates = rates_of(entries, row, column, self.size, self._tolerance, name)
        parts = np.split(rates, np.cumsum([x.shape[-1] for x in values[:-1]]), axis=-1)
        return _Stacks(*(x._replace(values=part.copy()) for x, part in zip(self.stacks, parts)))

    def arguments(self) -> dict[str, Any]:
        down, local, up = (stack.blocks() for stack in self.stacks)
        # Without the diagonal, which would not balance changed blocks.
        return {"down": down, "local": [x * (1 - np.eye(x.shape[-1])) for x in local], "up": up}

    @property
    def doubles(self) -> int:
        return sum(stack.values.shape[-1] for stack in self.stacks)

    @cached_property
    def _transitions(self) -> list[_Entries]:
        """The entries of each stack that are positive at some point."""
        return self._entries(
            lambda x: np.flatnonzero(x.max(axis=tuple(range(x.ndim - 1)), initial=0) > 0)
        )

    def _entries(self, choose: Callable[[Array], Array]) -> list[_Entries]:
        """Locate the entries that `choose` picks from each stack's values."""
        first = np.r_[0, np.cumsum(self.sizes)]
        found = []
        for stack, from_level, to_level in zip(self.stacks, (1, 0, 0), (0, 0, 1)):
            entry, starts = choose(stack.values), stack.starts
            block = np.searchsorted(starts, entry, side="right") - 1
            row, column = np.divmod(entry - starts[block], stack.columns[block])
            source, target = first[block + from_level] + row, first[block + to_level] + column
            found.append(_Entries(entry, source, target))
        return found

    @cached_property
    def graph(self) -> "_chain.Graph":
        _, source, target = map(np.concatenate, zip(*self._transitions))
        return _chain.Graph(self.size, source, target)

    def rates(self, chunk: Chunk) -> Array:
        parts = [
            np.broadcast_to(values[:, entry].T, (len(entry), chunk.size))
            for values, (entry, _, _) in zip(self._take(chunk), self._transitions)
        ]
        return np.concatenate(parts)

    def matrix(self) -> Array:
        matrix = np.zeros((self.size, self.size))
        kernels.dense.matrix.fill_from_blocks.compiled(self.sizes, *self._take(ONLY_POINT), matrix)
        return matrix

    @property
    def dense_nanoseconds(self) -> float:
        return self._nanoseconds if self._bytes <= limit("memory") else math.inf

    @cached_property
    def nonzero(self) -> float:
        return sum(
            np.count_nonzero(x.values) / max(1, math.prod(x.values.shape[:-1])) for x in self.stacks
        )

    def eliminate(self, chunk: Chunk, *passage: Array) -> tuple[Array, Array]:
        qbd = kernels.qbd.blocks
        blocks = qbd.Blocks(self.sizes, *self._take(chunk), self._widest)
        out = np.empty((chunk.size, self.size))
        is_large = self._nanoseconds > thresholds.BOTH_ENDS_FROM_NANOSECONDS and len(self.sizes) > 2
        with one_blas_thread() if self._widest >= qbd.PANELS_FROM else nullcontext():
            if is_large and not passage and not self.shape:
                if not (
                    is_solved := _chain.sources.two_sided_elimination.stationary(blocks, out[0])
                ):
                    out[:] = np.nan
            else:
                question = qbd.Passage(*passage) if passage else qbd.NO_PASSAGE
                is_solved = qbd.solve(blocks, out, question)
        if is_solved:
            return out, _NO_POINTS
        left = np.flatnonzero(np.isnan(out[:, 0]))
        out[left] = 0.0
        return out, left

    @property
    def nanoseconds(self) -> float:
        return self._nanoseconds
