"""A disk cache of machine code that cannot go stale, and never fails a computation.

Numba's own has an index, which it writes before the data and which points at reused names. Here
there is no index: a file is named by everything that its code depends on, starts with a digest of
its name and content, and is renamed into place once it is whole.

Numba's hooks are private. They are only ever set and tried, so if one is renamed, kernels run
uncached.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.registry import cpu_target

_ROOT = Path(__file__).parent.parent
_OWN_FOLDER = _ROOT / "__pycache__"
_IMPORT = re.compile(rb"^from repairable_kernels\.([\w.]+) import", re.MULTILINE)
_OPTIONS = (
    "BOUNDSCHECK",
    "OPT",
    "LOOP_VECTORIZE",
    "SLP_VECTORIZE",
    "USING_SVML",
    "DEBUGINFO_DEFAULT",
)
_DIGEST_BYTES = 32
# The kernels that this process compiled and could not store.
unsaved: list[str] = []


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"\0".join(parts)).digest()


@cache
def _fingerprint(module: str) -> bytes:
    source = _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    return _digest(source, *(_fingerprint(name.decode()) for name in _IMPORT.findall(source)))


def source_of(function: Callable[..., Any]) -> str | None:
    """Return a digest of a function's module, and of every kernel module that it imports.

    It is first asked for at import, since an upgrade may replace the files of a running process.
    """
    try:
        return _fingerprint(function.__module__.partition(".")[2]).hex()[:16]
    except (OSError, ValueError):
        return None


def _is_writable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.path.isdir(folder) and os.access(folder, os.W_OK)


def folders() -> list[Path]:
    """List the cache's folders. Code is read from any, and written to the first writable one.

    Reading from all of them lets a read-only image bring its own code.
    """
    home = os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME")
    usual = [_OWN_FOLDER, Path(home or os.path.expanduser("~/.cache"), "repairable")]
    if not (chosen := getattr(numba.config, "CACHE_DIR", "")):
        return usual
    folder = Path(chosen, "repairable")
    return [folder] if _is_writable(folder) else [folder, *usual]


def writable_folder() -> Path | None:
    return next(filter(_is_writable, folders()), None)


def _write_whole(path: Path, content: bytes) -> None:
    """Write a file atomically, so that no reader sees a part of it."""
    draft = path.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


class _Files:
    """Loads and saves one function's machine code, in place of Numba's own cache."""

    def __init__(self, function: Callable[..., Any], on_miss: Callable[[], None]) -> None:
        self.function = f"{function.__module__.partition('.')[2]}.{function.__name__}"
        self.source, self.on_miss = source_of(function), on_miss

    def _name(self, signature: Any, codegen: Any) -> str:
        key = (
            signature,
            codegen.magic_tuple(),  # the CPU and its features
            [package.__version__ for package in (numba, llvmlite, np)],
            sys.implementation.cache_tag,
            getattr(sys, "abiflags", ""),
            [getattr(numba.config, option, None) for option in _OPTIONS],
        )
        return f"{self.function}-{self.source}-{_digest(repr(key).encode()).hex()[:24]}.nbc"

    def has(self, signature: Any, codegen: Any) -> bool:
        name = self._name(signature, codegen)
        return any(os.access(folder / name, os.R_OK) for folder in folders())

    def load(self, *arguments: Any, **_: Any) -> Any:
        with contextlib.suppress(Exception):
            from numba.core.compiler import CompileResult

            signature, context = arguments
            context.refresh()
            name = self._name(tuple(getattr(signature, "args", signature)), context.codegen())
            for path in (folder / name for folder in folders()):
                content = path.read_bytes() if os.access(path, os.R_OK) else b""
                digest, code = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
                if digest == _digest(name.encode(), code):
                    return CompileResult._rebuild(context, *pickle.loads(code))
        self.on_miss()
        return None

    def save(self, *arguments: Any, **_: Any) -> None:
        try:
            from numba.core.serialize import dumps

            (signature, compiled), folder = arguments, writable_folder()
            if folder is None or self.source is None or compiled.library.has_dynamic_globals:
                raise OSError("it cannot be stored")
            name = self._name(tuple(getattr(signature, "args", signature)), compiled.codegen)
            code = dumps(compiled._reduce())
            _write_whole(folder / name, _digest(name.encode(), code) + code)
        except Exception:
            unsaved.append(self.function)
            return
        # Any other folder may also serve another installation.
        for old in folder.glob(f"{self.function}-*.nbc") if folder == _OWN_FOLDER else ():
            if f"-{self.source}-" not in old.name:
                with contextlib.suppress(OSError):
                    old.unlink()


def is_stored(function: Callable[..., Any], signature: tuple[Any, ...]) -> bool:
    """Say whether the cache has a function's machine code, without loading it."""
    with contextlib.suppress(Exception):
        return _Files(function, lambda: None).has(signature, cpu_target.target_context.codegen())
    return False


def attach(dispatcher: Any, function: Callable[..., Any], on_miss: Callable[[], None]) -> None:
    """Give a dispatcher that has no cache this one."""
    files = _Files(function, on_miss)
    with contextlib.suppress(AttributeError):
        dispatcher._cache.load_overload = files.load
        dispatcher._cache.save_overload = files.save
