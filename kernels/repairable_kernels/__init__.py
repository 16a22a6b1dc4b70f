"""Numba kernels of `repairable`: arrays and scalars in, arrays and a status out.

Private to `repairable`; the supported compiled functions are in `repairable.jit`. A submodule is
imported when first named, so a program pays only for the kernels it uses.
"""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return import_module(f"{__name__}.{name}")
