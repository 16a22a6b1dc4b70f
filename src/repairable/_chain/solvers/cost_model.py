"""The cost model behind `method="auto"`: it estimates each method's time, and chooses among them.

Ordering a chain for elimination can take longer than iterating to the answer. So the first estimate
comes from the breadth-first levels, which iteration needs anyway. Only a chain that looks cheap to
eliminate is ordered, and it is then judged again by the true count of operations.

Costs are in nanoseconds, and are rough. They are counted from sizes and never timed, so a chain
takes the same path on every run. `ticks` is the horizon times the rate of uniformisation's clock,
which is the mean number of steps. A window is a range of times that share one Arnoldi basis.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from repairable._chain.solvers.breadth_first import BreadthFirstLayout
from repairable._core import thresholds

# Elimination.

# A tree has two transitions a state, and a chain with hardly more fills in little, however wide.
_TREE_ENTRIES_A_STATE = 2.05
# An elimination spends this many operations on each transition, even if nothing fills in.
OPERATIONS_A_TRANSITION = 10.0
# Nested dissection of a square grid takes about this many times the cube of its width.
_DISSECTION_FACTOR = 10
# This turns operations into time, for the sparse elimination of real rates.
_NANOSECONDS_AN_OPERATION = 0.7
# Levels up to this width are cheap to order, since they need no search for the minimum degree.
_NARROW_WIDTH = 12
# Ordering costs so much for each state of narrow or of wide levels, and for each transition.
_ORDERING_A_NARROW_STATE, _ORDERING_A_WIDE_STATE, _ORDERING_AN_ENTRY = 500.0, 5e3, 100.0
# The last resort is judged generously, since the alternative is an inaccurate answer. A chain of
# so few states is always ordered, and a larger one is credited with the speed of BLAS.
_ALWAYS_ORDER_UP_TO_STATES, _BLAS_OPERATIONS_A_NANOSECOND = 20_000, 100
# The sparse methods would cost a chain that comes as dense blocks about this much for each rate.
_SPARSE_NANOSECONDS_A_RATE = 600

# Iteration.

# Points that share the eight lanes of a vector are solved about this many times as fast.
_LANE_SPEEDUP = 3
# Iteration takes a fixed number of sweeps, and more for each level that probability must cross.
# The second part is capped, since aggregation takes over from sweeps that stall.
_BASE_SWEEPS, _SWEEPS_A_LEVEL, _MOST_SWEEPS_FOR_LEVELS = 150, 2, 2000
# Starting a sweep costs as much as this many entries of the matrix.
_SWEEP_OVERHEAD_ENTRIES = 3e4

# Solutions over time.

# A step of uniformisation costs so much for each transition, for each state, and to start.
_STEP_AN_ENTRY, _STEP_A_STATE, _STEP_OVERHEAD = 0.4, 1.0, 100
# Building the matrix and the Poisson weights costs this much before the first step.
_UNIFORMISATION_OVERHEAD = 1e6
# A Poisson count is all but surely within so many standard deviations of its mean, plus a margin
# for small means. The cost of a small chain is estimated with the narrower margin.
_USUAL_DEVIATIONS, _USUAL_MARGIN, _SHORT_HORIZON_MARGIN = 8, 40, 25
# Past this many standard deviations and this margin, the Poisson weights left are below 1e-32.
_SAFE_DEVIATIONS, _SAFE_MARGIN = 12, 60
# A point takes about this many eliminations, for its contours and for the integrator where they
# miss. Each works on eight complex shifts, so its operations are dearer than real ones.
_SHIFTED_ELIMINATIONS, _NANOSECONDS_A_SHIFTED_OPERATION = 200, 2.0
# A quick elimination is preferred until it costs this many times as much as uniformisation.
_QUICK_ELIMINATION_ALLOWANCE = 2
# Steps taken in the hope that the chain settles may be wasted, so they get this share of the cost
# of the eliminations that would follow.
_SHARE_FOR_SETTLING = 0.5
# Arnoldi's method is reckoned to cost so many steps for each window, and at least a second.
_ARNOLDI_STEPS_A_WINDOW, _LEAST_ARNOLDI_NANOSECONDS = 6000, 1e9
# Uniformisation proves its error and Arnoldi's method does not. That is worth so many steps for
# each window, or this multiple of Arnoldi's cost.
_PROVED_STEPS_A_WINDOW, _WORTH_OF_A_PROOF = 1.2e5, 3
# Contours are paid for point by point, while steps in lanes serve up to about this many at once.
_MOST_POINTS_SHARING_STEPS = 6
# Each step adds a rounding of under 1e-15, so a tolerance allows this many steps for each unit.
_STEPS_A_UNIT_OF_TOL = 1e15

# Gradients over time.

# A tangent step carries the distribution in one lane, and a derivative in each of the other seven.
DIRECTIONS_AT_ONCE = 7
# It costs this much for each state or transition.
_TANGENT_STEP_AN_ENTRY = 2.0
# However cheap the steps are, their rounding adds up, so no more than this many are planned.
_MOST_TANGENT_STEPS = 1e7
# The contours of a gradient cost this much for each operation of one elimination.
_CONTOUR_NANOSECONDS_AN_OPERATION = 100

# Budgets, in multiples of `thresholds.QUICK_NANOSECONDS`. Each is the time that is spent without
# comparing costs, because of what it buys.

# Iterating past the tolerance buys the last digits.
_LAST_DIGITS_BUDGET = 1
# Eliminating dense blocks as they are spares converting them to a sparse chain.
_DENSE_BLOCKS_BUDGET = 25
# Shifted eliminations are more accurate than Arnoldi's method.
_SHIFTED_ELIMINATION_BUDGET = 100
# Tangent steps on a large chain may settle, and so spare ordering it.
_FIRST_TANGENTS_BUDGET = 100
# A gradient has no other method to fall back on, so it gets this multiple of a reasonable time.
_GRADIENT_PATIENCE = 5


def _estimated_operations(layout: BreadthFirstLayout) -> float:
    """Estimate the operations of one elimination from the widths of the levels alone.

    It takes the better of two orders: level by level, or nested dissection, in which the widest cut
    takes the most. A long chain is dissected as a row of pieces, each twice as long as it is wide.
    """
    without_fill = OPERATIONS_A_TRANSITION * layout.entries
    if layout.entries <= _TREE_ENTRIES_A_STATE * layout.size:
        return without_fill
    widest = layout.widths.max()
    pieces = max(1, len(layout.widths) / widest / 2)
    by_levels = (layout.widths**3).sum()
    by_dissection = _DISSECTION_FACTOR * widest**3 * pieces
    return min(by_levels, by_dissection) + without_fill


def _ordering_cost(layout: BreadthFirstLayout) -> float:
    is_narrow = layout.widths.max() <= _NARROW_WIDTH
    each_state = _ORDERING_A_NARROW_STATE if is_narrow else _ORDERING_A_WIDE_STATE
    return layout.size * each_state + _ORDERING_AN_ENTRY * layout.entries


def _effective_points(layout: BreadthFirstLayout, points: int) -> float:
    """Return the work of solving all the points, in units of one point that is solved alone."""
    if layout.entries > thresholds.LANES_UP_TO_ENTRIES:
        return points
    return max(1.0, points / _LANE_SPEEDUP)


def _iteration_cost(layout: BreadthFirstLayout, points: int) -> float:
    sweeps = _BASE_SWEEPS + min(_SWEEPS_A_LEVEL * len(layout.widths), _MOST_SWEEPS_FOR_LEVELS)
    entries = layout.entries + _SWEEP_OVERHEAD_ENTRIES
    return _effective_points(layout, points) * sweeps * thresholds.ITERATION_NANOSECONDS * entries


def _elimination_cost(layout: BreadthFirstLayout, points: int, operations: float) -> float:
    return _effective_points(layout, points) * _NANOSECONDS_AN_OPERATION * operations


def _beats_iteration(layout: BreadthFirstLayout, points: int, cost: float) -> bool:
    """Say whether a cost is too small to matter, or smaller than that of iteration."""
    return cost <= max(thresholds.QUICK_NANOSECONDS, _iteration_cost(layout, points))


def is_worth_ordering(layout: BreadthFirstLayout, points: int) -> bool:
    """Say whether ordering and then eliminating looks like the better way to the long run."""
    eliminating = _elimination_cost(layout, points, _estimated_operations(layout))
    return _beats_iteration(layout, points, _ordering_cost(layout) + eliminating)


def is_worth_eliminating(layout: BreadthFirstLayout, points: int, operations: float) -> bool:
    """Say whether to eliminate a chain that has been ordered, and takes `operations` a point."""
    return _beats_iteration(layout, points, _elimination_cost(layout, points, operations))


def may_be_eliminated(layout: BreadthFirstLayout) -> bool:
    """Say whether ordering the chain is worth trying as the last resort."""
    if layout.size <= _ALWAYS_ORDER_UP_TO_STATES:
        return True
    at_best = _estimated_operations(layout) / _BLAS_OPERATIONS_A_NANOSECOND
    return at_best <= thresholds.REASONABLE_NANOSECONDS


def is_worth_full_precision(layout: BreadthFirstLayout, points: int) -> bool:
    """Say whether iterating past `tol`, to the last digits, costs too little to matter."""
    return _iteration_cost(layout, points) <= _LAST_DIGITS_BUDGET * thresholds.QUICK_NANOSECONDS


def prefers_dense_blocks(nanoseconds: float, nonzero: Callable[[], float]) -> bool:
    """Say whether to eliminate a chain in the dense blocks that it is given as.

    That would take `nanoseconds`. `nonzero` counts the rates that are not 0, and is called only if
    the choice depends on it.
    """
    if nanoseconds <= _DENSE_BLOCKS_BUDGET * thresholds.QUICK_NANOSECONDS:
        return True
    as_sparse = _SPARSE_NANOSECONDS_A_RATE * nonzero()
    return nanoseconds <= min(thresholds.REASONABLE_NANOSECONDS, as_sparse)


def _step_cost(layout: BreadthFirstLayout, points: int) -> float:
    """Estimate the cost of one step of uniformisation, at all the points."""
    one_point = _STEP_AN_ENTRY * layout.entries + _STEP_A_STATE * layout.size + _STEP_OVERHEAD
    return _effective_points(layout, points) * one_point


def shifted_elimination_cost(
    layout: BreadthFirstLayout, points: int, operations: float | None = None
) -> float:
    """Estimate the cost of a solution over time by Laplace inversion.

    `operations` is the true count for one elimination. Without it the chain has yet to be ordered,
    so that cost is added.
    """
    ordering = 0.0 if operations else _ordering_cost(layout)
    operations = operations or _estimated_operations(layout)
    return ordering + points * _SHIFTED_ELIMINATIONS * _NANOSECONDS_A_SHIFTED_OPERATION * operations


def steps_allowed(
    layout: BreadthFirstLayout, points: int, ticks: float, windows: int, forced: bool
) -> float:
    """Return how many steps uniformisation may take before shifted solves take over.

    It is 0 if elimination is better from the start, and inf if the steps should run to the horizon.
    Where the horizon is too far for that, steps are spent in the hope that the chain settles, but
    only as many as the other method would cost. `forced` says that the user chose uniformisation.
    """
    step = _step_cost(layout, points)
    needed = ticks + _USUAL_DEVIATIONS * math.sqrt(ticks) + _USUAL_MARGIN
    eliminating = shifted_elimination_cost(layout, points)
    uniformising = needed * step + _UNIFORMISATION_OVERHEAD * _effective_points(layout, points)
    quick = min(thresholds.QUICK_NANOSECONDS, _QUICK_ELIMINATION_ALLOWANCE * uniformising)
    if not forced and eliminating <= quick:
        return 0
    arnoldi_steps = max(_ARNOLDI_STEPS_A_WINDOW * windows, _LEAST_ARNOLDI_NANOSECONDS / step)
    worthwhile = max(_PROVED_STEPS_A_WINDOW * windows, _WORTH_OF_A_PROOF * arnoldi_steps)
    is_in_reach = needed <= min(thresholds.MOST_STEPS, worthwhile)
    if is_in_reach and (forced or needed * step <= eliminating):
        return math.inf
    settling_steps = math.inf if forced else eliminating / step * _SHARE_FOR_SETTLING
    return min(thresholds.MOST_STEPS, arnoldi_steps, settling_steps)


def prefers_shifted_elimination(
    layout: BreadthFirstLayout, windows: int, operations: float | None = None
) -> bool:
    """Say whether Laplace inversion, rather than Arnoldi's method, should follow uniformisation."""
    by_arnoldi = thresholds.ARNOLDI_SOLVES * windows * _iteration_cost(layout, 1)
    budget = _SHIFTED_ELIMINATION_BUDGET * thresholds.QUICK_NANOSECONDS
    return shifted_elimination_cost(layout, 1, operations) <= max(budget, by_arnoldi)


