"""Maintained units by quadrature, and a plain simulation of one group of them."""

import math
import random

from scipy import integrate


def _discounted(f, end, rate):
    cuts = [0, *(end * 4.0**-k for k in range(12, -1, -1))]
    return sum(
        integrate.quad(lambda t: math.exp(-rate * t) * f(t), a, b, epsabs=0, epsrel=1e-12)[0]
        for a, b in zip(cuts, cuts[1:])
    )


def age_replacement(life, age, repair, replacement, rate, is_minimal):
    """One unit with fixed times out: its time down, repairs and replacements per unit of time."""
    repairing, replacing = (
        -math.expm1(-rate * x) / rate if rate else x for x in (repair, replacement)
    )

    def lasting(t):
        return math.exp(life.logsf(t) * (rate * repairing if is_minimal else 1))

    working = _discounted(lasting, age, rate)
    failures = _discounted(
        lambda t: lasting(t) * math.exp(life.logpdf(t) - life.logsf(t)), age, rate
    )
    replacements = math.exp(-rate * age) * lasting(age)
    down = failures * repairing + replacements * replacing
    return [x / (working + down) for x in (down, failures, replacements)]


def simulate(count, needed, active, standby, shape, age, repair, replacement, is_minimal, horizon):
    """Weibull lives of scale 1, fixed times out and one crew: the same three, for the group."""
    rng, now, totals = random.Random(0), 0.0, [0.0, 0.0, 0.0]

    def next_failure(start):
        return (start**shape + rng.expovariate(1)) ** (1 / shape)

    working, returning, crew_free = [[0.0, next_failure(0)] for _ in range(count)], [], 0.0
    while now < horizon:
        speeds = [1 if i < active else standby for i in range(len(working))]
        waits = [
            (min(life, age) - a) / v if v else math.inf for (a, life), v in zip(working, speeds)
        ]
        wait = min(waits + [end - now for end, _ in returning])
        now, totals[0] = now + wait, totals[0] + wait * (len(working) < needed)
        for unit, speed in zip(working, speeds):
            unit[0] += speed * wait
        if wait not in waits:
            _, start = returning.pop(returning.index(min(returning)))
            working.append([start, next_failure(start)])
        elif (life := working.pop(waits.index(wait))[1]) < age:
            crew_free, totals[1] = max(crew_free, now) + repair, totals[1] + 1
            returning.append((crew_free, life * is_minimal))
        else:
            totals[2] += 1
            returning.append((now + replacement, 0.0))
    return [x / now for x in totals]
