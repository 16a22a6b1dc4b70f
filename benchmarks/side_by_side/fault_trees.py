"""Fault trees, from components to answer, beside the whole run of SCRAM if it is installed.

With `MODELS=folder`, the trees are the folder's Open-PSA files, of and, or and atleast gates.
"""

import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from benchmarks.side_by_side.harness import Row, Side
from benchmarks.suite.fault_trees import FaultTree, safety_systems, unavailability

_REFERENCES = ("gate", "basic-event", "event")


def read(path):
    root, gates = ElementTree.parse(path).getroot(), {}
    for gate in root.iter("define-gate"):
        formula = gate[-1]
        inputs = [formula] if formula.tag in _REFERENCES else list(formula)
        failures = {"and": len(inputs), "atleast": formula.get("min")}
        failures |= dict.fromkeys(("or", *_REFERENCES), 1)
        if formula.tag not in failures or any(x.tag not in _REFERENCES for x in inputs):
            raise ValueError(f"gate {gate.get('name')} is not a plain and, or or atleast")
        gates[gate.get("name")] = int(failures[formula.tag]), [x.get("name") for x in inputs]
    events = {
        x.get("name"): float(x.find("float").get("value")) for x in root.iter("define-basic-event")
    }
    (top,) = gates.keys() - {x for _, inputs in gates.values() for x in inputs}
    return FaultTree(events, gates, top)


def write(tree, path):
    add, root = ElementTree.SubElement, ElementTree.Element("opsa-mef")
    body = add(root, "define-fault-tree", name="generated")
    for name, (failures, inputs) in tree.gates.items():
        kind = {len(inputs): "and", 1: "or"}.get(failures, "atleast")
        vote = {"min": str(failures)} if kind == "atleast" else {}
        formula = add(add(body, "define-gate", name=name), kind, vote)
        for x in inputs:
            add(formula, "gate" if x in tree.gates else "basic-event", name=x)
    for name, p in tree.events.items():
        add(add(body, "define-basic-event", name=name), "float", value=repr(p))
    ElementTree.ElementTree(root).write(path)


def scram(path):
    """SCRAM's report. Cut sets are limited to one event, since only the probability is wanted."""
    command = ["scram", "--bdd", "--probability", "true", "-l", "1", path]
    return subprocess.run(command, capture_output=True, check=True).stdout


def probability_in(report):
    return float(ElementTree.fromstring(report).find(".//sum-of-products").get("probability"))


def row(name, tree, path):
    peer = Side("SCRAM", partial(scram, path), read=probability_in)
    return Row(
        f"Fault tree {name}, {len(tree.events)} events and {len(tree.gates)} gates",
        Side("repairable", partial(unavailability, tree)),
        [peer] if shutil.which("scram") else [],
        target=2,
        rtol=1e-5,  # SCRAM prints six digits
        reached=1 / 3,  # the target is for the geometric mean, and this for any one tree
    )


def rows():
    if folder := os.environ.get("MODELS"):
        for path in sorted(Path(folder).glob("*.xml")):
            try:
                tree = read(path)
            except ValueError as error:
                print(f"\nSkipped {path.name}: {error}")
            else:
                yield row(path.stem, tree, path)
        return
    with tempfile.TemporaryDirectory() as folder:
        for systems, supports in ((6, 6), (10, 10), (14, 12)):
            tree, path = safety_systems(systems, supports), Path(folder, f"{systems}.xml")
            write(tree, path)
            yield row(f"of {systems} safety systems", tree, path)