def is_short_horizon(ticks: float, times: int, points: int, tol: float) -> bool:
    """Say whether a small chain is cheaper to uniformise in lanes than to invert point by point."""
    steps = ticks + _USUAL_DEVIATIONS * math.sqrt(ticks) + _SHORT_HORIZON_MARGIN
    affordable = thresholds.SHORT_HORIZON_STEPS * min(points, _MOST_POINTS_SHARING_STEPS)
    return steps * times <= affordable and steps <= _STEPS_A_UNIT_OF_TOL * tol


def steps_to_reach(ticks: float) -> float:
    """Return the number of steps after which the Poisson weights left are below 1e-32."""
    return ticks + _SAFE_DEVIATIONS * math.sqrt(ticks) + _SAFE_MARGIN


class TangentSteps(NamedTuple):
    """The steps of uniformisation that a gradient over time may plan on."""

    first: float  # tried before any other method
    most: float


def tangent_steps(states: int, transitions: int, points: int) -> TangentSteps:
    step = _TANGENT_STEP_AN_ENTRY * (states + transitions) * points
    first = fewest = thresholds.FIRST_TANGENT_STEPS
    if states > thresholds.ELIMINATE_UP_TO_STATES:
        first = max(fewest, _FIRST_TANGENTS_BUDGET * thresholds.QUICK_NANOSECONDS / step)
    affordable = _GRADIENT_PATIENCE * thresholds.REASONABLE_NANOSECONDS / step
    return TangentSteps(first, max(fewest, min(_MOST_TANGENT_STEPS, affordable)))


def tangent_steps_worth(operations: float, entries: int) -> float:
    """Return the steps that may be spent in the hope of sparing contours of so many operations."""
    by_contours = _SHIFTED_ELIMINATIONS * _NANOSECONDS_A_SHIFTED_OPERATION * operations
    steps = _SHARE_FOR_SETTLING * by_contours / (_TANGENT_STEP_AN_ENTRY * entries)
    return max(thresholds.FIRST_TANGENT_STEPS, steps / 2)


def prefers_contours_to_tangents(
    operations: float, transitions: int, directions: int, ticks: float
) -> bool:
    """Say whether a gradient's Laplace inversion is affordable, and cheaper than stepping."""
    by_contours = _CONTOUR_NANOSECONDS_AN_OPERATION * operations
    passes = math.ceil(directions / DIRECTIONS_AT_ONCE)
    by_steps = _TANGENT_STEP_AN_ENTRY * transitions * passes * ticks
    return by_contours <= min(_GRADIENT_PATIENCE * thresholds.REASONABLE_NANOSECONDS, by_steps)
