"""Kernels whose points are a few numbers each: the vacation steady state and the policy grid."""

import math
from collections.abc import Callable
from typing import Any

from repairable_kernels.cuda.backend import batches, empty, launch, upload
from repairable_kernels.numbers.storage import at_point
from repairable_kernels.policy import best_failures, counted_optimum, logged_point, profit_rate
from repairable_kernels.vacation import ordinary_steady_state


def _first_eight(columns: Any, i: int) -> Any:
    a, b, c, d, e, f, g, h = columns[:8]
    return (
        at_point(a, i), at_point(b, i), at_point(c, i), at_point(d, i),
        at_point(e, i), at_point(f, i), at_point(g, i), at_point(h, i),
    )  # fmt: skip


def steady_state_at(i: int, arguments: Any) -> None:
    columns, out = arguments
    fields = ordinary_steady_state(_first_eight(columns, i))
    for field in range(len(fields)):
        out[field, i] = fields[field]


def optimum_at(i: int, arguments: Any) -> None:
    columns, out = arguments
    point, most = logged_point(columns, i)
    failures, rate = counted_optimum((*_first_eight(columns, i), at_point(columns[8], i), most))
    if math.isnan(failures):
        failures = best_failures(point, most)
        rate = profit_rate(point, failures)
    out[0, i], out[1, i] = failures, rate


def profit_rate_at(i: int, arguments: Any) -> None:
    columns, out = arguments
    point, failures = logged_point(columns, i)
    out[0, i] = profit_rate(point, failures)


def _sweep(body: Callable[..., None], columns: Any, out: Any) -> None:
    for part in batches(out.shape[1], 8 * (len(columns) + len(out))):
        count = part.stop - part.start
        inputs = tuple(upload(x if len(x) == 1 else x[part]) for x in columns)
        result = empty((len(out), count))
        launch(body, count, inputs, result)
        out[:, part] = result.copy_to_host()


def ordinary_steady_states(columns: Any, out: Any) -> bool:
    _sweep(steady_state_at, columns, out)
    return bool((out[0] >= 0).all())


def optima(columns: Any, out: Any) -> None:
    _sweep(optimum_at, columns, out)


def profit_rates(columns: Any, out: Any) -> None:
    _sweep(profit_rate_at, columns, out)
