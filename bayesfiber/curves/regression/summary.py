"""Turn the population model's draws into a fit, with the test of each term."""

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from bayesfiber.core.progress import stage
from bayesfiber.core.subsets import spread
from bayesfiber.curves.dictionary import lengths_of
from bayesfiber.curves.regression.fit import PopulationFit
from bayesfiber.curves.regression.problem import PopulationProblem
from bayesfiber.curves.regression.study import RESAMPLES
from bayesfiber.curves.scans import Scans
from bayesfiber.posterior.driver import Sampled
from bayesfiber.posterior.sampling import labelled

SHOWN_FIBERS = 300


def summarise_population(model: Any, problem: PopulationProblem, scans: Scans, sampled: Sampled) -> PopulationFit:
    """The fit, holding all that its tables and report need."""
    study, scores, curves = problem.study, problem.study.scores, scans.curves
    with stage("Testing the terms"):
        tests = {term: study.test(term, sampled.sampling.seed) for term in study.terms}
    terms = {
        term: {"p": test.p_value, "explained": test.explained, "contrast": study.contrast(term).tolist()}
        for term, test in tests.items()
    }
    # A scan's fibers are in order of size, so each scan starts at another place in that order.
    sample = [np.roll(curves[name], at, axis=0) for at, name in enumerate(spread(np.array(study.scans), SHOWN_FIBERS))]
    sample = [one[:: -(-len(one) * len(sample) // SHOWN_FIBERS)] for one in sample]
    fibers, membership = scores.dictionary.assign(np.concatenate(sample))
    measured = {
        "person": ("scan", study.person),
        "fibers": ("scan", scores.fibers),
        "length_mm": ("scan", [scans.lengths_mm.get(name) or lengths_of(curves[name]).mean() for name in study.scans]),
        "volume_mm3": ("scan", scores.volumes_mm3 * np.array([scans.size_of(name) for name in study.scans]) ** 3),
        "size": ("scan", [scans.size_of(name) for name in study.scans]),
        "scores": (("scan", "score"), scores.values),
        "sampling_variance": (("scan", "score"), problem.sampling_variance),
        "shares": (("scan", "tile"), scores.shares),
        "design": (("scan", "column"), study.matrix),
        "stratum_of": ("subject", study.stratum),
    }
    bundle = {
        "course": (("node", "axis"), scores.course),
        "part": ("tile", scores.part),
        "is_shape": ("score", scores.is_shape.astype(np.int8)),
        "curves": (("fiber", "node", "axis"), fibers),
        "tile_of": ("fiber", membership.argmax(axis=1)),
    }
    coords = {dim: problem.coords[dim] for dim in ("person", "visit", "score")}
    groups = {
        "posterior": labelled(sampled.draws, problem.dims, problem.coords),
        "observed_data": xr.Dataset({"scores": (tuple(coords), problem.by_person(scores.values))}, coords),
        **sampled.groups,
        "scans": xr.Dataset(measured, {"scan": study.scans, "subject": study.people, "score": scores.names}),
        "bundle": xr.Dataset(bundle),
    }
    settings = asdict(model) | {"term": study.term, "terms": terms, "references": dict(study.references)}
    settings |= {"register": scans.registration.method, "resamples": RESAMPLES, "sampling": sampled.record}
    return PopulationFit(groups, settings)
