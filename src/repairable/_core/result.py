"""The base of every result: named, read-only fields."""

from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from repairable._core.checks import choice
from repairable._core.grid import Array

# What users get back: a Python float for scalar arguments, else an array of the sweep's shape.
Measure = float | NDArray[np.float64]
ComplexMeasure = complex | NDArray[np.complex128]
# A checked parameter, which is a Python number or an array.
Value = Any


def brief(value: Any) -> str:
    """Return a repr that stays short even for a million points."""
    if isinstance(value, np.ndarray):
        text = np.array2string(value, threshold=6, edgeitems=2, separator=", ", precision=6)
        return " ".join(text.split()) + (f" shape={value.shape}" if value.size > 6 else "")
    if type(value) is tuple:
        return f"({', '.join(map(brief, value))})"
    if hasattr(value, "dist"):  # a frozen SciPy distribution, whose own repr is an address
        named = [f"{name}={brief(x)}" for name, x in value.kwds.items()]
        return f"{value.dist.name}({', '.join([*map(brief, value.args), *named])})"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {brief(item)}" for key, item in value.items()) + "}"
    return " ".join(repr(value).split())


def expose(cls: type, names: Iterable[str]) -> None:
    """Make each name a read-only view of the instance's `_values`.

    One tuple is several times quicker to fill than separate attributes, which is most of the
    cost of a one-point call.
    """
    for index, name in enumerate(names):
        setattr(cls, name, property(lambda self, index=index: self._values[index]))  # type: ignore[misc]


class _Some(dict[int, Any]):
    """The values of a result that keeps only some of its fields, by their numbers."""

    def __missing__(self, _: int) -> Any:
        raise AttributeError("that field was not among the `fields` asked for")


class Origin(NamedTuple):
    """What a result remembers of the call that made it, beside its fields."""

    # Gives the arguments that vary, by name. Labels are seldom wanted, so they are found late.
    varying: Callable[[], dict[str, Array]] = dict
    axis: tuple[str, Array] | None = None  # the name and the values of the axes after the sweep's
    is_cumulative: bool | None = None

    def detached(self) -> dict[str, Any]:
        """Give plain values for a pickle, which then needs no model."""
        return self._asdict() | {"varying": self.varying()}


_UNKNOWN = Origin()
# What the integral of each measure is called.
_TOTALS = {"availability": "uptime", "unavailability": "downtime", "failure_frequency": "failures"}


class Result:
    """The base of every result: read-only fields, read as `result.name` or `result["name"]`."""

    __slots__ = ("_called", "_values")
    _values: Any  # a tuple, or `_Some`
    _fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        # A subclass annotates its fields. Those that start with `_` stay out of `to_dict`.
        cls._fields = (*cls._fields, *cls.__annotations__)
        expose(cls, cls._fields)

    def __init__(self, *values: Any) -> None:
        self._values = values

    @classmethod
    def _numbers_of(cls, fields: Iterable[str] | None) -> Sequence[int]:
        """Check the argument `fields`, and return the positions of those fields in order."""
        if fields is None:
            return range(len(cls._fields))
        names = [fields] if isinstance(fields, str) else list(fields)
        if not names:
            raise ValueError(f"fields is empty: must name some of {', '.join(cls._fields)}")
        return sorted({cls._fields.index(choice("fields", name, cls._fields)) for name in names})

    @classmethod
    def _of_some(cls, numbers: Sequence[int], values: Iterable[Any]) -> Self:
        """Make a result that has only the fields at the positions `numbers`."""
        result = cls(*values)
        if len(numbers) < len(cls._fields):
            result._values = _Some(zip(numbers, result._values))
        return result

    def _only(self, fields: Iterable[str] | None) -> Self:
        """Return a result with copies of just these fields, so that the others can be freed."""
        numbers = self._numbers_of(fields)
        if fields is None:
            return self
        return self._of_some(numbers, [deepcopy(self._values[i]) for i in numbers])

    @property
    def _origin(self) -> Origin:
        return getattr(self, "_called", _UNKNOWN)

    def _from(self, model: Any, arguments: dict[str, Any] | None = None, **more: Any) -> Self:
        """Note the model, the call's own `arguments` that may sweep, and `more` of an `Origin`."""
        self._called = Origin(partial(model._varying, arguments), **more)
        return self

    def _by_name(self) -> dict[str, Any]:
        if isinstance(self._values, _Some):
            return {self._fields[i]: x for i, x in self._values.items()}
        return dict(zip(self._fields, self._values))

    def to_dict(self) -> dict[str, Any]:
        """The fields by name."""
        return {name: x for name, x in self._by_name().items() if name[0] != "_"}

    def _as_shown(self) -> dict[str, Any]:
        """The fields by the names under which they are printed."""
        names = _TOTALS if self._origin.is_cumulative else {}
        return {names.get(name, name): x for name, x in self.to_dict().items()}

    def to_frame(self) -> Any:
        """The result as a table, with a column for each field.

        Returns
        -------
        pandas.DataFrame
            Its index is the arguments that sweep, and then the time or the component, if any.

        Raises
        ------
        ImportError
            Without the `table` extra.
        """
        from repairable._core import frames

        return frames.of_result(self)

    def __getitem__(self, name: str) -> Any:
        fields = self.to_dict()
        return fields[name] if name in fields else self._as_shown()[name]

    __iter__ = None  # or Python would try to iterate by `__getitem__`

    def __reduce__(self) -> tuple[Any, ...]:
        # By name, so that a stored result still opens when fields are added.
        restore = _restore_some if isinstance(self._values, _Some) else _restore
        return restore, (type(self), self._by_name()), (None, self._kept())

    def _kept(self) -> dict[str, Any]:
        """What a pickle holds beside the fields, by the attributes that restore it."""
        return {} if self._origin is _UNKNOWN else {"_detached": self._origin.detached()}

    def _attach(self, kept: dict[str, Any]) -> None:
        self._called = Origin(**kept | {"varying": kept["varying"].copy})

    _detached = property(None, _attach)

    def __repr__(self) -> str:
        lines = "".join(f"    {name}={brief(x)},\n" for name, x in self._as_shown().items())
        return f"{type(self).__name__}(\n{lines})"


