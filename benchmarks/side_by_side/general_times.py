import math
import timeit

import numpy as np
from scipy.integrate import quad_vec

from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite import workloads


def times_in_repair(survival, rival, rate, scale):
    """The three integrals of one repair. For a gamma of shape 2, D is a sum of exponentials."""
    square = np.polymul([scale, 1], [scale, 1])
    denominator = np.polysub(np.polymul([1, rival + rate], square), [rate])
    poles = np.roots(denominator)
    residues = np.polyval(square, poles) / np.polyval(np.polyder(denominator), poles)

    def integrand(x):
        growth = np.expm1(poles * x)
        up, waiting = 1 + (residues @ growth).real, rival * (residues / poles @ growth).real
        return survival(x) * np.array([up, waiting, 1 - up - waiting])

    return quad_vec(integrand, 0, np.inf, epsabs=0, epsrel=1e-10)[0]


def by_quad_vec(weibull, lognormal, gamma):
    lam1, lam2, lam3 = workloads.THREE_UNIT_RATES
    first = times_in_repair(lambda x: math.exp(-((x / weibull) ** 0.7)), lam2, lam3, gamma)
    second = times_in_repair(
        lambda x: math.erfc(math.log(x / lognormal) / 0.9 / 2**0.5) / 2, lam1, lam3, gamma
    )
    starts1, starts2 = lam1 + lam2 * lam1 * second[0], lam2 + lam1 * lam2 * first[0]
    up = 1 - lam1 * lam2 * first[0] * second[0] + starts1 * first[0] + starts2 * second[0]
    down = lam3 * 2 * gamma * up + starts1 * first[1] + starts2 * second[1]
    return down / (up + down)


def rows():
    scales = workloads.varied(workloads.THREE_UNIT_SCALES, 1000)
    first = np.column_stack(list(scales.values()))[:20].tolist()
    yield Row(
        "Three-unit system, steady state at 1000 points",
        Side("repairable", lambda: workloads.three_unit(**scales).steady_state().unavailability),
        [Side("scipy.integrate.quad_vec", lambda: [by_quad_vec(*x) for x in first], 0.02)],
        target=100,
        rtol=1e-10,
    )

    def curve():
        workloads.three_unit(**workloads.THREE_UNIT_SCALES).transient(np.linspace(0.1, 20, 200))

    print(f"  a curve at 200 times: {1e3 * min(timeit.repeat(curve, number=1, repeat=5)):.0f} ms")
