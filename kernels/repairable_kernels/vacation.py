"""The k-out-of-n system with vacations (Wu, Tang, Yu and Jiang): its level recursions.

Level i holds the states with i broken components, in phases vacation, busy and replacing; the
system is down at level `top` = n - k + 1. The only way down is a repair, so the flow across each
cut gives the next level from the last with no subtraction. Time is in units of 1 / λ, and rates
enter as the `ratios` (λ/μ, λ/θ, λ/β, α/β), where an infinite θ or β is a plain 0.

A point is (n, k, threshold, λ, μ, θ, α, β). Past its own top a lane's levels are empty, so lanes
of different n run together.
"""

import numpy as np

from repairable_kernels.jit import Number, Numbers, inline
from repairable_kernels.numbers.lanes import any_lane, floor, lane_max, minimum, reciprocal, select
from repairable_kernels.numbers.wide import narrow, widen_limit

MAX_COMPONENTS = 10_000_000
# Ordinary ratios are below _RATIO_LIMIT, so one level grows by less than _RESCALE_ABOVE.
_RATIO_LIMIT = 2.0**100
_RESCALE_ABOVE = 2.0**300
# Flushing these to zero keeps slow denormal arithmetic out of the loop.
_NEGLIGIBLE = 2.0**-1000


@inline
def is_valid(point: Numbers) -> Number:
    n, k, threshold, lam, mu, theta, alpha, beta = point
    counts = (k >= 1.0) & (threshold >= 1.0) & (threshold <= n - k + 1.0) & (n <= MAX_COMPONENTS)
    whole = (floor(n) == n) & (floor(k) == k) & (floor(threshold) == threshold)
    signs = (lam >= 0.0) & (mu >= 0.0) & (theta >= 0.0) & (alpha >= 0.0) & (beta >= 0.0)
    decided = (minimum(lam, mu) < np.inf) & ((alpha < np.inf) | ((mu < np.inf) & (beta < np.inf)))
    return counts & whole & signs & decided


@inline
def ordinary_ratios(point: Numbers) -> tuple[Numbers, Number]:
    """The ratios as doubles, and whether doubles can solve the point."""
    _, _, _, lam, mu, theta, alpha, beta = point
    replacement_time = 1.0 / beta
    load, vacation = lam / mu, lam / theta
    replacement, outage = lam * replacement_time, alpha * replacement_time
    moderate = (load > 1.0 / _RATIO_LIMIT) & (load + vacation + replacement + outage < _RATIO_LIMIT)
    in_range = (lam > 2.0**-400) & (lam < 2.0**400)
    return (load, vacation, replacement, outage), is_valid(point) & moderate & in_range


@inline
def wide_rates(point: Numbers) -> Numbers:
    """The five rates as wide numbers, with 0 and inf ranked as the real system ranks them.

    No failures outranks a repairman who never returns, which outranks repairs that never end.
    Instant repairs leave a facility no time to fail, however long its replacement.
    """
    n, _, _, lam, mu, theta, alpha, beta = point
    unit = 8192.0
    absent = -8.0 * unit * (n + 2.0)
    return (
        widen_limit(lam, 4.0 * absent, unit),
        widen_limit(mu, -unit, 4.0 * unit),
        widen_limit(theta, absent, 4.0 * unit),
        widen_limit(alpha, 1024.0 * absent, unit),
        widen_limit(beta, -unit, 4.0 * unit),
    )


@inline
def ratios_of(rates: Numbers) -> Numbers:
    lam, mu, theta, alpha, beta = rates
    return lam / mu, lam / theta, lam / beta, alpha / beta


@inline
def wide_sizes(point: Numbers) -> Numbers:
    """(n, top, threshold), harmless where the point is invalid.

    With λ = 0 nothing leaves level 0, which is the limit of a small λ only at threshold 1.
    """
    n, k, threshold, lam = point[:4]
    top = select(is_valid(point), n - k + 1.0, 1.0)
    return n, top, select(lam == 0.0, 1.0, threshold)


@inline
def working(i: float, sizes: Numbers) -> Number:
    """How many components can fail at level i."""
    n, top, _ = sizes
    return select(top > i, n - i, 0.0)


