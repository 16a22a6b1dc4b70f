"""Proves two-sided bounds on the weights that iteration finds, and narrows them by refinement.

The proof is written out in docs/large-chains.md, whose letters the code keeps: A is -Q without the
pinned state, w A >= c > 0, the residual of x is within θ c, and so x is within θ w of the truth.
How x and w are found does not matter to it.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from repairable._chain.solvers.breadth_first import residual_of
from repairable._chain.solvers.long_run.aggregation import NO_REST
from repairable._chain.solvers.long_run.gauss_seidel import TRICKLE, Balance, largest_ratio, runs
from repairable._core.grid import Array
from repairable._core.limits import limit
from repairable._core.solution import EPSILON
from repairable._core.tolerance import SMALLEST

if TYPE_CHECKING:
    from repairable_kernels.iterative.layout import Inflows

# x is corrected at most so often under one vector w, and w is found at most so often.
_MOST_CORRECTIONS, _MOST_PROOFS = 8, 3
# Finding w takes up to so many solves, each of which adds digits to it.
_MOST_SOLVES_FOR_W = 4
# One correction gains at most this factor, since it is solved in plain doubles.
_BEST_GAIN = 1e-7
# Underflow can hide this much in one state's residual.
_UNDERFLOW = 1e-300
# c need only be positive, so w is solved to a residual of this share of each state's flow.
_ROUGH_RESIDUAL = 0.5
# A solve aims at this share of what the bound allows, so that one is usually enough. A solve beside
# x aims lower, since its error may double.
_AIM, _AIM_BESIDE = 0.3, 0.2
# The first iteration is judged by the change in a step, which is far above the residual after it.
_AIM_OF_CHANGE = 3.0
# Sweeps in plain doubles cannot be asked for a smaller relative residual.
_LEAST_RESIDUAL = 20 * EPSILON
# A correction takes at most this share of a weight, since x must stay positive.
_MOST_REMOVED = 0.999
# Iteration holds an index for each entry and a few for each state. In each lane, it holds a rate
# for each entry and some twenty vectors.
_BYTES_AN_ENTRY, _BYTES_A_STATE, _LANE_BYTES_AN_ENTRY, _LANE_BYTES_A_STATE = 4.0, 16.0, 8, 160
# With its coarser chains, a matrix is allowed this many times its own entries.
_GROWTH_WITH_AGGREGATION = 4


class _Theta(NamedTuple):
    """The two parts of θ. Their sum, times the proof's `amplification`, bounds the error of x."""

    measured: Array  # the largest residual over c
    least: Array  # what rounding and the trickle could hide


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the rounded sum and exactly what rounding took from it, by Knuth's method."""
    total = a + b
    added = total - a
    return total, (a - (total - added)) + (b - added)


class Proof:
    """The vector c of the proof, which bounds the error of any x by its residual."""

    def __init__(self, balance: Balance) -> None:
        self.balance, matrix, lanes = balance, balance.matrix, np.arange(balance.lanes)
        self.pin = balance.flow(balance.b).argmax(axis=0)
        # A sum of n products in twice the precision errs by this share of its terms.
        self.noise = (float(np.diff(matrix.start).max()) + 4) ** 2 * EPSILON**2
        w, met = balance.solve(self.pin, _ROUGH_RESIDUAL, "bounding the error")
        self.c, rest = np.empty_like(w), NO_REST
        # Where sets of states are barely connected, w is so large that its rounding swamps c. It is
        # then held in twice the precision, and corrected as x is.
        for left in range(_MOST_SOLVES_FOR_W - 1, -1, -1):
            residual_of(matrix, w, rest, self.c)
            for part in runs(balance.size):
                self.c[part] = -self.c[part] - self.noise * abs(w[part]) * matrix.outflow[part]
            self.c[self.pin, lanes] = np.inf
            self.holds = self.c.min(axis=0) > 0
            # This is N, the largest w / x. It is updated as x is corrected, so w is not stored.
            self.amplification = largest_ratio(w, balance.x) * (1 + EPSILON)
            in_reach = met & (self.amplification * self.noise < _ROUGH_RESIDUAL)
            if not left or np.all(self.holds | ~in_reach):
                break
            np.subtract(balance.flow(balance.b), self.c, out=balance.b)
            w = w.copy()  # the next solve overwrites the last one's result
            correction, met = balance.solve(self.pin, _ROUGH_RESIDUAL, "bounding the error")
            w, rest = _two_sum(w, correction + rest if len(rest) else correction)

    def bound(self, residual: Array) -> _Theta:
        """Compute θ for a residual of x."""
        x, outflow = self.balance.x, self.balance.matrix.outflow
        flows = [(x[part] * outflow[part] / self.c[part]).max(axis=0) for part in runs(len(x))]
        # The trickle adds to any state at most its total flow, times the visits to that state.
        trickle = 2 * TRICKLE * outflow.sum(axis=0) + _UNDERFLOW * len(x)
        unseen = self.noise + trickle / outflow.min(axis=0) / (SMALLEST * x.max(axis=0))
        return _Theta(largest_ratio(residual, self.c), unseen * np.max(flows, axis=0))

    def correct(self, correction: Array, rest: Array) -> None:
        """Add a correction to x + `rest`, leaving in `rest` only what x rounds away."""
        shrinking = []
        for part in runs(len(rest)):
            x, change = self.balance.x[part], correction[part] + rest[part]
            total, rest[part] = _two_sum(x, np.fmax(change, -_MOST_REMOVED * x))
            shrinking.append((x / total).max(axis=0))
            x[:] = total
        self.amplification = self.amplification * np.max(shrinking, axis=0) * (1 + 4 * EPSILON)


