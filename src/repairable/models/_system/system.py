"""`System`: its arguments and its methods."""

import reprlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from math import inf, prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from repairable._chain import solvers
from repairable._chain.chain import Chain
from repairable._chain.periodic.chain import PeriodicChain
from repairable._core import simulation, thresholds
from repairable._core.checks import Checker, choice, shape_of
from repairable._core.grid import Array, Chunk, Shape, evaluate, unwrap
from repairable._core.model import ONE_POINT, Model
from repairable._core.result import Measure, Value
from repairable._core.tolerance import Tolerance
from repairable.models import _system
from repairable.models._system.component import Component
from repairable.models._system.measures import DOWN, TOL, UP
from repairable.models._system.method import Default, Method
from repairable.models._system.output_result import Output
from repairable.models._system.results import (
    ByComponent,
    Importance,
    SystemMeasures,
    SystemSimulation,
    SystemSteadyState,
    SystemTransient,
)
from repairable.models._system.structure import FlatStructure, Structure, flatten

# A sweep is cut into about this many chunks, for the threads, of a size within these limits.
_CHUNKS, _FEWEST_POINTS, _MOST_POINTS = 8, 256, 4096
_RELATIVE_TOL, _ABSOLUTE_TOL = Default(TOL), Default(1e-9)
_SOLVERS = ("talbot", "ode", "euler", "uniformisation")
# A small chain's mean time has at most this relative error, from rounding.
_ROUNDING = 4e-13
_REPAIR_ORDERS = ("fifo", "priority")
_USUAL_TERMS: dict[str, ArrayLike] = {"downtime_cost_rate": 0, "horizon": inf, "discount_rate": 0}


