"""The same kernels as plain Python, which is how they are debugged and what they mean."""

from support import ROOT, python

QUICK = [
    "test_vacation.py::test_table_2",
    "test_vacation.py::test_rates_that_stop_the_system_somewhere",
    "test_blocks.py::test_large_blocks[sizes0]",
    "test_blocks.py::test_a_weak_link_in_any_unit_of_time",
    "test_own_models.py::test_faint_leaks_decide_where_the_chain_ends",
    "test_transient.py::test_waiting_time_reference",
    "test_laplace.py::test_growth_needs_only_its_abscissa",
    "test_gradient.py::test_a_sweep_equals_its_points",
    "test_policy.py::test_table_1",
    "test_age_policy.py::test_classical_age_replacement",
]


def test_a_quick_part_of_the_suite():
    arguments = ["-q", *(str(ROOT / "tests" / name) for name in QUICK)]
    code = f"import pytest; raise SystemExit(pytest.main({arguments}))"
    assert " passed" in python(code, NUMBA_DISABLE_JIT="1")
