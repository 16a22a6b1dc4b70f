"""The best age of replacement, costs over a horizon, and a power system's output."""

import numpy as np
from scipy import stats

import repairable as rp

SHAPE, RATE, DISCOUNT_RATE = 3.46597396, 0.0122785, 0.04
# ReLife's search fails for some larger costs.
REPAIR_COSTS = np.linspace(5, 11, 1000)
TRANSFORMER = rp.System(
    rp.Component(
        "t",
        lifetime=stats.weibull_min(SHAPE, scale=1 / RATE),
        repair_time=0,
        repair_cost=11,
        replacement_cost=3,
    )
)
# The generators of the IEEE Reliability Test System of 1979: count, MW, mean life and mean repair.
RTS = [
    (5, 12, 2940, 60), (4, 20, 450, 50), (6, 50, 1980, 20), (4, 76, 1960, 40), (3, 100, 1200, 50),
    (4, 155, 960, 40), (3, 197, 950, 50), (1, 350, 1150, 100), (2, 400, 1100, 150),
]  # fmt: skip


def cost_rate(age, repair_cost=11.0):
    plant = TRANSFORMER.replace(t={"replace_at": age, "repair_cost": repair_cost})
    return plant.cost_rate(discount_rate=DISCOUNT_RATE)


def best_age():
    return rp.minimize(cost_rate, bounds={"age": (1, 200)}).x["age"]


def best_ages(repair_costs=REPAIR_COSTS):
    """Search one grid for all the costs, and interpolate around each one's best age."""
    grid = np.geomspace(10, 200, 100)
    rates = cost_rate(grid, repair_costs[:, None])
    place = rates.argmin(axis=1).clip(2, len(grid) - 3)
    near = np.take_along_axis(rates, place[:, None] + np.arange(-2, 3), axis=1)
    # The quartic through five neighbours has its minimum where its slope is 0.
    _, a, b, c, d = np.linalg.solve(np.vander(np.arange(-2.0, 3), increasing=True), near.T)
    x = -a / (2 * b)
    for _ in range(3):
        x -= (a + x * (2 * b + x * (3 * c + x * 4 * d))) / (2 * b + x * (6 * c + x * 12 * d))
    return grid[place] * (grid[1] / grid[0]) ** x


def rts(**rules):
    kinds = (
        rp.Component(f"{mw} MW", count=n, capacity=mw, mean_life=life, mean_repair=repair)
        for n, mw, life, repair in RTS
    )
    return rp.System(rp.parallel(*kinds), **rules)


def loss_of_load():
    return rts().output().prob_below(2850)


class Maintenance:
    def time_best_age(self):
        best_age()

    def time_best_ages(self):
        best_ages()

    def time_cost_over_a_horizon(self):
        TRANSFORMER.replace(t={"replace_at": 59.2}).cost_rate(
            horizon=200, discount_rate=DISCOUNT_RATE
        )

    def time_loss_of_load(self):
        loss_of_load()
