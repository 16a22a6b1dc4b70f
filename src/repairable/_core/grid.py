"""Running a solver over a sweep, without expanding the arguments to the sweep's shape.

The sweep is walked in chunks, each contiguous in C order, which threads share.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from repairable._core import thresholds
from repairable._core.target import on_cuda, ran_on_cpu
from repairable._core.threads import for_each, get_threads

Shape = tuple[int, ...]
Array = NDArray[Any]

# Kernels solve this many points in one vector, so a chunk of quick points is a multiple of it.
_LANES = 8
# The bytes in one of Linux's transparent huge pages.
_HUGE_PAGE = 2**21
# A larger result is refused outright, since the system may grant memory that it does not have.
MAX_RESULT_BYTES = 2**40
# A caller may lend an array with contiguous rows here. The next `evaluate` whose result has that
# shape writes into it, which saves a copy.
output_buffer: ContextVar[list[Array] | None] = ContextVar("lent", default=None)


def broadcast_shape(shapes: Mapping[str, Shape]) -> Shape:
    """Return the common shape of the named arguments, or raise an error that lists them."""
    distinct = set(shapes.values()) - {()}
    if len(distinct) <= 1:
        return distinct.pop() if distinct else ()
    swept = {name: shape for name, shape in shapes.items() if shape}
    try:
        return np.broadcast_shapes(*swept.values())
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in swept.items())
        raise ValueError(
            f"the arguments do not broadcast together: {listed}. "
            "For a grid, give each its own axis, as in x[:, None]"
        ) from None


def allocate(shape: Shape) -> Array:
    """Allocate an array for results, or raise an error that says how large it would be."""
    size = 8 * math.prod(shape)
    try:
        if size < thresholds.HUGE_PAGES_FROM_BYTES:
            return np.empty(shape)
        if size <= MAX_RESULT_BYTES:
            # Untouched padding costs no memory, and lets every page be a huge one.
            padded = np.empty((size + _HUGE_PAGE) // 8)
            start = -padded.ctypes.data % _HUGE_PAGE // 8
            return padded[start : start + size // 8].reshape(shape)
    except MemoryError:
        pass
    raise ValueError(
        f"the result would have shape {shape} and take {size / 2**30:,.1f} GiB, more than memory "
        "holds; split the sweep, or write it to disk with repairable.sweep(..., store=path)"
    )


def unwrap(array: Array) -> Any:
    """Return an array with no axes as a Python scalar, and any other as it is."""
    return array.item() if array.ndim == 0 else array


class Chunk(NamedTuple):
    """A block of a sweep of `shape`: the slices `where`, or the flat points `start:stop`."""

    shape: Shape
    where: tuple[slice, ...]
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def take(self, value: Any, core: int = 0, dtype: Any = np.float64) -> Array:
        """Return this chunk's part of `value`, with the shape (points, *its last `core` axes).

        A value that does not vary over the chunk's axes has a single row.
        """
        if not isinstance(value, np.ndarray):
            return np.array((value,), dtype)
        array, axes, size = value, value.ndim - core, self.stop - self.start
        if not core and array.size == size and array.shape == self.shape:
            return np.ascontiguousarray(array, dtype).ravel()
        if core and not axes:
            return np.ascontiguousarray(array, dtype)[None]
        lead, tail = array.shape[:axes], array.shape[axes:]
        if axes and self.where:
            parts = self.where[-axes:]
            array = array[tuple(slice(None) if n == 1 else part for n, part in zip(lead, parts))]
        count = math.prod(array.shape[:axes])
        if count not in (1, size):
            block = tuple(part.stop - part.start for part in self.where)
            array, count = np.broadcast_to(array, block + tail), size
        return np.ascontiguousarray(array, dtype).reshape(count, *tail)

    def position(self, point: int) -> tuple[int, ...]:
        """Return the index in the whole sweep of this chunk's `point`."""
        return tuple(int(i) for i in np.unravel_index(self.start + point, self.shape))


ONLY_POINT = Chunk((), (), 0, 1)


def block_shape(shape: Shape, points: int) -> Shape:
    """Return the largest block of at most `points` points that is contiguous in C order."""
    block = []
    for length in reversed(shape):
        block.append(max(1, min(length, points)))
        points //= max(1, length)
    return tuple(reversed(block))


