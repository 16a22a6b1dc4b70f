"""Building a module's decision diagram, in whichever of several variable orders finishes first.

Work is counted in steps and not in seconds, so a structure always gets the same diagram.
"""

from array import array
from functools import partial
from itertools import islice

import numpy as np

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.limits import TooLarge, limit, require_memory
from repairable._core.threads import checkpoint, off_main_thread
from repairable.models._system.structure_function import orders
from repairable.models._system.structure_function.modules import Gates
from repairable_kernels.models.system import bdd
from repairable_kernels.models.system.diagram import Diagram
from repairable_kernels.runtime import interpreter
from repairable_kernels.runtime.jit import read_only

TOO_LARGE = "the structure's components repeat in a way whose decision diagram may take"
_STATUS = "making a decision diagram"
_EMPTY = np.zeros(0, np.uint32)
# Any step may add a node, which takes this much to evaluate and less in the tables that build it.
# Charging for every step also makes the limit on memory a limit on time.
BYTES_A_NODE = 128
# An operation takes a row of the program, a result, and room for its first nodes.
_BYTES_AN_OPERATION = 160
# Nodes are numbered in 31 bits.
_MOST_NODES = 2**31
# The tables also grow after this many steps for each node that they can hold, for the memo's sake.
_STEPS_A_NODE = 2
# The order that has come furthest may take this many times the steps of the others.
_LEAD = 8
_SLOW_FROM_OPERATIONS = 10_000
_INTERPRETED_SECONDS_A_STEP = 2e-5


def _count_operations(gates: Gates) -> int:
    return sum(k * (len(inputs) - k + 1) for k, inputs in gates.values())


def _program(gates: Gates, order: list[int]) -> Array:
    """Write the gates as the operations of `bdd.build`. Their number is the same in any order."""
    first_level = {leaf: level for level, leaf in enumerate(order)}
    place = {leaf: level + 2 for leaf, level in first_level.items()}
    operands, result = array("q"), len(order) + 2
    for node, (k, given) in gates.items():
        # An input is cheapest to add when it lies above all that has been built.
        inputs = sorted(given, key=first_level.__getitem__)
        enough = [1] + [0] * k  # at least so many of the inputs from here on work
        for i in range(len(inputs) - 1, -1, -1):
            for m in range(min(k, len(inputs) - i), max(0, k - i - 1), -1):
                operands.extend((place[inputs[i]], enough[m - 1], enough[m]))
                enough[m], result = result, result + 1
                if not result % 65536:
                    checkpoint(_STATUS)
        place[node], first_level[node] = enough[k], first_level[inputs[0]]
    return np.frombuffer(operands, np.int64).reshape(-1, 3)


