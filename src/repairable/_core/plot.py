"""Drawing results with Matplotlib, which is imported only when a figure is needed."""

from typing import Any

import numpy as np

from repairable._core.checks import choice, subscript
from repairable._core.extras import optional
from repairable._core.grid import Array

# More curves than this are slow to draw and cannot be told apart.
MOST_CURVES = 200
# Matplotlib's default colours repeat after ten, so a longer legend would be ambiguous.
_LABELLED_CURVES = 10
# Only the largest bars are drawn, so that their labels stay legible.
_MOST_BARS = 40


def _axes(ax: Any, curves: int) -> Any:
    """Return `ax`, or the axes of a new figure, unless there are too many curves to draw."""
    if curves > MOST_CURVES:
        raise ValueError(
            f"the sweep has {curves:,} points, past the limit of {MOST_CURVES} curves in a plot; "
            "use repairable.sweep and xarray's plots"
        )
    return optional("matplotlib.pyplot", "plot").subplots()[1] if ax is None else ax


def _label(swept: dict[str, Array] | None, sweep: tuple[int, ...], index: tuple[int, ...]) -> str:
    """Name a point of a sweep by the parameters that vary, or else by its index."""
    named = [
        f"{name} = {np.broadcast_to(x, sweep)[index]:.6g}" for name, x in (swept or {}).items()
    ]
    return ", ".join(named) or f"point {subscript(index)}"


def over_time(
    fields: dict[str, Any], t: Array, swept: dict[str, Array] | None, field: str, ax: Any
) -> Any:
    """Draw one field of a transient result against time, with a line for each point."""
    curves = {**fields, **fields.get("states", {})}
    values = np.asarray(curves[choice("field", field, [x for x in curves if x != "states"])])
    sweep, order = values.shape[: values.ndim - t.ndim], np.argsort(t, axis=None)
    count = int(np.prod(sweep))
    ax = _axes(ax, count)
    for index in np.ndindex(sweep):
        label = _label(swept, sweep, index) if sweep else field
        marker = "o" if t.size == 1 else None
        ax.plot(t.ravel()[order], values[index].ravel()[order], label=label, marker=marker)
    ax.set(xlabel="time", ylabel=field.replace("_", " "))
    if 1 < count <= _LABELLED_CURVES:
        ax.legend()
    return ax


def distribution(levels: Array, chances: Array, swept: dict[str, Array], ax: Any) -> Any:
    """Draw the chance of less than each demand, on a logarithmic scale."""
    sweep = levels.shape[:-1]
    ax = _axes(ax, count := int(np.prod(sweep)))
    for index in np.ndindex(sweep):
        is_finite, label = levels[index] < np.inf, _label(swept, sweep, index) if sweep else None
        demands, below = levels[index][is_finite], chances[index].cumsum()[is_finite]
        end = 1.05 * demands.max(initial=0.0) or 1.0
        ax.step(np.r_[demands, end], np.r_[below, below[-1:].sum()], where="post", label=label)
    ax.set(xlabel="demand", ylabel="probability of less output")
    if np.any(chances[levels < np.inf] > 0):
        ax.set_yscale("log")
    if 1 < count <= _LABELLED_CURVES:
        ax.legend()
    return ax


def policy(model: Any, failures: Array, age: Array, best: Array, most: Any, ax: Any) -> Any:
    """Draw a deteriorating system's rate against N at the best age, and mark each optimum."""
    ax = _axes(ax, failures.size)
    last = 3 * failures.max(where=failures < np.inf, initial=10 if np.isinf(failures).any() else 4)
    counts = np.unique(np.linspace(1, min(last, np.max(most)), 300).round())
    rates = model.profit_rate(counts.reshape(-1, *(1,) * failures.ndim), age)
    # Without a reward it is a cost that is minimised.
    sign, name = (1, "profit rate") if np.any(model.reward_rate) else (-1, "cost rate")
    for index in np.ndindex(failures.shape):
        (line,) = ax.plot(
            counts, sign * rates[(slice(None), *index)], marker="." if len(counts) < 60 else None
        )
        limit = f", T = {age[index]:.4g}" if age[index] < np.inf else ""
        point = f"{_label(model._swept(), failures.shape, index)}: " if failures.size > 1 else ""
        optimum, colour = sign * best[index], line.get_color()
        if failures[index] < np.inf:
            label = f"{point}N = {failures[index]:.0f}{limit}"
            ax.plot(failures[index], optimum, "*", markersize=14, color=colour, label=label)
        else:
            ax.axhline(optimum, linestyle="--", color=colour, label=f"{point}no limit on N{limit}")
    ax.set(xlabel="failures before replacement, N", ylabel=name)
    if 0 < failures.size <= _LABELLED_CURVES:
        ax.legend(title="optimum")
    return ax


def bars(fields: dict[str, dict[str, Any]], field: str, ax: Any) -> Any:
    """Draw one measure of importance as a bar for each component, with the largest on top."""
    values = fields[choice("field", field, list(fields))]
    if any(map(np.ndim, values.values())):
        raise ValueError("a bar chart is of one point, not of a sweep or of several times")
    names = sorted(values, key=values.__getitem__, reverse=True)[:_MOST_BARS][::-1]
    ax = _axes(ax, 1)
    ax.bar_label(ax.barh(names, [values[x] for x in names]), fmt="%.3g", padding=3)
    ax.set(xlabel=f"{field} importance")
    ax.margins(x=0.15)
    return ax
