"""The three-unit system with two repair facilities, of Li, Alfa and Zhao (1998).

This module checks arguments and spreads each question over the sweep. `chunks` chooses between a
Markov chain and the regeneration formulas.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

import repairable_kernels as kernels
from repairable import _durations
from repairable._chain import solvers
from repairable._chain.chain import Chain
from repairable._core import simulation
from repairable._core.checks import Checker, largest
from repairable._core.grid import Array, Shape, evaluate, unwrap
from repairable._core.result import Measure, Value
from repairable._core.tolerance import Tolerance
from repairable._core.warnings import warn_of_extreme_unit
from repairable.models import _three_unit
from repairable.models._markov_model import MarkovModel
from repairable.models._three_unit.results import (
    ThreeUnitSimulation,
    ThreeUnitSteadyState,
    ThreeUnitTransform,
    ThreeUnitTransient,
)

# The relative error allowed where a method takes no `tol`.
_TOL, _ADVICE = 1e-9, "simulate() can check it"
# The rows of the solvers: four measures, and the chances of the eight states.
_ROWS = 12
# Only the two frequencies have no upper bound.
_UNBOUNDED = np.array([0, 0, np.inf, np.inf, *[0] * 8])
# Rough nanoseconds a point, to size the chunks: one quadrature, and work that is done in Python.
_MTTF_COST, _STEADY_STATE_COST, _POINT_BY_POINT_COST = 2e4, 5e4, 1e6
_FIRST_FAILURE_METHODS = ("mttf", "reliability", "unreliability")
_COVERED = (
    "The theory covers every method for three exponential lifetimes, and "
    "reliability, unreliability and mttf also where unit 1 or unit 2, but not both, has another. "
    "simulate(horizon, runs, seed) covers any lifetimes"
)


class ThreeUnitSystem(MarkovModel[ThreeUnitTransient, ThreeUnitTransform, ThreeUnitSimulation]):
    """Units 1 and 2 in parallel, in series with unit 3, which has a repair facility of its own.

    Units 1 and 2 share the other facility, in order of failure. While the system is down,
    working units do not age, but repairs go on. The system starts new.

    Most methods need three exponential lives. `reliability`, `unreliability` and `mttf` allow
    another for unit 1 or unit 2, and `simulate` allows any.

    Parameters
    ----------
    lifetimes, repair_times : sequence of three durations
        Each is a SciPy distribution, a `PhaseType`, or a fixed time, where `inf` is never.
        Their array parameters broadcast.
    on_invalid : {"raise", "nan"}
        With `"nan"`, points that break a rule give NaN instead of an error.

    Raises
    ------
    ValueError
        If a distribution has invalid parameters or mass below zero.
    TypeError
        If a duration is discrete, or not a distribution or a number.

    Notes
    -----
    A method raises `ValueError` for lives that it does not cover. `transform` serves any repair
    times, and so do `transient` and `cumulative` with the methods `"auto"` and `"euler"`. Their
    other methods, and `chain`, need each repair time to be exponential, Erlang or a `PhaseType`.

    `transient` solves the paper's equations 2.1 to 2.16, and `transform` follows its sections 3
    and 4. In `cumulative`, `renewal_frequency` is the expected number of renewals (Theorems 4.2
    and 4.3).

    `chain` has the states that a new system can reach. Each is a named tuple of the paper's
    `label`, the `phase` of the repair of unit 1 or 2, and the `third_phase` of unit 3's. Phases
    count from 0, and are `None` where there is no repair.

    References
    ----------
    W. Li, A. S. Alfa and Y. Q. Zhao, "Stochastic analysis of a repairable system with three
    units and two repair facilities".
    """

    __slots__ = ("_lives", "_repairs")
    _steady_state_type = ThreeUnitSteadyState
    _transient_type = ThreeUnitTransient
    _transform_type = ThreeUnitTransform
    _simulation_type = ThreeUnitSimulation

    lifetimes: tuple[Any, ...]
    repair_times: tuple[Any, ...]

    def __init__(
        self, *, lifetimes: Sequence[Any], repair_times: Sequence[Any], on_invalid: str = "raise"
    ) -> None:
        check = Checker(on_invalid)
        self._lives = _three_durations("lifetimes", lifetimes, check)
        self._repairs = _three_durations("repair_times", repair_times, check)
        for life in self._lives:
            if life.law.name == "fixed":
                check.positive(life.name, life.given, infinite=True)
        warn_of_extreme_unit(max(largest(x.scale) for x in self._repairs) > 1e290)
        self._set(check, *(tuple(x.given for x in units) for units in (self._lives, self._repairs)))

    def steady_state(self, fields: Iterable[str] | None = None) -> ThreeUnitSteadyState:
        """The long-run measures.

        Parameters
        ----------
        fields : list of str, optional
            The only fields to keep, which saves a large sweep time and memory.

        Returns
        -------
        ThreeUnitSteadyState
            Each field has the model's shape.

        Raises
        ------
        ValueError
            If a life is not exponential, or two repair distributions have infinite means.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.

        References
        ----------
        Li, Alfa and Zhao, Theorems 3.4 and 4.1 to 4.3.
        """
        self._require_solvable("steady_state")
        rows = self._limit(integrate=False)[:-1]
        return ThreeUnitSteadyState(*self._result_fields(rows, 1.0))._only(fields)._from(self)

    def mttf(self) -> Measure:
        self._require_solvable("mttf")
        with Tolerance(_TOL, _ADVICE) as tolerance:
            solve = partial(_three_unit.chunks.mttf, tolerance)
            return unwrap(self._sweep_until_failure(solve, nanoseconds=_MTTF_COST))

    def _require_solvable(self, method_name: str) -> None:
        general = [i for i, life in enumerate(self._lives) if life.rate is None]
        allowed = ([0], [1]) if method_name in _FIRST_FAILURE_METHODS else ()
        if general and general not in allowed:
            listed = " and ".join(f"lifetimes[{i}]" for i in general)
            verb = "are" if len(general) > 1 else "is"
            raise ValueError(
                f"{method_name} cannot be solved when {listed} {verb} not exponential. {_COVERED}"
            )

    def _build_chain(self) -> Chain:
        def column(values: Value) -> Array:
            return np.broadcast_to(values, self.shape).ravel()

        phases = []
        for repair in self._repairs:
            if (law := repair.phases(*map(column, repair.columns))) is None:
                raise ValueError(
                    f"chain needs {repair.name} to be exponential, Erlang or a "
                    "PhaseType: only then is the system a Markov chain"
                )
            phases.append(law)
        rates = [column(x.rate) for x in self._lives]
        return _three_unit.chains.labelled_chain(rates, phases, self.shape)

    def _solve_transient(self, timeline: "solvers.Timeline") -> Array:
        solve = partial(_three_unit.chunks.transient, timeline)
        return self._sweep_units(
            solve, self._lives, self._repairs, fields=_ROWS + 1, each=timeline.shape
        )

    def _limit_solver(self, integrate: bool) -> Callable[[], Array]:
        return partial(self._limit, integrate)

    def _limit(self, integrate: bool) -> Array:
        """Solve for the long-run measures, or their integrals over all time, and their error."""
        chunks = _three_unit.chunks
        cost = _POINT_BY_POINT_COST if integrate else _STEADY_STATE_COST
        with Tolerance(_TOL, _ADVICE) as tolerance:
            solve = partial(chunks.totals if integrate else chunks.steady_state, tolerance)
            return self._sweep_units(
                solve, self._lives, self._repairs, fields=_ROWS + 1, nanoseconds=cost
            )

    def _solve_transform(self, s: Array) -> Array:
        with Tolerance(_TOL, _ADVICE) as tolerance:
            solve = partial(_three_unit.chunks.transform, s, tolerance)
            return self._sweep_units(
                solve, self._lives, self._repairs, fields=2 * _ROWS, each=s.shape
            )

    def _solve_first_failure(self, timeline: "solvers.Timeline", failed: bool) -> Array:
        solve = partial(_three_unit.chunks.survival, timeline, failed)
        return self._sweep_until_failure(solve, each=timeline.shape)

    def _run_simulation(
        self, runs: simulation.Runs, horizon: Measure, check: Checker
    ) -> tuple[Array, Array]:
        durations = [*self._lives, *self._repairs]
        cycles = [life.typical + repair.typical for life, repair in zip(self._lives, self._repairs)]
        events = sum(2 * horizon / cycle for cycle in cycles)
        samplers: Any = tuple(map(_durations.sampling.sampler, durations))
        kernel = partial(kernels.simulation.units.three_unit, samplers)
        point = (*(column for x in durations for column in x.columns), horizon)
        return runs.time_averages(
            runs.totals(kernel, point, check, count=_ROWS, events=events), horizon
        )

    def _result_fields(self, rows: Array, largest: Measure | None) -> Iterable[object]:
        """Clip the rows to their range, and gather those of the states in a dict."""
        if largest is not None:
            rows = np.clip(rows, 0, _UNBOUNDED.reshape(-1, *(1,) * (rows.ndim - 1)) + largest)
        values = list(map(unwrap, rows))
        return *values[:4], dict(zip(_three_unit.regeneration.STATES, values[4:]))

    def _sweep_units(
        self,
        solve: Callable[..., None],
        lives: Sequence["_durations.Duration"],
        durations: Sequence["_durations.Duration"],
        *,
        fields: int = 1,
        each: Shape = (),
        nanoseconds: float = _POINT_BY_POINT_COST,
    ) -> Array:
        """Run a solver of `chunks` over the sweep, on the rates of `lives` and on `durations`."""

        def unpack(columns: tuple[Array, ...], out: Array) -> None:
            by_duration = [columns[i : i + 3] for i in range(3, len(columns), 3)]
            solve(out, _three_unit.chunks.Units(columns[:3], durations, by_duration))

        rates = [0.0 if (rate := life.rate) is None else rate for life in lives]
        arguments = [*rates, *(column for x in durations for column in x.columns)]
        return evaluate(
            unpack,
            arguments,
            self.shape,
            invalid=self._invalid,
            fields=fields,
            each=each,
            nanoseconds=nanoseconds,
        )

    def _sweep_until_failure(
        self,
        solve: Callable[..., None],
        each: Shape = (),
        nanoseconds: float = _POINT_BY_POINT_COST,
    ) -> Array:
        """Run a solver on the durations that matter before the system first fails.

        Those are the repairs of the parallel pair, and a life that is not exponential. The
        formulas expect that to be the first unit's, so the pair is swapped if need be.
        """
        first, second = (1, 0) if self._lives[1].rate is None else (0, 1)
        lives = [self._lives[first], self._lives[second], self._lives[2]]
        durations = [self._repairs[first], self._repairs[second]]
        if lives[0].rate is None:
            durations.append(lives[0])
        return self._sweep_units(solve, lives, durations, each=each, nanoseconds=nanoseconds)[0]


def _three_durations(name: str, given: object, check: Checker) -> list["_durations.Duration"]:
    if not isinstance(given, Sequence | np.ndarray) or len(given) != 3:
        raise ValueError(f"{name} must list three durations, one for each unit")
    return [_durations.Duration(f"{name}[{i}]", x, check) for i, x in enumerate(given)]
