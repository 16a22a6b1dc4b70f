"""Solves the forward sensitivity equations by Laplace inversion.

A distribution and its derivatives form a larger system of the same kind as a chain, in which each
transition of the distribution's also feeds the derivatives.
"""

import numpy as np

from repairable._chain.graph import Graph
from repairable._chain.solvers.over_time import laplace_inversion
from repairable._chain.solvers.over_time.fields import Fields, TransientProblem
from repairable._chain.solvers.sensitivity.problem import (
    Estimate,
    Problem,
    from_nearer_end,
    relative_changes,
    units,
)

# The derivatives are fed at this share of the rates, which is too little to leave a trace in the
# distribution.
_FEED = 2.0**-80


def _augmented_graph(graph: Graph, rates: int, directions: int) -> Graph:
    """Build the graph of the sensitivity equations, with a copy of the states for each direction.

    The copies follow the chain's own states. The rates are the chain's, and then for each direction
    their derivatives and the negatives of those.
    """
    (source, target, rate), size = graph.listed, graph.size
    parts = [(source, target, rate)]
    for d in range(1, directions + 1):
        parts.append((source + d * size, target + d * size, rate))
        parts.append((source, target + d * size, rate + (2 * d - 1) * rates))
        parts.append((source, source + d * size, rate + 2 * d * rates))
    return Graph(size * (directions + 1), *map(np.concatenate, zip(*parts)))


def solve(graph: Graph, problem: Problem, tol: float) -> Estimate:
    """Invert on Talbot's contours, and by Euler sums where those miss `tol`."""
    rates, directions, initial, rewards, times, integrate = problem
    count, size, points = len(directions), graph.size, rates.shape[1]
    augmented = graph.remember(
        ("fed", len(rates), count), lambda: _augmented_graph(graph, len(rates), count)
    )
    changes = relative_changes(problem)
    feeds = directions * (_FEED / changes)[:, None]
    table = np.vstack([rates, *(sign * x for x in feeds for sign in (1, -1))])
    sums = [
        (np.arange(size) + d * size, rewards[..., end] / (_FEED if d else 1.0))
        for d in range(count + 1)
        for end in range(2)
    ]
    fields = Fields.of(*sums)
    fields.scale[:] = fields.scale[:, :1]
    start = np.r_[initial, np.zeros(size * count)][None]
    transient = TransientProblem(table.T, start, fields, times, tol, integrate)
    # A field that is marked as relative keeps its own error, and not the worst of all.
    apart = transient._replace(fields=fields._replace(relative=~fields.relative))
    both = laplace_inversion.solve(augmented, apart, "talbot")
    values, doubts, errors = both.values, both.error, transient.scaled_error(both)
    if tol < np.inf and not np.all(errors <= tol):
        other = laplace_inversion.solve(augmented, transient, "euler")
        other_errors = transient.scaled_error(other)
        is_better = (other_errors < errors)[..., None] & ~(doubts < other.error)
        values = np.where(is_better, other.values, values)
        doubts, errors = np.where(is_better, other.error, doubts), np.fmin(errors, other_errors)
    shape = (points, len(times), count + 1, 2)
    values, doubts = (np.moveaxis(x.reshape(shape), 2, 0) for x in (values, doubts))
    found, doubt, nearer = (
        from_nearer_end(values[0], x) * changes[..., None]
        for x in (values[1:], doubts[1:], abs(values[0]))
    )
    return Estimate(found, errors * units(problem), doubt, nearer)
