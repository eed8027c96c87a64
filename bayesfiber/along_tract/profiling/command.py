"""The ``profile`` command."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bayesfiber.along_tract.profiling.bundle_sets import GEOMETRY, load_bundles, read_geometry, write_geometry
from bayesfiber.along_tract.profiling.page import profile_page
from bayesfiber.along_tract.profiling.profiles import profile_bundles
from bayesfiber.along_tract.profiling.transforms import load_transform
from bayesfiber.along_tract.tables.directions import heading
from bayesfiber.along_tract.tables.profiles import MAX_NODES, bids_ids
from bayesfiber.core.arguments import several
from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.progress import stage
from bayesfiber.io.images.files import load_image, load_scalar
from bayesfiber.io.sources import PathLike
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import write_table
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run
from bayesfiber.shape.registration import register as registered


def run_profile(
    bundles: PathLike | Sequence[PathLike],
    scalars: Mapping[str, PathLike],
    out: PathLike,
    *,
    subject: str | None = None,
    session: str | None = None,
    labels: PathLike | None = None,
    nodes: int = 100,
    correspondence: str = "arc",
    weighted: bool = True,
    like: PathLike | None = None,
    template_image: PathLike | None = None,
    register: str = "syn",
    transform: PathLike | None = None,
    invert_transform: bool = False,
    keep_zeros: bool = False,
    reference: PathLike | None = None,
    vtk_space: str | None = None,
    jobs: int | None = None,
    force: bool = False,
) -> Outcome:
    """Write one scan's ``nodes.csv``, and ``geometry.csv`` with where its nodes lie.

    ``like`` is the ``geometry.csv`` of another scan, whose directions and elastic nodes are taken. The bundles are a
    template's if ``template_image``, which is registered to the first scalar, or a ``transform`` is given.
    """
    bundles = several(bundles)
    _check(scalars, nodes, template_image, transform, invert_transform)
    settings = {"scalars": dict(scalars), "nodes": nodes, "correspondence": correspondence, "weighted": weighted}
    settings |= {"like": like, "template_image": template_image, "transform": transform}
    settings |= {"register": register if template_image else None, "invert_transform": invert_transform}
    settings |= {"keep_zeros": keep_zeros, "vtk_space": vtk_space}
    inputs = [*bundles, *scalars.values(), labels, like, template_image, transform, reference]
    with command_run("profile", out, inputs=inputs, settings=settings, force=force) as run:
        own = [*scalars.values(), *([] if template_image or transform else bundles)]
        subject, session = _scan_ids([Path(path) for path in own], subject, session)
        tracts = load_bundles(bundles, labels, reference=reference, vtk_space=vtk_space)
        if not any(map(len, tracts.values())):
            raise InputError(f"{bundles[0]}: no bundle has a streamline. Check the step that made them.")
        images = {name: load_scalar(path, keep_zeros=keep_zeros) for name, path in scalars.items()}
        like_geometry = read_geometry(Path(like) / GEOMETRY if Path(like).is_dir() else like) if like else None
        carry: Callable[[np.ndarray], np.ndarray] | None = None
        origin, correlation = "", None
        if transform is not None:
            carry = load_transform(transform, invert_transform)
            origin = "Template bundles were carried into the subject by a given transform. "
        elif template_image is not None:
            with stage("Registering the template to the subject"):
                carry, correlation = registered(load_image(template_image), next(iter(images.values())), register)
            steps = "affine and SyN" if register == "syn" else "affine"
            origin = (
                f"Template bundles were carried into the subject by DIPY's {steps} registration, after which the "
                f"images correlated by {correlation:.2f}. "
            )
        profiles = profile_bundles(
            tracts,
            images,
            nodes=nodes,
            correspondence=correspondence,
            weighted=weighted,
            like=like_geometry,
            carry=carry,
            jobs=jobs,
        )
        if profiles.means[list(scalars)].isna().all(axis=None):
            raise InputError(f"{bundles[0]}: no streamline meets a value of the images. Register one to the other.")
        table = profiles.means.assign(**{"sessionID": session} if session else {})
        table.insert(0, "subjectID", subject)
        write_table(table, run.folder / "nodes.csv")
        write_geometry(profiles.geometry, run.folder / GEOMETRY)
        results: dict[str, Any] = {"subject": subject, "session": session, "registration_correlation": correlation}
        results["headings"] = {name: heading(curves[0]) for name, curves in profiles.geometry.items()}
        page = profile_page(profiles, subject, correspondence, origin)
        return run.finish(page, results | {"bundles": profiles.bundles.to_dict("records")})


def _check(
    scalars: Mapping[str, PathLike],
    nodes: int,
    template: PathLike | None,
    transform: PathLike | None,
    invert: bool,
) -> None:
    if not scalars:
        raise InputError("No image was given. Name one, as in --scalar fa=fa.nii.gz.")
    keys = [column_key(name) for name in (*scalars, "subjectID", "sessionID", "tractID", "nodeID")]
    if len(set(keys)) < len(keys) or "" in keys:
        raise InputError(f"The scalars {', '.join(scalars)} cannot each be a column of nodes.csv. Give other names.")
    if not 2 <= nodes <= MAX_NODES:
        raise InputError(f"--nodes is {nodes}. Give 2 to {MAX_NODES:,}.")
    if template is not None and transform is not None:
        raise InputError("Both --template-image and --transform would carry the bundles. Give one.")
    if invert and transform is None:
        raise InputError("--invert-transform has nothing to invert. Give --transform too.")


def _scan_ids(paths: list[Path], subject: str | None, session: str | None) -> tuple[str, str]:
    found = next((ids for ids in map(bids_ids, paths) if ids[0]), ("", ""))
    if not subject:
        subject = found[0] or paths[0].absolute().parent.name or "subject"
        note(f"The subject is called {subject}, after its files' path. Give another id with --subject.")
    return subject, session or found[1]
