"""Gather a few measures of each scan, to find those that stand apart."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesfiber.cohort.group import step_summary
from bayesfiber.cohort.plan import Plan
from bayesfiber.cohort.scan_task import Progress
from bayesfiber.cohort.scans import CohortScan
from bayesfiber.core.notes import collect_notes, note
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tables.matrices import read_matrix
from bayesfiber.studies.outliers import CohortQuality, judge_scans

_TYPICAL_FROM = 21


def write_quality(
    scans: Sequence[CohortScan], progress: Sequence[Progress], plan: Plan, out: Path, fresh: Path
) -> CohortQuality:
    """Write ``group/quality.csv`` into ``fresh``."""
    networks = [scan for scan, one in zip(scans, progress, strict=True) if one.finished("connectome")]
    typical = _typical_network([out / scan.folder / "connectome" for scan in networks])
    rows, measures, versions = [], [], set()
    for scan, one in zip(scans, progress, strict=True):
        own: dict[str, float] = {}
        faults: list[str] = []
        for step in filter(one.finished, plan.steps):
            summary = step_summary(out, scan, step)
            versions.add(summary["versions"]["bayesfiber"])
            own |= _measures(step, summary, out / scan.folder / step, typical)
            faults += summary["quality"]["faults"] if step == "track" else []
            if summary.get("diagnostics", {}).get("verdict") == "fail":
                faults.append(f"the fit of {step} failed its diagnosis")
        measures.append(own)
        status = "failed" if one.errors else "done"
        rows.append((scan.id, scan.subject, status, scan.folder.as_posix(), "; ".join(faults)))
    if len(versions) > 1:
        note(f"The results come from bayesfiber {', '.join(sorted(versions))}. Make them all anew with --force.")
    table = pd.DataFrame(rows, columns=["scan", "subject", "status", "folder", "reasons"])
    quality = judge_scans(table, pd.DataFrame(measures, dtype=float))
    write_table(quality.table.join(quality.measures), fresh / "group" / "quality.csv")
    return quality


def _measures(step: str, summary: dict[str, Any], folder: Path, typical: pd.DataFrame | None) -> dict[str, float]:
    if step == "track":
        own = {name: summary["quality"][name] for name in ("mask_ml", "mean_fa", "mean_md", "mean_length_mm")}
        return own | {"kept_share": summary["streamlines"]["kept"] / summary["streamlines"]["seeds"]}
    if step == "connectome":
        read, kept = (summary["streamlines"][name] for name in ("read", "kept"))
        own = {"streamlines": read, "assigned_share": kept / max(read, 1), "connections": summary["connections"]}
        return own if typical is None else own | {"network_distance": _distance(_log_counts(folder), typical)}
    if step == "segment":
        return {"labelled_share": 1 - summary["unassigned_share"]}
    nodes = pd.read_csv(folder / "nodes.csv", usecols=list(summary["settings"]["scalars"]), dtype=float)
    return {"bundles": len(summary["headings"])} | {f"profile_{name}": nodes[name].mean() for name in nodes}


def _typical_network(folders: list[Path]) -> pd.DataFrame | None:
    """The median of an even sample of the networks, so that memory does not follow the cohort."""
    if not folders or not (folders[0] / "count.csv").is_file():
        return None
    sample = [_log_counts(folder) for folder in folders[:: -(-len(folders) // _TYPICAL_FROM)]]
    return pd.concat(sample).groupby(level=0).median()


def _log_counts(folder: Path) -> pd.DataFrame:
    with collect_notes():
        matrix, names = read_matrix(folder / "count.csv")
    return pd.DataFrame(np.log1p(np.maximum(matrix, 0)), names, names)


def _distance(network: pd.DataFrame, typical: pd.DataFrame) -> float:
    """One minus the correlation; a region that the scan lacks has no streamlines."""
    pair = [one.fillna(0).to_numpy().ravel() for one in (network.reindex_like(typical), typical)]
    return 1 - np.corrcoef(*pair)[0, 1] if all(map(np.ptp, pair)) else 1.0 * (np.ptp(pair[1]) > 0)
