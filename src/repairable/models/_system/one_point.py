"""The long run and the mean time of one small plant, as an optimiser asks for them again and again.

Turning a system into a `Plant` takes ten times as long as solving its chain. Here the chain is
looked up by the few facts that decide it, and the components' numbers go straight to its kernel.
"""

from functools import lru_cache

import numpy as np

from repairable._core import thresholds
from repairable._core.target import on_cuda
from repairable.models._system.chains.exponential import ChainKey, exponential_chain
from repairable.models._system.chains.small_chain import SmallChain, small_chain
from repairable.models._system.chains.truncation import most_states
from repairable.models._system.structure import FlatStructure
from repairable.models._system.structure_function.gates import structure_function_of

# A component's count and number needed, and whether it has single failures and shocks.
_Kind = tuple[int, int, bool, bool]
# A larger plant has too many states, and would be slow to look up.
_MOST_COMPONENTS = 16


def solve(
    settings: tuple[FlatStructure, float | None, bool, bool], ends_when_down: bool
) -> list[float] | None:
    """Give a valid point's three measures or its mean time, or None if it needs a `Plant`."""
    flat, crews, by_priority, fail_while_down = settings
    if len(flat.components) > _MOST_COMPONENTS or on_cuda.get():
        return None
    kinds: list[_Kind] = []
    numbers: list[float] = []
    for component in flat.components:
        count, needed, lam, mu, standby, beta, hidden = component._values[1:8]
        if lam is None or mu is None or hidden or mu == np.inf:
            return None
        kinds.append((count, needed, lam > 0.0 and beta < 1.0, lam > 0.0 and beta > 0.0))
        numbers += lam, mu, standby, beta
    rules = crews, by_priority, fail_while_down, ends_when_down
    chain = _chain_of(flat.gates, (*flat.thresholds,), (*kinds,), rules, _size_limits())
    if chain is None:
        return None
    values, solved = chain.solve(np.array(numbers, np.float64).reshape(-1, 4, 1))
    return values.ravel().tolist() if solved else None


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
    counts, needed, singles, shocks = zip(*kinds)
    nothing = [False] * len(kinds)
    key = ChainKey.of(
        structure_function_of(len(kinds), gates, needed_inputs),
        counts,
        needed,
        np.array([singles, shocks, nothing, nothing]),
        np.array(nothing),
        int(min(crews or np.inf, sum(counts))),
        (by_priority, fail_while_down, ends_when_down),
    )
    return small_chain(exponential_chain(key)) if most_states(key) <= states else None
