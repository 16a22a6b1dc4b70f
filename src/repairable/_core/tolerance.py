"""The one place where a solution's error is held against `tol`, and a miss becomes a warning."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from repairable._core.grid import Array
from repairable._core.solution import Error, ErrorKind, Solution, largest_error
from repairable._core.warnings import warn

# Under an absolute tolerance, small values keep this relative error, down to this share of a unit.
SMALL_VALUE_TOL, SMALLEST_KEPT = 1e-6, 1e-20
# A relative tolerance holds down to this value. Smaller ones may lose digits or become 0.
SMALLEST = 1e-270
_TINIEST = 5e-324
_HOW_SURE = {
    ErrorKind.BOUND: "proved to be at most",
    ErrorKind.CONFIDENCE_INTERVAL: "with 99% confidence at most",
    ErrorKind.ESTIMATE: "about",
}


class _Miss(NamedTuple):
    error: float
    goal: str
    is_relative: bool
    kind: ErrorKind
    cause: str


def _rounded_up(error: float) -> float:
    """Round an error up to one digit, with some room to spare."""
    unit = 10.0 ** math.floor(math.log10(error))
    return math.ceil(1.1 * error / unit) * unit


class Tolerance:
    """One call's `tol`. As a context, it warns once, at the end, of the worst miss in any thread.

    `is_users` says that the call takes `tol` as an argument. `advice` says what the user can do
    about a miss, if not to pass a larger one.
    """

    is_relative = True  # whether `tol` is, where nothing else says

    def __init__(self, tol: float, advice: str = "", is_users: bool = False) -> None:
        self.tol, self.advice, self.is_users = tol, advice, is_users
        self._misses: list[_Miss] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: Any, *_: Any) -> None:
        if self._misses and failure is None:
            warn(self._message(max(self._misses)))

    def _message(self, miss: _Miss) -> str:
        size = f"its error is {_HOW_SURE[miss.kind]} {miss.error:.1e}"
        size += ", relative" * miss.is_relative
        if miss.error == np.inf or (miss.error >= 1 and miss.kind == ErrorKind.BOUND):
            size = "no bound on its error could be proved"
        if miss.error >= 1e3 and miss.kind == ErrorKind.CONFIDENCE_INTERVAL:
            size = "an event is too rare for the sample, so its error is far larger than its value"
        advice = "" if miss.error < 0.1 else "it cannot be trusted"
        if self.is_users and miss.goal.startswith("tol"):
            advice = advice or f"a larger tol accepts that, such as tol={_rounded_up(miss.error):g}"
        parts = (f"the result misses {miss.goal}: {size}", miss.cause, self.advice or advice)
        return "; ".join(filter(None, parts))

    def _note(self, solution: Solution, error: Error, goal: str, is_relative: bool) -> None:
        worst = float(np.nan_to_num(np.max(error), nan=np.inf, posinf=np.inf))
        self._misses.append(_Miss(worst, goal, is_relative, solution.kind, solution.cause))

    def hold_relative(self, solution: Solution, floor: Any = SMALLEST) -> Array:
        """The values, each of which should be within `tol` of itself, or of `floor` if larger."""
        if not solution.is_exact:
            error = solution.relative_error(floor)
            if not largest_error(error) <= self.tol:
                self._note(solution, error, f"tol = {self.tol:g}", True)
        return solution.values

    def hold_accepted_by(self, solution: Solution, accepting_tol: Array) -> None:
        """Hold a solution whose error is given as the smallest `tol` that would accept it."""
        if not largest_error(accepting_tol) <= self.tol:
            self._note(solution, accepting_tol, f"tol = {self.tol:g}", self.is_relative)

    @np.errstate(all="ignore")
    def hold_absolute(self, solution: Solution, unit: Any = 1.0, keeps_small: Any = False) -> Array:
        """The values, each of which should be within `tol` times its `unit`.

        Those that `keeps_small` marks should also keep their relative accuracy.
        """
        if not solution.is_exact:
            error = solution.method_error
            in_units = error / np.maximum(unit, _TINIEST)
            of_small: Error = 0.0
            if keeps_small is not False:
                size = np.maximum(abs(solution.values), np.maximum(SMALLEST_KEPT * unit, _TINIEST))
                of_small = np.where(keeps_small, error / size, 0.0)
            self.hold_measured(solution, in_units, of_small)
        return solution.values

    def hold_measured(self, solution: Solution, in_units: Error, of_small: Error) -> None:
        """As `hold_absolute`, given the errors in units, and those relative to small values."""
        if not largest_error(in_units) <= self.tol:
            self._note(solution, in_units, f"tol = {self.tol:g}", False)
        elif not largest_error(of_small) <= SMALL_VALUE_TOL:
            self._note(solution, of_small, "relative accuracy in small values", True)
