"""Random numbers (xoshiro256++, seeded by splitmix64) and the durations drawn from them."""

import math
from typing import NamedTuple

import numpy as np

from repairable_kernels.runtime.jit import Floats, Floats2, Words, helper, inline

# These are the kinds of `Sampler`.
FIXED, GAMMA, WEIBULL, LOGNORMAL, UNIFORM, PHASES, QUANTILES = range(7)
# A QUANTILES row holds log durations at evenly spaced log odds from -ODDS_RANGE to ODDS_RANGE.
ODDS_RANGE = 22.0
# For `at_hazard`, a row holds log durations at evenly spaced log hazards between these two.
LEAST_LOG_HAZARD, MOST_LOG_HAZARD = -22.0, 6.0
# A tilted lognormal is shifted by at most so many standard deviations, and a tilted phase-type time
# has so many of its first choices evened out.
_LONGEST_SHIFT, _TILTED_CHOICES = 8.0, 3


class Sampler(NamedTuple):
    """A family of distributions, with a row of `data` for each member.

    A PHASES row is the number of phases, their rates of leaving, and the cumulative chances of
    the next phase from each of them and then from the start.
    """

    kind: int
    data: Floats2


@inline
def _rotate(x: np.uint64, bits: int) -> np.uint64:
    return (x << np.uint64(bits)) | (x >> np.uint64(64 - bits))


@inline
def runs_of(point: Floats) -> tuple[int, int]:
    """Return the first run number and one past the last, from the end of a row of `points`."""
    first, count = point[-2:]
    return int(first), int(first + count)


@helper
def start_run(seed: Words, run: int, state: Words) -> None:
    """Set the generator's `state` from the seed and the run's number alone, by splitmix64."""
    for i in range(4):
        x = seed[i] + np.uint64(run) * np.uint64(0x9E3779B97F4A7C15)
        x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state[i] = x ^ (x >> np.uint64(31))


@inline
def uniform(state: Words) -> float:
    """Draw a uniform number strictly between 0 and 1."""
    a, b, c, d = state[0], state[1], state[2] ^ state[0], state[3] ^ state[1]
    bits = _rotate(a + state[3], 23) + a
    state[0], state[1], state[2], state[3] = a ^ d, b ^ c, c ^ (b << np.uint64(17)), _rotate(d, 45)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def exponential(state: Words) -> float:
    return -math.log(uniform(state))


@inline
def race(state: Words, first: float, second: float, third: float) -> tuple[float, int]:
    """Draw the time until the first of three events with these rates, and which one it is."""
    total = first + second + third
    if total == np.inf:
        return 0.0, 0 if first == np.inf else 1 if second == np.inf else 2
    pick = uniform(state) * total
    return exponential(state) / total, 0 if pick < first else 1 if pick < first + second else 2


@helper
def _normal(state: Words) -> float:
    """Draw a standard normal number by the Box-Muller method."""
    return math.sqrt(2.0 * exponential(state)) * math.cos(2.0 * math.pi * uniform(state))


@helper
def _gamma(state: Words, shape: float) -> float:
    """Draw a gamma number of unit scale by Marsaglia and Tsang's method."""
    boost = uniform(state) ** (1.0 / shape) if shape < 1.0 else 1.0
    d = shape + (2.0 / 3.0 if shape < 1.0 else -1.0 / 3.0)
    while True:
        z = _normal(state)
        v = (1.0 + z / math.sqrt(9.0 * d)) ** 3
        if v > 0.0 and -exponential(state) < 0.5 * z * z + d * (1.0 - v + math.log(v)):
            return d * v * boost


