"""The report of a segmentation, or of a mixture's bundles."""

import numpy as np
import xarray as xr

from bayesfiber.atlas.fitting.fit import BundleFit
from bayesfiber.atlas.segmenting.segmentation import Segmentation
from bayesfiber.plots.bundles import GALLERY_LIMIT, plot_gallery, plot_misfit, plot_probabilities, plot_shares
from bayesfiber.plots.fibers import plot_fibers
from bayesfiber.report.checks import DIAGNOSTICS_CITATION, checks_section, sampling_sentence
from bayesfiber.report.page import Block, Listing, Page, Picture, Section, fiber_views

MULTINOMIAL_CITATION = (
    "Tunç B, Ingalhalikar M, Parker D, et al. (2016). Individualized map of white matter pathways: connectivity-based "
    "paradigm for neurosurgical planning. Neurosurgery 79, 568–577."
)
SIGNATURE_CITATION = (
    "Tunç B, Smith AR, Wasserman D, Pennec X, Wells WM, Verma R, Pohl KM (2013). Multinomial probabilistic fiber "
    "representation for connectivity driven clustering. Information Processing in Medical Imaging, 730–741."
)
_ADAPTED = (
    "Streamlines were assigned to the bundles of an atlas, without registration, by a multinomial mixture with the "
    "atlas as its Dirichlet prior (Tunç et al. 2016) and a class for streamlines that fit no bundle."
)


def fit_page(fit: BundleFit) -> Page:
    """The bundles, their uncertainty, and the checks of the chains."""
    title = "Bundles by connectivity" if fit.settings.get("tolerance") is None else "Segmentation by an atlas"
    citation = SIGNATURE_CITATION if fit.kind == "signature_mixture" else MULTINOMIAL_CITATION
    sections = [*_segmentation_sections(fit.segmentation), fit_checks(fit)]
    methods = f"{model_sentence(fit)} {sampling_sentence(fit)}"
    return Page(title, fit.answer, sections, methods, [citation, DIAGNOSTICS_CITATION], fit.diagnose())


def optimised_page(segmentation: Segmentation, method: str) -> Page:
    """The report of a segmentation that was not sampled."""
    step = "posterior mode" if method == "map" else "posterior mean"
    methods = (
        f"{_ADAPTED} The atlas was adapted by expectation–maximisation, taking the {step} in each M step. Nothing was "
        "sampled, so the intervals leave out the doubt about the adapted components."
    )
    sections = _segmentation_sections(segmentation)
    return Page("Segmentation by an atlas", repr(segmentation), sections, methods, [MULTINOMIAL_CITATION])


def model_sentence(fit: BundleFit) -> str:
    """The model and its settings, for a methods paragraph."""
    settings, fitted = fit.settings, fit.groups["observed_data"].sizes["streamline"]
    if fit.kind == "signature_mixture":
        model = (
            f"The log odds of each streamline's connectivity were reduced to {settings['dimensions']} principal axes "
            "and modelled by a Gaussian mixture with shrunk covariances (Tunç et al. 2013)."
        )
    else:
        kernels = f"kernels {', '.join(settings['kernels'])}; profiles scaled to a total of {settings['total']:g}"
        model = f"Streamlines were modelled by a multinomial mixture (Tunç et al. 2016; {kernels})."
        if settings["tolerance"] is not None:
            prior = f"median strength {settings['strength']:,.0f}; tolerance {settings['tolerance']:g}"
            model = f"{_ADAPTED} Its settings were: {kernels}; {prior}."
    if fitted < (count := fit.groups["streamlines"].sizes["streamline"]):
        model += f" The posterior was drawn from {fitted:,} of the {count:,} streamlines, and its mean labelled all."
    return model


def fit_checks(fit: BundleFit) -> Section:
    """The chains, and a posterior predictive check."""
    misfit, blocks = fit.groups["misfit"], list[Block]()
    caption = "Posterior predictive check. A long tail to the right of the model's marks streamlines that fit badly."
    if fit.kind == "multinomial_mixture":
        caption += " Profiles are smoother than counts of independent trials, so most lie to the left of it."
    if misfit.sizes["checked"]:
        blocks.append(Picture(plot_misfit(misfit["observed"].values, misfit["replicated"].values), caption))
    if fit.settings["labelled"]:
        blocks.append("The labels were given, so these draws are independent, and the chains can only agree.")
    return checks_section(fit, blocks)


def bundle_pictures(gallery: xr.Dataset, names: list[str]) -> list[Block]:
    """The bundles together, and one by one."""
    curves, labels = gallery["curves"].values, gallery["label"].values
    if not (assigned := labels >= 0).any():
        return ["No streamline was assigned to a bundle."]
    caption = "Each bundle, in the view where it is largest. Right, or else anterior, is to the right."
    if len(np.unique(labels[assigned])) > GALLERY_LIMIT:
        caption += f" Only the first {GALLERY_LIMIT} are shown."
    return [
        *fiber_views(curves[assigned], labels[assigned], names, "A sample of each bundle."),
        Picture(plot_gallery(curves, labels, names), caption),
    ]


def _segmentation_sections(segmentation: Segmentation) -> list[Section]:
    gallery, table = segmentation.groups["gallery"], segmentation.bundles
    pictures = bundle_pictures(gallery, segmentation.names)
    if (stray := gallery["label"].values < 0).any():
        figure = plot_fibers(gallery["curves"].values[stray], gallery["label"].values[stray], [])
        pictures.append(Picture(figure, "A sample of the streamlines that fit no bundle."))
    caption = "Shares are of all streamlines, with 95% intervals."
    blocks: list[Block] = []
    if "missing" in table:
        caption += " Distance is the symmetric KL divergence of the bundle's mean profile from the atlas's."
        if segmentation.missing:
            blocks.append(
                f"Missing, because too few streamlines clearly belong to them: {', '.join(segmentation.missing)}. A "
                "bundle can be missing from the brain, or only from the tractogram."
            )
        table = table[~table["missing"]].drop(columns="missing")
    else:
        table = table[table["streamlines"] > 0]
    named = table[table["bundle"].isin(segmentation.names)]
    if len(named):
        blocks.append(Picture(plot_shares(named), "The largest bundles' shares, with 95% intervals."))
    probability = segmentation.groups["streamlines"]["probability"].values
    blocks += [
        Picture(plot_probabilities(probability), "How sure the labels are."),
        Listing(table.round(4).rename(columns={"mean_probability": "mean probability"}), caption, limit=250),
    ]
    return [Section("Bundles", pictures), Section("Shares and uncertainty", blocks)]
