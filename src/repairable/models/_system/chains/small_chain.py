"""A plant's small joint chain, prepared so that one kernel gives its long run or its mean time.

The general solvers pass rates and distributions through NumPy, which takes several times as long as
eliminating a few dozen states. The kernel declines some points, and those go to them after all.
"""

from collections.abc import Callable

import numpy as np

from repairable._chain import solvers
from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.solution import Solution
from repairable._core.target import on_cuda
from repairable.models._system.chains import exponential
from repairable.models._system.chains.exponential import ExponentialChain
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.measures import DOWN, MEASURES, UP
from repairable.models._system.plant import Plant
from repairable_kernels.models.system import small_chain as kernel
from repairable_kernels.runtime import interpreter
from repairable_kernels.runtime.jit import read_only

# Ordering a chain for elimination takes about this long for each state, in plain Python.
_INTERPRETED_SECONDS_A_STATE = 3e-4


class SmallChain:
    """The tables of an irreducible chain. One that ends when the plant is down starts anew."""

    def __init__(self, chain: ExponentialChain, part: "solvers.long_run.Irreducible") -> None:
        elimination, graph = part.eliminator.elimination, chain.graph
        self.ends_when_down, self.structure = chain.key.ends_when_down, elimination.structure
        self.nanoseconds = float(elimination.entries)  # about, for each point
        self.rounding = 2 * solvers.long_run.rounding_error(part.size)
        active = np.minimum(chain.number, np.array(chain.key.active)[chain.component])
        is_repair = chain.move == exponential.REPAIR
        active = np.where(is_repair, chain.number, active)
        kinds = np.where(is_repair, kernel.REPAIR, chain.move)
        # The rates to and from a hub come before the graph's, and those of the lost state next.
        before_graph = 2 * part.has_hub
        ones = [[kernel.ONE, 0, 0, 0]] * (before_graph + exponential.FIRST_COMPONENT_RATE)
        rates = np.r_[ones, np.c_[kinds, chain.component, active, chain.number - active]]
        states = np.r_[np.where(chain.up, kernel.UP, kernel.DOWN), kernel.NEITHER]
        failing = chain.up[graph.source] & chain.down[graph.target]
        failures = elimination.position[graph.source[failing]], graph.rate[failing] + before_graph
        tables = rates, states[elimination.order, None], np.transpose(failures)
        self.tables = kernel.Tables(*(read_only(x.astype(np.int64)) for x in tables))

    def solve(self, numbers: Array) -> tuple[Array, bool]:
        """Give the measures or the mean time, as rows, and whether every point was solved.

        `numbers` is a C-ordered array of doubles, as the kernel describes it.
        """
        out = np.empty((MEASURES, numbers.shape[2]))
        solved = kernel.measures.unchecked(self.structure, self.tables, numbers, out)
        # Each cycle is down for a mean time of 1.
        return out[UP : UP + 1] / out[DOWN] if self.ends_when_down else out, solved


def small_chain(chain: JointChain) -> SmallChain | None:
    """Prepare a chain for the kernel, if it is small and has only plain failures and repairs."""
    size = chain.graph.size
    if not isinstance(chain, ExponentialChain) or not 1 < size <= thresholds.ELIMINATE_UP_TO_STATES:
        return None
    limit = thresholds.SMALL_PLANT_UP_TO_OPERATIONS
    return chain.graph.remember(("small", limit), lambda: [_prepared(chain, limit)])[0]


def _prepared(chain: ExponentialChain, most_operations: float) -> SmallChain | None:
    graph, ends_when_down = chain.graph, chain.key.ends_when_down
    if chain.tests or chain.vanishing.any() or chain.lost.any():
        return None
    if ends_when_down and not chain.ended.any():
        return None
    with interpreter.if_quick(_INTERPRETED_SECONDS_A_STATE * graph.size):
        if ends_when_down:
            part = solvers.long_run.with_hub(graph, solvers.long_run.Hub(chain.ended, chain.start))
        else:
            part = solvers.long_run.closed_class(graph, 0)
        return SmallChain(chain, part) if part.eliminator.operations <= most_operations else None


def solve(plant: Plant, chain: JointChain, general: Callable[[Plant], Solution]) -> Solution:
    """Solve by the kernel where it can, and by the `general` solver elsewhere."""
    x = plant.numbers
    # Complex rates are the steps of a gradient.
    is_plain = x.failure_rate.dtype == x.repair_rate.dtype == float and not on_cuda.get()
    if not is_plain or (small := small_chain(chain)) is None:
        return general(plant)
    numbers = np.empty((len(plant.counts), 4, plant.points))
    np.stack([x.failure_rate, x.repair_rate, x.standby, x.common_cause], axis=1, out=numbers)
    values, solved = small.solve(numbers)
    found = Solution(values, rounding=small.rounding)
    if not solved:
        left = np.flatnonzero(np.isnan(values[0]))
        found[:, left] = general(plant.at(left))
    return found
