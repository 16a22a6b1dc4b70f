"""A plant as a `Chain`, for questions of the user's own."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from repairable._chain.chain import Chain
from repairable._chain.periodic.chain import PeriodicChain
from repairable._core.grid import Shape
from repairable.models._markov import as_chain
from repairable.models._system.chains.exponential import exponential_chain, key_of
from repairable.models._system.chains.phase_type import PhaseTypeChain, sharing_phases
from repairable.models._system.plant import Plant


class PlantState(NamedTuple):
    """A state as users see it. `failed` and `hidden` count the units of each component."""

    up: bool
    failed: tuple[int, ...]
    hidden: tuple[int, ...]
    queue: tuple[str, ...]
    phases: Any = None


class _Test(dict[Hashable, dict[Hashable, float]]):
    """A test as an action for `Chain.every`: a table that can be called, and pickled."""

    __call__ = dict.__getitem__


def chain(plant: Plant, shape: Shape) -> Chain | PeriodicChain:
    """Generate the whole chain, with a periodic action for each tested component."""
    if plant.durations and len(sharing_phases(plant)) > 1:
        raise ValueError("chain() needs durations that start in the same phases at all points")
    # A user's own reward may count the time in an instant repair, so here it is far shorter still.
    plant = dataclasses.replace(plant, instant_speed=2.0**200)
    joint = PhaseTypeChain(plant, False) if plant.durations else exponential_chain(key_of(plant))
    states = [
        PlantState(up, tuple(failed), tuple(hidden), tuple(queue), phases)
        for up, failed, hidden, queue, phases in zip(joint.up.tolist(), *joint.labels(plant))
    ]
    found: Chain | PeriodicChain = as_chain(joint.graph, joint.rates(plant).T, shape, states)
    for c, action in zip(plant.tested, joint.tests):
        test, entries = _Test({state: {} for state in states}), action.tocoo()
        for i, j, chance in zip(entries.row, entries.col, entries.data.tolist()):
            test[states[i]][states[j]] = chance
        period, offset = (
            np.reshape(x[c], shape)
            for x in (plant.numbers.test_interval, plant.numbers.test_offset)
        )
        found = found.every(period, test, offset)
    return found
