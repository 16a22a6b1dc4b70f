"""Where kernels run."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from typing import Any

from repairable._late import missing_extra
from repairable._warnings import TargetWarning, warn

on_cuda: ContextVar[bool] = ContextVar("on_cuda", default=False)


def cuda_kernels(name: str) -> Any:
    return import_module(f"repairable_kernels.cuda.{name}")


def kernel_for(cpu: Any, module: str, name: str) -> Any:
    """The CPU kernel, or its CUDA form if that is the target."""
    return getattr(cuda_kernels(module), name) if on_cuda.get() else cpu


@contextmanager
def target(name: str) -> Iterator[None]:
    """Within `with target("cuda"):`, calls that have a CUDA form run on the GPU.

    Other calls run on the CPU, and say so with a `TargetWarning`. The default is `"cpu"`.
    """
    if name not in ("cpu", "cuda"):
        raise ValueError(f"target = {name!r}: must be 'cpu' or 'cuda'")
    if name == "cuda":
        _require_device()
    token = on_cuda.set(name == "cuda")
    try:
        yield
    finally:
        on_cuda.reset(token)


def _require_device() -> None:
    try:
        backend = cuda_kernels("backend")
    except ImportError as error:
        raise missing_extra("numba-cuda", "cuda") from error
    if not backend.is_available():
        raise RuntimeError(
            'target("cuda") found no CUDA device. It needs an NVIDIA GPU, its driver and the '
            '"cuda" extra; NUMBA_ENABLE_CUDASIM=1 runs the kernels on a slow simulator instead'
        )
    if not backend.is_numba_cuda():
        raise missing_extra("numba-cuda", "cuda")


def ran_on_cpu(what: str = "this call") -> None:
    if on_cuda.get():
        warn(f"{what} has no CUDA form, so it ran on the CPU", TargetWarning)