@helper
def draw_tilted(
    state: Words, sampler: Sampler, member: float, tilt: tuple[float, float]
) -> tuple[float, float]:
    """Draw a member of a family, perhaps from longer times. Return it and its likelihood ratio.

    `tilt` is the chance of that, and about the power of the time by which the density is then
    multiplied. A rare event needs long repairs, which plain draws would hardly ever show.
    """
    kind, row, (chance, moment) = sampler.kind, sampler.data[int(member)], tilt
    if kind == PHASES:
        return _phases(state, row, chance)
    if not chance or kind in (FIXED, UNIFORM):
        return _standard(state, kind, row), 1.0
    is_tilted = uniform(state) < chance
    if kind == LOGNORMAL:
        shift = min(max(moment * row[0], 1.0), _LONGEST_SHIFT)
        z = _normal(state) + shift * is_tilted
        x, log_odds = math.exp(row[0] * z), shift * (z - 0.5 * shift)
    elif kind == GAMMA:
        stretch = 1.0 + moment / row[0]
        x = _gamma(state, row[0]) * (stretch if is_tilted else 1.0)
        log_odds = x * (1.0 - 1.0 / stretch) - row[0] * math.log(stretch)
    else:
        # The others are functions of an exponential hazard, whose mean is stretched.
        power = 1.0 / row[0] if kind == WEIBULL else 1.0
        stretch = 1.0 + moment * power
        hazard = exponential(state) * (stretch if is_tilted else 1.0)
        log_odds = hazard * (1.0 - 1.0 / stretch) - math.log(stretch)
        x = _quantile(row, math.log(math.expm1(hazard))) if kind == QUANTILES else hazard**power
    return x, 1.0 / (1.0 - chance + chance * math.exp(log_odds))


@inline
def _quantile(row: Floats, log_odds: float) -> float:
    position = (min(log_odds, 700.0) / ODDS_RANGE + 1.0) * 0.5 * (row.size - 1)
    i = min(max(int(position), 0), row.size - 2)
    return math.exp(row[i] + (position - i) * (row[i + 1] - row[i]))


@helper
def at_hazard(sampler: Sampler, member: float, hazard: float) -> float:
    """Give the time at which a member has this cumulative hazard. Tables go on as power laws."""
    row = sampler.data[int(member)]
    if sampler.kind != QUANTILES:
        return hazard ** (1.0 / row[0]) if sampler.kind == WEIBULL else 0.0
    share = (math.log(hazard) - LEAST_LOG_HAZARD) / (MOST_LOG_HAZARD - LEAST_LOG_HAZARD)
    return _quantile(row, (2.0 * share - 1.0) * ODDS_RANGE)


@helper
def _phases(state: Words, row: Floats, tilt: float) -> tuple[float, float]:
    """Draw a phase-type time and its likelihood ratio. With the chance `tilt`, a choice is even."""
    size = phase = int(row[0])
    time, ratio, tilted = 0.0, 1.0, _TILTED_CHOICES if tilt else 0
    while True:
        pick, first, options, before = uniform(state), 1 + size * (phase + 1), 0, 0.0
        for j in range(size + 1 if tilted else 0):
            reached = row[first + j] if j < size else 1.0
            options, before = options + (reached > before + 1e-15), reached
        even, before = tilt / options if options > 1 else 0.0, 0.0
        for phase in range(size + 1):
            reached = row[first + phase] if phase < size else 1.0
            own, before = reached - before, reached
            chance = own + (even - tilt * own if even and own > 1e-15 else 0.0)
            pick -= chance
            if pick <= 0.0:
                ratio *= own / chance
                break
        if phase == size:
            return time, ratio
        time, tilted = time + exponential(state) / row[1 + phase], tilted - (options > 1)


@helper
def _standard(state: Words, kind: int, row: Floats) -> float:
    """Draw from any family but PHASES."""
    if kind == GAMMA:
        return _gamma(state, row[0])
    if kind == WEIBULL:
        return exponential(state) if row[0] == 1.0 else exponential(state) ** (1.0 / row[0])
    if kind == LOGNORMAL:
        return math.exp(row[0] * _normal(state))
    if kind == QUANTILES:
        u = uniform(state)
        return _quantile(row, math.log(u / (1.0 - u)))
    return uniform(state) if kind == UNIFORM else 0.0


@helper
def draw(state: Words, sampler: Sampler, shift: float, scale: float, member: float) -> float:
    """Draw `shift` + `scale` * X, where X is a `member` of the sampler's family, or 0 if FIXED."""
    kind, row = sampler.kind, sampler.data[int(member)]
    x = _phases(state, row, 0.0)[0] if kind == PHASES else _standard(state, kind, row)
    return shift + scale * x
