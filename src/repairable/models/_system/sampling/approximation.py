"""A rough picture of a plant at one point, from which its sampling is planned.

The components are taken to be independent, with each repair lengthened by the mean wait for a crew.
Nothing here enters an estimate, except the time that the plant takes to forget its start.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from repairable._core.grid import Array
from repairable._durations.duration import Duration
from repairable.models._system.maintenance import can_stop, keeps_time
from repairable.models._system.plant import Plant
from repairable.models._system.sampling import tables
from repairable.models._system.timing import timing_of
from repairable_kernels.simulation.plant import engine

# A time that never ends is taken to be this many times the longest other.
_FOR_EVER = 1e6
# A repair's tail is followed until this share of its third moment is left. An exponential's is then
# at the given multiple of its mean.
_TAIL_SHARE, _EXPONENTIAL_TAIL = 1e-3, 15.0
# The queue forgets its start in this many times its relaxation time, and lives in so many renewals.
_RELAXATIONS, _RENEWALS = 10.0, 2.0
# No level of a component is taken to be likelier than this multiple of the one before.
_LARGEST_RATIO = 0.97
# A fixed cycle keeps step with a test if at most so many of them make a whole number of intervals,
# to this relative error.
_MOST_TURNS_IN_STEP, _SAME_RATIO = 256, 1e-12
# A unit is taken to fail at most so often between replacements, and to stop at least so often.
_MOST_HAZARD, _LEAST_STOPS = 1e6, 1e-30


def can_go_down(plant: Plant) -> bool:
    return not plant.structure.works(list(~can_stop(plant)[:, 0]))


class Shares(NamedTuple):
    """The plant's unavailability, and what each component has to do with it."""

    down: float
    criticality: Array  # the share of that time in which it is down and critical
    frequency: Array  # how often its failure takes the plant down


