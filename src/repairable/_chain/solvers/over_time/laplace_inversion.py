"""Solves a chain over time from its resolvent, by eliminating sI - Q at complex shifts s.

The Laplace transform is inverted on Talbot's contours or by Euler summation. The integrator of the
forward equations uses the same eliminations.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

import repairable_kernels as kernels
from repairable._chain.graph import Graph
from repairable._chain.solvers.cost_model import OPERATIONS_A_TRANSITION
from repairable._chain.solvers.elimination_order import (
    Elimination,
    Ordering,
    TooWide,
    factorise_symbolically,
    order_states,
)
from repairable._chain.solvers.over_time.fields import Fields, TransientProblem
from repairable._core.grid import Array
from repairable._core.limits import limit, require_memory
from repairable._core.solution import ErrorKind, Solution
from repairable._core.threads import checkpoint

# An entry of the factors holds eight complex doubles, and a field a dozen such vectors.
_BYTES_AN_ENTRY, _BYTES_A_FIELD = 128, 1536


def _ordering(graph: Graph) -> Ordering:
    return graph.remember("ordering", lambda: order_states(graph.size, graph.source, graph.target))


def operations(graph: Graph, fields: int) -> float:
    """Count the operations of one elimination; inf if it does not fit in memory."""
    checkpoint("ordering the states")
    try:
        ordering = _ordering(graph)
    except TooWide:
        return np.inf
    needed = _BYTES_AN_ENTRY * (ordering.entries + 3 * graph.size) + _BYTES_A_FIELD * fields
    count = ordering.operations + OPERATIONS_A_TRANSITION * graph.count + 1
    return count if needed <= limit("memory") else np.inf


def _analyse(graph: Graph) -> tuple[Elimination, bool]:
    """Factorise symbolically, and say whether the chain can oscillate, which a tree cannot."""
    elimination = factorise_symbolically(_ordering(graph), graph.source, graph.target, graph.rate)
    structure = elimination.structure
    rows = np.repeat(np.arange(graph.size), np.diff(structure.edge_start))
    links = np.minimum(rows, structure.edge_column) * graph.size + np.maximum(
        rows, structure.edge_column
    )
    return elimination, len(np.unique(links)) > graph.size - (len(structure.block_start) - 1)


def _for_kernels(
    graph: Graph, rates: Array, initial: Array, fields: Fields, integrate: bool
) -> tuple[Elimination, "kernels.transient.resolvent.Problems"]:
    """Put the problem as the kernels take it, with the states in their order of elimination."""
    elimination, oscillates = graph.remember("in time", lambda: _analyse(graph))
    frozen = kernels.runtime.jit.read_only
    require_memory(
        _BYTES_AN_ENTRY * elimination.entries + _BYTES_A_FIELD * len(fields.relative),
        f"the transient solution of this chain of {graph.size:,} states takes",
    )
    return elimination, kernels.transient.resolvent.Problems(
        rates=frozen(rates),
        initial=frozen(initial[:, elimination.order]),
        field_start=fields.start,
        field_state=elimination.position[fields.state].astype(np.uint32),
        weights=frozen(fields.weights),
        scale=frozen(fields.scale),
        relative=frozen(fields.relative),
        integrate=integrate,
        oscillates=oscillates,
    )


def transforms(graph: Graph, rates: Array, initial: Array, fields: Fields, s: Array) -> Array:
    """Evaluate the fields' Laplace transforms, as (fields, points, *s.shape)."""
    elimination, problems = _for_kernels(graph, rates, initial, fields, False)
    kernel = partial(kernels.transient.shifts.at_shifts, elimination.structure, problems)
    return at_shifts(kernel, len(fields.relative), len(rates), s)


def at_shifts(kernel: Callable[..., None], fields: int, points: int, s: Array) -> Array:
    """Evaluate a transform's kernel at complex `s`, as (fields, points, *s.shape).

    The kernel takes whole vectors of eight shifts, with real and imaginary parts apart.
    """
    padded = np.r_[s.ravel(), np.ones(-s.size % kernels.numbers.lanes.WIDTH)]
    parts = np.empty((2 * fields, points, len(padded)))
    kernel(padded.real.copy(), padded.imag.copy(), parts)
    return (parts[::2] + 1j * parts[1::2])[..., : s.size].reshape(fields, points, *s.shape)


def solve(
    graph: Graph, problem: TransientProblem, method: str, seeks_oscillations: bool = True
) -> Solution:
    """Solve by the named method. `"auto"` is Talbot's, and then the ODE at the times that miss."""
    rates, initial, fields, times, tol, integrate, _ = problem
    elimination, problems = _for_kernels(graph, rates, initial, fields, integrate)
    problems = problems if seeks_oscillations else problems._replace(oscillates=False)
    count = len(fields.relative)
    frozen, transient = kernels.runtime.jit.read_only, kernels.transient
    values, errors = np.empty((2, len(rates), len(times), count))
    pending = np.ones(errors.shape[:2], bool)
    answers = transient.resolvent.Answers(frozen(times), tol, pending, values, errors)
    if method == "ode":
        transient.ode.by_ode(elimination.structure, problems, answers)
    elif method == "euler":
        transient.euler.by_euler(elimination.structure, problems, answers)
    else:
        transient.talbot.by_talbot(elimination.structure, problems, answers)
        if method == "auto" and pending.any():
            first_values, first_errors = values.copy(), errors.copy()
            transient.ode.by_ode(elimination.structure, problems, answers)
            worse = pending & (first_errors.max(axis=2) < errors.max(axis=2))
            values[worse], errors[worse] = first_values[worse], first_errors[worse]
    return problem.solution(values, errors, ErrorKind.ESTIMATE)
