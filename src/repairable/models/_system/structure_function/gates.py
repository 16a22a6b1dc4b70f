"""The structure function of a plant: a graph of k-out-of-n gates over its components.

For the chance that it works, the graph is split into independent modules. A module with independent
inputs is solved by counting them, and any other by a binary decision diagram.
"""

import itertools
import os
import threading
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from repairable._core.grid import Array
from repairable._core.limits import TooLarge, limit
from repairable._core.threads import checkpoint
from repairable.models._system.structure_function import bdd, construction, modules
from repairable_kernels.models.system import diagram as kernel
from repairable_kernels.runtime.jit import read_only


class Chances(NamedTuple):
    """The chances that a structure works and that it does not, each with its own digits."""

    up: Array
    down: Array
    critical: Array  # for each component, that the structure works with it and not without


class _Module(NamedTuple):
    """A gate below which nothing is reached in any other way."""

    node: int
    inputs: Array  # the independent nodes that it is made of
    method: int | kernel.Diagram  # how many of the inputs must work, or a diagram over them


class StructureFunction:
    """Nodes are the `size` components, and then the gates, each after its inputs.

    Gate g works while `thresholds[g]` of the nodes `gates[g]` do. The last gate is the plant.
    """

    def __init__(
        self, size: int, gates: tuple[tuple[int, ...], ...], thresholds: tuple[int, ...]
    ) -> None:
        self.size, self.gates, self.thresholds = size, gates, thresholds
        self.top = size + len(gates) - 1
        self._modules: list[_Module] | None = None
        # Each process has its own lock, since a fork may copy one that is held.
        self._locks: dict[int, threading.Lock] = {}
        # The limit on memory at which the analysis was refused, and why. It is slow to find again.
        self._refusal = 0, ""

    def inputs(self, node: int) -> tuple[int, ...]:
        return self.gates[node - self.size] if node >= self.size else ()

    @cached_property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The thresholds, the start of each gate's inputs, and the inputs, as kernels take them."""
        parts = (
            self.thresholds,
            np.cumsum([0, *map(len, self.gates)]),
            [*itertools.chain(*self.gates)],
        )
        thresholds, starts, inputs = (read_only(np.array(x, np.int64)) for x in parts)
        return thresholds, starts, inputs

    def works(self, components: Sequence[Array | np.bool_ | bool]) -> Array:
        """Evaluate the structure, given whether each component works."""
        nodes = list(components)
        for k, inputs in zip(self.thresholds, self.gates):
            total = np.zeros((), np.uint8 if len(inputs) < 256 else int)
            nodes.append(sum((nodes[i] for i in inputs), total) >= k)
        return np.asarray(nodes[-1])

    def _graph(self) -> modules.Gates:
        return dict(enumerate(map(modules.Gate, self.thresholds, self.gates), self.size))

    @cached_property
    def _is_module(self) -> list[bool]:
        """Whether each node is a module."""
        found = modules.module_gates(self._graph())
        return [node < self.size or node in found for node in range(self.top + 1)]

    def _find_modules(self) -> list[_Module]:
        """List the modules, each after those that it contains, and number them in that order."""
        found: list[_Module] = []
        rows: dict[int, int] = {}
        for part in modules.split(self._graph()):
            k, inputs = part[top := modules.top_of(part)]
            diagram = None
            if len(part) > 1 or len(set(inputs)) < len(inputs):
                diagram = construction.diagram_of(part)
                inputs = diagram.inputs.tolist()
            numbered = np.array([rows.get(x, x) for x in inputs], np.int64)
            method = k if diagram is None else diagram._replace(inputs=read_only(numbered))
            rows[top] = self.size + len(found)
            found.append(_Module(rows[top], numbered, method))
        return found

    def _analysed(self) -> list[_Module]:
        """Give the modules, which one thread of a sweep finds while the others wait."""
        if self._modules is None:
            with self._locks.setdefault(os.getpid(), threading.Lock()):
                checkpoint()
                memory, refusal = self._refusal
                if limit("memory") == memory:
                    raise TooLarge(refusal)
                try:
                    self._modules = self._modules or self._find_modules()
                except TooLarge as error:
                    self._refusal = limit("memory"), str(error)
                    raise
                except MemoryError:
                    raise TooLarge(f"{construction.TOO_LARGE} more memory than is free") from None
        return self._modules

    def chances(self, up: Array, down: Array) -> Chances:
        """Combine the chances of independent components, which are (components, points)."""
        parts = self._analysed()
        ups, downs, critical = np.zeros((3, self.size + len(parts), up.shape[1]))
        ups[: self.size], downs[: self.size], critical[-1] = up, down, 1.0
        for node, inputs, method in parts:
            if isinstance(method, kernel.Diagram):
                bdd.fill_chances(method, node, ups, downs, critical)
            else:
                kernel.at_least(method, inputs, node, ups, downs, critical)
        for node, inputs, _ in reversed(parts[:-1]):
            critical[inputs] *= critical[node]
        return Chances(np.minimum(ups[-1], 1.0), np.minimum(downs[-1], 1.0), critical[: self.size])

    def _below(self, nodes: Sequence[int]) -> list[int]:
        """List the nodes and all that they are made of."""
        found, stack = set(nodes), list(nodes)
        while stack:
            new = set(self.inputs(stack.pop())) - found
            found |= new
            stack += new
        return sorted(found)

    def in_series(self) -> Iterator[tuple[list[int], "StructureFunction"]]:
        """Split into parts that must all work and share nothing, as (components, structure)."""
        parts, seen, stack = set(), {self.top}, [self.top]
        while stack:
            inputs = self.inputs(node := stack.pop())
            if inputs and self.thresholds[node - self.size] == len(inputs):
                stack += set(inputs) - seen
                seen.update(inputs)
            else:
                parts.add(node)
        groups = [[x] for x in sorted(parts) if self._is_module[x]]
        if entangled := [x for x in sorted(parts) if not self._is_module[x]]:
            shared = set(self._below(entangled))
            groups = [x for x in groups if x[0] not in shared] + [
                entangled + [x[0] for x in groups if x[0] in shared]
            ]
        for group in groups:
            yield self._series_of(group)

    def _series_of(self, group: list[int]) -> tuple[list[int], "StructureFunction"]:
        """Make a structure of its own, which works while all the nodes in `group` do."""
        nodes = self._below(group)
        number = {node: i for i, node in enumerate(nodes)}
        gates = [node for node in nodes if node >= self.size]
        components = nodes[: len(nodes) - len(gates)]
        inputs = tuple(tuple(number[i] for i in x) for x in [*map(self.inputs, gates), group])
        thresholds = (*(self.thresholds[gate - self.size] for gate in gates), len(group))
        return components, structure_function_of(len(components), inputs, thresholds)


# Sweeps and optimisers ask for the same structure again and again, and its analysis is kept.
structure_function_of = lru_cache(128)(StructureFunction)