class _Attempt:
    """A diagram that is being built in one order, and can be left and taken up again."""

    def __init__(self, gates: Gates, order: list[int]) -> None:
        self.order, self.program = order, _program(gates, order)
        # The operations that were done within each budget of steps.
        self.done_within: dict[int, int] = {}
        count = len(order) + 2
        nodes = np.zeros((count, bdd.NODE), np.uint32)
        nodes[:2, 0], nodes[2:, 0], nodes[2:, 1] = bdd.BOTTOM, np.arange(len(order)), 1
        self.progress = np.zeros(4, np.int64)
        self.progress[bdd.NODES] = count
        stack = np.empty(bdd.FRAME * count, np.int64)
        results = np.arange(count + len(self.program), dtype=np.int64)
        self.tables = bdd.Tables(nodes.ravel(), _EMPTY, _EMPTY, stack, results, self.progress)

    @property
    def done(self) -> int:
        return int(self.progress[bdd.OPERATIONS])

    @property
    def is_finished(self) -> bool:
        return self.done == len(self.program)

    @property
    def room(self) -> int:
        return self.tables.buckets.size

    @property
    def steps(self) -> int:
        return int(self.progress[bdd.STEPS])

    @property
    def memory(self) -> int:
        """The bytes that are held against the limit."""
        return BYTES_A_NODE * self.steps + _BYTES_AN_OPERATION * len(self.program)

    def advance(self, last_step: int) -> None:
        """Build until `last_step` is taken, or the tables are full."""
        nodes = int(self.progress[bdd.NODES] + self.progress[bdd.DEPTH])
        if nodes >= self.room or self.steps >= _STEPS_A_NODE * self.room:
            self.grow(2 * self.room or 2 << (nodes + len(self.program)).bit_length())
        bdd.build(self.program, self.tables, min(last_step, _STEPS_A_NODE * self.room))

    def grow(self, room: int) -> None:
        if room > _MOST_NODES:
            raise TooLarge(f"{TOO_LARGE} more than {_MOST_NODES:,} nodes")
        old, count = self.tables, int(self.progress[bdd.NODES])
        nodes = np.empty(bdd.NODE * room, np.uint32)
        nodes[: bdd.NODE * count] = old.nodes[: bdd.NODE * count]
        buckets, memo = np.zeros(room, np.uint32), np.zeros(bdd.ENTRY * room // 2, np.uint32)
        bdd.rehash(nodes, count, buckets, old.memo, memo)
        self.tables = old._replace(nodes=nodes, buckets=buckets, memo=memo)

    def diagram(self) -> Diagram:
        root = int(self.tables.results[-1])
        successors, starts = bdd.by_level(self.tables.nodes, root, len(self.order))
        return Diagram(*map(read_only, (np.array(self.order[::-1], np.int64), starts, successors)))


class _Race:
    """Attempts at one diagram, which share the limit on memory."""

    def __init__(self, attempts: list[_Attempt]) -> None:
        self.attempts = attempts

    def advance(self, attempt: _Attempt, budget: int) -> bool:
        """Let an attempt take `budget` steps in all, and say whether it has finished."""
        while not attempt.is_finished and attempt.steps < budget:
            checkpoint(_STATUS)
            allowed = (limit("memory") - sum(x.memory for x in self.attempts)) // BYTES_A_NODE
            if allowed < 1:
                raise TooLarge(
                    f"{TOO_LARGE} more than the limit of {limit('memory') / 2**20:,.1f} MiB; raise "
                    "it with repairable.set_limits(memory=bytes), name components that belong "
                    "together one after another"
                )
            pause = attempt.steps + min(allowed, thresholds.DIAGRAM_STEPS_AT_ONCE)
            attempt.advance(min(budget, pause))
        attempt.done_within.setdefault(budget, attempt.done)
        return attempt.is_finished

    def run(self, budget: int) -> Diagram:
        """Double every attempt's budget until one finishes, keeping the best of them first."""
        while True:
            for attempt in self.attempts:
                if self.advance(attempt, budget):
                    return attempt.diagram()
            self.attempts.sort(key=lambda x: -x.done_within[budget])
            leader = self.attempts[0]
            for doublings in range(1, _LEAD.bit_length()):
                if self.advance(leader, budget << doublings):
                    return leader.diagram()
            budget *= 2


def diagram_of(gates: Gates) -> Diagram:
    """Build the diagram of a module, or raise `TooLarge` if memory does not allow it."""
    operations = _count_operations(gates)
    require_memory(_BYTES_AN_OPERATION * operations, TOO_LARGE, TooLarge)
    return off_main_thread(partial(_build, gates, operations), operations > _SLOW_FROM_OPERATIONS)


def _build(gates: Gates, operations: int) -> Diagram:
    """Try the order given, which serves most small structures, and then race it against others."""
    given = _Attempt(gates, orders.depth_first(gates))
    race, budget = _Race([given]), thresholds.GIVEN_ORDER_STEPS_AN_OPERATION * operations
    with interpreter.if_quick(_INTERPRETED_SECONDS_A_STEP * budget):
        if race.advance(given, budget):
            return given.diagram()
    budget = max(budget, thresholds.GIVEN_ORDER_STEPS)
    if race.advance(given, budget):
        return given.diagram()

    def run_race() -> Diagram:
        fitting = limit("memory") // given.memory
        others = islice(orders.alternatives(gates), max(0, fitting - 1))
        race.attempts[:0] = [_Attempt(gates, order) for order in others]
        return race.run(budget)

    return off_main_thread(run_race, slow=True)
