"""`make bench MODELS=folder`: models of the Quantitative Verification Benchmark Set, built by
Storm.

The folder holds kanban.prism, fms.prism, cluster.prism and tandem.prism.
"""

import os
from pathlib import Path

import numpy as np
import stormpy

from benchmarks.side_by_side import peers
from benchmarks.side_by_side.large_chains import (
    cumulative_row,
    long_run_row,
    reached_row,
    transient_row,
)


def built(name, constants, reward=None, label=None):
    """(a title, the rates, the reward per unit of time, or the states without the label)."""
    path = Path(os.environ["MODELS"], f"{name}.prism")
    program = stormpy.parse_prism_program(path, prism_compatibility=True)
    model = stormpy.build_model(stormpy.instantiate_constants(program, constants)[0])
    if label:
        values = np.ones(model.nr_states, bool)
        values[list(model.labeling.get_states(label))] = False
    elif (rewards := model.reward_models[reward]).has_state_rewards:
        values = np.array(rewards.state_rewards)
    else:
        values = np.array(rewards.state_action_rewards) * np.array(model.exit_rates)
    return f"{name} {constants}", peers.rates_of(model), values


def rows():
    yield transient_row(*built("kanban", "t=2", "tokens_cell1"), t=10, target=2)
    yield transient_row(*built("kanban", "t=3", "tokens_cell1"), t=10, target=4)
    name, rates, throughput = built("kanban", "t=4", "throughput")
    yield long_run_row(name, rates, throughput > 0, target=8)
    name, rates, throughput = built("fms", "n=4", "throughput_m12")
    yield long_run_row(name, rates, throughput > 0, target=1, unsound=True)
    for size in (64, 128):
        name, rates, below = built("cluster", f"N={size}", label="premium")
        yield long_run_row(name, rates, ~below, target=40)
    below_minimum = built("cluster", "N=64", label="minimum")
    yield reached_row(*below_minimum, t=2000, target=10)
    yield cumulative_row(*below_minimum, t=2000, target=1 / 2)
    name, rates, customers = built("tandem", "c=255", "customers")
    yield long_run_row(name, rates, customers > 257, target=3, direct=True, seconds=5)
