import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
REFERENCE = json.loads((ROOT / "tests" / "reference_values.json").read_text())
# Example 5.1 of Wu, Tang, Yu and Jiang.
PLANT = REFERENCE["VacationSystem"][0]["args"]


def close(actual, expected, *, rtol, atol):
    """Both tolerances are required, and NaN never passes."""
    expected = np.asarray(expected, float)
    if expected.ndim:
        assert np.shape(actual) == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def python(code, **environment):
    """What a script prints in a new process."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout.strip()
