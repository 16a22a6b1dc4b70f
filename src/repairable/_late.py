"""Importing late what is slow to load, or optional."""

from importlib import import_module
from typing import Any


class late:
    """A module that is imported when first used. SciPy's take longer to load than most solves."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        value = getattr(import_module(self._module), name)
        setattr(self, name, value)
        return value


def missing_extra(package: str, extra: str) -> ImportError:
    return ImportError(
        f'this needs {package}: install repairable with its extra, "repairable[{extra}]"'
    )


def optional(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise missing_extra(module.partition(".")[0], extra) from error
