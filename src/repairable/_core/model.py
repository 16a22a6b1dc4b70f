"""What all models share: immutability, `replace`, pickling, and sweeping a solver over them."""

import math
import pickle
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from repairable._core.checks import Checker
from repairable._core.grid import Array, Shape, evaluate
from repairable._core.plot import MOST_CURVES
from repairable._core.result import brief, expose


class _Sweep(NamedTuple):
    """The shape to which a model's parameters broadcast, and which of its points are invalid."""

    shape: Shape
    invalid: Any  # the mask of invalid points, or None
    on_invalid: str


# The `_sweep` of a valid model of scalars.
ONE_POINT = _Sweep((), None, "raise")


class Model:
    """The base of every model: an immutable set of parameters that broadcast together.

    A subclass annotates its parameters, checks them in `__init__`, and calls `_set`.
    """

    __slots__ = ("_sweep", "_values")
    _values: tuple[Any, ...]
    _sweep: _Sweep
    _parameters: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if not cls._parameters:
            cls._parameters = tuple(cls.__annotations__)
            expose(cls, cls._parameters)

    def _set(self, check: Checker, *values: Any) -> None:
        """Store the checked parameters, in the order of their annotations."""
        self._values = values
        sweep = _Sweep(check.shape, check.invalid, "raise" if check.raises else "nan")
        self._sweep = (
            ONE_POINT if check.raises and not sweep.shape and check.invalid is None else sweep
        )

    @property
    def shape(self) -> Shape:
        """The shape to which the parameters broadcast."""
        return self._sweep.shape

    @property
    def on_invalid(self) -> str:
        """`"raise"`, or `"nan"` to get NaN at points that break a rule."""
        return self._sweep.on_invalid

    @property
    def _invalid(self) -> Any:
        return self._sweep.invalid

    def _arguments(self) -> dict[str, Any]:
        """Return the keyword arguments with which the constructor would rebuild this model."""
        return dict(zip(self._parameters, self._values), on_invalid=self.on_invalid)

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed.

        Parameters
        ----------
        **changes : Any
            Arguments of the constructor.

        Returns
        -------
        Self
            A new model, checked as the constructor checks it.
        """
        return type(self)(**{**self._arguments(), **changes})

    __replace__ = replace

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = {name: _picklable(x) for name, x in self._arguments().items()}
        return _restore, (type(self), arguments)

    def __copy__(self) -> Self:
        return self

    def __repr__(self) -> str:
        shown = self._arguments()
        if shown.get("on_invalid") == "raise":
            del shown["on_invalid"]
        listed = ", ".join(f"{name}={brief(x)}" for name, x in shown.items() if x is not None)
        return f"{type(self).__name__}({listed})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or type(other) is not type(self):
            return NotImplemented
        return self.on_invalid == other.on_invalid and all(map(_same, self._values, other._values))

    def __hash__(self) -> int:
        return hash((type(self), self.shape, *(x for x in self._values if _is_plain_number(x))))

    def _varying(self, arguments: dict[str, Any] | None = None) -> dict[str, Array]:
        """Return the parameters that vary, by name, and those of a call's `arguments` that do."""
        found = (x for item in self._arguments().items() for x in _numbers_in(*item))
        own = {name: x for name, x in found if x.size > 1 and _broadcasts_to(x.shape, self.shape)}
        return own | {name: x for name, x in (arguments or {}).items() if np.size(x) > 1}

    def _swept(self) -> dict[str, Array]:
        """Return the parameters that vary, if there are few enough points to plot."""
        return self._varying() if 1 < math.prod(self.shape) <= MOST_CURVES else {}

    def _checker(self) -> Checker:
        """Make a checker for a method's arguments, which broadcast with the model."""
        check = Checker(self.on_invalid)
        check.shapes["the model"] = self.shape
        check.mark(self._invalid)
        return check

    def _evaluate(self, solve: Callable[..., Any], **options: Any) -> Array:
        """Run `solve` over the model's sweep, with a column for each parameter."""
        return evaluate(solve, self._values, self.shape, invalid=self._invalid, **options)


def _numbers_in(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """Yield the arrays in a parameter with their labels, including a distribution's own."""
    if isinstance(value, np.ndarray):
        yield name, value
    elif isinstance(value, tuple):
        for i, item in enumerate(value):
            yield from _numbers_in(f"{name}[{i}]", item)
    elif hasattr(value, "dist"):
        names = [*(value.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        for key, item in {**dict(zip(names, value.args)), **value.kwds}.items():
            yield f"{name} {key}", np.asarray(item)
    elif isinstance(value, Model) and hasattr(value, "mean"):
        yield f"{name} mean", np.asarray(value.mean())
    else:
        for key, item in getattr(value, "_original_parameters", {}).items():
            yield f"{name} {key}", np.asarray(item)


def _broadcasts_to(shape: Shape, sweep: Shape) -> bool:
    """Whether `shape` broadcasts to `sweep` without enlarging it."""
    return len(shape) <= len(sweep) and all(a in (1, b) for a, b in zip(shape[::-1], sweep[::-1]))


def _is_plain_number(value: Any) -> bool:
    """Whether a value is a Python number other than NaN, and so is safe to hash."""
    return isinstance(value, int | float) and value == value


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "support") and hasattr(value, "pdf")


def _kind(distribution: Any) -> str:
    """Describe a distribution by its class and the shape of its parameters."""
    family = getattr(distribution, "dist", distribution)
    return f"{type(family).__name__} {np.shape(distribution.pdf(1.0))}"


@np.errstate(all="ignore")
def _same_distribution(a: Any, b: Any) -> bool:
    """Compare two SciPy distributions by their kinds, supports and log densities.

    They have no `==`, and may hold data besides their parameters.
    """
    if _kind(a) != _kind(b) or not _same(*(tuple(map(np.asarray, x.support())) for x in (a, b))):
        return False
    low, high = a.support()
    spread = 2.0 ** np.arange(-40, 40, 0.125).reshape(-1, *(1,) * np.ndim(a.pdf(1.0)))
    low = np.maximum(low, 0.0)
    probes = low + np.where(high < np.inf, (high - low) * spread / (1 + spread), spread)
    return _same(a.logpdf(probes), b.logpdf(probes))


def _same(a: Any, b: Any) -> bool:
    """Compare two parameters by value, with NaN equal to itself."""
    if a is b:
        return True
    if isinstance(a, tuple) and isinstance(b, tuple):
        return all(map(_same, a, b))
    if _is_distribution(a) and _is_distribution(b):
        return _same_distribution(a, b)
    if isinstance(a, np.ndarray | float) and isinstance(b, np.ndarray | float):
        return np.array_equal(a, b, equal_nan=True)
    return not isinstance(a, np.ndarray) and not isinstance(b, np.ndarray) and a == b


class _ByValue:
    """Pickles a distribution whose class was made at run time, as `make_distribution`'s are."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(self.distribution),)


def _picklable(value: Any) -> Any:
    """Wrap each distribution in `value` that plain pickle cannot store."""
    if isinstance(value, tuple):
        return tuple(map(_picklable, value))
    if _is_distribution(value):
        try:
            pickle.dumps(value)
        except (AttributeError, TypeError, pickle.PicklingError):
            return _ByValue(value)
    return value


def _restore(cls: type[Model], arguments: dict[str, Any]) -> Model:
    """Rebuild a pickled model. Pickles name this function, so it must keep its name."""
    return cls(**arguments)