@inline
def _vacation_terms(i: float, sizes: Numbers, vacation: Number) -> Numbers:
    """(stay, leave) with leave / stay = θ / λ at level i, which is 0 below the threshold."""
    leave = select(sizes[2] > i, 0.0, 1.0)
    return vacation * leave + (1.0 - leave), leave


@inline
def next_level(level: Numbers, i: float, sizes: Numbers, ratios: Numbers) -> Numbers:
    """Level i + 1 from level i: the cut equation, and eqs. 3.2 to 3.4, 3.8 and 3.9."""
    away, busy, replacing = level
    load, vacation, replacement, outage = ratios
    here, there = working(i, sizes), working(i + 1.0, sizes)
    stay, leave = _vacation_terms(i + 1.0, sizes, vacation)
    busy = (away + busy + replacing) * (load * here)
    inflow = replacing * (replacement * here) + outage * busy
    # A reciprocal keeps the slow division out of the chain of dependent operations.
    kept = reciprocal(replacement * there + 1.0)
    return away * (stay * here / (stay * there + leave)), busy, inflow * kept


@inline
def add_level(sums: Numbers, level: Numbers, i: float, sizes: Numbers) -> Numbers:
    up, down, stalled, edge, away_sum, busy_sum, flow, queued = sums
    away, busy, replacing = level
    top = sizes[1]
    total = away + busy + replacing
    if any_lane((top == i) | (top == i + 1.0)):
        is_down = select(top == i, 1.0, 0.0)
        up, down = up + total * (1.0 - is_down), down + total * is_down
        stalled = stalled + (away + replacing) * is_down
        edge = edge + total * select(top == i + 1.0, 1.0, 0.0)
    else:
        up = up + total
    flow = flow + total * working(i, sizes)
    if i > 0.0:
        queued = queued + (total * (i - 1.0) + away)
    return up, down, stalled, edge, away_sum + away, busy_sum + busy, flow, queued


@inline
def first_level(sizes: Numbers, zero: Number) -> tuple[Numbers, Numbers]:
    """Level 0 with weight 1, and the sums over it."""
    level = (zero + 1.0, zero, zero)
    return level, add_level((zero, zero, zero, zero, zero, zero, zero, zero), level, 0.0, sizes)


@inline
def rescale(level: Numbers, sums: Numbers, by: Number) -> tuple[Numbers, Numbers]:
    a, b, c, d, e, f, g, h = sums
    return (
        (level[0] * by, level[1] * by, level[2] * by),
        (a * by, b * by, c * by, d * by, e * by, f * by, g * by, h * by),
    )


@inline
def _flush(x: Number) -> Number:
    return select(x < _NEGLIGIBLE, 0.0, x)


@inline
def _fields(sums: Numbers, k: Number, lam: Number, outage: Number) -> Numbers:
    up, down, stalled, edge, away, busy, flow, queued = sums
    total = up + down
    share = reciprocal(total)
    replacing = busy * outage
    return (
        up / total,
        down * share,
        edge * share * k * lam,
        stalled * share,
        away * share,
        busy * share,
        replacing * share,
        (queued + busy + replacing) * share,
        (flow + down * (k - 1.0)) * share,
        queued / (flow * lam),  # Little's law
    )


@inline
def _finish(fields: Numbers, poison: Number) -> Numbers:
    """Keep rounding from lifting a probability past 1, and add `poison`, which is 0 or NaN."""
    a, b, c, d, e, f, g, h, i, j = fields
    d, e, f, g = minimum(1.0, d), minimum(1.0, e), minimum(1.0, f), minimum(1.0, g)
    p = poison
    return a + p, b + p, c + p, d + p, e + p, f + p, g + p, h + p, i + p, j + p


@inline
def ordinary_steady_state(point: Numbers) -> Numbers:
    """The ten steady-state fields in doubles; NaN where the point needs `wide_steady_state`."""
    n, k, threshold = point[:3]
    return steady_state_of(point, (n, select(is_valid(point), n - k + 1.0, 1.0), threshold))


