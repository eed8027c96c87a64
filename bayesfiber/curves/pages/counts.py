"""The report of a count mixture."""

from bayesfiber.curves.fitting.count_fit import CountFit
from bayesfiber.curves.pages.shared import CANALE, WADE, gamma_words, weights_words
from bayesfiber.plots.curves import plot_pmf, plot_uncertainty
from bayesfiber.report.checks import DIAGNOSTICS_CITATION, checks_section, sampling_sentence
from bayesfiber.report.page import Block, Listing, Page, Picture, Section


def count_page(fit: CountFit) -> Page:
    """The distribution of counts, the clusters, and the checks."""
    labels = fit.labels
    order = labels.sort_values("count")["scan"]
    counts: list[Block] = [
        Picture(
            plot_pmf(fit.pmf(), labels), "The posterior predictive distribution, with a 95% band, over the counts."
        ),
        Listing(labels.round(3), "Each scan's cluster."),
    ]
    uncertainty = Picture(
        plot_uncertainty(fit.cluster_count, fit.coclustering.loc[order, order]), "Scans are in order of count."
    )
    methods = (
        f"Counts were modelled as a mixture of up to {fit.settings['max_clusters']} rounded Gaussians (Canale and "
        f"Dunson 2011), with {'logarithmic' if fit.cuts == 'log' else 'even'} cut points, "
        f"{weights_words(fit.settings)} and a {gamma_words(fit.settings['concentration'])} "
        "concentration. The reported partition minimises expected variation of information (Wade and Ghahramani "
        f"2018). {sampling_sentence(fit)}"
    )
    sections = [Section("Counts", counts), Section("Uncertainty", [uncertainty]), checks_section(fit)]
    return Page(
        "Streamline counts", fit.answer, sections, methods, (CANALE, WADE, DIAGNOSTICS_CITATION), fit.diagnose()
    )
