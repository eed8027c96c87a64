"""Make the profiles of separate ``profile`` runs go the same way.

No rule that sees one subject can orient every bundle: some lie just where the rule changes its mind. So each run
records the way its bundles head, and they are compared when the runs are read together.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.io.output.folder import SUMMARY


def heading(core: np.ndarray) -> np.ndarray:
    """The unit vector of the straight line fitted to a curve (nodes, 3), from its first node to its last."""
    slope = np.linspace(-1, 1, len(core)) @ core
    return slope / (np.linalg.norm(slope) or 1)


def turned_alike(tables: list[pd.DataFrame], files: list[Path]) -> list[pd.DataFrame]:
    """Long tables, in which a bundle that heads against its namesake in the first file has its nodes reversed."""
    first: dict[str, np.ndarray] = {}
    alike, turned = [], []
    for table, file in zip(tables, files, strict=True):
        for tract, own in _recorded_headings(file).items():
            if own @ first.setdefault(tract, own) < 0 and (rows := table["tractID"] == tract).any():
                nodes = table["nodeID"]
                table = table.assign(nodeID=nodes.where(~rows, nodes[rows].min() + nodes[rows].max() - nodes))
                turned.append(f"{tract} of {table['subjectID'].iloc[0]}")
        alike.append(table)
    if turned:
        note(f"These profiles ran from the other end, and were turned round: {listed(turned)}.")
    return alike


def _recorded_headings(file: Path) -> dict[str, np.ndarray]:
    try:
        summary = json.loads(file.with_name(SUMMARY).read_text(encoding="utf-8"))
        headings = summary["headings"] if summary["command"] == "profile" and file.name in summary["outputs"] else {}
        return {tract: np.array(vector, float).reshape(3) for tract, vector in headings.items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return {}  # Another program wrote this table.