class System(Model):
    """A plant of components, and the crews that repair them. It starts new.

    Every numeric argument broadcasts, with those of the components.

    Parameters
    ----------
    structure : Component or structure
        From `series`, `parallel` and `k_out_of`.
    crews : array_like of int, optional
        A crew repairs one unit at a time. By default there are as many as needed.
    repair_order : {"fifo", "priority"}
        In order of failure; or in the order in which the structure first names the components,
        interrupting a lower repair, which later goes on where it stopped.
    fail_while_down : bool
        If False, nothing fails or ages while the system is down.
    on_invalid : {"raise", "nan"}
        Whether a bad number of crews is an error, or gives NaN. A component has its own.

    Raises
    ------
    ValueError
        If two different components have one name.
    """

    __slots__ = ("_flat",)
    structure: Component | Structure
    crews: Value
    repair_order: str
    fail_while_down: bool

    def __init__(
        self,
        structure: Component | Structure,
        crews: ArrayLike | None = None,
        repair_order: str = "fifo",
        fail_while_down: bool = True,
        on_invalid: str = "raise",
    ) -> None:
        if not isinstance(structure, (Component, Structure)):
            raise TypeError(
                f"structure = {reprlib.repr(structure)}: must be a Component, or made by series, "
                "parallel or k_out_of"
            )
        self._flat = flatten(structure)
        if self._is_plain_point(crews, repair_order, fail_while_down, on_invalid):
            self._values, self._sweep = (structure, crews, repair_order, fail_while_down), ONE_POINT
            return
        if not isinstance(fail_while_down, bool | np.bool_):
            raise TypeError(f"fail_while_down = {fail_while_down!r}: must be True or False")
        check = Checker(on_invalid)
        count = None if crews is None else check.count("crews", crews, 1, inf)
        for x in self._flat.components:
            check.shapes[f"component {x.name!r}"] = x.shape
            check.mark(x._invalid)
        check.shapes.update(
            {f"k of gate {i + 1}": shape_of(k) for i, k in enumerate(self._flat.thresholds)}
        )
        self._set(
            check,
            structure,
            count,
            choice("repair_order", repair_order, _REPAIR_ORDERS),
            bool(fail_while_down),
        )

    def _is_plain_point(self, crews: object, order: object, *rules: object) -> bool:
        """Say at little cost whether all is plainly valid, and nothing sweeps."""
        fail_while_down, on_invalid = rules
        return (
            (crews is None or (type(crews) is int and 1 <= crews < 10**15))
            and type(order) is type(on_invalid) is str
            and order in _REPAIR_ORDERS
            and type(fail_while_down) is bool
            and on_invalid == "raise"
            and {x._sweep is ONE_POINT for x in self._flat.components} == {True}
            and {*map(type, self._flat.thresholds)} == {int}
        )

    def replace(self, /, **changes: Any) -> "System":
        """A copy with some of its own or its components' arguments changed.

        Parameters
        ----------
        **changes : Any
            Arguments of the constructor; or by a component's name, a dict of that component's, as
            in `replace(pumps={"count": 4}, crews=2)`.

        Returns
        -------
        System
            A new system.
        """
        arguments = self._arguments()
        flat = flatten(changes["structure"]) if "structure" in changes else self._flat
        components = list(flat.components)
        changes_a_component = False
        for name, change in changes.items():
            is_part = type(change) is dict or isinstance(change, Mapping | Component)
            if name in arguments and (name == "structure" or not is_part):
                arguments[name] = change
            elif is_part and name in flat.names:
                c, changes_a_component = flat.names.index(name), True
                is_whole = type(change) is not dict and isinstance(change, Component)
                components[c] = change if is_whole else components[c].replace(**change)
            else:
                advice = f"the components are {reprlib.repr(flat.names)}"
                if name in flat.names:
                    advice = "its change must be a dict of its arguments"
                raise TypeError(f"{name} is not an argument of System, and {advice}")
        if changes_a_component:
            arguments["structure"] = flat.with_components(components)
        return type(self)(**arguments)

    __replace__ = replace

    def _varying(self, arguments: dict[str, Any] | None = None) -> dict[str, Array]:
        flat = self._flat
        own = {
            f"{x.name} {name}": value
            for x in flat.components
            for name, value in x._varying().items()
        }
        gates = {f"k of gate {i + 1}": k for i, k in enumerate(flat.thresholds) if np.size(k) > 1}
        return own | gates | super()._varying(arguments)

    @property
    def _settings(self) -> tuple[FlatStructure, Value, bool, bool]:
        _, crews, repair_order, fail_while_down = self._values
        return self._flat, crews, repair_order == "priority", fail_while_down

    def _of_small_plant(self, ends_when_down: bool) -> Any:
        """Solve a small joint chain directly, giving rows and then the error; or return None."""
        if self._sweep is ONE_POINT:
            found = _system.small_plant.of_one_point(self._settings, ends_when_down)
            return found and [*found, _ROUNDING * found[0] * ends_when_down]
        if self._invalid is not None or not self.shape:
            return None
        return _system.small_plant.of_sweep(self._settings, self.shape, ends_when_down)

    def _over_plants(
        self,
        answer: Callable[["_system.plant.Plant"], Array],
        fields: int,
        each: tuple[int, ...] = (),
        sweep: "_system.plant.Sweep | None" = None,
        points_of: tuple[Shape, Any] | None = None,
    ) -> Array:
        """Run `answer` on every plant of the sweep, giving (fields, *shape, *each).

        A call that has numbers of its own gives its `sweep`, and the shape and the invalid mask of
        its points.
        """
        sweep, size = sweep or _system.plant.Sweep(*self._settings), len(self._flat.components)
        shape, invalid = points_of or (self.shape, self._invalid)
        doubles_a_point = 16 * size + fields * prod(each)
        fitting = max(1, thresholds.PLANT_CHUNK_NUMBERS // doubles_a_point)
        points = min(max(prod(shape) // _CHUNKS, _FEWEST_POINTS), fitting, _MOST_POINTS)
        try:
            return evaluate(
                _system.plant.solver(sweep, answer),
                sweep.arguments,
                shape,
                nanoseconds=1e4,
                points=points,
                fields=fields,
                each=each,
                invalid=invalid,
            )
        finally:
            _system.chains.exponential.forget_large()

    def steady_state(
        self,
        tol: float = _RELATIVE_TOL,
        fields: Iterable[str] | None = None,
        method: str = "auto",
        seed: Any = 0,
    ) -> SystemSteadyState:
        """The long-run measures; with tests, their averages over time.

        Parameters
        ----------
        tol : float
            The relative error allowed in `unavailability`. With `method="sampling"` it is 1e-2
            unless given.
        fields : list of str, optional
            The only fields to keep.
        method : {"auto", "exact", "sampling"}
            `"auto"` samples where no exact method would meet `tol` in reasonable time.
        seed : int or numpy.random.SeedSequence
            The same seed gives the same sampled result, on any number of threads.

        Returns
        -------
        SystemSteadyState
            Each field has the sweep's shape.

        Raises
        ------
        ValueError
            If `method="exact"` and the plant has no exact method.

        Warns
        -----
        AccuracyWarning
            If the result misses `tol`.
        """
        how = Method(method, tol, seed)
        # Without a limit on crews, components are solved alone.
        is_joint = self.crews is not None and how.name != "sampling"
        if is_joint and (found := self._of_small_plant(False)) is not None:
            result = SystemSteadyState(*found)
            result = result if fields is None else result._only(fields)
            return result if self._sweep is ONE_POINT else result._from(self)
        with Tolerance(how.tol, is_users=True) as held:
            found = self._over_plants(partial(_system.long_run.steady_state.solve, how, held), 4)
        np.minimum(found[:2], 1.0, out=found[:2])
        result = SystemSteadyState(*map(unwrap, found))._only(fields)
        return result._from(self)._marked(how.was_sampled)

    def importance(
        self,
        t: ArrayLike | None = None,
        method: str = "auto",
        tol: float = _RELATIVE_TOL,
        seed: Any = 0,
    ) -> Importance:
        """How much each component matters, in the long run or at times `t`.

        Parameters
        ----------
        t : array_like, optional
            Times >= 0, in any order and shape, which follows the sweep's in each result.
        method : {"auto", "exact", "sampling"}
            `"auto"` samples where no exact method would meet `tol` in reasonable time.
        tol : float
            The relative error allowed; if sampled, relative to the largest value of each measure.
            With `method="sampling"` it is 1e-2 unless given.
        seed : int or numpy.random.SeedSequence
            The same seed gives the same sampled result, on any number of threads.

        Returns
        -------
        Importance
            Two dicts by name, and a bar chart. A system that is never down has no criticality: NaN.
        """
        names, how = self._flat.names, Method(method, tol, seed)
        with Tolerance(how.tol, is_users=True) as held:
            if t is None:
                answer = partial(_system.long_run.steady_state.solve, how, held, importance=True)
                found = self._over_plants(answer, 4 + 2 * len(names))
            else:
                with _system.over_time.transient.timeline_for(t, how.tol) as timeline:
                    answer = partial(_system.over_time.importance.solve, how, timeline, held)
                    found = self._over_plants(answer, 4 + 2 * len(names), timeline.shape)
        with np.errstate(invalid="ignore"):
            measures = found[4::2], found[5::2] / found[1]
        result = Importance(*map(self._by_name, measures))
        return result._from(self, axis=None if t is None else ("t", timeline.t))._marked(
            how.was_sampled
        )

    def _by_name(self, values: Iterable[Array]) -> dict[str, Measure]:
        return {name: unwrap(np.asarray(x)) for name, x in zip(self._flat.names, values)}

    def _priced(
        self,
        downtime_cost_rate: ArrayLike,
        horizon: ArrayLike,
        discount_rate: ArrayLike,
        in_sets: bool,
    ) -> tuple["_system.costs.prices.Prices", "_system.plant.Sweep", tuple[Shape, Any]]:
        """Check the arguments of a cost rate, and give its prices and the points to solve.

        With `in_sets`, points that differ only in their costs are solved once.
        """
        check, prices = self._checker(), _system.costs.prices
        downtime = check.non_negative("downtime_cost_rate", downtime_cost_rate)
        terms = (
            check.positive("horizon", horizon, infinite=True),
            check.non_negative("discount_rate", discount_rate),
        )
        sweep, whole = _system.plant.Sweep(*self._settings, (0.0, *terms)), check.shape
        solved = whole
        if in_sets and check.invalid is None and 0 not in whole:
            solved = np.broadcast_shapes(*(x.shape for x in sweep.arguments))
        found = prices.Prices(prices.costs_of(self._flat.components, downtime), whole, solved)
        sweep.number_points(found.solved)
        return found, sweep, (found.solved, check.invalid)

    def cost_rate(
        self,
        downtime_cost_rate: ArrayLike = 0.0,
        horizon: ArrayLike = inf,
        discount_rate: ArrayLike = 0.0,
        method: str = "auto",
        tol: float = _RELATIVE_TOL,
        seed: Any = 0,
        return_error: bool = False,
    ) -> Any:
        """The cost of repairs, replacements, tests and downtime per unit of time.

        It is the expected cost from new up to the horizon, discounted by exp(-δt), over the
        integral of exp(-δt): the steady payment of the same present value. By default it is the
        long-run rate.

        Parameters
        ----------
        downtime_cost_rate : array_like
            The cost of each unit of time that the system is down.
        horizon : array_like
            Above 0. What happens at that very time is counted.
        discount_rate : array_like
            The continuous rate δ. A yearly interest of i is log(1 + i) a year.
        method : {"auto", "exact", "sampling"}
            `"auto"` samples where no exact method would meet `tol` in reasonable time.
        tol : float
            The relative error allowed. With `method="sampling"` it is 1e-2 unless given.
        seed : int or numpy.random.SeedSequence
            The same seed gives the same sampled result, on any number of threads.
        return_error : bool
            Whether to return `(result, error)`, with the absolute error of each value.

        Returns
        -------
        float or ndarray
            Of the shape to which the system and the first three arguments broadcast.

        Warns
        -----
        AccuracyWarning
            If the result misses `tol`.
        """
        how = Method(method, tol, seed)
        prices, sweep, points = self._priced(downtime_cost_rate, horizon, discount_rate, True)
        with Tolerance(how.tol, is_users=True) as held:
            answer = partial(_system.costs.rate.solve, how, held, prices)
            found = self._over_plants(answer, 2, (prices.sets,), sweep, points)
        rate, error = (unwrap(prices.in_sweep(x)) for x in found)
        return (rate, error) if return_error else rate

    def by_component(
        self, method: str = "auto", tol: float = _RELATIVE_TOL, seed: Any = 0
    ) -> ByComponent:
        """Each component's unavailability, repairs, replacements and costs, in the long run.

        Parameters
        ----------
        method : {"auto", "exact", "sampling"}
            `"auto"` samples where no exact method would meet `tol` in reasonable time.
        tol : float
            The relative error allowed; if sampled, relative to the largest value of each field.
            With `method="sampling"` it is 1e-2 unless given.
        seed : int or numpy.random.SeedSequence
            The same seed gives the same sampled result, on any number of threads.

        Returns
        -------
        ByComponent
            Four dicts by name.

        Warns
        -----
        AccuracyWarning
            If the result misses `tol`.
        """
        how = Method(method, tol, seed)
        parts = self._flat.components
        of_plant = _system.costs.by_component
        with Tolerance(how.tol, is_users=True) as held:
            found = self._over_plants(partial(of_plant.solve, how, held), 6 * len(parts))
        values, errors = (map(self._by_name, x) for x in of_plant.with_costs(parts, found))
        error = ByComponent(*errors, None)._from(self)
        return ByComponent(*values, error)._from(self)._marked(how.was_sampled)

    def output(self, method: str = "auto", tol: float = _RELATIVE_TOL, seed: Any = 0) -> Output:
        """The long-run distribution of what the plant can deliver.

        A component that works gives its `capacity` for each working unit. A series gives the least
        of its parts, any other gate their sum, and whatever is down gives 0.

        Parameters
        ----------
        method : {"auto", "exact", "sampling"}
            `"auto"` samples where no exact method would meet `tol` in reasonable time.
        tol : float
            The error allowed in `prob_below`, as a share of the chance of less than full output.
            With `method="sampling"` it is 1e-2 unless given.
        seed : int or numpy.random.SeedSequence
            The same seed gives the same sampled result, on any number of threads.

        Returns
        -------
        Output
            The levels and their probabilities, with `prob_below`, `shortfall` and a plot.

        Warns
        -----
        AccuracyWarning
            If the result misses `tol`, as it may where capacities share no grid.
        """
        how = Method(method, tol, seed)
        sweep = _system.plant.Sweep(
            *self._settings, (0.0, *(x.capacity for x in self._flat.components))
        )
        sweep.number_points(self.shape)
        with Tolerance(how.tol, is_users=True) as held:
            outputs = _system.output.distribution.Outputs(how, held)
            self._over_plants(outputs.solve, 1, (), sweep)
        return Output._of(*outputs.in_sweep(self.shape))._from(self)._marked(how.was_sampled)

    def gradient(self, field: str, **terms: ArrayLike) -> dict[str, dict[str, Measure]]:
        """The derivatives of a steady-state field or of the cost rate, by each component's numbers.

        Parameters
        ----------
        field : {"availability", "unavailability", "failure_frequency", "cost_rate"}
            A field of `steady_state()`, or the cost rate.
        **terms : array_like
            For the cost rate, its `downtime_cost_rate`, `horizon` and `discount_rate`.

        Returns
        -------
        dict
            `{name: {argument: derivative}}`, for `failure_rate` and `repair_rate`, where a duration
            stands for the rate 1 / mean. A component that has them also gets `replace_at`, and
            `hidden_failure_rate` and `test_interval`. A derivative by a time is NaN where the
            answer is not exact and smooth, and is left out if that is so at every point.

        Raises
        ------
        ValueError
            If a repair rate is 0, if the answer has no exact method, or for a steady-state field
            with tests past 500 states.
        """
        parts, names = self._flat.components, _system.gradient.NAMES
        is_cost = choice("field", field, (*SystemMeasures._fields, "cost_rate")) == "cost_rate"
        if unknown := terms.keys() - (_USUAL_TERMS if is_cost else ()):
            raise TypeError(f"the gradient of {field} takes no argument {min(unknown)}")
        with Tolerance(TOL) as held:
            if is_cost:
                prices, sweep, points = self._priced(**_USUAL_TERMS | terms, in_sets=False)
                answer = partial(_system.gradient.of_cost_rate, held, prices)
                found = self._over_plants(answer, len(names) * len(parts), (), sweep, points)
            else:
                answer = partial(
                    _system.gradient.of_measure, held, SystemMeasures._fields.index(field)
                )
                found = self._over_plants(answer, len(names) * len(parts))
        return _system.gradient.by_name(parts, found)

    def _over_time(self, t: ArrayLike, how: Method, integrate: bool) -> SystemTransient:
        solver = how.name if how.name in _SOLVERS else "auto"
        with solvers.Timeline(t, solver, how.tol, integrate=integrate) as timeline:
            answer = partial(_system.over_time.transient.solve, how, timeline)
            found = self._over_plants(answer, 4, timeline.shape)
        most = timeline.t if timeline.integrate else 1.0
        np.minimum(found[:2], most, out=found[:2])
        result = SystemTransient(*map(unwrap, found), timeline.t, self._swept())
        return result._from(self, is_cumulative=integrate)._marked(how.was_sampled)

    def transient(
        self, t: ArrayLike, method: str = "auto", tol: float = _ABSOLUTE_TOL, seed: Any = 0
    ) -> SystemTransient:
        """The measures at times `t`. At the time of a test, they are those just after it.

        Parameters
        ----------
        t : array_like
            Times >= 0, in any order and shape.
        method : {"auto", "exact", "sampling", "talbot", "ode", "euler", "uniformisation"}
            `"auto"` samples where no exact method would meet `tol` in reasonable time. The last
            four are exact, and name the solver.
        tol : float
            The absolute error allowed in a probability. Small ones keep their digits too. With
            `method="sampling"` it is 1e-2 unless given.
        seed : int or numpy.random.SeedSequence
            The same seed gives the same sampled result, on any number of threads.

        Returns
        -------
        SystemTransient
            Each field has the shape `self.shape + t.shape`.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.
        """
        return self._over_time(t, Method(method, tol, seed, _SOLVERS), False)

    def cumulative(
        self, t: ArrayLike, method: str = "auto", tol: float = _ABSOLUTE_TOL, seed: Any = 0
    ) -> SystemTransient:
        """The integral of each measure from 0 to `t`.

        Parameters
        ----------
        t : array_like
            Times >= 0, in any order and shape.
        method : {"auto", "exact", "sampling", "talbot", "ode", "euler", "uniformisation"}
            `"auto"` samples where no exact method would meet `tol` in reasonable time. The last
            four are exact, and name the solver.
        tol : float
            The absolute error allowed in a probability. Small ones keep their digits too. With
            `method="sampling"` it is 1e-2 unless given.
        seed : int or numpy.random.SeedSequence
            The same seed gives the same sampled result, on any number of threads.

        Returns
        -------
        SystemTransient
            The expected `uptime`, `downtime` and `failures`, which the measures' names give too.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.
        """
        return self._over_time(t, Method(method, tol, seed, _SOLVERS), True)

    def _survival(self, row: int, t: ArrayLike, how: Method, return_error: bool) -> Any:
        timeline = _system.over_time.transient.timeline_for(t, how.tol)
        with Tolerance(how.tol, is_users=True) as held, timeline:
            answer = partial(_system.over_time.reliability.solve, how, timeline, held)
            found = self._over_plants(answer, 4, timeline.shape)
        return (unwrap(found[row]), unwrap(found[2 + row])) if return_error else unwrap(found[row])

    def reliability(
        self,
        t: ArrayLike,
        method: str = "auto",
        tol: float = _RELATIVE_TOL,
        seed: Any = 0,
        return_error: bool = False,
    ) -> Any:
        """The chance that the system has not gone down by time `t`.

        Parameters
        ----------
        t : array_like
            Times >= 0, in any order and shape.
        method : {"auto", "exact", "sampling"}
            `"auto"` samples where no exact method would meet `tol` in reasonable time.
        tol : float
            The relative error allowed in the unreliability. With `method="sampling"` it is 1e-2
            unless given.
        seed : int or numpy.random.SeedSequence
            The same seed gives the same sampled result, on any number of threads.
        return_error : bool
            Whether to return `(result, error)`, with the absolute error of each value.

        Returns
        -------
        float or ndarray
            Of shape `self.shape + t.shape`.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.
        """
        return self._survival(UP, t, Method(method, tol, seed), return_error)

    def unreliability(
        self,
        t: ArrayLike,
        method: str = "auto",
        tol: float = _RELATIVE_TOL,
        seed: Any = 0,
        return_error: bool = False,
    ) -> Any:
        """1 - `reliability`, computed on its own so that small values keep their digits.

        Parameters
        ----------
        t : array_like
            Times >= 0, in any order and shape.
        method : {"auto", "exact", "sampling"}
            `"auto"` samples where no exact method would meet `tol` in reasonable time.
        tol : float
            The relative error allowed in the unreliability. With `method="sampling"` it is 1e-2
            unless given.
        seed : int or numpy.random.SeedSequence
            The same seed gives the same sampled result, on any number of threads.
        return_error : bool
            Whether to return `(result, error)`, with the absolute error of each value.

        Returns
        -------
        float or ndarray
            Of shape `self.shape + t.shape`.

        Warns
        -----
        AccuracyWarning
            If the result misses its tolerance.
        """
        return self._survival(DOWN, t, Method(method, tol, seed), return_error)

    def mttf(
        self,
        method: str = "auto",
        tol: float = _RELATIVE_TOL,
        seed: Any = 0,
        return_error: bool = False,
    ) -> Any:
        """The mean time from new until the system first goes down.

        Parameters
        ----------
        method : {"auto", "exact", "sampling"}
            `"auto"` samples where no exact method would meet `tol` in reasonable time.
        tol : float
            The relative error allowed. With `method="sampling"` it is 1e-2 unless given.
        seed : int or numpy.random.SeedSequence
            The same seed gives the same sampled result, on any number of threads.
        return_error : bool
            Whether to return `(result, error)`, with the absolute error of each value.

        Returns
        -------
        float or ndarray
            Of the sweep's shape.

        Warns
        -----
        AccuracyWarning
            If the result misses `tol`.
        """
        how = Method(method, tol, seed)
        if how.name == "sampling" or (found := self._of_small_plant(True)) is None:
            with Tolerance(how.tol, is_users=True) as held:
                answer = partial(_system.over_time.mttf.solve, how, held)
                found = list(map(unwrap, self._over_plants(answer, 2)))
        return (found[0], found[1]) if return_error else found[0]

    def chain(self) -> Chain | PeriodicChain:
        """The whole Markov chain, for questions of your own.

        Returns
        -------
        Chain or PeriodicChain
            The second with hidden failures. It starts in its first state. A state has `up`;
            `failed` and `hidden`, the numbers of units of each component, by its name or its
            place in the structure; and `queue`.

        Raises
        ------
        ValueError
            If counts, crews or thresholds sweep, since they change the states.
        """
        sweep = _system.plant.Sweep(*self._settings)
        whole = Chunk(self.shape, tuple(slice(0, n) for n in self.shape), 0, prod(self.shape))
        columns = [whole.take(x) for x in sweep.arguments] if whole.size else []
        plants = list(sweep.plants(columns, whole.size)) if whole.size else []
        if len(plants) != 1 or self._invalid is not None:
            raise ValueError(
                "chain() needs the same counts, crews and thresholds at all points, and no "
                "invalid one"
            )
        return _system.chains.export.chain(plants[0][0], self.shape)

    def simulate(
        self, horizon: ArrayLike, runs: int = 100, seed: Any = None, per_run: bool = False
    ) -> SystemSimulation:
        """Time averages over independent runs from new, with any durations.

        They include the early time, so they near the steady state only as the horizon grows.

        Parameters
        ----------
        horizon : array_like
            The length of a run.
        runs : int
            How many runs.
        seed : int or numpy.random.SeedSequence, optional
            The same seed gives the same result, on any number of threads.
        per_run : bool
            Whether to keep each run's own averages, as the result's `per_run`.

        Returns
        -------
        SystemSimulation
            The measures, and their standard errors.
        """
        check = self._checker()
        horizon = check.positive("horizon", horizon)
        check.broadcast()
        sweep, simulator = _system.plant.Sweep(*self._settings), _system.sampling.simulation
        batches = simulation.Runs(runs, seed, bool(per_run))
        events = simulator.events_of_a_run(self._flat.components, horizon)
        run, columns = partial(simulator.simulate, sweep), (*sweep.arguments, horizon)
        totals = batches.totals(run, columns, check, count=3, events=events)
        means, errors = batches.time_averages(totals, horizon)
        np.minimum(means[:2], 1.0, out=means[:2])
        swept = {"horizon": horizon}
        spread, each = SystemMeasures(*map(unwrap, errors))._from(self, swept), None
        if per_run:
            totals /= np.asarray(horizon)[..., None]
            np.minimum(totals[:2], 1.0, out=totals[:2])
            axis = "run", np.arange(batches.runs)
            each = SystemMeasures(*totals)._from(self, swept, axis=axis)._marked(True)
        return SystemSimulation(*map(unwrap, means), spread)._from(self, swept)._with_runs(each)
