"""The periodic curves into which independent components settle, once they forget their start."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from repairable._chain import periodic, solvers
from repairable._chain.periodic.base_solver import PeriodicSolver
from repairable._chain.periodic.schedule import Schedule
from repairable._core import thresholds
from repairable._core.blas import one_blas_thread
from repairable._core.grid import Array
from repairable._core.solution import Solution, concatenate, gather
from repairable.models._system.chains.joint_chain import JointChain
from repairable.models._system.chains.proof_tests import periodic_solvers
from repairable.models._system.chains.truncation import ChainAnswer, solve_whole
from repairable.models._system.independent import fixed_repairs
from repairable.models._system.independent.intervals import Rule
from repairable.models._system.long_run.of_joint_chain import solve_chain
from repairable.models._system.measures import MEASURES
from repairable.models._system.plant import Plant


class Cells(NamedTuple):
    """Equal parts of a test interval, and a `rule` for the average over their starts.

    Its nodes are times since a test.
    """

    length: float
    rule: Rule


# Gives some points' measures as (measures, points, times), averaged over any cells.
_Curve = Callable[[Array, Cells | None], Solution]


def _constant(found: Solution, times: Array, _: Cells | None) -> Solution:
    return found.mapped(lambda x: np.repeat(x[..., None], len(times), axis=2))


def _after(solver: PeriodicSolver, p: Solution, times: Array, states: bool) -> Solution:
    """Find the measures, or the `states`, at `times` after p with no test between."""
    if solver.graph.size > thresholds.DENSE_UP_TO_STATES or not p.is_exact:
        start = solver.schedule.settled
        phases = solvers.Timeline(start + times)
        found = solver.over_time(phases, p, start, states)
        return found.mapped(lambda x: phases.as_given(x.swapaxes(1, 2)).swapaxes(1, 2))
    at = partial(periodic.dense_solver.distributions_at, solver.graph, solver.rates, p.values)
    step = max(1, thresholds.PLANT_DOUBLES_AT_ONCE // p.values.size)
    batches = (at(times[i : i + step]) for i in range(0, len(times), step))
    read = (x if states else x.mapped(lambda each: each @ solver.weights) for x in batches)
    found = concatenate(list(read), axis=1)
    found.rounding += p.rounding
    return found


@one_blas_thread()
def _periodic(
    solver: PeriodicSolver, after_a_test: Solution, times: Array, cells: Cells | None
) -> Solution:
    p, period = after_a_test, solver.schedule.cycle()
    if cells:  # the chain is linear, so it can start from the cells' mean distribution
        period, (starts, weights) = cells
        p = _after(solver, p, starts, states=True).mapped(lambda x: (weights @ x)[:, None])
    # The times of a long common period fall on few phases of a short interval.
    phases, places = np.unique((times - solver.schedule.settled) % period, return_inverse=True)
    found = _after(solver, p, phases, states=False)
    return found.mapped(lambda x: np.moveaxis(x, -1, 0).take(places, axis=2))


def _by_schedule(
    curves: list[tuple[Array | slice, _Curve]], times: Array, cells: Cells | None
) -> Solution:
    return gather(((points, curve(times, cells)) for points, curve in curves), axis=1)


def _curves_of(one: Plant) -> list[_Curve]:
    """Solve a plant of one component, giving a curve for each batch of its points in turn."""
    if fixed_repairs.applies_to(one, 0):
        units = fixed_repairs.SettledUnits(one, 0)
        return [lambda times, _: units.at(times)]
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


def turning_points(plant: Plant, periods: Array) -> Schedule:
    """Schedule the times at which the settled curves jump or turn, at the plant's first point.

    Each component's are repeated with its entry of `periods`, unless that is inf.
    """
    chosen = np.flatnonzero(periods < np.inf)
    lags = [fixed_repairs.lags_of_kinks(plant, int(c))[:, 0] for c in chosen]
    owner = np.repeat(chosen, list(map(len, lags)))
    offsets = plant.numbers.test_offset[owner, 0] + np.concatenate(lags)
    return Schedule(periods[owner], offsets % periods[owner])


class SettledCurves:
    """Each component of a plant, solved alone for the long run, to be read at any time."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._alike = [(chosen, _curves_of(one)) for chosen, one in plant.each_alone]

    def at(self, times: Array, cells: Cells | None = None) -> Solution:
        """Give the measures as (measures, components, points, times).

        With `cells`, each is the average over the same place in all of them.
        """

        def read(chosen: Array, curves: list[_Curve]) -> tuple[Array, Solution]:
            found = concatenate([curve(times, cells) for curve in curves], axis=1)
            shape = (MEASURES, len(chosen), self.plant.points, len(times))
            return chosen, found.mapped(lambda x: x.reshape(shape))

        return gather((read(*x) for x in self._alike), axis=1)
