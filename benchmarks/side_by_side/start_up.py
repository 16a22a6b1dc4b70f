import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite.workloads import FIRST_ANSWER

README = Path(__file__).parents[2] / "README.md"
TRIVIAL = "import numba\n@numba.njit(cache=True)\ndef f(x):\n    return x + 1\nf(1.0)\n"


def process(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | environment,
        check=True,
        stdout=subprocess.DEVNULL,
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

        def cold(*arguments):
            return process(*arguments, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))

        example = README.read_text().split("```python\n")[1].split("```")[0]
        yield Row(
            "New process, cold cache: the README's first example",
            Side("repairable", lambda: cold("-c", example)),
            [Side("numba and one trivial kernel to compile", lambda: cold(script))],
            target=1 / 5,
            same_answer=False,
        )
