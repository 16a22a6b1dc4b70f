"""Every JIT option, and the annotations from which kernels take their one signature."""

from collections.abc import Callable
from functools import cached_property, partial, update_wrapper
from typing import (
    Annotated,
    Any,
    Generic,
    ParamSpec,
    TypeVar,
    cast,
    get_args,
    get_origin,
    get_type_hints,
)

import numba
import numpy as np
from numba import types
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

from repairable_kernels.runtime.boxing import SignalSafeCompiler
from repairable_kernels.runtime.cache import attach, is_stored, source_of
from repairable_kernels.runtime.compiling import announce, aside
from repairable_kernels.runtime.inner import inner
from repairable_kernels.runtime.interpreter import as_python, is_preferred

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Inner functions neither allocate nor return arrays, so they can drop reference counting,
# whose atomic operations would otherwise sit in the hot loops.
_HELPER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True, "_nrt": False}
INLINE_OPTIONS = {**_HELPER_OPTIONS, "forceinline": True}

# These aliases give both a Python and a Numba type. A digit is the number of axes. Floats, Ints,
# Table, Flags and FixedIndices are read-only; a kernel may write to the other arrays.
_FLOATS = types.Array(types.float64, 1, "C", readonly=True)
Floats = Annotated[NDArray[np.float64], _FLOATS]
Floats2 = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", readonly=True)]
Floats3 = Annotated[NDArray[np.float64], types.Array(types.float64, 3, "C", readonly=True)]
Ints = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C", readonly=True)]
Table = Annotated[NDArray[np.int64], types.Array(types.int64, 2, "C", readonly=True)]
Indices = Annotated[NDArray[np.uint32], types.uint32[::1]]
Flags = Annotated[NDArray[np.bool_], types.Array(types.boolean, 1, "C", readonly=True)]
Out = Annotated[NDArray[np.float64], types.float64[::1]]
Out2 = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Out3 = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Counters = Annotated[NDArray[np.int64], types.int64[::1]]
FixedIndices = Annotated[NDArray[np.uint32], types.Array(types.uint32, 1, "C", readonly=True)]
Words = Annotated[NDArray[np.uint64], types.uint64[::1]]
OutFlags = Annotated[NDArray[np.bool_], types.boolean[::1]]
OutFlags2 = Annotated[NDArray[np.bool_], types.boolean[:, ::1]]
Complexes = Annotated[NDArray[np.complex128], types.complex128[::1]]
Complexes2 = Annotated[NDArray[np.complex128], types.complex128[:, ::1]]
Complexes3 = Annotated[NDArray[np.complex128], types.complex128[:, :, ::1]]
# Columns cut from a C-ordered (fields, points) array: each row is contiguous.
Rows = Annotated[NDArray[np.float64], types.float64[:, :]]
# One column for each of eight parameters; a column of one value stands for every point.
Columns = Annotated[tuple[NDArray[np.float64], ...], types.UniTuple(_FLOATS, 8)]
AgingColumns = Annotated[tuple[NDArray[np.float64], ...], types.UniTuple(_FLOATS, 9)]
PolicyColumns = Annotated[tuple[NDArray[np.float64], ...], types.UniTuple(_FLOATS, 12)]
# A float, or any number type of `repairable_kernels.numbers`.
Number = Any
Numbers = tuple[Number, ...]

# Casts whose results type checkers take for any integer. Unsigned indices skip the test for
# wrapping around.
u32: Any = np.uint32
u64: Any = np.uint64
i64: Any = np.int64

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean}


def _numba_type(annotation: Any) -> Any:
    """Translate an annotation: a scalar, an alias above, or a plain or named tuple of those."""
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if hasattr(annotation, "__metadata__"):
        return annotation.__metadata__[0]
    if get_origin(annotation) is tuple:
        return types.BaseTuple.from_types([_numba_type(x) for x in get_args(annotation)])
    return types.BaseTuple.from_types(_argument_types(annotation), annotation)


def _argument_types(annotated: Any) -> tuple[Any, ...]:
    hints = get_type_hints(annotated, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def read_only(array: Any) -> Any:
    """Return a contiguous, read-only view, since Numba converts no array inside a named tuple."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


class _Undisturbed(CPUDispatcher):
    """A dispatcher that compiles off the main thread, where no signal handler runs.

    Users' pickles name this class.
    """

    def compile(self, signature: Any) -> Any:
        # Numba comes here at every call that leaves an argument at its default.
        if known := self.overloads.get(signature):
            return known.entry_point
        return aside(partial(super().compile, signature))

    def __reduce__(self) -> str:
        """Pickle by name, since Numba's copy would have neither this compiler nor the cache."""
        return self.py_func.__name__


def uncached(function: _Function) -> _Function:
    """Mark an entry point that is compiled anew for each user function that it is given."""
    dispatcher = numba.njit(pipeline_class=SignalSafeCompiler, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher.__class__ = _Undisturbed
    return dispatcher


def public(function: _Function) -> _Function:
    """Mark a cached function that both Python and users' own `@njit` code can call."""
    dispatcher = uncached(function)
    if not numba.config.DISABLE_JIT:
        attach(dispatcher, function, on_miss=announce)
    return dispatcher


class kernel(Generic[_Arguments, _Result]):
    """An entry point from Python, compiled at its first call for its annotated types alone."""

    def __init__(self, function: Callable[_Arguments, _Result]) -> None:
        self._function: Callable[..., _Result] = function
        self._run: Callable[..., _Result] = self._run_without_code
        update_wrapper(self, function)
        source_of(function)

    @cached_property
    def compiled(self) -> Callable[_Arguments, _Result]:
        if numba.config.DISABLE_JIT:
            return cast(Any, self._interpreted)
        dispatcher: Any = public(self._function)
        dispatcher.compile(_argument_types(self._function))
        dispatcher.disable_compile()
        self._run = dispatcher
        return dispatcher

    @cached_property
    def unchecked(self) -> Callable[_Arguments, _Result]:
        """The machine code itself, for arguments that are known to have the annotated types.

        Numba takes a microsecond to find the type of a named tuple of a few arrays.
        """
        overloads = getattr(self.compiled, "overloads", None)
        return next(iter(overloads.values())).entry_point if overloads else self.compiled

    def _interpreted(self, *arguments: Any) -> Any:
        """Run the function uncompiled, on NumPy's floats, which divide by zero as kernels do."""
        with np.errstate(all="ignore"):
            given = (np.float64(x) if type(x) is float else x for x in arguments)
            return as_python(self._function)(*given)

    def _run_without_code(self, *arguments: Any, **named: Any) -> Any:
        """Run a kernel whose machine code has not been loaded."""
        if is_preferred.get() and not is_stored(self._function, _argument_types(self._function)):
            return self._interpreted(*arguments, **named)
        return self.compiled(*arguments, **named)

    def __call__(self, *arguments: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        return self._run(*arguments, **named)


def allocating(function: _Function) -> _Function:
    """Mark a function that kernels call outside their hot loops, and that may allocate."""
    return inner(function, **_OPTIONS, no_cpython_wrapper=True)


def helper(function: _Function) -> _Function:
    """Mark a function that kernels call. It may not allocate or return an array."""
    source_of(function)
    return inner(function, **_HELPER_OPTIONS)


def inline(function: _Function) -> _Function:
    """Mark a `helper` that is always inlined."""
    source_of(function)
    return inner(function, **INLINE_OPTIONS)
