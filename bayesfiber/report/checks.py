"""The part of every model's report that shows whether its chains can be trusted."""

from collections.abc import Sequence

import bayesfiber
from bayesfiber.plots.chains import plot_chains
from bayesfiber.posterior.diagnosis import ESS_OK, R_HAT_OK, by_quantity
from bayesfiber.posterior.fit import Fit
from bayesfiber.report.page import Block, Listing, Picture, Section

DIAGNOSTICS_CITATION = (
    "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, folding, and "
    "localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, 667–718."
)


def checks_section(fit: Fit, predictive: Sequence[Block] = ()) -> Section:
    """Traces, ranks, R-hat and ESS, worst first, and then the model's own ``predictive`` checks."""
    diagnosis = fit.diagnose()
    table = diagnosis.table[diagnosis.table["state"] != "constant"]
    table = table.sort_values("r_hat", ascending=False, na_position="first")
    rule = f"A fit passes when every monitored quantity has R-hat ≤ {R_HAT_OK} and bulk ESS ≥ {ESS_OK}."
    if diagnosis.constant:
        rule += f" Those that were equal in every draw of every chain ({len(diagnosis.constant)} here) have neither."
    blocks: list[Block] = [rule]
    if len(table):
        first = [name for name in diagnosis.table.index if name in table.index][:2]
        shown = list(dict.fromkeys([*first, *table.index[:2], table["ess_bulk"].fillna(0).idxmin()]))
        caption = "Traces and ranks by chain, the worst quantities among them. Chains that agree have flat ranks."
        frame = table.rename(columns={"r_hat": "R-hat", "ess_bulk": "bulk ESS"}).reset_index(names="quantity")
        blocks += [
            Picture(plot_chains(by_quantity(fit.monitored).sel(quantity=shown)), caption),
            Listing(frame.round({"R-hat": 3, "bulk ESS": 0}), "Monitored quantities, by R-hat.", limit=10),
        ]
    return Section("Checks", [*blocks, *predictive])


def sampling_sentence(fit: Fit) -> str:
    """How a fit was sampled and judged, for a methods paragraph."""
    run = fit.settings["sampling"]
    sampler = "PyMC's No-U-Turn sampler" if run["sampler"] == "nuts" else "its compiled sampler"
    ending = {
        "passed": ", stopping once the diagnosis passed",
        "budget": ", stopping at the budget before the diagnosis passed",
        "draws": "",
    }[run["stopped"]]
    return (
        f"We used bayesfiber {bayesfiber.__version__} with {sampler}: {run['chains']} chains of {run['sweeps']:,} "
        f"sweeps (seed {run['seed']}){ending}, and kept {run['draws']:,} draws of each. Convergence was judged by "
        f"rank-normalised R-hat and bulk effective sample size (Vehtari et al. 2021); the verdict was "
        f"“{fit.diagnose().verdict}”."
    )
