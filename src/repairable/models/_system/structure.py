"""How components make a system: gates that work while enough of their parts do."""

import reprlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from repairable._core.checks import Checker
from repairable._core.recursion import Steps, run
from repairable._core.result import brief
from repairable.models._system.component import Component


class Structure:
    """What `series`, `parallel` and `k_out_of` give, to nest or to pass to `System`."""

    __slots__ = ("_flat", "_k", "_parts")

    def __init__(self, k: Any, parts: tuple[Any, ...]) -> None:
        self._k, self._parts = k, parts
        self._flat: FlatStructure | None = None  # kept where it is known without a walk

    def __reduce__(self) -> tuple[Any, ...]:
        flat = FlatStructure(self)
        return _restore, (flat.components, list(zip(flat.thresholds, flat.gates)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Structure):
            return NotImplemented
        ours, theirs = FlatStructure(self), FlatStructure(other)
        same = (ours.components, ours.gates) == (theirs.components, theirs.gates)
        return same and all(map(np.array_equal, ours.thresholds, theirs.thresholds))

    def __hash__(self) -> int:
        return hash(len(self._parts))

    def __repr__(self) -> str:
        flat = FlatStructure(self)
        texts = list(map(repr, flat.components))
        for k, inputs in zip(flat.thresholds, flat.gates):
            listed = ", ".join(
                [texts[i] if len(texts[i]) < 2000 else "..." for i in inputs[:20]]
                + ["..."] * (len(inputs) > 20)
            )
            kind = {1: "parallel(", len(inputs): "series("}.get(k) if type(k) is int else None
            texts.append(f"{kind or f'k_out_of({brief(k)}, '}{listed})")
        return texts[-1]


def _parts(function: str, parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """Check the parts that were given to a `function`."""
    if not parts:
        raise ValueError(f"{function} needs at least one part")
    for part in parts:
        if not isinstance(part, Component | Structure):
            advice = (
                f"; unpack a list, as in {function}(*parts)"
                if isinstance(part, list | tuple)
                else ""
            )
            raise TypeError(
                f"{function} got {reprlib.repr(part)}: a part must be a Component, or made by "
                f"series, parallel or k_out_of{advice}"
            )
    return parts


def series(*parts: Component | Structure) -> Structure:
    """The structure that works while all its parts do.

    Parameters
    ----------
    *parts : Component or structure
        Structures nest, and a component may appear any number of times.

    Returns
    -------
    structure
        A part of another, or the argument of `System`.
    """
    return Structure(len(parts), _parts("series", parts))


def parallel(*parts: Component | Structure) -> Structure:
    """The structure that works while any of its parts does.

    Parameters
    ----------
    *parts : Component or structure
        As in `series`.

    Returns
    -------
    structure
        A part of another, or the argument of `System`.
    """
    return Structure(1, _parts("parallel", parts))


def k_out_of(k: ArrayLike, *parts: Component | Structure) -> Structure:
    """The structure that works while at least `k` of its parts do.

    Parameters
    ----------
    k : array_like of int
        From 1 to the number of parts.
    *parts : Component or structure
        As in `series`.

    Returns
    -------
    structure
        A part of another, or the argument of `System`.
    """
    parts = _parts("k_out_of", parts)
    return Structure(Checker().count("k", k, 1, len(parts)), parts)


class FlatStructure:
    """A nested structure as a list of numbered nodes.

    The nodes are the components, in the order of their first mention, and then the gates, each
    after its inputs. The last gate is the system.
    """

    def __init__(self, top: Component | Structure) -> None:
        self.components: list[Component] = []
        self.thresholds: list[Any] = []
        self._inputs: list[list[int]] = []
        # By name or id. Gates count down from -1 until all components are known.
        self._numbers: dict[str | int, int] = {}
        run(self._gate(top if isinstance(top, Structure) else Structure(1, (top,))))
        self.names, last = [x.name for x in self.components], len(self.components) - 1
        self.gates = tuple(
            tuple(i if i >= 0 else last - i for i in inputs) for inputs in self._inputs
        )

    def _gate(self, gate: Structure) -> Steps:
        """Number a gate and all that is below it."""
        inputs = []
        for part in gate._parts:
            if isinstance(part, Structure):
                inputs.append(self._numbers.get(id(part)) or (yield self._gate(part)))
                continue
            number = self._numbers.setdefault(part.name, len(self.components))
            if number == len(self.components):
                self.components.append(part)
            elif (first := self.components[number]) is not part and first != part:
                raise ValueError(
                    f"two different components have the name {part.name!r}: {first!r} and {part!r}"
                )
            inputs.append(number)
        self.thresholds.append(gate._k)
        self._inputs.append(inputs)
        self._numbers[id(gate)] = -len(self._inputs)
        return -len(self._inputs)

    def with_components(self, components: list[Component]) -> Structure:
        """Build the same structure of other components."""
        top = _restore(components, zip(self.thresholds, self.gates))
        # A new name may be another component's, which only a walk would find.
        if [x._values[0] for x in components] == self.names:
            top._flat = flat = object.__new__(FlatStructure)
            flat.components, flat.names = components, self.names
            flat.thresholds, flat.gates = self.thresholds, self.gates
        return top


def flatten(top: Component | Structure) -> FlatStructure:
    return getattr(top, "_flat", None) or FlatStructure(top)


def _restore(
    components: list[Component], gates: Iterable[tuple[Any, tuple[int, ...]]]
) -> Structure:
    nodes: list[Any] = list(components)
    for k, inputs in gates:
        nodes.append(Structure(k, (*[nodes[i] for i in inputs],)))
    return nodes[-1]
