"""`make bench`, or `make bench ROWS="steady_state start_up"` for some groups of rows."""

import os
import sys
from importlib import import_module
from pathlib import Path

import repairable as rp
from benchmarks.side_by_side.harness import report

GROUPS = [
    "steady_state",
    "time_domain",
    "decisions",
    "general_times",
    "corners",
    "own_models",
    "small_calls",
    "large_chains",
    "prism",
    "systems",
    "sampling",
    "fault_trees",
    "without_joint_chain",
    "durations",
    "maintenance",
    "sweeps",
    "scaling",
    "start_up",
]


def groups_for(folder):
    """All groups, or those that read the kinds of model in the folder."""
    if not folder:
        return GROUPS
    if not any(Path(folder).glob("*.xml")):
        return ["public_models", "prism"]
    return ["fault_trees"] + ["public_models", "prism"] * any(Path(folder).glob("*.prism"))


if __name__ == "__main__":
    print(f"repairable {rp.__version__} on {rp.get_threads()} threads")
    outcomes = [
        report(row)
        for group in sys.argv[1:] or (groups_for(os.environ.get("MODELS")))
        for row in import_module(f"benchmarks.side_by_side.{group}").rows()
    ]
    agreed, met, lost = map(sum, zip(*outcomes))
    print(f"\n{met} of {len(outcomes)} rows meet their targets.", end=" ")
    print(f"{lost} have lost speed, and {len(outcomes) - agreed} disagree.")
    sys.exit(0 if agreed == len(outcomes) and not lost else 1)
