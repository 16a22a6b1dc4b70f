"""The long run and the mean time of a small plant whose rates alone may vary.

Turning a system into a `Plant` takes ten times as long as solving its chain. Here the chain is
looked up by the few facts that decide it, and the components' numbers go straight to its kernel.
"""

from functools import lru_cache
from math import inf

import numpy as np

from repairable._core import thresholds
from repairable._core.checks import shape_of
from repairable._core.grid import Array, Shape, evaluate
from repairable._core.result import Value
from repairable._core.target import on_cuda
from repairable.models._system.chains.exponential import ChainKey, exponential_chain
from repairable.models._system.chains.small_chain import SmallChain, small_chain
from repairable.models._system.chains.truncation import most_states
from repairable.models._system.measures import MEASURES
from repairable.models._system.structure import FlatStructure
from repairable.models._system.structure_function.gates import structure_function_of

# A component's count, numbers needed and active, and whether it has single failures and shocks.
_Kind = tuple[int, int, int, bool, bool]
# A larger plant has too many states, and would be slow to look up.
_MOST_COMPONENTS = 16
# A chunk of a sweep has this many points, whose numbers stay in the cache.
_POINTS = 4096


Settings = tuple[FlatStructure, Value, bool, bool]


def of_one_point(settings: Settings, ends_when_down: bool) -> list[float] | None:
    """Give a valid point's three measures or its mean time, or None if it needs a `Plant`."""
    kinds: list[_Kind] = []
    numbers: list[float] = []
    for component in settings[0].components[: _MOST_COMPONENTS + 1]:
        count, needed, lam, mu, standby, beta, hidden = component._values[1:8]
        active, replace_at = component._values[15:17]
        if lam is None or mu is None or hidden or mu == inf or replace_at != inf:
            return None
        kinds.append(
            (count, needed, active or needed, lam > 0.0 and beta < 1.0, lam > 0.0 and beta > 0.0)
        )
        numbers += lam, mu, standby, beta
    if (chain := _chain(settings, kinds, ends_when_down)) is None:
        return None
    values, solved = chain.solve(np.array(numbers, np.float64).reshape(-1, 4, 1))
    return values.ravel().tolist() if solved else None


def of_sweep(settings: Settings, shape: Shape, ends_when_down: bool) -> Array | None:
    """Give the same for valid points as (rows, *shape), with a last row for their error."""
    flat, crews, *_ = settings
    kinds: list[_Kind] = []
    numbers: list[Value] = []
    for component in flat.components[: _MOST_COMPONENTS + 1]:
        count, needed, lam, mu, standby, beta, hidden = component._values[1:8]
        if lam is None or mu is None or np.any(hidden) or shape_of(count) or shape_of(needed):
            return None
        if shape_of(component.active) or np.any(component.replace_at != inf):
            return None
        fails, active = bool(np.any(lam)), component.active or needed
        kinds.append(
            (count, needed, active, fails and bool(np.any(beta < 1)), fails and bool(np.any(beta)))
        )
        numbers += lam, mu, standby, beta
    if any(map(shape_of, (crews, *flat.thresholds))):
        return None
    if (chain := _chain(settings, kinds, ends_when_down)) is None:
        return None
    declined: list[int] = []

    def solve(columns: tuple[Array, ...], out: Array) -> None:
        if not declined:
            table = np.empty((len(columns), out.shape[1]))
            for row, column in zip(table, columns):
                row[:] = column
            out[:-1], solved = chain.solve(table.reshape(len(kinds), 4, -1))
            out[-1] = chain.rounding * out[0] if ends_when_down else 0.0
            declined.extend([] if solved else [1])

    rows = 1 + (1 if ends_when_down else MEASURES)
    found = evaluate(
        solve, numbers, shape, nanoseconds=chain.nanoseconds, fields=rows, points=_POINTS
    )
    return None if declined else found


def _chain(settings: Settings, kinds: list[_Kind], ends_when_down: bool) -> SmallChain | None:
    flat, crews, by_priority, fail_while_down = settings
    if len(kinds) > _MOST_COMPONENTS or on_cuda.get():
        return None
    rules = crews, by_priority, fail_while_down, ends_when_down
    return _chain_of(flat.gates, (*flat.thresholds,), (*kinds,), rules, _size_limits())


def _size_limits() -> tuple[float, float]:
    states = min(thresholds.ELIMINATE_UP_TO_STATES, thresholds.WHOLE_UP_TO_STATES)
    return states, thresholds.SMALL_PLANT_UP_TO_OPERATIONS


@lru_cache(64)
def _chain_of(
    gates: tuple[tuple[int, ...], ...],
    needed_inputs: tuple[int, ...],
    kinds: tuple[_Kind, ...],
    rules: tuple[float | None, bool, bool, bool],
    size_limits: tuple[float, float],
) -> SmallChain | None:
    (crews, by_priority, fail_while_down, ends_when_down), (states, _) = rules, size_limits
    counts, needed, active, singles, shocks = zip(*kinds)
    nothing = [False] * len(kinds)
    key = ChainKey.of(
        structure_function_of(len(kinds), gates, needed_inputs),
        counts,
        (needed, tuple(map(min, active, counts))),
        np.array([singles, shocks, nothing, nothing]),
        np.array(nothing),
        int(min(crews or np.inf, sum(counts))),
        (by_priority, fail_while_down, ends_when_down),
    )
    return small_chain(exponential_chain(key)) if most_states(key) <= states else None