class Approximation:
    """Arrays run over the components, and `rates` and `downtimes` also over kinds of failure."""

    @np.errstate(all="ignore")
    def __init__(self, plant: Plant) -> None:
        self.plant, (numbers,) = plant, tables.numbers_of(plant)
        self.standby, self.wears_out = numbers[:, engine.STANDBY], np.zeros(len(numbers), bool)
        self.rates = numbers[:, : engine.KINDS].copy()
        self.repair = 1 / plant.numbers.repair_rate[:, 0]
        self._life_tails, self._life_spreads = np.zeros((2, len(numbers)))
        tails, self.never_ends = _EXPONENTIAL_TAIL * self.repair, self.repair == np.inf
        for (c, name), columns in plant.durations.items():
            duration, (shift, scale, member) = getattr(plant.components[c], name), columns[:, 0]
            if name == "_repair":
                tails[c] = shift + scale * _end_of_tail(duration, int(member))
            else:
                typical = shift + scale * duration.law.typical(np.array([int(member)]))[0]
                self.wears_out[c] = True
                self._life_tails[c], self._life_spreads[c] = _tail_and_spread(duration, columns)
                self.rates[c, engine.SINGLE] = plant.numbers.failure_rate[c, 0] or 1 / typical
        self._replacements = np.zeros(len(numbers))  # the rate of those that are no outages
        for c in plant.maintenance:
            tails[c] = self._add_maintenance(c, tails[c])
        self.can_fail = self.rates.any(axis=1)
        self.never_ends &= self.can_fail
        is_tested = self.rates[:, 1::2].any(axis=1)
        self.intervals = np.where(is_tested, numbers[:, engine.INTERVAL], 0.0)
        self.offsets = np.where(is_tested, numbers[:, engine.OFFSET], 0.0)
        self.lives = np.where(self.can_fail, 1 / self.rates.sum(axis=1), 0.0)
        ending = self.can_fail & ~self.never_ends
        longest = max(self.lives.max(), self.repair[ending].max(initial=0.0))
        self.repair = np.where(ending, self.repair, _FOR_EVER * longest * self.can_fail)
        self.longest_repairs, self._shares = tails, dict[float, Shares]()
        exposed = plant.active + self.standby * (plant.counts - plant.active)
        units = np.c_[exposed, exposed, plant.counts, plant.counts]
        self.arrivals = (self.rates * units).sum(axis=1)  # of units, while all work
        self.wait = self._mean_wait()
        self.downtimes = (self.repair + self.wait)[:, None] + np.outer(self.intervals, [0, 0.5] * 2)

    def _add_maintenance(self, c: int, repair_tail: float) -> float:
        """Count a component's replacements among its failures, and give its longest time out."""
        plant, own = self.plant, self.plant.maintenance[c]
        life, time = timing_of(plant, c, "_life"), timing_of(plant, c, "_replacement")
        self.wears_out[c], is_minimal = True, plant.components[c].minimal_repair
        if (age := own.age[0]) == np.inf:
            return repair_tail
        hazard = min(life.cumulative_hazard(own.age)[0], _MOST_HAZARD)
        failures = hazard if is_minimal else -np.expm1(-hazard)
        replacements = 1.0 if is_minimal else np.exp(-hazard)
        working = age if is_minimal else min(age, 1 / self.rates[c, engine.SINGLE])
        stops, is_tested = failures + replacements * own.takes_time, self.rates[c, 1::2].any()
        repair = self.repair[c] if failures else 0.0
        replacing = replacements * own.mean_time[0] if replacements else 0.0
        ends_for_good = self.repair[c] == np.inf and bool(failures or is_tested)
        self.rates[c, engine.SINGLE] = max(stops, _LEAST_STOPS) / working
        self._replacements[c] = plant.counts[c] * replacements * (not own.takes_time) / working
        if (stops or not is_tested) and not ends_for_good:
            self.repair[c] = (failures * repair + replacing) / (stops or 1.0)
        self.never_ends[c] = self.repair[c] == np.inf
        # Units are replaced in step until a failure, or the spread of their times out, parts them.
        spread = time.scale[0] * time.law.typical(time.member)[0] / 2
        variance = spread**2 + is_minimal * failures * repair**2
        parted = _RELAXATIONS * age / failures if not is_minimal else np.inf
        self._life_tails[c] = np.nan_to_num(min(parted, age**3 / variance / 2), posinf=0.0)
        self._life_spreads[c] = np.inf
        if ends_for_good and 0 < replacing < np.inf:  # it may pass many replacements before that
            cycles = 1 / (failures + self.rates[c, 1::2].sum() * working)
            in_turn = plant.counts[c] if self.standby[c] < 1 else 1
            last = (_RELAXATIONS + np.log(plant.counts[c])) * in_turn * cycles
            self._life_tails[c] = max(self._life_tails[c], last * (working + replacing))
        given = plant.components[c]._replacement
        tail = time.shift[0] + time.scale[0] * _end_of_tail(given, time.member[0]) if given else 0.0
        return max(repair_tail if failures or is_tested else 0.0, tail if replacements else 0.0)

    def _throughput(self, wait: float) -> Array:
        """Give the rate at which each component's units fail, if each waits so long for a crew."""
        return self.arrivals / (1 + self.arrivals * (self.repair + wait) / self.plant.counts)

    def _queue(self, wait: float) -> tuple[float, float]:
        """Give the crews' utilisation, and the mean length of a repair that is met under way."""
        load = self._throughput(wait) * self.repair
        total = load.sum() or 1.0
        return float(load.sum() / self.plant.crews), float(load / total @ self.repair)

    def _mean_wait(self) -> float:
        """Solve Sakasegawa's approximation of the M/G/c queue, with a finite source of arrivals."""
        crews, (_, scale) = self.plant.crews, self._queue(0.0)
        if crews >= self.plant.units or not 0 < scale < np.inf:
            return 0.0

        def excess(log_wait: float) -> float:
            wait = scale * np.exp(log_wait)
            busy, length = self._queue(wait)
            return min(busy, 1.0) ** (np.sqrt(2 * crews + 2) - 1) * length / crews / wait - (
                1 - busy
            )

        low, high = -30.0, np.log(2.0 * self.plant.units * self.repair.max() / scale)
        if not excess(low) > 0 > excess(high):
            return 0.0
        return float(scale * np.exp(optimize.brentq(excess, low, high, xtol=1e-9)))

    @cached_property
    def failure_rate(self) -> float:
        """The long-run rate at which units fail or are replaced."""
        return float(self._throughput(self.wait).sum() + self._replacements.sum())

    @cached_property
    def chance_as_new(self) -> float:
        """The chance that no unit awaits repair."""
        busy, _ = self._queue(self.wait)
        idle = np.exp(-busy * (self.plant.crews - 1)) * max(1 - busy, 0.0)
        queued = self.failure_rate * self.wait
        # A queue that is long for want of crews, and not by chance, is hardly ever empty.
        return float(idle * np.exp(-queued * (self.arrivals @ self.repair > self.plant.crews)))

    def _starving_time(self) -> float:
        """Give the relaxation time of the components that higher priorities leave hardly a crew."""
        plant, longest = self.plant, 0.0
        exposed = plant.active + self.standby * (plant.counts - plant.active)
        each = np.array([self.arrivals * self.repair, exposed, plant.counts]) * self.can_fail
        loads, sources, units = each.cumsum(axis=1) - each
        for c in np.flatnonzero((loads >= plant.crews) & self.can_fail & plant.by_priority):
            # The number of failed units ahead of c is taken for a birth and death process.
            failed = np.arange(units[c])
            births = loads[c] * np.minimum((units[c] - failed) / sources[c], 1.0)
            logs = np.r_[0.0, np.log(births / np.minimum(failed + 1, plant.crews)).cumsum()]
            weights = np.exp(logs - logs.max())
            free = max(weights[: plant.crews].sum() / weights.sum(), 1e-100)
            longest = max(longest, plant.counts[c] * min(self.repair[c] / free, self.lives[c]))
        return float(longest)

    @cached_property
    def memory(self) -> float:
        """The time after which repairs, queues and tests no longer show how the plant started."""
        busy, length = self._queue(self.wait)
        relaxation = 0.0
        if self.plant.crews < self.plant.units and not self.never_ends.any():
            by_diffusion = length / self.plant.crews / max(1 - np.sqrt(busy), 1e-9) ** 2
            relaxation = min(by_diffusion, (self.wait + length) * np.sqrt(self.plant.units))
            relaxation = max(relaxation, self._starving_time())
        repair = self.longest_repairs[self.can_fail & ~self.never_ends].max(initial=0.0)
        found = repair + _RELAXATIONS * relaxation + 2 * self.intervals.max()
        return float(found or 1 / self.failure_rate)

    @cached_property
    @np.errstate(divide="ignore")
    def settling_times(self) -> Array:
        """The time that each component takes to forget that it was new, or to fail for good."""
        # A cold spare fails only after those before it.
        lives = self.lives * np.where(self.standby < 1, self.plant.counts, 1)
        if not self.plant.fail_while_down:  # lives stand still, at most while any unit is down
            lives = lives * (1 + self.arrivals * ~self.never_ends @ self.downtimes.max(axis=1))
        lives = np.where(
            self.never_ends, lives, np.fmin(lives, self.plant.counts / self._replacements)
        )
        renewal = _RENEWALS * (lives + self.downtimes[:, 0]) * self.wears_out
        # The last of n hot spares fails after about log n lives.
        last = (_RELAXATIONS + np.log(self.plant.counts)) * lives
        return np.where(self.never_ends, last, renewal) + self._life_tails

    @np.errstate(all="ignore")
    def still_in_step(self, start_up: float, length: float) -> Array:
        """Give the share of each component's failures that a window may gain or lose at its ends.

        Lives that hardly vary keep coming at about the same times long after the start.
        """
        cycle = self.lives + self.downtimes[:, 0]
        decay = 2 * (np.pi * self._life_spreads / cycle) ** 2 * start_up / cycle
        shares = np.minimum(cycle / length / 2, 1.0) * np.exp(-decay)
        return np.where(self.wears_out & self.can_fail & ~self.never_ends, shares, 0.0)

    @cached_property
    def longest_downtime(self) -> float:
        return float(self.downtimes[self.rates > 0].max())

    @property
    def can_go_down(self) -> bool:
        return can_go_down(self.plant)

    @property
    def can_stay_down(self) -> bool:
        """Whether the plant can be down for any time, which instant repairs may prevent."""
        return not self.plant.structure.works(
            list(~((self.rates > 0) & (self.downtimes > 0)).any(axis=1))
        )

    @property
    def can_be_forced(self) -> bool:
        """Whether some failures are exponential."""
        return bool(self.rates[~self.wears_out].any() or self.rates[:, 1:].any())

    @property
    def events_to_start(self) -> float:
        """The work of drawing the lives that a run starts with."""
        return float(self.plant.counts @ self.wears_out)

    @property
    def forgets_its_past(self) -> bool:
        """Whether it is as good as new whenever all units work, and always gets there again."""
        return not (self.wears_out.any() or self.never_ends.any())

    @cached_property
    def _fixed_cycles(self) -> list[float]:
        """The cycle of each component that has a fixed life, or is replaced like clockwork."""
        plant, cycles = self.plant, []
        for c in np.flatnonzero(self.wears_out & self.can_fail).tolist():
            own = plant.maintenance.get(c)
            if (c, "_life") in plant.durations and plant.components[c]._life.law.name == "fixed":
                life, repair = (timing_of(plant, c, x).shift[0] for x in ("_life", "_repair"))
                cycles.append(
                    own.age[0] + own.shift[0] if own and own.age[0] <= life else life + repair
                )
            elif own and keeps_time(plant, c):
                cycles.append(own.age[0] + own.shift[0])
        return cycles

    @property
    def has_fixed_lives(self) -> bool:
        return bool(self._fixed_cycles)

    @cached_property
    def keeps_step_with_tests(self) -> bool:
        """Whether a fixed cycle and a test interval soon come back to the same phase."""
        cycles = [x for x in self._fixed_cycles if x < np.inf]
        ratios = np.divide.outer(np.unique(cycles), np.unique(self.intervals[self.intervals > 0]))
        turns = np.multiply.outer(ratios, np.arange(1, _MOST_TURNS_IN_STEP + 1))
        return bool(np.any(abs(turns - turns.round()) <= _SAME_RATIO * turns))

    @property
    def has_late_tests(self) -> bool:
        """Whether a first test is more than an interval away, which sets the start apart."""
        return bool(np.any(self.offsets > self.intervals))

    def ratios(self, c: int, downtimes: Array) -> Array:
        """Give the chance of a failure in its own time, by number of working units and kind."""
        working = np.arange(self.plant.counts[c] + 1)
        active = np.minimum(working, self.plant.active[c])
        exposed, struck = active + self.standby[c] * (working - active), np.minimum(working, 1)
        # Crews share the units that are down, and the wait for others matters mostly to the first.
        failed = self.plant.counts[c] - working + 1
        shorter = (self.repair[c] + self.wait / failed**2) / np.minimum(failed, self.plant.crews)
        shorter /= (self.repair[c] + self.wait) or 1.0
        shorter = np.where(shorter > 0, shorter, 1.0)
        chances = np.array([exposed * shorter, exposed, struck, struck]).T * (
            self.rates[c] * downtimes[c]
        )
        total = chances.sum(axis=1, keepdims=True)
        return chances / np.where(
            failed[:, None] == 1, 1 + total, np.maximum(total / _LARGEST_RATIO, 1)
        )

    def chances_of_going_down(self, c: int, ratios: Array) -> Array:
        """Give that chance for each number of working units."""
        single, shock = ratios[:, :2].sum(axis=1).tolist(), ratios[:, 2:].sum(axis=1).tolist()
        chances = [1.0] * len(single)
        for w in range(self.plant.needed[c], len(single)):
            chances[w] = single[w] * chances[w - 1] + shock[w]
        return np.array(chances)

    def shares(self, horizon: float) -> Shares:
        """Rank the components, for runs that last at most `horizon`."""
        horizon = min(horizon, self.downtimes_within(np.inf).max())
        if horizon not in self._shares:
            self._shares[horizon] = self._ranked(self.downtimes_within(horizon))
        return self._shares[horizon]

    @np.errstate(all="ignore")
    def _ranked(self, downtimes: Array) -> Shares:
        down, turnover = np.empty((2, len(self.rates)))
        for c in range(len(down)):
            ratios = self.ratios(c, downtimes)
            down[c], last = self.chances_of_going_down(c, ratios)[-1], ratios[self.plant.needed[c]]
            turnover[c] = (last / downtimes[c]).sum() / (last.sum() or 1.0)
        try:
            found = self.plant.structure.chances(1 - down[:, None], down[:, None])
            total, critical = float(found.down[0]), found.critical[:, 0]
        except ValueError:  # the decision diagram is too large
            total, critical = float(down @ down), down
        frequency, criticality = critical * down * turnover, critical * down / (total or 1.0)
        return Shares(total, criticality, frequency)

    @np.errstate(all="ignore")
    def telling_failures(self, horizon: float) -> float:
        """Give the rate of equal outages that would show the unavailability as precisely.

        It is below the plant's own rate where a few long outages make up much of the downtime.
        """
        _, criticality, frequency = self.shares(horizon)
        weights = criticality / criticality.sum()
        variance = np.sum(weights**2 / frequency, where=weights > 0)
        return float(min(1 / variance, frequency.sum())) if variance > 0 else 0.0

    def downtimes_within(self, horizon: float) -> Array:
        """Give downtimes that are positive, and no longer than a run."""
        lasting = self.downtimes[(self.rates > 0) & (self.downtimes > 0)]
        least = 1e-3 * (lasting.min() if len(lasting) else self.lives.max())
        return np.minimum(np.maximum(self.downtimes, least), horizon)


