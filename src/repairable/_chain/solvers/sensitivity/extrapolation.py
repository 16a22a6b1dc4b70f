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


def derivatives(graph: Graph, problem: TransientProblem, directions: Array) -> Solution:
    """Find the fields, and then their derivatives, as (1 + directions, points, times, fields).

    `directions` is (directions, points, rates), and changes no rate by more than itself.
    """
    checked = laplace_inversion.solve(graph, problem, "auto")
    # Only the solve above looks for oscillations. Any that the contours miss show as a difference.
    plain = laplace_inversion.solve(graph, problem, "talbot", seeks_oscillations=False)
    missed = np.maximum(abs(plain.values - checked.values) - 2 * plain.error, 0.0)
    missed = np.where(missed > checked.error, missed, 0.0)

    def at(rates: Array) -> Array:
        moved = problem._replace(rates=rates)
        return laplace_inversion.solve(graph, moved, "talbot", seeks_oscillations=False).values

    values, errors = [checked.values], [checked.error]
    for direction in directions:
        quotients = [
            (at(problem.rates + h * direction) - at(problem.rates - h * direction)) / (2 * h)
            for h in _STEPS
        ]
        value, error = _extrapolated(quotients, _NOISE * abs(plain.values) + missed)
        values.append(value)
        # The contour's own error changes smoothly with the rates, so differences do not enlarge it.
        errors.append(error + plain.error + checked.error)
    return Solution(np.array(values), absolute=np.array(errors), kind=ErrorKind.ESTIMATE)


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
