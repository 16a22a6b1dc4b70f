"""`Component`: a group of identical units."""

import sys
from math import inf
from typing import Any, Never

import numpy as np
from numpy.typing import ArrayLike

from repairable import _durations
from repairable._core import plain
from repairable._core.checks import Checker
from repairable._core.model import ONE_POINT, Model
from repairable._core.result import Value, brief
from repairable._core.warnings import warn

MOST_UNITS = 100_000
_COUNT, _SHARE = plain.Range(int, 1, MOST_UNITS), plain.Range(float, 0.0, 1.0)
_plain = plain.plain_point(
    _COUNT,
    _COUNT,
    plain.NON_NEGATIVE,
    plain.RATE,
    plain.NON_NEGATIVE,
    _SHARE,
    plain.Range(float, 0.0, 0.0),
    _SHARE,
    plain.NON_NEGATIVE,
)

# Where `_values` holds each rate, and the mean that may have been given for it.
_PLACES_OF_RATES = {"failure_rate": (3, 13), "repair_rate": (4, 14)}
_WAYS_TO_GIVE = (
    ("failure_rate", "mean_life", "lifetime"),
    ("repair_rate", "mean_repair", "repair_time"),
)
_DURATIONS = {"lifetime": "_life", "repair_time": "_repair", "replacement_time": "_replacement"}
_COSTS = ("repair_cost", "replacement_cost", "test_cost")
# The arguments from `mean_life` on, when none of them is given.
_NO_TIME = _FREE = 0.0
_UNMAINTAINED = (None, None, None, inf, _NO_TIME, False, _FREE, _FREE, _FREE, inf)
_DATA_SHEET_NAMES = {"mtbf": "mean_life", "mttf": "mean_life", "mttr": "mean_repair"}


def _unknown_argument(name: str) -> TypeError:
    from difflib import get_close_matches

    meant = get_close_matches(name, Component._parameters, 1)
    meant = [_DATA_SHEET_NAMES[name.lower()]] if name.lower() in _DATA_SHEET_NAMES else meant
    advice = f"; give it as {meant[0]}" if meant else ""
    return TypeError(f"Component got an unexpected keyword argument {name!r}{advice}")


@np.errstate(divide="ignore", over="ignore")
def _rate_of(mean: Value) -> Value:
    if not isinstance(mean, np.ndarray):
        return float(np.divide(1.0, mean))
    rates = np.divide(1.0, mean, dtype=float)
    rates.setflags(write=False)
    return rates


def _duration(name: str, given: Any, check: Checker) -> "_durations.Duration":
    """Read a duration, unless it comes from a valid component that has read it."""
    if not isinstance(given, _durations.Duration):
        return _durations.Duration(name, given, check)
    check.shapes[name] = given.shape
    check.broadcast()
    return given


def _checked_active(check: Checker, active: Any, needed: Value) -> Value:
    if active is not None:
        active = check.count("active", active, 1, MOST_UNITS)
        check.broadcast()
        check.require(
            needed <= active, "at least `needed` units must run", active=active, needed=needed
        )
    return active


