"""Long-run questions about any chain, each reduced to the balance of an irreducible one.

`rates` is (transitions, points), positive on every transition of the graph; results are
(states, points).
"""

from typing import Any

import numpy as np

import repairable_kernels as kernels
from repairable._chain.graph import Graph
from repairable._chain.plan import Elimination, plan_elimination
from repairable._grid import Array
from repairable._target import cuda_kernels, on_cuda, ran_on_cpu
from repairable._threads import for_each

_LANES_UP_TO_ENTRIES = 2_000_000
_DEVICE_UP_TO_OPERATIONS = 1e6


class SeveralClosedClasses(Exception):
    """Holds one state of each closed class."""


def _balance(elimination: Elimination, rates: Array, counted: Array) -> Array:
    """Stationary weights, in the order of elimination, of which the `counted` sum to 1."""
    stationary = kernels.stationary
    plan, counted = elimination.plan, counted[elimination.order]
    rates = np.ascontiguousarray(rates)
    out = np.empty((len(counted), rates.shape[1]))
    in_lanes = rates.shape[1] > 1 and elimination.entries <= _LANES_UP_TO_ENTRIES

    on_device = on_cuda.get() and elimination.operations <= _DEVICE_UP_TO_OPERATIONS
    if not on_device:
        ran_on_cpu("a chain with levels this large")

    def solve(_: Any) -> None:
        fast = stationary.stationary_in_lanes if in_lanes else stationary.stationary_singly
        (cuda_kernels("chains").stationary if on_device else fast)(plan, rates, counted, out)
        if len(points := np.flatnonzero(np.isnan(out[0]))):
            part = np.empty((len(counted), len(points)))
            stationary.stationary_wide(plan, np.ascontiguousarray(rates[:, points]), counted, part)
            out[:, points] = part

    for_each(solve, [None], slow=elimination.operations > 1e7)
    return out


def _class_distribution(graph: Graph, rates: Array, members: Array) -> tuple[Array, Array]:
    """The states of a closed class, in some order, and their probabilities."""
    states = np.flatnonzero(members)
    if len(states) == 1:
        return states, np.ones((1, rates.shape[1]))
    elimination = graph.remember(
        ("class", states[0]), lambda: plan_elimination(len(states), *graph.within(members))
    )
    return states[elimination.order], _balance(elimination, rates, np.ones(len(states), bool))


def _passage(graph: Graph, rates: Array, start: Array, ends: Array) -> Array:
    """The mean time in each state before `ends`, and at those the probability of ending there.

    Every end leads to an added hub, and the hub to the start, all at rate 1. Relative to the
    hub's, the weights of that chain are the times and the probabilities.
    """
    stopped = graph.stopped_at(ends)
    reached, first = stopped.reached_from(start > 0), np.flatnonzero(start)
    hub = int(reached.sum())

    def plan() -> Elimination:
        source, target, rate = stopped.within(reached)
        last, number = np.flatnonzero(ends[reached]), np.cumsum(reached) - 1
        return plan_elimination(
            hub + 1,
            np.r_[source, last, np.full(len(first), hub)],
            np.r_[target, np.full(len(last), hub), number[first]],
            np.r_[rate, np.full(len(last), len(rates)), len(rates) + 1 + np.arange(len(first))],
        )

    elimination = stopped.remember(("passage", first.tobytes(), ends.tobytes()), plan)
    added = np.repeat(np.r_[1.0, start[first]][:, None], rates.shape[1], axis=1)
    weights = _balance(elimination, np.vstack([rates, added]), np.arange(hub + 1) == hub)
    result = np.zeros((graph.size, rates.shape[1]))
    result[reached] = weights[elimination.position[:hub]]
    return result


def _classes_in_reach(graph: Graph, start: Array | None) -> list[Array]:
    """The states of each closed class that the chain can end in."""

    def find() -> list[Array]:
        label = graph.closed_classes()
        closed = label >= 0 if start is None else (label >= 0) & graph.reached_from(start > 0)
        states = np.flatnonzero(closed)
        states = states[np.argsort(label[states], kind="stable")]
        return np.split(states, np.flatnonzero(np.diff(label[states])) + 1)

    classes = graph.remember(("ends", None if start is None else (start > 0).tobytes()), find)
    if start is None and len(classes) > 1:
        raise SeveralClosedClasses(*sorted(int(states[0]) for states in classes))
    return classes


def absorption(graph: Graph, rates: Array, start: Array) -> Array:
    """The probability that each state is the first one reached of any closed class."""
    closed = graph.closed_classes() >= 0
    result = _passage(graph, rates, start, closed)
    result[~closed] = 0.0
    return np.minimum(result, 1.0)


def limit(graph: Graph, rates: Array, start: Array | None) -> Array:
    """The distribution as time grows. Without a `start` there must be one closed class."""
    classes = _classes_in_reach(graph, start)
    entered = None if start is None or len(classes) == 1 else absorption(graph, rates, start)
    result = np.zeros((graph.size, rates.shape[1])) if entered is None else entered
    for states in classes:
        if entered is None or len(states) > 1:
            members = np.zeros(graph.size, bool)
            members[states] = True
            order, probabilities = _class_distribution(graph, rates, members)
            result[order] = (
                probabilities if entered is None else probabilities * entered[states].sum(0)
            )
    return result


def limits(graph: Graph, rates: Array, start: Array) -> Array:
    """`limit`, where rates may be 0."""
    p = np.empty((graph.size, rates.shape[1]))
    for structure, alike in graph.structures(rates):
        p[:, alike] = limit(structure, rates[:, alike], start)
    return p


def mean_time_to(graph: Graph, rates: Array, start: Array, target: Array) -> Array:
    """The mean time to the first visit to `target`, of shape (points,)."""
    stopped = graph.stopped_at(target)
    if np.any(stopped.reached_from(start > 0) & (stopped.closed_classes() >= 0) & ~target):
        return np.full(rates.shape[1], np.inf)
    with np.errstate(over="ignore"):
        return _passage(graph, rates, start, target)[~target].sum(axis=0)
