"""Converting a duration's law to the `Sampler` from which simulation kernels draw."""

import numpy as np
from scipy import special

from repairable._core.grid import Array
from repairable._durations import laws
from repairable._durations.duration import Duration
from repairable_kernels.runtime.jit import read_only
from repairable_kernels.simulation import draws

_NAMED = {
    "fixed": draws.FIXED,
    "expon": draws.WEIBULL,
    "weibull_min": draws.WEIBULL,
    "gamma": draws.GAMMA,
    "erlang": draws.GAMMA,
    "lognorm": draws.LOGNORMAL,
    "uniform": draws.UNIFORM,
}
# Enough that interpolating them moves a mean by about 1e-5 of itself.
_QUANTILES = 2049
# A measured survival function has few digits left past this.
_MOST_MEASURED_LOG_HAZARD = 3.0

EXPONENTIAL = draws.Sampler(draws.WEIBULL, read_only(np.ones((1, 1))))


def sampler(duration: Duration) -> draws.Sampler:
    """Choose how to draw a duration: by a named family, by its phases, or from its quantiles."""
    law, members = duration.law, duration.member.ravel()
    if law.name in _NAMED:
        first_parameter = (getattr(law, "parameters", None) or [np.ones(1)])[0]
        kind, data = _NAMED[law.name], first_parameter[:, None]
    elif isinstance(law, laws.Phased):
        kind, data = draws.PHASES, _jump_chances(law.initial, law.generator)
    else:
        chances = special.expit(np.linspace(draws.ODDS_RANGE, -draws.ODDS_RANGE, _QUANTILES))
        with np.errstate(all="ignore"):
            quantiles = np.clip(law.isf(chances, members[:, None]), 1e-300, 1e300)
            kind, data = draws.QUANTILES, np.log(quantiles)
    return draws.Sampler(kind, read_only(data))


@np.errstate(all="ignore")
def by_hazard(duration: Duration) -> draws.Sampler:
    """Tabulate the inverse of a life's cumulative hazard, from which minimal repairs draw."""
    law, members = duration.law, duration.member.ravel()[:, None]
    if _NAMED.get(law.name) in (draws.FIXED, draws.WEIBULL):
        return sampler(duration)
    logs = np.linspace(draws.LEAST_LOG_HAZARD, draws.MOST_LOG_HAZARD, _QUANTILES)
    known = logs if law.is_trusted else logs[logs < _MOST_MEASURED_LOG_HAZARD]
    found, hazards = np.log(law.typical(members)) + 0 * known, np.exp(known)
    for step in 2.0 ** np.arange(8, -24, -1):  # bisection, in the logarithm of time
        found += np.where(law.cumulative_hazard(np.exp(found), members) < hazards, step, -step)
    slope = np.maximum(found[:, -1:] - found[:, -2:-1], 1e-6)
    beyond = found[:, -1:] + slope * np.arange(1, len(logs) - len(known) + 1)
    return draws.Sampler(draws.QUANTILES, read_only(np.c_[found, beyond]))


def _jump_chances(initial: Array, generator: Array) -> Array:
    """Pack each member of a phase-type law into a row for the kernel.

    A row has the number of phases, the rate of leaving each, and the cumulative chances of the next
    phase, from each phase and then from the start.
    """
    members, size = initial.shape
    leaving = -np.diagonal(generator, axis1=1, axis2=2)
    jumps = np.concatenate(
        [np.maximum(generator, 0) / leaving[..., None], initial[:, None]], axis=1
    )
    return np.c_[np.full(members, size), leaving, jumps.cumsum(axis=2).reshape(members, -1)]
