"""The tables by which importance sampling steers a plant towards going down.

Each gate's chance of failing is replaced by the sum over its cut sets, which is a circuit of sums
and products. It need not be right, since it only says where to look.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable.models._system.sampling.approximation import Approximation
from repairable.models._system.structure_function.gates import StructureFunction
from repairable_kernels.runtime.jit import read_only
from repairable_kernels.simulation.plant import engine
from repairable_kernels.simulation.plant.forcing import Guide

# A gate that would take more nodes is taken for a series, and so is a plant with longer cones.
_MOST_NODES_A_GATE, _LONGEST_CONES = 100_000, 3_000_000
# This share of the forced failures ignores the circuit. It is larger if components repeat, since
# the circuit then takes each mention for a component of its own.
_UNGUIDED_SHARE, _UNGUIDED_SHARE_IF_REPEATED = 0.2, 0.5
_ONE = -1


class _Circuit(NamedTuple):
    operands: Array
    cone_start: Array
    cone: Array


class _Builder:
    """Collects the sums and products. The first nodes are the components."""

    def __init__(self, components: int) -> None:
        self.components, self.operands = components, [(0, 0, 0)] * components

    def _node(self, a: int, b: int, is_product: bool) -> int:
        if _ONE in (a, b):
            return max(a, b)
        self.operands.append((a, b, is_product))
        return len(self.operands) - 1

    def failing(self, inputs: tuple[int, ...], least: int, most: int) -> dict[int, int]:
        """Give the node of the sum over all sets of m inputs, for each m from `least` to `most`."""
        if len(inputs) == 1:
            return {0: _ONE, 1: inputs[0]}
        half = len(inputs) // 2
        left, right = (
            self.failing(x, max(least - (len(inputs) - len(x)), 0), min(most, len(x)))
            for x in (inputs[:half], inputs[half:])
        )
        found = {0: _ONE}
        for m in range(max(least, 1), most + 1):
            terms = [self._node(a, right[m - i], True) for i, a in left.items() if m - i in right]
            found[m] = terms[0]
            for term in terms[1:]:
                found[m] = self._node(found[m], term, False)
        return found

    def circuit(self, top: int) -> _Circuit | None:
        """Finish with the node `top`, or return None if the cones would be too long."""
        if top != len(self.operands) - 1:
            self._node(top, top, False)
        users: list[list[int]] = [[] for _ in self.operands]
        for node, (a, b, _) in enumerate(self.operands[self.components :], self.components):
            users[a].append(node)
            users[b].append(node)
        cones: list[int] = []
        starts = [0]
        for c in range(self.components):
            reached, stack = set[int](), [c]
            while stack:
                new = set(users[stack.pop()]) - reached
                reached |= new
                stack += new
            cones += sorted(reached)
            starts.append(len(cones))
            if len(cones) > _LONGEST_CONES:
                return None
        arrays = np.ravel(self.operands), starts, cones
        return _Circuit(*(read_only(np.array(x, np.uint32)) for x in arrays))


@lru_cache(16)
def _circuit_of(structure: StructureFunction) -> _Circuit:
    builder, nodes = _Builder(structure.size), list(range(structure.size))
    for k, inputs in zip(structure.thresholds, structure.gates):
        failures = len(inputs) - k + 1
        failures = failures if len(inputs) * min(failures, k) <= _MOST_NODES_A_GATE else 1
        nodes.append(builder.failing(tuple(nodes[i] for i in inputs), failures, failures)[failures])
    if (circuit := builder.circuit(nodes[-1])) is None:
        builder = _Builder(structure.size)
        circuit = builder.circuit(builder.failing(tuple(range(structure.size)), 1, 1)[1])
    assert circuit is not None
    return circuit


def _levels(rough: Approximation, c: int, downtimes: Array) -> tuple[Array, Array]:
    """Give a component's rows of `Guide.levels`, and the chance of each in the long run."""
    ratios = rough.ratios(c, downtimes)
    chances, working = rough.chances_of_going_down(c, ratios), np.arange(len(ratios))
    # A component that must lose several units is forced as much faster, but no faster than would
    # turn its drift around.
    steps = np.fmin(working - rough.plant.needed[c] + 1, 1 / ratios[:, :2].sum(axis=1)).clip(0)
    by_one = steps * np.maximum(np.r_[0.0, chances[:-1] - chances[1:]], 0.0)
    growth = ratios * np.array([by_one, by_one, 1 - chances, 1 - chances]).T.clip(0)
    if rough.wears_out[c]:  # a life that has a clock cannot be forced
        growth[:, engine.SINGLE] = 0.0
    weights = np.r_[1.0, np.cumprod(ratios[:0:-1, :2].sum(axis=1))][::-1]
    weights[0] += ratios[-1, 2:].sum()
    return np.c_[chances, growth], weights / weights.sum()


def _mean_growth(circuit: _Circuit, means: list[Array]) -> float:
    """Evaluate the circuit's growth, given each component's mean chance and growth."""
    chance, growth = [float(x[0]) for x in means], [float(x[1:].sum()) for x in means]
    for a, b, is_product in circuit.operands.reshape(-1, 3)[len(means) :].tolist():
        product = growth[a] * chance[b] + chance[a] * growth[b]
        growth.append(product if is_product else growth[a] + growth[b])
        chance.append(chance[a] * chance[b] if is_product else chance[a] + chance[b])
    return growth[-1]


def _unguided(rough: Approximation, horizon: float) -> Array:
    """Give the chance of each component and kind, for the forced failures that ignore the circuit.

    Half go to what is critical, by time and by number. The rest are spread over all that can fail,
    evenly and by how long they would keep others from a crew.
    """
    downtimes = rough.downtimes_within(horizon)
    rates = rough.rates * ~np.outer(rough.wears_out, np.arange(engine.KINDS) == engine.SINGLE)

    def spread(weights: Array) -> Array:
        weights = np.nan_to_num(weights * (rates > 0), posinf=0.0)
        return weights / (weights.sum() or 1.0)

    within = rates * downtimes / np.maximum((rates * downtimes).sum(axis=1, keepdims=True), 1e-300)
    evenly = rates > 0
    kinds = 0.5 * within + 0.5 * evenly / np.maximum(evenly.sum(axis=1, keepdims=True), 1)
    _, criticality, frequency = rough.shares(horizon)
    holding = np.minimum(rough.repair, downtimes[:, 0])[:, None] / downtimes.max()
    parts = criticality[:, None] * kinds, frequency[:, None] * kinds, evenly, kinds * holding**2
    return spread(sum(map(spread, parts), np.zeros(rates.shape)))


@np.errstate(all="ignore")
def guide_of(rough: Approximation, horizon: float) -> Guide:
    """Make the guide for runs that last at most `horizon`."""
    structure, downtimes = rough.plant.structure, rough.downtimes_within(horizon)
    circuit = _circuit_of(structure)
    levels, weights = zip(*(_levels(rough, c, downtimes) for c in range(structure.size)))
    _, _, inputs = structure.arrays
    is_repeated = np.bincount(inputs).max() > 1
    return Guide(
        *circuit,
        read_only(np.cumsum([0, *map(len, levels)], dtype=np.uint32)),
        read_only(np.concatenate(levels)),
        read_only(np.r_[0.0, np.cumsum(_unguided(rough, horizon))]),
        _UNGUIDED_SHARE_IF_REPEATED if is_repeated else _UNGUIDED_SHARE,
        _mean_growth(circuit, [(w[:, None] * x).sum(axis=0) for w, x in zip(weights, levels)]),
    )
