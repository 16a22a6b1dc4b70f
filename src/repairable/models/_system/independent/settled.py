"""The periodic curves into which independent components settle, once they forget their start."""

from collections.abc import Callable
from functools import partial

import numpy as np

from repairable._chain import periodic, solvers
from repairable._chain.periodic.base_solver import PeriodicSolver
from repairable._core import thresholds
from repairable._core.blas import one_blas_thread
from repairable._core.grid import Array
from repairable._core.solution import Solution, concatenate, gather
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.proof_tests import periodic_solvers
from repairable.models._system.chains.truncation import ChainAnswer, solve_whole
from repairable.models._system.long_run.of_joint_chain import solve_chain
from repairable.models._system.measures import MEASURES
from repairable.models._system.plant import Plant

# Gives the measures of some points at sorted times, as (measures, points, times).
_Curve = Callable[[Array], Solution]


def _constant(found: Solution, times: Array) -> Solution:
    return found.mapped(lambda x: np.repeat(x[..., None], len(times), axis=2))


@one_blas_thread()
def _periodic(solver: PeriodicSolver, after_a_test: Solution, times: Array) -> Solution:
    start, size = solver.schedule.settled, solver.graph.size
    since = (times - start) % solver.schedule.cycle()
    if size > thresholds.DENSE_UP_TO_STATES or not after_a_test.is_exact:
        phases = solvers.Timeline(start + since)
        found = solver.over_time(phases, after_a_test, start)
        return found.mapped(lambda x: phases.as_given(np.moveaxis(x, -1, 0)))
    at = partial(periodic.dense_solver.distributions_at, solver.graph, solver.rates)
    step = max(1, thresholds.PLANT_DOUBLES_AT_ONCE // (size * len(solver.rates)))
    batches = (at(after_a_test.values, since[i : i + step]) for i in range(0, len(since), step))
    found = concatenate([x.mapped(lambda p: p @ solver.weights) for x in batches], axis=1)
    found.rounding += after_a_test.rounding
    return found.mapped(lambda x: np.moveaxis(x, -1, 0))


def _by_schedule(curves: list[tuple[Array | slice, _Curve]], times: Array) -> Solution:
    return gather(((points, curve(times)) for points, curve in curves), axis=1)


def _curves_of(one: Plant) -> list[_Curve]:
    """Solve a plant of one component, giving a curve for each batch of its points in turn."""
    curves: list[_Curve] = []

    def prepare(batch: Plant, chain: JointChain) -> ChainAnswer:
        if not chain.tests:
            curves.append(partial(_constant, solve_chain(batch, chain).solution))
        else:
            rewards = chain.rewards(chain.rates(batch))
            each: list[tuple[Array | slice, _Curve]] = [
                (x.points, partial(_periodic, x.solver, x.solver.long_run().distribution))
                for x in periodic_solvers(batch, chain, rewards, in_own_units=False)
            ]
            curves.append(partial(_by_schedule, each))
        return ChainAnswer(Solution(np.empty((0, batch.points))))

    solve_whole(one, prepare)
    return curves


class SettledCurves:
    """Each component of a plant, solved alone for the long run, to be read at any time."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._alike = [(chosen, _curves_of(one)) for chosen, one in plant.each_alone()]

    def at(self, times: Array) -> Solution:
        """Give the measures as (measures, components, points, times)."""

        def read(chosen: Array, curves: list[_Curve]) -> tuple[Array, Solution]:
            found = concatenate([curve(times) for curve in curves], axis=1)
            shape = (MEASURES, len(chosen), self.plant.points, len(times))
            return chosen, found.mapped(lambda x: x.reshape(shape))

        return gather((read(*x) for x in self._alike), axis=1)
