"""Run by test_cuda.py: compiles each kernel for the very types that the public API launches."""

from types import SimpleNamespace

import numba
import numpy as np
from numba import cuda
from numba.cuda import dispatcher

import repairable as rp
from repairable_kernels.cuda import backend
from support import PLANT, REFERENCE

CAPABILITY = (8, 0)


class Launched(Exception):
    pass


def compile_instead(body, count, *arguments):
    kernel = backend.each_point(body).py_func
    ptx, _ = cuda.compile_ptx(kernel, (numba.int64, numba.typeof(arguments)), cc=CAPABILITY)
    assert ".visible .entry" in ptx
    raise Launched(body.__name__)


dispatcher.get_current_device = lambda: SimpleNamespace(compute_capability=CAPABILITY)
backend.is_available, backend.free_bytes, backend.launch = (
    lambda: True,
    lambda: 2**30,
    compile_instead,
)
backend.upload, backend.empty = lambda x: np.array(x, order="C"), np.empty

policy = rp.DeterioratingSystem(**REFERENCE["DeterioratingSystem"][0]["args"])
for call in (
    rp.VacationSystem(**PLANT).steady_state,
    rp.Chain.from_blocks([1], [0, 0], [2]).stationary,
    lambda: rp.AgingFacilitySystem(**REFERENCE["AgingFacilitySystem"][0]["args"]).transient(1),
    policy.optimal_policy,
    lambda: policy.profit_rate(3),
):
    try:
        with rp.target("cuda"):
            call()
    except Launched as launched:
        print(launched)
