"""The report of a population model."""

from bayesfiber.curves.regression.fit import PopulationFit
from bayesfiber.plots.curves import plot_displacement
from bayesfiber.plots.fibers import plot_fiber_values, plot_fibers
from bayesfiber.report.checks import DIAGNOSTICS_CITATION, checks_section, sampling_sentence
from bayesfiber.report.page import Block, Listing, Page, Picture, Section

POSES = {
    "rigid": "Each scan's pose was estimated with its mix of sub-bundles left free, and taken out.",
    "similarity": "Each scan's pose and size were estimated with its mix of sub-bundles left free, and taken out.",
    "centre": "Each scan's mean position was subtracted.",
    "none": "The scans were taken to lie in one space.",
}


def population_page(fit: PopulationFit) -> Page:
    """How the bundle differs and where, how reliable it is, each scan's measures, and the checks."""
    term = fit.settings["term"]
    sections = [*([_differences(fit, term)] if term else []), _people(fit), checks_section(fit)]
    title = f"How the bundle differs with {term}" if term else "How the bundle varies"
    return Page(title, fit.answer, sections, _methods(fit), [DIAGNOSTICS_CITATION], fit.diagnose())


def pose_sentence(registration: str) -> str:
    """For a methods paragraph."""
    return POSES[registration]


def _differences(fit: PopulationFit, term: str) -> Section:
    bundle, along, mix = fit.groups["bundle"], fit.along(term), fit.mix(term)
    curves, sizes = bundle["curves"].values, along["displacement_mm"].to_numpy()
    painted = plot_fiber_values(
        curves, sizes[None].repeat(len(curves), 0), "displacement (mm)", (0, along["high"].max() or 1), "plasma"
    )
    names = [f"sub-bundle {number}" for number in range(fit.sub_bundle_of.max() + 1)]
    kind = (
        "Gaps divide them, and the displacement is at a fixed mix of them."
        if bundle["part"].values.any()
        else "No gap divides them, so a displacement also moves fibers from one to the next."
    )
    blocks: list[Block] = [
        Picture(painted, f"Fibers of all scans, painted with how far the mean curve moves {fit.unit_of(term)}."),
        Picture(plot_displacement(along, mix), "The same along the bundle, and the change in its mix; 95% intervals."),
        Listing(
            fit.effects.round({"displacement_mm": 3, "low": 3, "high": 3}),
            "Each term, given the others. p tests shape and mix together. The displacement is a root mean square along "
            "the bundle, between two levels or for one unit, with a 95% interval from low to high.",
        ),
        Picture(plot_fibers(curves, fit.sub_bundle_of[bundle["tile_of"].values], names), f"The sub-bundles. {kind}"),
    ]
    return Section("Differences", blocks)


def _people(fit: PopulationFit) -> Section:
    reliability: Block = "Nobody has several scans, so there is no ICC. To get one, give repeated scans a subject."
    if len(fit.icc):
        caption = "The ICC: the share of a scan's variance that is its person's, with a 95% interval from low to high."
        reliability = Listing(fit.icc.round(2).reset_index(names="of"), caption)
    measures = fit.measures.drop(columns=fit.measures.filter(regex="share_|shape_[45]").columns)
    caption = "Each scan's mean length, its volume, and its largest scores of shape, in mm."
    return Section("People", [reliability, Listing(measures.round(1).round({"volume_mm3": 0}), caption, limit=20)])


def _methods(fit: PopulationFit) -> str:
    settings, sizes = fit.settings, fit.groups["posterior"].sizes
    visits = ", a variance between visits" if len(fit.icc) else ""
    strata = f" Each level of {settings['term']} had its own variance between people." * (sizes["stratum"] > 1)
    test = (
        f" Each term was tested by a wild bootstrap of people ({settings['resamples']:,} resamples), on its squared "
        "effects over their sandwich variance. Intervals of displacements allow for the lengthening that noise causes."
    )
    return (
        f"{pose_sentence(settings['register'])} Each scan was summed up by its mean curve at {sizes['node']} nodes and "
        f"its shares of {sizes['tile']} pooled sub-bundles. These {sizes['score']} scores were regressed on "
        f"“{settings['formula'] or '~ 1'}”, with an effect for each person{visits} and a sampling variance that falls "
        f"with a scan's fibers.{strata}{test * bool(settings['terms'])} {sampling_sentence(fit)}"
    )
