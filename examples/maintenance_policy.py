"""Choose 20 replacement ages and the number of crews, at least cost within a limit on downtime.

A price on downtime turns the limit into a cost. With a crew for every unit that cost is exact and
has a gradient, so a search finds the best ages at each price. Waiting for a crew is sampled, and
each number of crews takes the lowest price whose ages still meet the limit.
"""

import bisect
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, stats

import repairable as rp

LIMIT, CREW_COST = 0.013, 1.0  # the unavailability allowed, and a crew's cost for each hour
SCALES = np.linspace(500, 2000, 20)  # hours

machines = [
    rp.Component(
        f"m{i}",
        lifetime=stats.weibull_min(2 + i % 3 / 2, scale=scale),
        repair_time=stats.lognorm(0.6, scale=40),
        replacement_time=stats.gamma(2, scale=3),
        repair_cost=900 + 150 * (i % 4),
        replacement_cost=400,
    )
    for i, scale in enumerate(SCALES)
]
plant = rp.System(rp.series(*map(rp.parallel, machines[::2], machines[1::2])))


def with_ages(ages):
    return plant.replace(**{x.name: {"replace_at": age} for x, age in zip(machines, ages)})


def best_ages(price, start):
    def cost_and_slopes(log_ages):
        design = with_ages(ages := np.exp(log_ages))
        slopes = design.gradient("cost_rate", downtime_cost_rate=price)
        return design.cost_rate(price), ages * [slopes[x.name]["replace_at"] for x in machines]

    bounds = np.log(np.outer(SCALES, [0.1, 2]))
    return np.exp(
        optimize.minimize(cost_and_slopes, np.log(start), jac=True, bounds=bounds, tol=1e-4).x
    )


def meets_limit(ages, crews):
    found = with_ages(ages).replace(crews=crews).steady_state(method="sampling", tol=0.04)
    return found.unavailability + found.error <= LIMIT


candidates = [best_ages(0.0, 0.7 * SCALES)]
for price in np.geomspace(200, 3000, 5):  # of an hour's downtime
    candidates.append(best_ages(price, candidates[-1]))

policies = {}
for crews in (1, 2, 3):
    first = bisect.bisect_left(candidates, True, key=partial(meets_limit, crews=crews))
    if first < len(candidates):
        design = with_ages(candidates[first]).replace(crews=crews)
        cost = design.cost_rate(method="sampling", tol=0.01) + CREW_COST * crews
        policies[crews] = candidates[first], cost
        print(f"{crews} crew(s): {cost:.1f} an hour")
best = min(policies, key=lambda crews: policies[crews][1])
print(f"best: {best} crew(s)")

_, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
for (crews, (ages, cost)), marker in zip(policies.items(), "sox"):
    ax.plot(
        SCALES,
        ages,
        marker,
        label=f"{crews} crew(s), {cost:.1f} an hour" + " (best)" * (crews == best),
    )
ax.set(xlabel="scale of the machine's life, hours", ylabel="replace at, hours")
ax.legend()
plt.savefig("maintenance-policy.png", dpi=110)
