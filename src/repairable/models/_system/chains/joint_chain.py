"""What the solvers need of a plant's Markov chain, whichever way its states were generated."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from repairable._chain.graph import Graph
from repairable._core.grid import Array
from repairable.models._markov import starting_in
from repairable.models._system.plant import Plant
from repairable.models._system.structure_function.gates import StructureFunction


class StateLabels(NamedTuple):
    """What users see of each state. The lists run over the states."""

    failed: Sequence[Sequence[int]]  # the number of each component's units that await repair
    hidden: Sequence[Sequence[int]]  # the number that have failed unnoticed
    queues: Sequence[Sequence[str]]
    phases: Sequence[object]


def is_critical(structure: StructureFunction, works: Sequence[Array], c: int) -> Array:
    """Say whether component `c` decides if the plant works, given which of the others do."""
    working, failed = (
        structure.works([*works[:c], np.bool_(x), *works[c + 1 :]]) for x in (True, False)
    )
    return working & ~failed


class JointChain(ABC):
    """The chain of all components together. State 0 is the plant when new.

    Attributes
    ----------
    tests
        For each of the plant's `tested` components, the matrix of what a test does to each state.
    works
        For each component, the states in which it works.
    lost
        In a truncated chain, the one state that stands for all that are left out.
    ended
        In a chain that ends at the first failure, the one state that stands for all that are down.
    vanishing
        The states in which an instant repair is under way. Nothing else happens in them.
    """

    graph: Graph
    structure: StructureFunction
    tests: list[sparse.csr_array]
    works: Sequence[Array]
    lost: Array
    ended: Array
    vanishing: Array

    @abstractmethod
    def rates(self, plant: Plant) -> Array:
        """Compute the graph's distinct rates at the plant's points, as (rates, points)."""

    @abstractmethod
    def units(self, c: int) -> tuple[Array, Array]:
        """Count, in each state, component `c`'s units that work and that have failed unnoticed."""

    @abstractmethod
    def labels(self, plant: Plant) -> StateLabels:
        """Describe the states for users."""

    @property
    def start(self) -> Array:
        """The initial distribution."""
        return starting_in(0, self.graph.size)[0]

    @cached_property
    def up(self) -> Array:
        return self.structure.works(self.works) & ~self.lost & ~self.ended

    @cached_property
    def down(self) -> Array:
        return ~self.up & ~self.lost

    def lasting(self, states: Array) -> Array:
        """Keep those of the marked states in which the plant spends any time."""
        return states & ~self.vanishing

    @cached_property
    def failing(self) -> sparse.csr_array:
        """The number of transitions from up to down that each state has at each rate."""
        source, target, rate = self.graph.listed
        edges = np.flatnonzero(self.up[source] & self.down[target])
        shape = (self.graph.size, rate.max(initial=0) + 1)
        return sparse.csr_array((np.ones(len(edges)), (source[edges], rate[edges])), shape=shape)

    def failure_rates(self, rates: Array) -> Array:
        """Compute the rate at which the plant goes down from each state, as (states, points)."""
        if not len(rates):
            return np.zeros((self.graph.size, rates.shape[1]))
        return self.failing @ rates[: self.failing.shape[1]]

    def critical(self, c: int) -> Array:
        """Mark the states in which the plant would work with component `c` and not without."""
        return is_critical(self.structure, self.works, c) & ~self.lost

    def importance_masks(self) -> Iterator[Array]:
        """Mark, for each component, the states in which it is critical, and critical and failed."""
        for c, works in enumerate(self.works):
            yield (critical := self.lasting(self.critical(c)))
            yield critical & ~works

    def rewards(
        self, rates: Array, further: Iterable[Array] = (), ends_when_down: bool = False
    ) -> Array:
        """Give what each state adds to the three measures, and then to the `further` masks.

        The result is (points, states, rows). A state that takes no time is never down for any.
        """
        down = self.down if ends_when_down else self.lasting(self.down)
        rows = (self.up | (self.down & ~down), down, self.failure_rates(rates).T, *further)
        return np.stack(np.broadcast_arrays(*rows), axis=-1)