def chunks(shape: Shape, block: Shape) -> Iterator[Chunk]:
    """Cut a sweep of `shape` into chunks of the shape `block`, in C order."""
    start, counts = 0, [-(-length // step) for length, step in zip(shape, block)]
    strides = [math.prod(counts[axis + 1 :]) for axis in range(len(counts))]
    for number in range(math.prod(counts)):
        corner = (number // stride % count for stride, count in zip(strides, counts))
        where = tuple(
            slice(i * step, min(i * step + step, length))
            for i, step, length in zip(corner, block, shape)
        )
        stop = start + math.prod(part.stop - part.start for part in where)
        yield Chunk(shape, where, start, stop)
        start = stop


def _points_in_chunk(nanoseconds: float) -> int:
    """Choose the size of a chunk whose points take about `nanoseconds` each."""
    points = math.ceil(thresholds.CHUNK_NANOSECONDS / nanoseconds)
    return points if nanoseconds > 1e7 else -(-points // _LANES) * _LANES


def _needs_no_copy(argument: Any, shape: Shape) -> bool:
    """Whether chunks of an argument can be taken without copying it."""
    if not isinstance(argument, np.ndarray) or argument.size == 1:
        return True
    return argument.shape == shape and argument.dtype == float and argument.flags.c_contiguous


def for_chunks(
    task: Callable[[Chunk], None],
    shape: Shape,
    nanoseconds: float,
    points: int | None = None,
    apart: bool = False,
    on_device: bool = False,
) -> None:
    """Run `task` over a sweep whose points take about `nanoseconds` each, on all threads.

    Chunks depend on the work alone, never on the thread count, so neither do the results.
    With `apart`, threads take chunks that lie far from each other, rather than in order: two
    that write to one fresh huge page both wait for it to be cleared. Work `on_device` stays on
    this thread, since the choice of a GPU belongs to the thread that made it.
    """
    points = points or _points_in_chunk(nanoseconds)
    size = math.prod(shape)
    slow = min(size, points) * nanoseconds > thresholds.SLOW_NANOSECONDS
    if 0 < size <= points and not slow:
        task(Chunk(shape, tuple([slice(0, n) for n in shape]), 0, size))
    elif size and on_device:
        for chunk in chunks(shape, block_shape(shape, points)):
            task(chunk)
    elif size:
        parts = list(chunks(shape, block_shape(shape, points)))
        if apart:
            band = -(-len(parts) // get_threads())
            parts = [part for first in range(band) for part in parts[first::band]]
        for_each(task, parts, slow=slow)


def pick(columns: Sequence[Array], points: Array) -> tuple[Array, ...]:
    """Select some points from columns that `Chunk.take` made."""
    return tuple(column if len(column) == 1 else column[points] for column in columns)


def members(group: Array) -> list[Array]:
    """List the points in each group, from the group numbers that `np.unique` gives as inverse."""
    group = group.ravel()
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def full(columns: Sequence[Array], points: int) -> list[Array]:
    """Expand each column to (points, 1), to broadcast against states or transitions."""
    return [x[:, None] if len(x) == points else np.full((points, 1), x[0]) for x in columns]


def evaluate(
    solve: Callable[[tuple[Array, ...], Array], Any],
    arguments: Sequence[Any],
    shape: Shape,
    *,
    nanoseconds: float,
    fields: int = 1,
    each: Shape = (),
    invalid: Any = None,
    points: int | None = None,
    cuda: bool = False,
    keep: Sequence[int] | None = None,
) -> Array:
    """Return an array (fields, *shape, *each) that `solve(columns, out)` fills by chunks.

    `solve` gets a column for each argument, and `out` of shape (fields, points, *each). It never
    sees the points marked `invalid`, which come out as NaN. `cuda` says that it heeds the target.
    Only the fields to `keep` are stored.
    """
    if keep is not None and len(keep) < fields:
        solve, fields = partial(_solve_and_keep, solve, fields, list(keep)), len(keep)
    if on_cuda.get():
        if cuda:
            doubles_a_point = len(arguments) + fields * math.prod(each)
            points = max(1, thresholds.DEVICE_CHUNK_DOUBLES // doubles_a_point)
        else:
            ran_on_cpu()
    elif not shape and invalid is None and nanoseconds < thresholds.SLOW_NANOSECONDS:
        result = allocate((fields, 1, *each))
        if result.size:
            solve(tuple(np.array(arguments, float)[:, None]), result)
        return result.reshape(fields, *each)
    whole, places = (fields, *shape, *each), output_buffer.get()
    result = places.pop() if places and places[0].shape == whole and not each else allocate(whole)
    flat = result.reshape(fields, math.prod(shape), *each)

    def task(chunk: Chunk) -> None:
        columns = tuple(map(chunk.take, arguments))
        out = flat[:, chunk.start : chunk.stop]
        if invalid is None or not (skip := chunk.take(invalid, dtype=bool)).any():
            solve(columns, out)
            return
        out[...] = np.nan
        if not skip.all():
            solve_points(solve, columns, out, np.flatnonzero(~skip))

    if flat.shape[1] > thresholds.COPIED_POINTS and (
        invalid is not None or not all(_needs_no_copy(x, shape) for x in arguments)
    ):
        points = points or min(thresholds.COPIED_POINTS, _points_in_chunk(nanoseconds))
    if result.size:
        for_chunks(task, shape, nanoseconds, points, apart=True, on_device=cuda and on_cuda.get())
    return result


def _solve_and_keep(
    solve: Callable[..., Any], fields: int, keep: list[int], columns: tuple[Array, ...], out: Array
) -> None:
    """Solve for all the fields, and copy only those in `keep` to `out`."""
    every = np.empty((fields, *out.shape[1:]))
    solve(columns, every)
    every.take(keep, axis=0, out=out, mode="clip")


def solve_points(
    solve: Callable[[tuple[Array, ...], Array], Any],
    columns: Sequence[Array],
    out: Array,
    points: Array,
) -> None:
    """Run a solver of `evaluate` on some points of a chunk."""
    if len(points) == out.shape[1]:
        solve(tuple(columns), out)
        return
    part = np.empty((len(out), len(points), *out.shape[2:]))
    solve(pick(columns, points), part)
    out[:, points] = part


def with_fallback(
    fast: Callable[..., bool], careful: Callable[..., Any]
) -> Callable[[tuple[Array, ...], Array], None]:
    """Make a solver that gives `careful` the points at which `fast` gives up and leaves NaN."""

    def solve(columns: tuple[Array, ...], out: Array) -> None:
        if not fast(columns, out):
            solve_points(careful, columns, out, np.flatnonzero(np.isnan(out[0])))

    return solve
