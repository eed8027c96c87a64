"""The reports of a norm, and of people beside it."""

from dataclasses import replace

import numpy as np
import pandas as pd

import bayesfiber
from bayesfiber.normative.fit import NormativeFit
from bayesfiber.normative.scores import ALPHA, NormativeScores
from bayesfiber.plots.along_tract import plot_overview
from bayesfiber.plots.normative import plot_centiles, plot_people
from bayesfiber.report.checks import DIAGNOSTICS_CITATION, checks_section, sampling_sentence
from bayesfiber.report.page import Block, Listing, Page, Picture, Section
from bayesfiber.studies.effects import scalar_name
from bayesfiber.studies.formula import split_formula
from bayesfiber.studies.tract_profiles import profile_names

_LEADING = 4
_BANDS = "The bands hold 50% and 95% of healthy people"


def scores_page(scores: NormativeScores, fit: NormativeFit | None = None) -> Page:
    """The most unusual person on the centiles, everybody's p, and how the controls fare."""
    control, single = scores.people["control"].to_numpy(), len(scores.people) == 1
    row = scores.most_unusual
    sections = [Section(scores.names[row], _person(scores, row))]
    if not single:
        caption = "Each scan's p for the whole brain, the pattern that gave it, and that pattern's clearest stretch."
        everybody: list[Block] = [
            Picture(
                plot_people(scores.people["p"].to_numpy(), control, ALPHA), "Healthy people lie along the diagonal."
            ),
            Listing(scores.people.sort_values("p"), caption, limit=30),
        ]
        if control.any():
            covered = (np.abs(z := scores.z[control]) < 1.96).sum() / np.isfinite(z).sum()
            everybody.append(f"The 95% intervals hold {covered:.1%} of the values of controls who were left out.")
        sections.append(Section("Everybody", everybody))
    methods = (
        f"{_norm_sentence(scores.formula, scores.controls)} A z-score is the normal score of a value's centile in the "
        "posterior predictive distribution. For the whole brain, z-scores were pooled over long, short and sharply "
        "bounded stretches of every tract. Each of these three scores was referred to those of the controls, each "
        "left out of the norm, with a weighted Šidák correction."
    )
    page = Page(
        f"{scores.names[row] if single else 'People'} beside a norm of {scores.formula}",
        repr(scores),
        sections,
        methods,
        [],
    )
    if fit is None:
        return page
    sections += [checks_section(fit)] * (not single)
    return replace(
        page, methods=f"{methods} {sampling_sentence(fit)}", citations=[DIAGNOSTICS_CITATION], diagnosis=fit.diagnose()
    )


def norm_page(fit: NormativeFit) -> Page:
    """The centiles of one typical person, and the chains."""
    settings, covariates = fit.settings, fit.covariates
    typical = {
        name: levels[0] if levels else np.mean(covariates.ranges[name])
        for name, levels in covariates.coding.levels.items()
    }
    scalar = scalar_name(" + ".join(split_formula(settings["formula"])[0]))
    caption = _BANDS + "".join(f"; {name} = {value}" for name, value in typical.items()) + "."
    picture = Picture(plot_centiles(fit.predict(pd.DataFrame(typical, [0])), scalar, compact=True), caption)
    methods = f"{_norm_sentence(settings['formula'], settings['controls'])} {sampling_sentence(fit)}"
    sections = [Section("Centiles", [picture]), checks_section(fit)]
    return Page(
        f"A norm of {settings['formula']}", fit.answer, sections, methods, [DIAGNOSTICS_CITATION], fit.diagnose()
    )


def _person(scores: NormativeScores, row: int) -> list[Block]:
    centiles, z, tract = scores.centiles(row), scores.z[row], profile_names(scores.nodes)
    farthest = scores.people.iloc[[row]]
    misfit = pd.Series(z**2).groupby(tract).mean().sort_values(ascending=False)
    leading = list(dict.fromkeys([*profile_names(farthest), *misfit.index]))[:_LEADING]
    shown = pd.concat([centiles[tract == name] for name in leading])
    caption = f"The tracts that lie farthest from the norm, with the clearest stretch shaded. {_BANDS} like this one."
    blocks: list[Block] = [
        Picture(plot_centiles(shown, scores.scalar, farthest), caption),
        Picture(
            plot_overview(scores.nodes, z, np.abs(z) > 1.96, "z"),
            "Every node's z. A black line marks those outside the 95% band, as a twentieth are in health.",
        ),
    ]
    if len(misfit) > _LEADING:
        blocks.append(Picture(plot_centiles(centiles, scores.scalar, compact=True), "Every tract."))
    return [*blocks, "An unusual profile can come from motion or a poor segmentation as well as from disease."]


def _norm_sentence(formula: str, controls: int) -> str:
    return (
        f"With bayesfiber {bayesfiber.__version__} we fitted {formula} at each node to one scan of each of "
        f"{controls:,} healthy people, as a Bayesian normal regression whose log standard deviation is linear in the "
        "same variables."
    )
