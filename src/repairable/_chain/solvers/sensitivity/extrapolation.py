"""Derivatives at a far horizon, by Richardson's extrapolation of central differences.

The sensitivity equations subtract flows, and so lose a rounding for each jump within the horizon.
The chain itself is solved without subtraction at any horizon, so there its differences do better.
"""

import numpy as np

from repairable._chain.graph import Graph
from repairable._chain.solvers.over_time import laplace_inversion
from repairable._chain.solvers.over_time.fields import TransientProblem
from repairable._core.grid import Array
from repairable._core.solution import ErrorKind, Solution

# A step changes no rate by more than this share. Short steps serve a result that is a high power of
# a rate, and long ones lose less to rounding.
_STEPS = 4.0 ** -np.arange(2, 8)
# The inversion at nearby rates differs by rounding of about this share of the value.
_NOISE = 2e-14
# The contour's own error changes smoothly with the rates, but up to this many times as fast.
_CONTOUR_ERROR_GROWTH = 100
# An oscillation may pass through 0 at one time, so it is sought at these shares of each.
_PROBES = np.array([1.0, 0.99, 0.96])
# The integrator is held to the first error, and improves on the contours only past the second.
_INTEGRATOR_TOL, _INTEGRATE_FROM_ERROR = 1e-12, 2e-10


def derivatives(graph: Graph, problem: TransientProblem, directions: Array) -> Solution:
    """Find the fields, and then their derivatives, as (1 + directions, points, times, fields).

    `directions` is (directions, points, rates), and changes no rate by more than itself.
    """
    checked, plain, missed = _values_and_missed_oscillations(graph, problem)
    values, errors = _differentiate(
        graph, problem, directions, "talbot", _NOISE * abs(plain.values)
    )
    # An oscillation's derivative is its size times its phase, which the shortest step limits.
    unseen = missed / _STEPS[-1] + _CONTOUR_ERROR_GROWTH * plain.error
    errors += unseen + checked.error
    # The contours cannot follow an oscillation or a steep front, but the slower integrator can.
    doubt = problem.scaled_error(Solution(plain.values, absolute=unseen)).max(axis=0)
    if (rough := ~(doubt <= max(problem.tol, _INTEGRATE_FROM_ERROR))).any():
        some = problem._replace(times=problem.times[rough], tol=_INTEGRATOR_TOL)
        noise = laplace_inversion.solve(graph, some, "ode").error
        found = _differentiate(graph, some, directions, "ode", noise)
        values[:, :, rough], errors[:, :, rough] = found
    values, errors = np.r_[checked.values[None], values], np.r_[checked.error[None], errors]
    return Solution(values, absolute=errors, kind=ErrorKind.ESTIMATE)


def _differentiate(
    graph: Graph, problem: TransientProblem, directions: Array, method: str, noise: Array
) -> tuple[Array, Array]:
    """Return the derivatives and their errors, from solves that err at random by `noise`."""

    def at(rates: Array) -> Array:
        moved = problem._replace(rates=rates)
        return laplace_inversion.solve(graph, moved, method, seeks_oscillations=False).values

    values, errors = np.empty((2, len(directions), *noise.shape))
    for d, direction in enumerate(directions):
        quotients = [
            (at(problem.rates + h * direction) - at(problem.rates - h * direction)) / (2 * h)
            for h in _STEPS
        ]
        values[d], errors[d] = _extrapolated(quotients, noise)
    return values, errors


def _values_and_missed_oscillations(
    graph: Graph, problem: TransientProblem
) -> tuple[Solution, Solution, Array]:
    """Solve with the search for oscillations and without it, and measure what the latter misses."""
    times, where = np.unique(np.outer(_PROBES, problem.times).ravel(), return_inverse=True)
    probed, where = problem._replace(times=times), where.reshape(len(_PROBES), -1)
    checked = laplace_inversion.solve(graph, probed, "auto")
    plain = laplace_inversion.solve(graph, probed, "talbot", seeks_oscillations=False)
    gap = abs(plain.values - checked.values)
    missed = np.where(gap > 2 * plain.error + checked.error, gap, 0.0)
    return checked[:, where[0]], plain[:, where[0]], missed[:, where].max(axis=1)


def _extrapolated(quotients: list[Array], noise: Array) -> tuple[Array, Array]:
    """Pick from Neville's table the entry that differs least from those it was made of."""
    best, least = quotients[-1], np.full(noise.shape, np.inf)
    for order in range(1, len(_STEPS)):
        gain, higher = (_STEPS[0] / _STEPS[order]) ** 2, []
        for long, short, h in zip(quotients, quotients[1:], _STEPS[order:]):
            higher.append(short + (short - long) / (gain - 1))
            error = abs(higher[-1] - short) + noise / h
            best, least = np.where(error < least, higher[-1], best), np.fmin(error, least)
        quotients = higher
    return best, least
