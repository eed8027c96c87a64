"""The ``demo`` command: the three models, offline, from streamlines to reports."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from bayesfiber.cli.demo_atlas import demo_atlas
from bayesfiber.cli.options import DemoOptions
from bayesfiber.core.parallel import worker_count
from bayesfiber.curves.cluster import run_cluster
from bayesfiber.curves.comparing.command import run_compare
from bayesfiber.io.output.earlier import SUMMARY
from bayesfiber.io.tables.files import write_table
from bayesfiber.io.tractograms.files import save_tractogram
from bayesfiber.io.tractograms.sample_data import SUBJECTS, sample_bundles
from bayesfiber.posterior.diagnosis import combined_diagnosis
from bayesfiber.report.html import write_page
from bayesfiber.report.page import Link, Page, Section
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run

JOBS = {
    "cluster": "Real data: one person's arcuate, corticospinal tract and forceps major, as they ship in DIPY.",
    "compare": (
        "Real data: the left arcuate of five people, as it ships in DIPY. Each person's 50 streamlines are dealt at "
        "random into two scans, so these are halves of one scan and not repeat visits."
    ),
    "atlas": "Simulated data: an atlas from four labelled subjects, each in its own space.",
    "segment": "Simulated data: a fifth subject, labelled by that atlas without registration.",
}


@command(DemoOptions)
def run_demo(options: DemoOptions) -> Outcome:
    with command_run(options, options.out) as run:
        tracts, table = _write_inputs(run.folder / "inputs", np.random.default_rng(options.seed))
        common = options.values("seed", "jobs")
        # Numba compiles one kernel at a time in a process, and compare has the most, so it gets its own.
        with Parallel(min(worker_count(options.jobs), 2), return_as="generator") as beside:
            compared = beside([delayed(run_compare)(table, run.folder / "compare", **common)])
            clustered, atlas = run_cluster(tracts, run.folder / "cluster", **common), demo_atlas(run.folder, **common)
            done = dict(zip(JOBS, [clustered, *compared, *atlas], strict=True))
        for name in done:
            _point_to_final_folder(run.folder / name / SUMMARY, run.folder, run.out)
        diagnoses = {name: one.diagnosis for name, one in done.items() if one.diagnosis}
        sections = [
            Section(
                name,
                [
                    JOBS[name],
                    one.answer,
                    Link(f"{name}/report.html", f"Open the report (verdict: {diagnoses[name].verdict})"),
                ],
            )
            for name, one in done.items()
        ]
        answer = "Ran cluster and compare on real bundles, and atlas build and segment on a simulated cohort."
        page = Page("bayesfiber demo", answer, sections, diagnosis=combined_diagnosis(diagnoses))
        write_page(page, run.folder / "index.html")
        return replace(run.finish(page), path=run.out / "index.html")


def _write_inputs(folder: Path, rng: np.random.Generator) -> tuple[Path, Path]:
    save_tractogram(sample_bundles(SUBJECTS[0]), folder / "bundles.tck")
    rows = []
    for subject in SUBJECTS:
        arcuate = sample_bundles(subject, "AF_L")
        for half, chosen in zip("ab", np.array_split(rng.permutation(len(arcuate)), 2), strict=True):
            rows.append((f"{subject}{half}", f"{subject}{half}.tck", subject))
            save_tractogram(arcuate.select(chosen), folder / rows[-1][1])
    write_table(pd.DataFrame(rows, columns=["scan", "path", "subject"]), folder / "scans.csv")
    return folder / "bundles.tck", folder / "scans.csv"


def _point_to_final_folder(summary: Path, scratch: Path, out: Path) -> None:
    """The jobs ran in a scratch folder, which their summaries must not name."""
    old, new = (json.dumps(str(path), ensure_ascii=False)[1:-1] for path in (scratch, out))
    summary.write_text(summary.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
