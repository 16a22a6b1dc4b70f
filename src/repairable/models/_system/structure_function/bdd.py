"""A module's chances from its binary decision diagram, each with its own relative accuracy."""

import numpy as np

from repairable._core import thresholds
from repairable._core.grid import Array
from repairable._core.limits import TooLarge, require_memory
from repairable._core.threads import checkpoint, off_main_thread
from repairable.models._system.structure_function.construction import BYTES_A_NODE, TOO_LARGE
from repairable_kernels.models.system import diagram as kernel
from repairable_kernels.numbers.lanes import WIDTH
from repairable_kernels.runtime import interpreter

# The lengths of fixed-point numbers to try. They resolve 1e-74, 1e-164, and whatever doubles hold.
_DIGITS = (12, 22, 38)
_INTERPRETED_SECONDS_A_DIGIT = 5e-6


def fill_chances(
    diagram: kernel.Diagram, node: int, up: Array, down: Array, critical: Array
) -> None:
    """Fill the row `node` of `up` and `down`, and the rows of its inputs in `critical`."""
    nodes, points = len(diagram.successors) // 2, up.shape[1]
    is_large = nodes > thresholds.DIAGRAM_STEPS_AT_ONCE
    stride = WIDTH * max(1, thresholds.DIAGRAM_STEPS_AT_ONCE // nodes)
    require_memory(BYTES_A_NODE * nodes, TOO_LARGE, TooLarge)

    def fill() -> None:
        for first in range(0, points, stride):
            checkpoint()
            doubt = np.empty(min(stride, points - first))
            if kernel.by_diagram(diagram, node, up, down, critical, first, doubt):
                _settle(diagram, up, down, critical, first + np.flatnonzero(doubt))

    if is_large:
        off_main_thread(fill, slow=True)
    else:
        fill()


def _settle(
    diagram: kernel.Diagram, up: Array, down: Array, critical: Array, points: Array
) -> None:
    """Find `critical` again at points where it is too small beside the module's own chances."""
    nodes = len(diagram.successors) // 2
    with interpreter.if_quick(_INTERPRETED_SECONDS_A_DIGIT * sum(_DIGITS) * nodes * len(points)):
        for point in points.tolist():
            for digits in _DIGITS:
                checkpoint()
                require_memory((8 + 4 * digits) * nodes, TOO_LARGE, TooLarge)
                if kernel.exact_critical(diagram, up, down, critical, point, digits):
                    break
