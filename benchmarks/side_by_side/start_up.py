import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite.workloads import FIRST_ANSWER

TRIVIAL = "import numba\n@numba.njit(cache=True)\ndef f(x):\n    return x + 1\nf(1.0)\n"


def process(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, check=True
    ).returncode


def rows():
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "trivial.py")
        script.write_text(TRIVIAL)
        yield Row(
            "New process, warm cache: import and first answer",
            Side("repairable", lambda: process("-c", FIRST_ANSWER)),
            [Side("numba and one cached trivial kernel", lambda: process(script))],
            target=1 / 1.5,
            same_answer=False,
        )
        started = time.perf_counter()
        process("-c", FIRST_ANSWER, NUMBA_CACHE_DIR=folder)
        print(f"  with a cold cache: {time.perf_counter() - started:.1f} s")
