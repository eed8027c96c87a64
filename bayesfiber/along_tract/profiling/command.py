"""The ``profile`` command."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesfiber.along_tract.profiling.bundle_sets import GEOMETRY, BundleSource, read_geometry, write_geometry
from bayesfiber.along_tract.profiling.guides import sample_bundles
from bayesfiber.along_tract.profiling.options import ProfileOptions
from bayesfiber.along_tract.profiling.page import profile_page
from bayesfiber.along_tract.profiling.profiles import Carry, profile_bundles
from bayesfiber.along_tract.profiling.transforms import load_transform, runs_backwards
from bayesfiber.along_tract.tables.directions import heading
from bayesfiber.along_tract.tables.profiles import bids_ids
from bayesfiber.core.arguments import PathLike, several
from bayesfiber.core.errors import InputError
from bayesfiber.core.image import Image
from bayesfiber.core.notes import collect_notes, note
from bayesfiber.core.progress import stage
from bayesfiber.core.warp import AffineWarp
from bayesfiber.io.images.files import load_grid, load_image, load_scalar
from bayesfiber.io.tables.cells import column_key
from bayesfiber.io.tables.files import write_table
from bayesfiber.running.options import command
from bayesfiber.running.outcome import Outcome
from bayesfiber.running.run import command_run
from bayesfiber.shape.registration import register as registered

_POOR_CORRELATION = 0.5


@command(ProfileOptions)
def run_profile(options: ProfileOptions) -> Outcome:
    bundles, scalars = several(options.bundles), options.scalars or {}
    _check_names(scalars)
    with command_run(options, options.out) as run:
        own = [*scalars.values(), *([] if options.template_image or options.transform else bundles)]
        subject, session = _scan_ids([Path(path) for path in own], options.subject, options.session)
        source = BundleSource(bundles, options.labels, options.reading())
        images = {name: load_scalar(path, keep_zeros=options.keep_zeros) for name, path in scalars.items()}
        like = None if options.like is None else Path(options.like)
        carry, origin, correlation = _into_subject(options, source, images)
        profiles = profile_bundles(
            source,
            images,
            like=read_geometry(like / GEOMETRY if like.is_dir() else like) if like else None,
            carry=carry,
            **options.values("nodes", "correspondence", "weighted", "afq_weights", "clean", "min_streamlines", "jobs"),
        )
        if not profiles.bundles["streamlines"].any():
            raise InputError(f"{bundles[0]}: no bundle has a streamline. Check the step that made them.")
        if profiles.geometry and profiles.means[list(scalars)].isna().all(axis=None):
            raise InputError(f"{bundles[0]}: no streamline meets a value of the images. Register one to the other.")
        table = profiles.means.assign(**{"sessionID": session} if session else {})
        table.insert(0, "subjectID", subject)
        write_table(table, run.folder / "nodes.csv")
        if profiles.geometry:
            write_geometry(profiles.geometry, run.folder / GEOMETRY)
        results: dict[str, Any] = {"subject": subject, "session": session, "registration_correlation": correlation}
        results["headings"] = {name: heading(curves[0]) for name, curves in profiles.geometry.items()}
        page = profile_page(profiles, subject, next(iter(images.values())), options, origin)
        return run.finish(page, results | {"bundles": profiles.bundles.to_dict("records")})


def _into_subject(
    options: ProfileOptions, source: BundleSource, images: Mapping[str, Image]
) -> tuple[Carry | None, str, float | None]:
    """What carries a template's bundles, a sentence on it, and the images' correlation if we registered them."""
    template = None if options.template_image is None else load_image(options.template_image)
    if options.transform is not None:
        carry = _given_transform(options.transform, options, source, images, template)
        return carry, "Template bundles were carried into the subject by a given transform. ", None
    if template is None:
        return None, "", None
    subject = load_image(options.subject_image) if options.subject_image else next(iter(images.values()))
    with stage("Registering the template to the subject"):
        carry, correlation = registered(template, subject, options.register)
    if correlation < _POOR_CORRELATION and not options.trust_transform:
        raise InputError(
            f"After registration {template.name} and {subject.name} correlate by only {correlation:.2f}. Give images "
            "of the same contrast and coverage, or your own --transform; --trust-transform goes on."
        )
    origin = (
        f"Template bundles were carried into the subject by DIPY's "
        f"{'affine and SyN' if options.register == 'syn' else 'affine'} registration, after which the images "
        f"correlated by {correlation:.2f}. "
    )
    return carry, origin, correlation


def _given_transform(
    path: PathLike, options: ProfileOptions, source: BundleSource, images: Mapping[str, Image], template: Image | None
) -> Carry:
    """A matrix does not say which image was the fixed one, so its direction is tried against the other."""
    subject = load_grid(options.subject_image) if options.subject_image else next(iter(images.values())).grid
    reading = options.transform_format, template.grid if template else None, subject
    carry = load_transform(path, options.invert_transform, *reading)
    if isinstance(carry, AffineWarp) and not options.trust_transform:
        with collect_notes():
            other = load_transform(path, not options.invert_transform, *reading)
        samples = sample_bundles(source.pieces(again=True)).values()
        points = np.concatenate([np.zeros((0, 3)), *(one.points[:: len(one.points) // 2000 + 1] for one in samples)])
        if len(points) and (evidence := runs_backwards(carry, other, points, images, template)):
            raise InputError(
                f"{path} seems to run the other way: {evidence}. {'Leave out' if options.invert_transform else 'Give'} "
                "--invert-transform; or give --trust-transform to use it as it is."
            )
    return carry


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