def _refine(proof: Proof, tol: float) -> Array:
    """Correct x until the proof meets `tol` or can do no more; return the bound for the last x."""
    balance, rest = proof.balance, NO_REST
    for left in range(_MOST_CORRECTIONS, -1, -1):
        theta, least = proof.bound(balance.defect(balance.x, rest, balance.b))
        error = np.where(proof.holds, (theta + least) * proof.amplification, np.inf)
        if not left or np.all((error <= tol) | ~proof.holds | (theta < least)):
            break
        goal = np.maximum(_AIM * tol / proof.amplification, _BEST_GAIN * theta)
        correction, _ = balance.solve(proof.pin, goal, "correcting")
        rest = rest if len(rest) else np.zeros_like(correction)
        proof.correct(correction, rest)
    return np.nan_to_num(error, nan=np.inf, posinf=np.inf) + EPSILON / 2  # `rest` is dropped


def _iterate_and_prove(balance: Balance, tol: float) -> tuple[Proof | None, Array]:
    """Iterate and prove. Return the proof and each lane's relative error, inf where it stalled."""

    def goal() -> Array:
        flow = balance.flow()
        return np.maximum(
            _AIM_OF_CHANGE * tol * flow.max(axis=0) / flow.sum(axis=0), _LEAST_RESIDUAL
        )

    for _ in range(_MOST_PROOFS):
        if not balance.settle(goal).any() and balance.hierarchy is None:
            return None, np.full(balance.lanes, np.inf)
        proof = Proof(balance)
        amplification = proof.amplification
        error = _refine(proof, tol)
        # Sweeps can settle with a set of states far too heavy, and w is then of the wrong shape.
        has_moved_far = proof.amplification > 2 * amplification
        if not np.any(proof.holds & (error > tol + EPSILON) & has_moved_far):
            break
    return proof, error


def solve_beside(proof: Proof, b: Array, pin: Array, tol: float, task: str) -> tuple[Array, float]:
    """Solve z Q + b = 0, but for z = 0 at `pin`, in one lane whose x is already proved.

    Returns z, and a bound on its error as a share of x, which is `tol` if that can be reached.
    """
    balance, x = proof.balance, proof.balance.x
    balance.b[:] = b
    z = balance.solve(pin, max(tol, _BEST_GAIN), task, by_change=True)[0].copy()
    b, rest = balance.b.copy(), np.zeros_like(z)  # b now sums to 0, so any pin gives the same z
    for left in range(_MOST_CORRECTIONS, -1, -1):
        residual = np.add(residual_of(balance.matrix, z, rest, balance.b), b, out=balance.b)
        residual[abs(residual) <= 2 * EPSILON * abs(b)] = 0.0  # b itself is known no better
        theta, least = proof.bound(residual)
        # Moving the 0 from the proof's pin to this one can double the error.
        error = (2 * (theta + least) * proof.amplification).item() + 4 * EPSILON
        if not left or not error > tol or theta < least:
            break
        goal = np.maximum(_AIM_BESIDE * tol / proof.amplification, _BEST_GAIN * theta)
        z, rest = _two_sum(z, rest + balance.solve(proof.pin, goal, task)[0])
    return z - x * (z[pin] / x[pin]), error if proof.holds.all() and error < 1 else np.inf


def bytes_needed(states: int, entries: int, lanes: int = 1) -> float:
    """Estimate the memory that iteration and its proof take."""
    each_entry = _BYTES_AN_ENTRY + _LANE_BYTES_AN_ENTRY * lanes
    each_state = _BYTES_A_STATE + _LANE_BYTES_A_STATE * lanes
    return entries * each_entry + states * each_state


@np.errstate(all="ignore")
def solve_and_prove(
    matrix: Inflows, levels: int, tol: float
) -> tuple[Balance, Proof | None, Array]:
    """Solve x Q = 0, and return the balance, its proof and each lane's relative error.

    The error is inf where nothing could be proved. A single lane goes on with multilevel
    aggregation if sweeps stall, and if memory allows.
    """
    balance = Balance(matrix, levels)
    proof, error = _iterate_and_prove(balance, tol)
    entries = _GROWTH_WITH_AGGREGATION * len(matrix.source)
    room = bytes_needed(balance.size, entries) <= limit("memory")
    if balance.lanes == 1 and room and not error <= tol + EPSILON:
        del proof  # its memory is needed
        balance.coarsen()
        proof, error = _iterate_and_prove(balance, tol)
    return balance, proof, np.where(error < 1, error, np.inf)
