"""Results as tables of pandas, which is imported only when one is needed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from repairable._core.extras import optional
from repairable._core.grid import Array, Shape
from repairable._core.result import Result


def _columns(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Flatten nested results and dicts, joining their names as a stored sweep does."""
    for name, value in fields.items():
        if isinstance(value, Result | dict):
            nested = value.to_dict() if isinstance(value, Result) else value
            yield from _columns(nested, f"{prefix}{name}_")
        elif isinstance(value, np.ndarray | np.generic | int | float | complex | str):
            yield prefix + name, value
        else:  # a list or a distribution fills one cell
            yield prefix + name, np.array([value, None], object)[:1].reshape(())


def _labels(varying: dict[str, Array], sweep: Shape) -> dict[str, Array]:
    """Label the points by the arguments that vary, and by position along any axis that none has."""
    labelled = np.broadcast_shapes((1,) * len(sweep), *map(np.shape, varying.values()))
    places = enumerate(np.indices(sweep, sparse=True))
    return varying | {f"axis_{i}": x for i, x in places if labelled[i] != sweep[i]}


def table(columns: dict[str, Any], labels: dict[str, Array], shape: Shape) -> Any:
    """Make a table with a row for each entry of `shape`, to which all arrays broadcast."""
    pandas = optional("pandas", "table")
    data, levels = (
        {name: np.broadcast_to(x, shape).ravel() for name, x in part.items()}
        for part in (columns, labels)
    )
    if not levels:
        return pandas.DataFrame(data)
    index = pandas.MultiIndex.from_arrays([*levels.values()], names=[*levels])
    return pandas.DataFrame(data, index.get_level_values(0) if len(levels) == 1 else index)


def labels_of(result: Result, shape: Shape, own_axes: int) -> dict[str, Array]:
    """Label the axes of the sweep, which are all of `shape` but its last `own_axes`."""
    found = _labels(result._origin.varying(), shape[: len(shape) - own_axes])
    return {name: x.reshape(x.shape + (1,) * own_axes) for name, x in found.items()}


def _labelled(result: Result, columns: dict[str, Any]) -> tuple[dict[str, Array], Shape]:
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    axis = ("t", result._t) if hasattr(result, "_t") else result._origin.axis
    if axis is None:
        return labels_of(result, shape, 0), shape
    return labels_of(result, shape, axis[1].ndim) | dict([axis]), shape


def of_result(result: Result) -> Any:
    columns = dict(_columns(result._as_shown()))
    return table(columns, *_labelled(result, columns))


def by_component(result: Result) -> Any:
    """Tabulate a result whose fields are dicts, with a last level for the component."""
    fields = {name: x for name, x in result.to_dict().items() if isinstance(x, dict)}
    some = next(iter(fields.values()))
    labels, shape = _labelled(result, some)
    columns = {name: np.stack([*x.values()], axis=-1) for name, x in fields.items()}
    labels = {name: x[..., None] for name, x in labels.items()} | {"component": np.array([*some])}
    return table(columns, labels, (*shape, len(some)))
