"""The reports of an atlas, and of a match between two."""

import pandas as pd

from bayesfiber.atlas.atlas import Atlas
from bayesfiber.atlas.pages.bundles import (
    MULTINOMIAL_CITATION,
    SIGNATURE_CITATION,
    bundle_pictures,
    fit_checks,
    model_sentence,
)
from bayesfiber.atlas.profiles.log_odds import signatures
from bayesfiber.plots.bundles import plot_calibration, plot_signatures
from bayesfiber.report.checks import DIAGNOSTICS_CITATION, sampling_sentence
from bayesfiber.report.page import Listing, Page, Picture, Section


def atlas_page(atlas: Atlas) -> Page:
    """A gallery with suggested names, the signatures, the held-out accuracy, and the checks of a fresh fit."""
    components, validation, fit = atlas.components, atlas.groups["validation"], atlas.fit
    table = atlas.bundles.dropna(axis=1, how="all").round({"share": 4, "held_out_accuracy": 2})
    table = table.round(dict.fromkeys(("strength", "strength_low", "strength_high"), 0))
    listing = Listing(
        table.rename(columns=lambda name: name.replace("_", " ")),
        "Suggested names are the commonest pair of end regions. To apply your own, edit names.csv and run atlas name.",
        limit=250,
    )
    held_out = "Each subject was" if atlas.settings["subjects"] > 1 else "Each fifth of the streamlines was"
    accuracy = (
        f"{held_out} held out and labelled by the rest. The total of {components.kernels.total:g} is the one used for "
        "new subjects."
    )
    if atlas.settings["subjects"] == 1:
        accuracy += " This is accuracy within one subject or template; in other people it will be lower."
    calibration = plot_calibration(validation["probability"].values, validation["right"].values.astype(float))
    sections = [
        Section("Bundles", [*bundle_pictures(atlas.groups["gallery"], list(components.bundles)), listing]),
        Section("Signatures", [_signatures(atlas, "Each bundle's mean connectivity signature.")]),
        Section("Held-out accuracy", [accuracy, Picture(calibration, "Calibrated probabilities lie on the diagonal.")]),
    ]
    methods = (
        f"The streamlines of {atlas.settings['subjects']} subject(s) were pooled without registration. Each bundle was "
        f"divided by Ward's method into components ({components.whole.sum():,} in all, and "
        f"{(~components.whole).sum():,} for streamlines that stop early)."
    )
    citations = [MULTINOMIAL_CITATION, SIGNATURE_CITATION]
    if fit is None:
        return Page("Bundle atlas", repr(atlas), sections, methods, citations)
    methods = f"{model_sentence(fit)} {methods} {sampling_sentence(fit)}"
    sections.append(fit_checks(fit))
    return Page("Bundle atlas", repr(atlas), sections, methods, [*citations, DIAGNOSTICS_CITATION], fit.diagnose())


def match_page(first: Atlas, second: Atlas, matches: pd.DataFrame) -> Page:
    """The pairs, and both atlases' signatures."""
    pairs = matches.dropna(subset="kl")
    answer = (
        f"{len(pairs)} pairs of bundles were matched, at a mean symmetric KL divergence of {pairs['kl'].mean():.3g}. "
        f"In {(~(pairs['kl'] >= pairs['next_kl'])).sum()} of them each is the other's nearest. "
        f"{len(matches) - len(pairs)} bundles have no partner."
    )
    caption = "A pair is clear if kl is well below next_kl, the divergence to the nearest other bundle."
    pictures = [_signatures(first, "The first atlas."), _signatures(second, "The second atlas.")]
    sections = [Section("Pairs", [Listing(matches, caption, limit=400)]), Section("Signatures", pictures)]
    methods = (
        "Bundles were paired one to one so as to minimise the summed symmetric Kullback–Leibler divergence between "
        "their mean connectivity signatures (Tunç et al. 2013), including the probability of reaching no region."
    )
    return Page("Matched bundles", answer, sections, methods, [SIGNATURE_CITATION])


def _signatures(atlas: Atlas, caption: str) -> Picture:
    values, components = signatures(atlas.groups["bundles"]["log_odds"].values), atlas.components
    return Picture(plot_signatures(values, components.bundles, components.regions.names), caption)