def _tail_and_spread(life: Duration, columns: Array) -> tuple[float, float]:
    """Find the age past which a negligible share of the time is spent, and a standard deviation.

    Until that age a new unit fails more often than in the long run, if its life has a long tail.
    """
    (shift, scale, _), members = columns[:, 0], columns[2].astype(int)
    x = life.law.typical(members) * 2.0 ** np.arange(-20, 50, 1 / 16)
    if not (x[0] > 0 and shift < np.inf):
        return 0.0, 0.0
    survival = life.law.sf(x, members)
    beyond = np.cumsum((x * survival)[::-1])[::-1]
    tail = x[min(int(np.sum(beyond > _TAIL_SHARE * beyond[0])), len(x) - 1)]
    # The grid is too coarse for a narrow law, whose spread is then rounded down.
    middle = x[(survival > 0.16) & (survival < 0.84)]
    return float(scale * tail), float(scale * np.ptp(middle) / 2) if len(middle) else 0.0


def _end_of_tail(duration: Duration, member: int) -> float:
    """Find where the tail of a repair's law no longer matters, even to a product of three times."""
    members = np.array([member])
    x = duration.law.typical(members) * 2.0 ** np.arange(-1, 24, 0.25)
    weights = np.cumsum((x**3 * duration.law.sf(x, members))[::-1])[::-1]
    return float(x[min(int(np.sum(weights > _TAIL_SHARE * weights[0])), len(x) - 1)])
