"""The thread pool. Kernels release the GIL, so plain threads suffice, and fork stays safe."""

import contextvars
import operator
import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from repairable._core import blas, progress
from repairable._core.cpu_quota import cpu_quota

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_chosen: int | None = None
_jobs: SimpleQueue[Callable[[], None]]
# One entry for each idle thread. Semaphores and conditions are written in Python, so a signal
# handler that raises can leave them locked. Queues and plain locks are not.
_idle: SimpleQueue[None]
# Set while the threads are already shared out, by this pool or by someone else's.
thread_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("limit", default=None)
# The batches that the running task belongs to, from the outermost.
_within: contextvars.ContextVar[tuple["_Batch[Any]", ...]] = contextvars.ContextVar(
    "within", default=()
)


def _empty_pool() -> None:
    """Start with no threads, at import and in the child of a fork."""
    global _jobs, _idle
    _jobs, _idle = SimpleQueue(), SimpleQueue()


_empty_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_empty_pool)


def set_threads(n: int | None) -> None:
    """Set the number of threads from now on. Results do not depend on it.

    Parameters
    ----------
    n : int or None
        The most threads to use; `None` restores the default.

    Raises
    ------
    ValueError
        If `n` is below 1.
    TypeError
        If it is not an integer.
    """
    global _chosen
    if n is not None:
        if isinstance(n, bool) or not hasattr(n, "__index__"):
            raise TypeError(f"n = {n!r}: the number of threads must be an integer or None")
        if n < 1:
            raise ValueError(f"n = {n}: the number of threads must be at least 1")
        n = operator.index(n)
    _chosen = n


def get_threads() -> int:
    """The number of threads in use.

    Returns
    -------
    int
        By default the CPUs available, within a container's CPU quota, or `NUMBA_NUM_THREADS` if
        that is fewer.
    """
    if _chosen is not None:
        return _chosen
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if (quota := cpu_quota()) and quota < cpus:
        cpus = quota
    asked = os.environ.get("NUMBA_NUM_THREADS", "").strip()
    return max(1, min(cpus, int(asked))) if asked.isdigit() else cpus


def available() -> int:
    """Return the number of threads that the running task may use."""
    return thread_limit.get() or get_threads()


def checkpoint(status: str = "") -> None:
    """Report a long solve's `status` between its steps, and end it if its caller has left."""
    for batch in _within.get():
        if batch.abandoned:
            raise KeyboardInterrupt
        batch.status = status or batch.status


def _serve() -> None:
    """Run jobs for ever, as a thread of the pool."""
    while True:
        _jobs.get()()
        _idle.put(None)


def _start_thread() -> None:
    try:
        threading.Thread(target=_serve, name="repairable", daemon=True).start()
    except RuntimeError as error:
        # If a handler raises while `start` waits, Python releases a lock twice and says only that.
        if error.__context__ is None or isinstance(error.__context__, Empty):
            raise
        raise error.__context__ from None


def _submit(job: Callable[[], None]) -> None:
    """Queue a job, and start a thread for it unless one is idle.

    A job that was interrupted may still hold its thread, so only idle ones are counted.
    """
    try:
        _idle.get_nowait()
    except Empty:
        _start_thread()
    _jobs.put(job)


class _Batch(Generic[_Item]):
    """Items that any number of threads take in order, until all are done or one fails."""

    def __init__(self, task: Callable[[_Item], None], items: Sequence[_Item]) -> None:
        self.task, self.items = task, items
        self.taken = self.running = 0
        self.errors: dict[int, BaseException] = {}
        self.lock = threading.Lock()
        self.finished: SimpleQueue[None] = SimpleQueue()
        self.abandoned, self.status = False, ""
        self.line = None if _within.get() else progress.Line()

    def work(self) -> None:
        """Take items and run the task on them until none is left."""
        if len(self.items) > 1:
            thread_limit.set(1)
        _within.set((*_within.get(), self))
        while True:
            with self.lock:
                index = self.taken
                if index >= len(self.items):
                    return
                self.taken += 1
                self.running += 1
            try:
                self.task(self.items[index])
                self._show()
            except BaseException as error:
                self.errors[index] = error
                self.cancel()
                if not isinstance(error, Exception):
                    return
            finally:
                with self.lock:
                    self.running -= 1
                    if not self.running and self.taken >= len(self.items):
                        self.finished.put(None)

    def assist(self) -> None:
        """Work on a thread of the pool, under the caller's limit on BLAS."""
        with blas.callers_limit():
            self.work()

    def cancel(self) -> None:
        """Let no more items start. Those that are running go on."""
        with self.lock:
            self.taken = len(self.items)

    def _is_running(self) -> bool:
        with self.lock:
            return self.running > 0 or self.taken < len(self.items)

    def _show(self) -> None:
        if self.line and threading.current_thread() is threading.main_thread():
            parts = f"part {self.taken} of {len(self.items)}" if len(self.items) > 1 else ""
            self.line.draw("; ".join(filter(None, (parts, self.status))) or "solving")

    def wait(self) -> None:
        """Wait for the running items, then raise an interrupt or else the first item's error."""
        while self._is_running():
            with suppress(Empty):
                self.finished.get(timeout=0.1)  # Windows delivers Ctrl-C only between waits
            self._show()
        if self.errors:
            interrupts = [e for e in self.errors.values() if not isinstance(e, Exception)]
            raise interrupts[0] if interrupts else self.errors[min(self.errors)]


def for_each(task: Callable[[_Item], None], items: Sequence[_Item], *, slow: bool = False) -> None:
    """Run `task` on every item, raising the error of the first item that fails.

    If one item may be `slow`, the main thread only waits, and so stays free to answer Ctrl-C.
    """
    slow = slow and threading.current_thread() is threading.main_thread()
    threads = min(available(), len(items)) if len(items) > 1 else len(items)
    if threads <= 1 and not slow:
        for item in items:
            task(item)
        return
    batch = _Batch(task, items)
    helpers = threads if slow else threads - 1
    context = contextvars.copy_context()
    try:
        for _ in range(helpers):
            _submit(lambda: context.copy().run(batch.assist))
        if not slow:
            context.copy().run(batch.work)
        batch.wait()
    finally:
        batch.abandoned = True
        batch.cancel()
        if batch.line:
            batch.line.write("")


def map_in_threads(
    compute: Callable[[_Item], _Result], items: Sequence[_Item], step: int = 1
) -> list[_Result]:
    """Give the result for each item, in order. A thread takes `step` of them at a time."""
    results: dict[int, _Result] = {}

    def task(first: int) -> None:
        for i in range(first, min(first + step, len(items))):
            checkpoint()
            results[i] = compute(items[i])

    for_each(task, range(0, len(items), step))
    return [results[i] for i in range(len(items))]


def off_main_thread(compute: Callable[[], _Item], slow: bool) -> _Item:
    """Call `compute`, on another thread if it may be `slow`, so that Ctrl-C still works."""
    results: list[_Item] = []
    for_each(lambda _: results.append(compute()), [None], slow=slow)
    return results[0]


def as_team(attempt: Callable[[], bool], most: int) -> None:
    """Have up to `most` threads each call `attempt` until it returns True, yielding in between."""

    failed = False

    def work(_: int) -> None:
        nonlocal failed
        try:
            while not (attempt() or failed):
                checkpoint()
                time.sleep(0)
        except BaseException:
            failed = True  # the others would wait for this thread's task for ever
            raise

    for_each(work, range(min(most, available())))
