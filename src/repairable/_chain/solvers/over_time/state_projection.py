"""Uniformises an irreducible chain on its likely states alone, once its limit x is known.

This is the finite state projection of Munsky and Khammash (J. Chem. Phys. 124, 2006): the chain is
stopped where it leaves those states. If the start is at most M x, so is every step, and M times the
flow out of them under x bounds what a step loses. A reliability model spends most of its states on
many failures at once, so few of them matter.
"""

import numpy as np

from repairable._chain.graph import Graph
from repairable._chain.solvers.breadth_first import BreadthFirstLayout, network_of
from repairable._chain.solvers.long_run import error_bound
from repairable._chain.solvers.over_time.fields import TransientProblem
from repairable._chain.solvers.over_time.uniformisation import Limit, Uniformisation
from repairable._core import limits, thresholds
from repairable._core.grid import Array
from repairable._core.solution import Solution, concatenate

# What is left out may cause this share of the error that is allowed.
_SHARE_OF_ERROR = 0.1
# The loss shows in the steps, in the tail's start, and in the limit, each time with any weight.
_EFFECT_OF_LOSS = 6
# A projection starts again from time 0, so it must leave out most of the states to pay.
_LARGEST_SHARE_KEPT = 0.6


def uniformise(
    graph: Graph, layout: BreadthFirstLayout, problem: TransientProblem, most_steps: float
) -> Solution:
    """Solve one point or eight. Times that `most_steps` do not reach get an error of 1."""
    run, first_steps = Uniformisation(graph, layout, problem), thresholds.STEPS_BEFORE_LIMIT
    # The limit takes more memory than the steps, which can do without it.
    has_room = error_bound.bytes_needed(layout.size, layout.entries) <= limits.limit("memory")
    if has_room and min(run.means[-1], most_steps) >= thresholds.LIMIT_PAYS_FROM_STEPS:
        run.step_until(first_steps)
        if not run.is_finished and run.is_irreducible:
            # Elimination, which "auto" may fall back on, could take far longer than the steps.
            limit = run.limit or run.find_limit("iteration")
            if (later := _on_likely_states(run, limit, most_steps)) is not None:
                return concatenate([run.solution()[:, : run.done], later], axis=1)
    run.step_until(most_steps)
    return run.solution()


@np.errstate(all="ignore")
def _on_likely_states(whole: Uniformisation, limit: Limit, most_steps: float) -> Solution | None:
    """Solve at the times that `whole` has not finished, or return None if that would not pay."""
    problem, layout = whole.problem, whole.layout
    if len(problem.fields.relative) > thresholds.MOST_SUMS or not np.all(limit.error < 1):
        return None
    start = problem.initial.T[layout.order]
    most_over_limit = np.max(start / limit.x, axis=0, where=start > 0, initial=0.0)
    # A step moves no more than a state's own weight, so the unlikely states' weight bounds the
    # flow out of them, which under x equals the flow into them.
    effect = _EFFECT_OF_LOSS * whole.mixture.largest * most_over_limit
    effect *= (1 + limit.error) / (1 - limit.error)
    smallest = np.minimum(abs(whole.now), abs(whole.mixture.read(limit.x)))
    budget = _SHARE_OF_ERROR * whole.allowed(smallest).min(axis=0)
    steps = min(2 * whole.means[-1], 4 * most_steps, thresholds.MOST_STEPS)
    shares = limit.x * (effect * steps / budget)
    least_first = np.argsort(shares.max(axis=1))
    unlikely = least_first[np.all(shares[least_first].cumsum(axis=0) <= 1, axis=1)]
    if layout.size - len(unlikely) > _LARGEST_SHARE_KEPT * layout.size:
        return None
    later = problem._replace(times=problem.times[whole.done :])
    run = _stopped_at(layout.order[unlikely], whole, later, limit)
    run.step_until(min(most_steps * layout.size / run.layout.size, thresholds.MOST_STEPS))
    # Likely states that only unlikely ones lead to are left out as well.
    is_left_out = run.layout.position[layout.order] >= run.layout.size
    weight = limit.x[unlikely].sum(axis=0) * (run.steps + 1) + limit.x[is_left_out].sum(axis=0)
    errors, values = run.errors[: run.done], run.mixture.values[: run.done]
    errors += effect * weight
    return run.solution() if np.all(errors <= run.allowed(values)) else None


def _stopped_at(
    states: Array, whole: Uniformisation, problem: TransientProblem, limit: Limit
) -> Uniformisation:
    """Start a run in which the listed states are never left, and which ends by the `limit`."""
    is_stopped = np.zeros(whole.graph.size, bool)
    is_stopped[states] = True
    graph, roots = whole.graph.stopped_at(is_stopped), np.flatnonzero(problem.initial.max(axis=0))
    layout = BreadthFirstLayout(network_of(graph), roots)
    inside = limit._replace(x=limit.x[whole.layout.position[layout.order]])
    return Uniformisation(graph, layout, problem, whole.clock, inside)
