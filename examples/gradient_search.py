"""Split a budget between faster repair and shorter vacations, with exact gradients."""

import numpy as np
from scipy.optimize import minimize

import repairable as rp

plant = rp.VacationSystem(n=12, k=6, threshold=3, failure_rate=0.2, repair_rate=4.5)
PRICES = {"repair_rate": 25.0, "vacation_rate": 5.0}
DOWNTIME_COST = 1e5


def cost_and_slopes(rates):
    model = plant.replace(**dict(zip(PRICES, rates)))
    slopes = model.gradient("unavailability")
    cost = DOWNTIME_COST * model.steady_state().unavailability + rates @ list(PRICES.values())
    return cost, np.array([DOWNTIME_COST * slopes[name] + price for name, price in PRICES.items()])


best = minimize(cost_and_slopes, [4.5, 4.5], jac=True, bounds=[(0.1, 50)] * 2)
print(f"repair rate {best.x[0]:.3f}, vacation rate {best.x[1]:.3f}, cost {best.fun:.2f}")
assert np.all(abs(best.jac) < 1e-2)