class Component(Model):
    """`count` identical units, which work as a component while `needed` of them do.

    Every numeric argument broadcasts.

    Parameters
    ----------
    name : str
        A component that appears several times in a structure is one and the same.
    count, needed : array_like of int
        How many units there are, and how many must work.
    failure_rate : array_like
        Of an active unit, whose failure is seen at once. By default 0.
    repair_rate : array_like
        Each failed unit needs one repair, whether its failure was seen at once or found by a test.
        0 is never.
    standby : array_like
        A spare fails at this multiple of the rates: 1 is hot, and 0 is cold.
    common_cause : array_like
        With β, the units' own rates are multiplied by 1 - β, and a shock at the rate β
        `failure_rate` fails all that work. It strikes this component's units, and no other's.
    hidden_failure_rate, hidden_common_cause : array_like
        The same, for failures that stay unrepaired until a test finds them.
    test_interval, test_offset : array_like
        Tests take no time, and happen at the positive times `test_offset` + j `test_interval`.
    lifetime, repair_time : duration, optional
        In place of `failure_rate` and of `repair_rate`. A spare ages at the speed `standby`.
    on_invalid : {"raise", "nan"}
        Whether a point that breaks a rule is an error, or gives NaN.
    mean_life, mean_repair : array_like, optional
        A data sheet's MTBF and MTTR: exponential times, in place of the two rates.
    active : array_like of int, optional
        So many of the working units run, and the rest are spares. By default, `needed`.
    replace_at : array_like
        A unit that has worked so long since it was new is replaced by a new one.
    replacement_time : duration
        The unit does not work meanwhile, and needs no crew. A time of 0 is no outage.
    minimal_repair : bool
        If true, a repair leaves a unit at the age at which it failed.
    repair_cost, replacement_cost, test_cost : array_like
        Paid for each unit as it joins the queue for repair, for each unit as its replacement
        starts, and for each test of the component.
    capacity : array_like
        What each working unit can deliver, for `System.output`.
    **unknown : Any
        Any other argument is an error, which names the one that was probably meant.

    Raises
    ------
    ValueError
        If `needed` is above `count` or `active`, or hidden failures have no finite, positive
        `test_interval`.
    TypeError
        Unless just one of `repair_rate`, `mean_repair` and `repair_time` is given.

    Warns
    -----
    UserWarning
        If a common cause does nothing, because `count` is 1 wherever it is above 0. Copies of
        such a component do not warn again.
    """

    __slots__ = ("_life", "_repair", "_replacement")
    name: str
    count: Value
    needed: Value
    failure_rate: Value
    repair_rate: Value
    standby: Value
    common_cause: Value
    hidden_failure_rate: Value
    hidden_common_cause: Value
    test_offset: Value
    test_interval: Value
    lifetime: Any
    repair_time: Any
    mean_life: Value
    mean_repair: Value
    active: Value
    replace_at: Value
    replacement_time: Any
    minimal_repair: bool
    repair_cost: Value
    replacement_cost: Value
    test_cost: Value
    capacity: Value

    def __init__(
        self,
        name: str,
        *,
        count: ArrayLike = 1,
        needed: ArrayLike = 1,
        failure_rate: ArrayLike | None = None,
        repair_rate: ArrayLike | None = None,
        standby: ArrayLike = 1.0,
        common_cause: ArrayLike = 0.0,
        hidden_failure_rate: ArrayLike = 0.0,
        hidden_common_cause: ArrayLike = 0.0,
        test_interval: ArrayLike | None = None,
        test_offset: ArrayLike = 0.0,
        lifetime: Any = None,
        repair_time: Any = None,
        on_invalid: str = "raise",
        mean_life: ArrayLike | None = None,
        mean_repair: ArrayLike | None = None,
        active: ArrayLike | None = None,
        replace_at: ArrayLike = inf,
        replacement_time: Any = _NO_TIME,
        minimal_repair: bool = False,
        repair_cost: ArrayLike = _FREE,
        replacement_cost: ArrayLike = _FREE,
        test_cost: ArrayLike = _FREE,
        capacity: ArrayLike = inf,
        **unknown: Never,
    ) -> None:
        if unknown:
            raise _unknown_argument(next(iter(unknown)))
        if not isinstance(name, str) or not name:
            raise TypeError(f"name = {name!r}: a component's name must be a string")
        self._life: Any = None
        self._repair: Any = None
        self._replacement: Any = None
        if failure_rate is lifetime is mean_life is None:
            failure_rate = 0.0
        given = (
            count,
            needed,
            failure_rate,
            repair_rate,
            standby,
            common_cause,
            hidden_failure_rate,
            hidden_common_cause,
            test_offset,
        )
        point: Any = _plain(*given)
        if (
            point
            and (needed == 1 or point[1] <= point[0])
            and (not (common_cause or hidden_common_cause) or point[0] > 1)
            and test_interval is lifetime is repair_time is None
            and mean_life is mean_repair is active is None
            and replace_at is capacity is inf
            and replacement_time is repair_cost is replacement_cost is test_cost is _FREE
            and minimal_repair is False
            and on_invalid == "raise"
        ):
            self._values, self._sweep = (name, *point, None, None, None, *_UNMAINTAINED), ONE_POINT
            return
        check = Checker(on_invalid)
        try:
            times = test_interval, lifetime, repair_time, mean_life, mean_repair
            first = self._checked(check, *given, *times)
            costs = repair_cost, replacement_cost, test_cost
            later = (
                _checked_active(check, active, needed=first[1]),
                *self._checked_maintenance(check, replace_at, replacement_time, minimal_repair),
                *map(check.non_negative, _COSTS, costs),
                check.non_negative("capacity", capacity, infinite=True),
            )
            self._set(check, name, *first, *later)
        except (TypeError, ValueError) as error:
            raise (TypeError if isinstance(error, TypeError) else ValueError)(
                f"component {name!r}: {error}"
            ) from None
        # `Model` calls the constructor for every copy and pickle, old ones too, and those have
        # had their warning.
        if sys._getframe(1).f_globals.get("__name__") != Model.__module__:
            self._warn_of_idle_causes(self._idle_causes())

    def _idle_causes(self) -> list[str]:
        """The names of the common causes that are set, but never have a second unit to strike.

        A sweep over `count` may include 1, so one point with more units is enough.
        """
        if (self.count > 1) is True:
            return []
        idle = []
        for name in ("common_cause", "hidden_common_cause"):
            is_set = getattr(self, name) > 0
            if is_set is False:
                continue
            if self._invalid is not None:
                is_set = is_set & np.logical_not(self._invalid)
            acts = is_set & (self.count > 1)
            if np.size(acts) and np.any(is_set) and not np.any(acts):
                idle.append(name)
        return idle

    def _warn_of_idle_causes(self, names: list[str]) -> None:
        if names:
            warn(
                f"component {self.name!r}: with count = 1, nothing comes of "
                f"{' or '.join(names)}: a shock strikes only the units of its own component. Make "
                "like units one component with a count above 1; or, for a shock across "
                "components, put a component that fails at the shock's rate in series with them",
                UserWarning,
            )

    def _checked(self, check: Checker, *given: Any) -> tuple[Any, ...]:
        """Check the arguments after the name, which come and go in the order of the attributes."""
        count, needed, lam, mu, standby, beta, hidden, hidden_beta, *times = given
        offset, interval, life, repair, mean_life, mean_repair = times
        if (mu is None) + (repair is None) + (mean_repair is None) != 2:
            raise TypeError(
                "give either repair_rate or repair_time or mean_repair; repair_rate=0 is never "
                "repaired"
            )
        if (lam is None) + (life is None) + (mean_life is None) != 2:
            raise TypeError("give either failure_rate or lifetime or mean_life, but only one")
        count = check.count("count", count, 1, MOST_UNITS)
        needed = check.count("needed", needed, 1, MOST_UNITS)
        lam = None if lam is None else check.non_negative("failure_rate", lam)
        mu = None if mu is None else check.rate("repair_rate", mu)
        if mean_life is not None:
            mean_life = check.within("mean_life", mean_life, 1e-300, inf, "must be > 0")
            lam = _rate_of(mean_life)
        if mean_repair is not None:
            mu = _rate_of(mean_repair := check.rate("mean_repair", mean_repair))
        standby = check.non_negative("standby", standby)
        hidden = check.non_negative("hidden_failure_rate", hidden)
        beta, hidden_beta = (
            1.0 * check.within(name, x, 0, 1, "must be in [0, 1]")
            for name, x in (("common_cause", beta), ("hidden_common_cause", hidden_beta))
        )
        offset = check.non_negative("test_offset", offset)
        if life is not None:
            self._life = _duration("lifetime", life, check)
            life = self._life.given
            if self._life.law.name == "fixed":
                check.positive("lifetime", life, infinite=True)
            if self._life.rate is None:
                check.require(
                    beta == 0, "a shock's rate needs an exponential lifetime", common_cause=beta
                )
        if repair is not None:
            self._repair = _duration("repair_time", repair, check)
            repair = self._repair.given
        rule = "hidden failures need a finite test_interval above 0"
        if interval is None:
            check.require(hidden == 0, rule, hidden_failure_rate=hidden)
        else:
            interval = check.positive("test_interval", interval, infinite=True)
            check.broadcast()
            check.require((hidden == 0) | (interval < inf), rule, test_interval=interval)
        check.broadcast()
        check.require(needed <= count, "needed must not exceed count", needed=needed, count=count)
        rates = lam, mu, standby, beta, hidden, hidden_beta
        return count, needed, *rates, offset, interval, life, repair, mean_life, mean_repair

    def _checked_maintenance(
        self, check: Checker, age: Any, time: Any, is_minimal: Any
    ) -> tuple[Value, Any, bool]:
        """Check `replace_at`, `replacement_time` and `minimal_repair`."""
        if not isinstance(is_minimal, bool | np.bool_):
            raise TypeError(f"minimal_repair = {is_minimal!r}: must be True or False")
        age = check.positive("replace_at", age, infinite=True)
        if type(time) in (int, float) and time == 0:
            time = _NO_TIME
        else:
            self._replacement = _duration("replacement_time", time, check)
            time = self._replacement.given
        if is_minimal and self._life:
            check.broadcast()
            longest = self._life.longest
            # A fixed life that ends at the very age of replacement does not end in a failure.
            is_replaced = age <= longest if self._life.law.name == "fixed" else age < longest
            rule = "under minimal repair a unit must be replaced before its longest life ends"
            check.require(is_replaced | (longest == inf), rule, replace_at=age)
        return age, time, bool(is_minimal)

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        for rate, mean, _ in _WAYS_TO_GIVE:
            if arguments[mean] is not None:
                arguments[rate] = None
        return arguments

    def replace(self, **changes: Any) -> "Component":
        """A copy with some arguments changed. A rate, a mean and a duration replace each other.

        Parameters
        ----------
        **changes : Any
            Arguments of the constructor.

        Returns
        -------
        Component
            A new component.
        """
        if (
            self._sweep is ONE_POINT
            and type(self) is Component
            and (changed := self._with_plain_rates(changes))
        ):
            return changed
        for ways in _WAYS_TO_GIVE:
            if changes.keys() & ways:
                changes = dict.fromkeys(ways) | changes
        if type(self) is Component and self._invalid is None:  # reading a duration again is slow
            read = {name: getattr(self, x) for name, x in _DURATIONS.items() if getattr(self, x)}
            changes = read | changes
        changed = super().replace(**changes)
        # A count of 1 beside larger ones is a fair design to try, so only a new β is warned of.
        is_new = "common_cause" in changes or "hidden_common_cause" in changes
        if is_new and (idle := changed._idle_causes()):
            known = self._idle_causes()
            changed._warn_of_idle_causes([name for name in idle if name not in known])
        return changed

    __replace__ = replace

    def _with_plain_rates(self, changes: dict[str, Any]) -> "Component | None":
        """Make a copy at once if only rates change, since they are tied to no other argument."""
        values = list(self._values)
        for name, rate in changes.items():
            place, of_mean = _PLACES_OF_RATES.get(name, (0, 0))
            if not (place and values[place] is not None):
                return None
            if not (isinstance(rate, float) and 0.0 <= rate < inf):
                return None
            values[place], values[of_mean] = float(rate), None
        changed = object.__new__(type(self))
        changed._values, changed._sweep = tuple(values), ONE_POINT
        changed._life, changed._repair = self._life, self._repair
        changed._replacement = self._replacement
        return changed

    def __repr__(self) -> str:
        usual = Component(self.name, repair_rate=0)._arguments() | {"repair_rate": None}
        shown = {
            name: x
            for name, x in self._arguments().items()
            if x is not None and (np.ndim(x) or x != usual[name])
        }
        return (
            f"Component({self.name!r}, "
            f"{', '.join(f'{name}={brief(x)}' for name, x in shown.items())})"
        )
