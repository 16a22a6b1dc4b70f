"""Size limits, which turn a problem too large for the machine into an error."""

from contextvars import ContextVar

from repairable._core.checks import Checker, scalar

# The limits by name. A task on a Dask worker sets its own copy, from its client's.
in_force: ContextVar[dict[str, int]] = ContextVar(
    "limits",
    default={"states": 20_000_000, "memory": 8 * 2**30, "rule_states": 2_000_000},  # noqa: B039
)


class TooLarge(ValueError):
    """A problem is past a limit on its size."""


def limit(name: str) -> int:
    return in_force.get()[name]


def set_limits(
    *, states: int | None = None, memory: int | None = None, rule_states: int | None = None
) -> dict[str, int]:
    """Set the sizes past which a problem is refused.

    Parameters
    ----------
    states : int, optional
        The most states of a generated chain.
    memory : int, optional
        The most bytes for one solve.
    rule_states : int, optional
        The most states of a Python rule, which is slow to explore and may never end. It is
        `states` if only that is given.

    Returns
    -------
    dict
        The limits as they were, so that `set_limits(**previous)` restores them.

    Raises
    ------
    ValueError
        If a limit is not a whole number >= 1.
    """
    limits = in_force.get()
    previous = dict(limits)
    given = {
        "states": states,
        "memory": memory,
        "rule_states": states if rule_states is None else rule_states,
    }
    limits.update(
        {name: scalar(name, Checker().count(name, x)) for name, x in given.items() if x is not None}
    )
    return previous


def require_states(count: float, what: str, kind: str = "states") -> None:
    """Refuse more states than the limit `kind` allows. The message starts with `what`."""
    if count > limit(kind):
        raise ValueError(
            f"{what} {count:,.0f} states, past the limit of {limit(kind):,}; "
            "raise it with repairable.set_limits(states=...)"
        )


def require_memory(size: float, what: str, error: type[Exception] = ValueError) -> None:
    """Refuse more bytes than the limit on memory allows. The message starts with `what`."""
    if size > limit("memory"):
        raise error(
            f"{what} at least {size / 2**20:,.1f} MiB, past the limit of "
            f"{limit('memory') / 2**20:,.1f} MiB; "
            "raise it with repairable.set_limits(memory=bytes)"
        )
