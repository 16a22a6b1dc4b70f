"""Fault trees whose events and gates repeat, from their components to the answer."""

from typing import NamedTuple

import numpy as np

import repairable as rp
from repairable.models._system.structure_function.gates import structure_function_of


class FaultTree(NamedTuple):
    events: dict  # each basic event's probability
    gates: dict  # how many inputs must fail for each gate to fail, and their names
    top: str


def safety_systems(systems, supports, seed=0):
    """Accident sequences over redundant systems, whose trains share power and cooling."""
    rng, events, gates = np.random.default_rng(seed), {}, {}

    def own(count):
        new = {f"e{len(events) + i}": float(10 ** rng.uniform(-4, -2)) for i in range(count)}
        events.update(new)
        return list(new)

    def gate(failures, inputs):
        gates[name := f"g{len(gates)}"] = failures, inputs
        return name

    def some(names, count):
        return rng.choice(names, min(count, len(names)), replace=False).tolist()

    shared = []
    for _ in range(supports):
        inputs = own(2)
        if len(shared) >= 2:
            inputs.append(gate(2, [gate(1, [*own(1), x]) for x in some(shared, 2)]))
        shared.append(gate(1, inputs))
    fronts = []
    for _ in range(systems):
        trains = [gate(1, own(3) + some(shared, 2)) for _ in range(rng.integers(2, 5))]
        fronts.append(gate(1, [*own(1), gate(max(2, len(trains) - 1), trains)]))
    sequences = [gate(3, own(1) + some(fronts, 2)) for _ in range(systems)]
    sequences += [gate(2, [*own(1), x]) for x in fronts]
    sequences += [gate(3, [*own(2), x]) for x in shared]
    return FaultTree(events, gates, gate(1, sequences))


def unavailability(tree, scale=1.0):
    """Solve a tree as a new plant, whose failure rates are multiplied by `scale`."""
    structure_function_of.cache_clear()  # or a second call would find the diagram built
    parts = {
        name: rp.Component(name, failure_rate=p * scale, repair_rate=1 - p)
        for name, p in tree.events.items()
    }

    def part(name):
        if name not in parts:
            failures, inputs = tree.gates[name]
            parts[name] = rp.k_out_of(len(inputs) - failures + 1, *map(part, inputs))
        return parts[name]

    return rp.System(part(tree.top)).steady_state().unavailability


class FaultTrees:
    timeout = 300

    def setup(self):
        self.small, self.large = safety_systems(6, 6), safety_systems(14, 12)
        self.time_a_large_tree()
        self.time_a_tree_of_very_rare_events()

    def time_a_small_tree(self):
        unavailability(self.small)

    def time_a_large_tree(self):
        unavailability(self.large)

    def time_a_tree_of_very_rare_events(self):
        unavailability(self.large, 1e-20)

    def time_a_small_tree_at_1e4_points(self):
        unavailability(self.small, np.linspace(0.5, 2, 10**4))
