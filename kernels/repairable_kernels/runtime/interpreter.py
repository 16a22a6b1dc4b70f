"""Runs kernels as plain Python where that takes less time than compiling them would.

It is for kernels of whole numbers, such as searches of a graph, whose results are the same either
way. Machine code that is loaded or on disk is always preferred.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import FunctionType
from typing import Any

from numba.core.dispatcher import Dispatcher

# A process interprets for about this long in all. After that, compiling is the better investment.
_seconds_left = 2.0
is_preferred = ContextVar("interpreting", default=False)


@contextmanager
def if_quick(seconds: float) -> Iterator[None]:
    """Interpret kernels that have no machine code yet, if that should take so few `seconds`."""
    global _seconds_left
    is_quick = seconds <= _seconds_left
    _seconds_left -= seconds if is_quick else 0.0
    token = is_preferred.set(is_quick)
    try:
        yield
    finally:
        is_preferred.reset(token)


@cache
def as_python(function: Any) -> Callable[..., Any]:
    """Copy a function, so that it calls the Python source of each compiled function it names."""
    names = {name: function.__globals__.get(name) for name in function.__code__.co_names}
    sources = {name: as_python(x.py_func) for name, x in names.items() if isinstance(x, Dispatcher)}
    return FunctionType(function.__code__, function.__globals__ | sources) if sources else function
