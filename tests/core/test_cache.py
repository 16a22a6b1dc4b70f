"""Compiling, and the disk cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import repairable as rp
import repairable_kernels
from support import PLANT, python

ONE_POINT = f"import repairable as rp; print(rp.VacationSystem(**{PLANT}).mttf())"
MTTF = "2.95198022160914"


@pytest.fixture
def install(tmp_path):
    for package in (rp, repairable_kernels):
        folder = Path(package.__file__).parent
        shutil.copytree(
            folder, tmp_path / folder.name, ignore=shutil.ignore_patterns("__pycache__")
        )
    return tmp_path


def answer(install, before="", **environment):
    settings = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(install / "home"), **environment}
    return python(f"{before}\n{ONE_POINT}", PYTHONPATH=str(install), **settings)


def upgrade(install):
    """Doubles the answer, by a change to a callee in another file."""
    callee = install / "repairable_kernels" / "models" / "vacation" / "levels.py"
    callee.write_text(callee.read_text().replace("time / point.lam", "2 * time / point.lam"))


def test_it_runs_where_nothing_is_writable(install):
    # A file in a folder's place stops even root, which permissions do not.
    (install / "repairable_kernels" / "__pycache__").touch()
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), os.devnull)
    assert answer(install, **nowhere).startswith(MTTF)
    assert not list(install.rglob("*.nbc"))


@pytest.mark.skipif(os.name != "posix", reason="needs resource limits")
def test_neither_damage_nor_an_upgrade_on_a_full_disk_serves_wrong_code(install):
    first = answer(install)
    (stored,) = install.rglob("*.nbc")
    content = stored.read_bytes()
    stored.write_bytes(content[:4096] + bytes(4096) + content[8192:])
    assert answer(install) == first and any(stored.read_bytes()[4096:8192])
    upgrade(install)
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))"
    assert float(answer(install, full)) == float(answer(install)) == 2 * float(first)
    assert len(list(install.rglob("*.nbc"))) == 1 and not list(install.rglob("*.partial"))


def test_a_process_that_outlives_an_upgrade_does_not_store_old_code_as_new(install):
    callee = str(install / "repairable_kernels" / "models" / "vacation" / "levels.py")
    during = f"""import pathlib, repairable_kernels.models.vacation.sweep
path = pathlib.Path({callee!r})
path.write_text(path.read_text().replace("time / point.lam", "2 * time / point.lam"))"""
    old = answer(install, during)
    assert old.startswith(MTTF) and float(answer(install)) == 2 * float(old)


def test_each_cpu_has_a_file_of_its_own_that_no_other_can_stand_in_for(install):
    answer(install)
    (native,) = install.rglob("*.nbc")
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    answer(install, **generic)
    (other,) = set(install.rglob("*.nbc")) - {native}
    other.write_bytes(native.read_bytes())
    assert answer(install, **generic).startswith(MTTF[:12])
    assert other.read_bytes() != native.read_bytes()


def test_without_numbas_private_hooks_it_runs_uncached(install):
    renamed = "from numba.core.compiler import CompileResult as C; del C._reduce, C._rebuild"
    assert answer(install, renamed).startswith(MTTF) and not list(install.rglob("*.nbc"))


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a terminal")
def test_compiling_is_announced_once_on_a_terminal_and_answers_ctrl_c(tmp_path):
    code = """
    import _thread, os, signal, sys, threading, time, numpy as np, repairable as rp
    signal.signal(signal.SIGINT, signal.default_int_handler)
    screen, terminal = os.openpty()
    sys.stderr = os.fdopen(terminal, "w")
    plant = rp.VacationSystem(n=12, k=6, failure_rate=[0.0, 1], repair_rate=4)
    def interrupt():
        global shown, pressed
        shown, pressed = os.read(screen, 999), time.monotonic()
        _thread.interrupt_main()
    threading.Thread(target=interrupt).start()
    try:
        plant.mttf()
    except KeyboardInterrupt:
        print(time.monotonic() - pressed < 1, end=" ")
    print(plant.mttf()[0], end=" ")
    print("end", file=sys.stderr, flush=True)
    print((shown + os.read(screen, 999)).count(b"compiling"))
    """
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "True inf 1"


def test_the_compile_command_leaves_nothing_to_compile():
    subprocess.run([sys.executable, "-m", "repairable.compile"], check=True, capture_output=True)
    code = """
    import repairable_kernels.runtime.compiling as compiling
    compiling.announce = lambda: print("compiled")
    import numpy as np, repairable as rp
    rp.VacationSystem(n=12, k=6, failure_rate=1, repair_rate=4).transient(9, method="euler")
    rp.Chain.from_blocks([1], [0, 0], [2]).stationary()
    """
    assert python(code) == ""


def test_every_kernel_module_can_be_cached():
    """A module whose imports do not lead to source files would be compiled in every process."""
    from repairable_kernels.runtime import cache

    root = Path(cache.__file__).parent.parent
    modules = [".".join(x.relative_to(root).with_suffix("").parts) for x in root.rglob("[a-z]*.py")]
    modules = [x for x in modules if not x.startswith("cuda.")]  # code for a GPU is not kept
    assert len({cache._fingerprint(x) for x in modules}) == len(modules)
