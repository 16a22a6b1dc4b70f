PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# These tests run no compiled code that the others do not, and many compile in a process of their own.
NO_FURTHER_KERNELS = $(addprefix --ignore=tests/, test_docs.py cuda release sweep \
	core/test_cache.py core/test_interrupts.py core/test_jit_off.py core/test_plots.py \
	core/test_runtime.py kernels/test_bounds_checks.py)
# These spend their time in oracles or in long solves, on kernels that the tests of paths run too.
SLOW_REPEATS = $(addprefix --ignore=tests/, chain/solvers/test_time_domain.py \
	chain/test_gradient.py durations/test_measured.py fitting/test_geometric.py \
	models/test_extremes.py) -k "not (test_intervals_cover or \
	against_high_precision or too_wide_to_eliminate or over_a_long_horizon_in_lanes or \
	awkward_durations or reward_against_quadrature or every_horizon or \
	too_many_divisors or ctrl_c or compiles_one_kernel)"
# These tests stay small enough to run the kernels as plain Python.
INTERPRETED = $(addprefix tests/, paths/test_chains.py paths/test_published_models.py \
	kernels/test_draws.py kernels/test_size_switches.py chain/sources/test_recorded_rules.py \
	models/deteriorating/test_degenerate_policies.py models/system/test_large_paths.py)

.PHONY: demo test test-bounds coverage lint docs package bench asv compare

demo: $(VENV)/.core
	$(BIN)/python examples/design_sweep.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4

test-bounds: $(VENV)/.dev
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 $(NO_FURTHER_KERNELS) \
		$(SLOW_REPEATS)

# Without the JIT some tests run out of time, which leaves the report a lower bound.
coverage: $(VENV)/.dev
	$(BIN)/coverage run -m pytest -q
	-NUMBA_DISABLE_JIT=1 $(BIN)/coverage run --append -m pytest -q --tb=no --timeout 2 $(INTERPRETED)
	$(BIN)/coverage report

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -E --fail-on-warning docs site

package: $(VENV)/.dev
	bash .ci/check-package $(abspath $(BIN))/python

bench: $(VENV)/.bench
	MODELS="$(MODELS)" $(BIN)/python -m benchmarks.side_by_side $(ROWS)

asv: $(VENV)/.dev
	$(BIN)/asv machine --yes
	$(BIN)/asv run --launch-method forkserver --show-stderr $(ASV)

compare: $(VENV)/.dev
	$(if $(BASE),,$(error name a commit to compare with, as in `make compare BASE=main~3`))
	$(BIN)/asv machine --yes
	$(BIN)/asv continuous --factor 1.15 --interleave-rounds --no-only-changed --split \
		--launch-method forkserver --bench "$(or $(ROWS),public_calls)" $(ASV) $(BASE) HEAD

# Machine code is filed by its source, so all commits can share one cache.
asv compare: export NUMBA_CACHE_DIR ?= $(abspath .asv/numba)

$(VENV)/.core: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
