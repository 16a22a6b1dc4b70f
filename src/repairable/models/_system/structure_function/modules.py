"""Splitting a structure into independent modules, each as small as rewriting can make it.

A module is a gate below which nothing is reached in any other way (Dutuit and Rauzy, IEEE
Transactions on Reliability 45, 1996). Many appear only once like gates are merged, and inputs that
always occur together have a gate of their own.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import chain, count
from typing import NamedTuple

from repairable._core.threads import checkpoint

# Each round of rewriting takes linear time, and few structures change after the first few.
_MOST_ROUNDS = 8


class Gate(NamedTuple):
    """A gate that works while `k` of its inputs do."""

    k: int
    inputs: tuple[int, ...]

    @property
    def kind(self) -> str | None:
        """Whether it is in "series" or in "parallel", or None for any other vote."""
        return "parallel" if self.k == 1 else "series" if self.k == len(self.inputs) else None

    def over(self, inputs: tuple[int, ...]) -> "Gate":
        """Make a series or parallel gate like this one, of other inputs."""
        return Gate(1 if self.k == 1 else len(inputs), inputs)


# Gates by their nodes, each after its inputs, so the last is the top. Other nodes are leaves.
Gates = dict[int, Gate]


def top_of(gates: Gates) -> int:
    return next(reversed(gates))


def _uses(gates: Gates) -> Counter[int]:
    return Counter(chain.from_iterable(gate.inputs for gate in gates.values()))


def _private_inputs(gates: Gates) -> dict[int, dict[int, int]]:
    """For each gate, map the inputs that only it leads to onto a label of their group.

    Inputs of different groups share nothing. The groups are the biconnected components (Hopcroft
    and Tarjan, 1973) that hang from the gate, when the graph's edges have no direction.
    """
    neighbours = defaultdict(list, {node: list(gate.inputs) for node, gate in gates.items()})
    for node, gate in gates.items():
        for x in gate.inputs:
            neighbours[x].append(node)
    top = top_of(gates)
    visit, lowest, parent = {top: 0}, {top: 0}, {}
    stack = [(top, iter(neighbours[top]))]
    while stack:
        node, others = stack[-1]
        for x in others:
            if x not in visit:
                parent[x] = node
                visit[x] = lowest[x] = len(visit)
                stack.append((x, iter(neighbours[x])))
                break
            if visit[x] < lowest[node]:
                lowest[node] = visit[x]
        else:
            stack.pop()
            if stack and lowest[node] < lowest[parent[node]]:
                lowest[parent[node]] = lowest[node]
    group: dict[int, int] = {}
    for x, above in parent.items():
        group[x] = x if lowest[x] >= visit[above] else group[above]
    return {
        node: {x: group[x] for x in gate.inputs if parent[group[x]] == node}
        for node, gate in gates.items()
    }


def _is_tree(gates: Gates) -> bool:
    inputs = [x for gate in gates.values() for x in gate.inputs]
    return len(set(inputs)) == len(inputs)


def module_gates(gates: Gates) -> set[int]:
    """Find the gates that are modules as they stand."""
    if _is_tree(gates):
        return set(gates)
    private = _private_inputs(gates)
    return {node for node, gate in gates.items() if len(private[node]) == len(set(gate.inputs))}


def _without_repeats(gates: Gates) -> Gates:
    """Drop inputs that a series or parallel gate repeats, gates of one input, and equal gates."""
    kept: Gates = {}
    same_as: dict[int, int] = {}
    known: dict[tuple[int, ...], int] = {}
    for node, gate in gates.items():
        inputs = tuple([same_as.get(x, x) for x in gate.inputs])
        gate = gate.over(tuple(dict.fromkeys(inputs))) if gate.kind else Gate(gate.k, inputs)
        if len(gate.inputs) == 1:
            same_as[node] = gate.inputs[0]
        elif (equal := known.setdefault((gate.k, *sorted(gate.inputs)), node)) != node:
            same_as[node] = equal
        else:
            kept[node] = gate
    top = top_of(gates)
    if (root := same_as.get(top, top)) not in kept:
        return {top: Gate(1, (root,))}
    needed = {root}
    for node in reversed(kept):
        if node in needed:
            needed.update(kept[node].inputs)
    return {node: gate for node, gate in kept.items() if node in needed}


def _coalesced(gates: Gates) -> Gates:
    """Merge each series or parallel gate into a like one, if that is its only user."""
    uses, merged, kept = _uses(gates), set(), {}
    for node, gate in reversed(gates.items()):
        if node in merged:
            continue
        if kind := gate.kind:
            inputs, stack = [], list(gate.inputs[::-1])
            while stack:
                if (x := stack.pop()) in gates and uses[x] == 1 and gates[x].kind == kind:
                    merged.add(x)
                    stack += gates[x].inputs[::-1]
                else:
                    inputs.append(x)
            gate = gate.over(tuple(dict.fromkeys(inputs)))
        kept[node] = gate
    return dict(reversed(kept.items()))


def _separated(gates: Gates, new_nodes: Iterator[int]) -> Gates:
    """Give a gate of their own to inputs that share things with each other, and with no others."""
    private, found = _private_inputs(gates), {}
    for node, gate in gates.items():
        if gate.kind and len(private[node]) > 1:
            groups = defaultdict(list)
            for x in gate.inputs:
                groups[private[node].get(x, x)].append(x)
            inputs = []
            for group in groups.values():
                if 1 < len(group) < len(gate.inputs):
                    inputs.append(next(new_nodes))
                    found[inputs[-1]] = gate.over(tuple(group))
                else:
                    inputs += group
            gate = gate.over(tuple(inputs))
        found[node] = gate
    return found


def _grouped(gates: Gates, new_nodes: Iterator[int]) -> Gates:
    """Give a gate of their own to independent inputs that the same like gates all use."""
    modules, users = module_gates(gates), defaultdict(list)
    for node, gate in gates.items():
        for x in gate.inputs:
            if x in modules or x not in gates:
                users[x].append(node)
    together = defaultdict(list)
    for x, nodes in users.items():
        together[tuple(nodes)].append(x)
    group_of: dict[int, int] = {}
    added: dict[int, Gates] = defaultdict(dict)
    for key, inputs in together.items():
        gate = gates[key[0]]
        is_whole = len(key) == 1 and len(inputs) == len(gate.inputs)
        if len(inputs) < 2 or is_whole or not gate.kind:
            continue
        if all(gates[x].kind == gate.kind for x in key):
            added[key[0]][group := next(new_nodes)] = gate.over(tuple(inputs))
            group_of.update(dict.fromkeys(inputs, group))
    found: Gates = {}
    for node, gate in gates.items():
        found.update(added.get(node, ()))
        inputs = [group_of.get(x, x) for x in gate.inputs]
        found[node] = gate.over(tuple(dict.fromkeys(inputs))) if gate.kind else gate
    return found


def _factored(gates: Gates, new_nodes: Iterator[int]) -> Gates:
    """Take out what a gate's inputs share: ab + ac + d is a(b + c) + d, and a + ab is a."""
    uses, found = _uses(gates), {}
    for node, gate in gates.items():
        if not (kind := gate.kind):
            found[node] = gate
            continue
        own = set(gate.inputs)
        duals = {
            x: found[x] for x in gate.inputs if x in found and found[x].kind not in (None, kind)
        }
        replaced: dict[int, int | None] = {
            x: None for x, dual in duals.items() if not own.isdisjoint(dual.inputs)
        }
        holders = defaultdict(list)
        for x, dual in duals.items():
            if uses[x] == 1:
                for below in dual.inputs:
                    holders[below].append(x)
        for candidates in sorted(holders.values(), key=len, reverse=True):
            if len(terms := [x for x in candidates if x not in replaced]) < 2:
                continue
            dual = duals[terms[0]]
            common = set(dual.inputs).intersection(*(duals[x].inputs for x in terms))
            factors = [x for x in dual.inputs if x in common]
            rests = [tuple(y for y in duals[x].inputs if y not in common) for x in terms]
            if all(rests):
                rest_gates = {next(new_nodes): dual.over(x) for x in rests}
                found.update(rest_gates)
                factors.append(next(new_nodes))
                found[factors[-1]] = gate.over(tuple(rest_gates))
            replaced.update(dict.fromkeys(terms))
            replaced[terms[0]] = product = next(new_nodes)
            found[product] = dual.over(tuple(factors))
        inputs = (replaced.get(x, x) for x in gate.inputs)
        found[node] = gate.over(tuple(x for x in inputs if x is not None)) if replaced else gate
    return found


def _simplified(gates: Gates) -> Gates:
    """Rewrite a structure as an equivalent one with fewer repeats and more modules."""
    new_nodes = count(top_of(gates) + 1)
    gates = _coalesced(_without_repeats(gates))
    for _ in range(_MOST_ROUNDS):
        checkpoint("simplifying the structure")
        if (factored := _factored(gates, new_nodes)) == gates:
            break
        gates = _coalesced(_without_repeats(factored))
    return _without_repeats(_grouped(_separated(gates, new_nodes), new_nodes))


def split(gates: Gates) -> list[Gates]:
    """List a structure's modules, each after those that are its leaves.

    Gates get new numbers where they are rewritten, above those of the given ones.
    """
    if _is_tree(gates):
        return [{node: gate} for node, gate in gates.items()]
    gates = _simplified(gates)
    modules = module_gates(gates)
    owner = {x: x for x in modules}
    for node in reversed(gates):
        for x in gates[node].inputs:
            owner.setdefault(x, owner[node])
    parts: dict[int, Gates] = {node: {} for node in gates if node in modules}
    for node, gate in gates.items():
        parts[owner[node]][node] = gate
    return list(parts.values())
