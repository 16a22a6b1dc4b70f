"""Three k-out-of-n systems that the papers leave as future work. A state is the number broken."""

import numpy as np

import repairable as rp


def several_crews(broken, n, k, crews, failure_rate, repair_rate):
    """Each crew repairs one component. `crews` enters only a rate, so it can be swept."""
    if n - broken >= k:
        yield broken + 1, (n - broken) * failure_rate
    yield broken - 1, np.minimum(broken, crews) * repair_rate


def failing_while_down(broken, n, failure_rate, repair_rate):
    """Components are not shut off when the system goes down."""
    yield broken + 1, (n - broken) * failure_rate
    yield broken - 1, repair_rate * (broken > 0)


def cold_spares(broken, n, k, failure_rate, repair_rate):
    """Only the k components in use can fail."""
    if n - broken >= k:
        yield broken + 1, k * failure_rate
    if broken:
        yield broken - 1, repair_rate


def is_down(broken):
    return 12 - broken < 6


RATES = {"failure_rate": 0.3, "repair_rate": 4.5}
CHAINS = {
    "1, 2 and 3 crews": rp.Chain.from_rule(0, several_crews, n=12, k=6, crews=[1, 2, 3], **RATES),
    "failing while down": rp.Chain.from_rule(0, failing_while_down, n=12, **RATES),
    "cold spares": rp.Chain.from_rule(0, cold_spares, n=12, k=6, **RATES),
}

if __name__ == "__main__":
    for name, chain in CHAINS.items():
        print(f"{name}: unavailability {chain.mean(is_down)}, MTTF {chain.mean_time_to(is_down)}")
