"""Size limits, which turn a problem too large for the machine into an error."""

from repairable._checks import Checker, scalar

limits = {"states": 500_000, "memory": 4 * 2**30}


def set_limits(*, states: int | None = None, memory: int | None = None) -> dict[str, int]:
    """Set the most `states` of a generated chain, and the most bytes of `memory` for one solve.

    Returns the limits as they were, so that `set_limits(**previous)` restores them.
    """
    previous = dict(limits)
    given = {"states": states, "memory": memory}
    limits.update(
        {name: scalar(name, Checker().count(name, x)) for name, x in given.items() if x is not None}
    )
    return previous


def require_states(count: float, what: str) -> None:
    if count > limits["states"]:
        raise ValueError(
            f"{what} {count:,.0f} states, past the limit of {limits['states']:,}; "
            "raise it with repairable.set_limits(states=...)"
        )


def require_memory(size: float, what: str) -> None:
    if size > limits["memory"]:
        raise ValueError(
            f"{what} at least {size / 2**20:,.1f} MiB, past the limit of "
            f"{limits['memory'] / 2**20:,.1f} MiB; "
            "raise it with repairable.set_limits(memory=bytes)"
        )
