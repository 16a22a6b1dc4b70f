"""A plant as a `Chain`, for questions of the user's own."""

import dataclasses
import reprlib
from collections.abc import Hashable
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from repairable._chain.chain import Chain
from repairable._chain.periodic.chain import PeriodicChain
from repairable._core.grid import Shape
from repairable.models._markov import as_chain
from repairable.models._system.chains.exponential import exponential_chain, key_of
from repairable.models._system.chains.phase_type import PhaseTypeChain, sharing_phases
from repairable.models._system.chains.truncation import require_no_maintenance
from repairable.models._system.maintenance import without_idle_maintenance
from repairable.models._system.plant import Plant


class _ByComponent(tuple[int, ...]):
    """A number for each component, read by its place or by its name."""

    __slots__ = ()
    _places: ClassVar[dict[str, int]]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self._places:
            raise KeyError(f"{key!r} is not among the components {reprlib.repr([*self._places])}")
        return super().__getitem__(self._places[key] if isinstance(key, str) else key)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_counts, (tuple(self._places), tuple(self))


@lru_cache(64)
def _counts_of(names: tuple[str, ...]) -> type[_ByComponent]:
    """Make a class that holds the names, so that a million states need not."""
    places = {name: i for i, name in enumerate(names)}
    return type("ByComponent", (_ByComponent,), {"__slots__": (), "_places": places})


def _restore_counts(names: tuple[str, ...], counts: tuple[int, ...]) -> _ByComponent:
    """Rebuild pickled counts. Pickles name this function, so it must keep its name."""
    return _counts_of(names)(counts)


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
    plant = without_idle_maintenance(plant)
    require_no_maintenance(plant, "; ask the System itself for its measures")
    if plant.durations and len(sharing_phases(plant)) > 1:
        raise ValueError("chain() needs durations that start in the same phases at all points")
    # A user's own reward may count the time in an instant repair, so here it is far shorter still.
    plant = dataclasses.replace(plant, instant_speed=2.0**200)
    joint = PhaseTypeChain(plant, False) if plant.durations else exponential_chain(key_of(plant))
    counts = _counts_of(tuple(x.name for x in plant.components))
    states = [
        PlantState(up, counts(failed), counts(hidden), tuple(queue), phases)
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