@inline
def steady_state_of(point: Numbers, sizes: Numbers) -> Numbers:
    """`sizes` may be floats where they are the same in all lanes, which saves the masks."""
    k, lam = point[1], point[3]
    ratios, ordinary = ordinary_ratios(point)
    level, sums = first_level(sizes, k * 0.0)
    for i in range(int(lane_max(sizes[1]))):
        away, busy, replacing = level = next_level(level, float(i), sizes, ratios)
        if i % 16 == 15:
            level = (_flush(away), _flush(busy), _flush(replacing))
        sums = add_level(sums, level, i + 1.0, sizes)
        large = busy + replacing > _RESCALE_ABOVE
        if any_lane(large):
            level, sums = rescale(level, sums, select(large, 1.0 / _RESCALE_ABOVE, 1.0))
    return _finish(_fields(sums, k, lam, ratios[3]), select(ordinary, 0.0, np.nan))


@inline
def wide_sums(sizes: Numbers, ratios: Numbers) -> Numbers:
    level, sums = first_level(sizes, ratios[0] * 0.0)
    for i in range(int(lane_max(sizes[1]))):
        level = next_level(level, float(i), sizes, ratios)
        sums = add_level(sums, level, i + 1.0, sizes)
    return sums


@inline
def wide_steady_state(point: Numbers) -> Numbers:
    """The ten steady-state fields of any point; NaN where it is invalid."""
    _, k, threshold, lam = point[:4]
    rates = wide_rates(point)
    ratios = ratios_of(rates)
    a, b, c, d, e, f, g, h, i, j = _fields(
        wide_sums(wide_sizes(point), ratios), k, rates[0], ratios[3]
    )
    wait = select((lam == 0.0) & (threshold > 1.0), np.inf, narrow(j))
    first = (narrow(a), narrow(b), narrow(c), narrow(d), narrow(e))
    fields = (*first, narrow(f), narrow(g), narrow(h), narrow(i), wait)
    return _finish(fields, select(is_valid(point), 0.0, np.nan))


@inline
def _failures_time(sizes: Numbers, ratios: Numbers) -> Number:
    """λ times the mean time from level 0 to the top, one level's first passage at a time.

    `back_*` is the phase in which a fall from the busy state returns, after a mean time `trip`;
    `away`, `busy` and `replacing` are the phase in which the level is first reached.
    """
    load, vacation, replacement, outage = ratios
    zero = load * 0.0
    one = zero + 1.0
    back_away, back_replacing = one, zero
    away, busy, replacing = one, zero, zero
    total = trip = one / sizes[0]
    for i in range(1, int(lane_max(sizes[1]))):
        inside = select(sizes[1] > i, 1.0, 0.0)
        count = select(sizes[1] > i, sizes[0] - i, 1.0)
        stay, leave = _vacation_terms(float(i), sizes, vacation)
        away_share = one / (stay * count + leave)
        resumes = one / (replacement * count + 1.0)
        rises_away, rises_replacing = stay * count * away_share, replacement * count * resumes

        rises_busy = load * count
        exits_away = back_away * rises_away
        exits_replacing = back_replacing * rises_replacing + outage * rises_busy * resumes
        per_exit = one / (exits_away + rises_busy + exits_replacing)
        back_away, back_replacing = exits_away * per_exit, exits_replacing * per_exit
        below = trip * per_exit * inside
        trip = below + 1.0 / count

        starts = busy + away * away_share * leave + replacing * resumes
        total = total + (starts * below + inside / count)
        away = away * rises_away + starts * back_away
        replacing = replacing * rises_replacing + starts * back_replacing
        busy = starts * rises_busy * per_exit
    return total


@inline
def ordinary_mttf(point: Numbers) -> Number:
    """The mean time to failure in doubles; NaN where the point needs `wide_mttf`."""
    n, k, threshold, lam = point[:4]
    ratios, ordinary = ordinary_ratios(point)
    time = _failures_time((n, select(ordinary, n - k + 1.0, 1.0), threshold), ratios)
    return select(ordinary & (time < 2.0**900), time / lam, np.nan)


@inline
def wide_mttf(point: Numbers) -> Number:
    rates = wide_rates(point)
    time = narrow(_failures_time(wide_sizes(point), ratios_of(rates)) / rates[0])
    return select(is_valid(point), time, np.nan)
