"""The ``profile`` command."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesfiber.along_tract.profiling.bundle_sets import GEOMETRY, load_bundles, read_geometry, write_geometry
from bayesfiber.along_tract.profiling.options import ProfileOptions
from bayesfiber.along_tract.profiling.page import profile_page
from bayesfiber.along_tract.profiling.profiles import profile_bundles
from bayesfiber.along_tract.profiling.transforms import load_transform
from bayesfiber.along_tract.tables.directions import heading
from bayesfiber.along_tract.tables.profiles import bids_ids
from bayesfiber.core.arguments import PathLike, several
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.progress import stage
from bayesfiber.io.images.files import load_image, load_scalar
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import write_table
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run
from bayesfiber.shape.registration import register as registered


@command(ProfileOptions)
def run_profile(options: ProfileOptions) -> Outcome:
    bundles, scalars = several(options.bundles), options.scalars or {}
    _check_names(scalars)
    with command_run(options, options.out) as run:
        own = [*scalars.values(), *([] if options.template_image or options.transform else bundles)]
        subject, session = _scan_ids([Path(path) for path in own], options.subject, options.session)
        tracts = load_bundles(bundles, options.labels, **options.reading())
        if not any(map(len, tracts.values())):
            raise InputError(f"{bundles[0]}: no bundle has a streamline. Check the step that made them.")
        images = {name: load_scalar(path, keep_zeros=options.keep_zeros) for name, path in scalars.items()}
        like_geometry = (
            read_geometry(Path(options.like) / GEOMETRY if Path(options.like).is_dir() else options.like)
            if options.like
            else None
        )
        carry: Callable[[np.ndarray], np.ndarray] | None = None
        origin, correlation = "", None
        if options.transform is not None:
            carry = load_transform(options.transform, options.invert_transform)
            origin = "Template bundles were carried into the subject by a given transform. "
        elif options.template_image is not None:
            with stage("Registering the template to the subject"):
                carry, correlation = registered(
                    load_image(options.template_image), next(iter(images.values())), options.register
                )
            steps = "affine and SyN" if options.register == "syn" else "affine"
            origin = (
                f"Template bundles were carried into the subject by DIPY's {steps} registration, after which the "
                f"images correlated by {correlation:.2f}. "
            )
        profiles = profile_bundles(
            tracts,
            images,
            nodes=options.nodes,
            correspondence=options.correspondence,
            weighted=options.weighted,
            like=like_geometry,
            carry=carry,
            jobs=options.jobs,
        )
        if profiles.means[list(scalars)].isna().all(axis=None):
            raise InputError(f"{bundles[0]}: no streamline meets a value of the images. Register one to the other.")
        table = profiles.means.assign(**{"sessionID": session} if session else {})
        table.insert(0, "subjectID", subject)
        write_table(table, run.folder / "nodes.csv")
        write_geometry(profiles.geometry, run.folder / GEOMETRY)
        results: dict[str, Any] = {"subject": subject, "session": session, "registration_correlation": correlation}
        results["headings"] = {name: heading(curves[0]) for name, curves in profiles.geometry.items()}
        page = profile_page(profiles, subject, options.correspondence, origin)
        return run.finish(page, results | {"bundles": profiles.bundles.to_dict("records")})


def _check_names(scalars: Mapping[str, PathLike]) -> None:
    if not scalars:
        raise InputError("No image was given. Name one, as in --scalar fa=fa.nii.gz.")
    keys = [column_key(name) for name in (*scalars, "subjectID", "sessionID", "tractID", "nodeID")]
    if len(set(keys)) < len(keys) or "" in keys:
        raise InputError(f"The scalars {', '.join(scalars)} cannot each be a column of nodes.csv. Give other names.")


def _scan_ids(paths: list[Path], subject: str | None, session: str | None) -> tuple[str, str]:
    found = next((ids for ids in map(bids_ids, paths) if ids[0]), ("", ""))
    if not subject:
        subject = found[0] or paths[0].absolute().parent.name or "subject"
        note(f"The subject is called {subject}, after its files' path. Give another id with --subject.")
    return subject, session or found[1]