class MeanTimes:
    """A mixin that gives long-run results the mean lengths of their times up and down."""

    __slots__ = ()

    def _mean_time(self: Any, chance: str) -> Measure:
        if isinstance(self, Curves) or np.iscomplexobj(getattr(self, chance)):
            raise AttributeError("only a long run has mean times up and down")
        share = getattr(self, chance)
        with np.errstate(all="ignore"):
            time = np.where(np.equal(share, 0), 0.0, np.divide(share, self.failure_frequency))
        return time if time.ndim else float(time)

    @property
    def mean_up_time(self) -> Measure:
        """The mean time from the end of one outage to the start of the next."""
        return self._mean_time("availability")

    @property
    def mean_down_time(self) -> Measure:
        """The mean length of an outage."""
        return self._mean_time("unavailability")


class Curves:
    """A mixin that gives transient results their `plot`, and totals their names.

    They keep their times in `_t`, and in `_swept` the parameters that tell their curves apart.
    """

    __slots__ = ()

    def _total(self: Any, field: str) -> Measure:
        if self._origin.is_cumulative is False:
            raise AttributeError(f"{_TOTALS[field]} is a total: ask for cumulative, not transient")
        return getattr(self, field)

    @property
    def uptime(self) -> Measure:
        """In a result of `cumulative`, the expected time up."""
        return self._total("availability")

    @property
    def downtime(self) -> Measure:
        """In a result of `cumulative`, the expected time down."""
        return self._total("unavailability")

    @property
    def failures(self) -> Measure:
        """In a result of `cumulative`, the expected number of times that the system goes down."""
        return self._total("failure_frequency")

    def plot(self: Any, ax: Any = None, field: str = "availability") -> Any:
        """Draw a field against time, a line for each point of a sweep.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        field : str
            The name of a field, a total or a state.

        Returns
        -------
        matplotlib.axes.Axes
            The axes drawn on.

        Raises
        ------
        ValueError
            If the sweep has over 200 points.
        ImportError
            Without the `plot` extra.
        """
        from repairable._core import plot

        field = _TOTALS.get(field, field) if self._origin.is_cumulative else field
        return plot.over_time(self._as_shown(), self._t, self._swept, field, ax)


def _restore(cls: type[Result], fields: dict[str, Any]) -> Result:
    """Rebuild a pickled result. A field that was added since it was stored is None."""
    return cls(*map(fields.get, cls._fields))


def _restore_some(cls: type[Result], fields: dict[str, Any]) -> Result:
    """Rebuild a pickled result that kept only some of its fields."""
    numbers = cls._numbers_of(fields)
    return cls._of_some(numbers, [fields[cls._fields[i]] for i in numbers])
