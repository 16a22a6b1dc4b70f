"""Compiled one-point functions that your own `@njit` code can call."""

from repairable_kernels.vacation_point import vacation_mttf, vacation_steady_state

__all__ = ["vacation_mttf", "vacation_steady_state"]
