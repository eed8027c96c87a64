"""Decide whether chains can be trusted, from quantities that do not depend on cluster labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesfiber.core.wording import listed
from bayesfiber.posterior.convergence import r_hat_and_ess

Verdict = Literal["ok", "warn", "fail"]

# Vehtari et al. 2021 give the first pair. Past the second, the draws say little about the posterior.
R_HAT_OK, ESS_OK = 1.01, 400
R_HAT_FAIL, ESS_FAIL = 1.1, 50


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with a fit, and what to do about it."""

    verdict: Verdict
    reason: str
    advice: str


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """A verdict (``ok``, ``warn`` or ``fail``), its reasons, and what to do.

    ``table`` has a row for each monitored quantity: its ``r_hat``, its ``ess_bulk``, and its ``state``, which is
    ``varies``, ``constant`` (equal in every draw), ``stuck`` (constant in each chain, at different values) or
    ``not finite``.
    """

    findings: tuple[Finding, ...]
    table: pd.DataFrame

    @property
    def verdict(self) -> Verdict:
        """The worst of the findings."""
        verdicts = {finding.verdict for finding in self.findings}
        return "fail" if "fail" in verdicts else "warn" if verdicts else "ok"

    @property
    def reasons(self) -> list[str]:
        """What is wrong; empty when the verdict is ``ok``."""
        return [finding.reason for finding in self.findings]

    @property
    def advice(self) -> list[str]:
        """What to do about it."""
        return list(dict.fromkeys(finding.advice for finding in self.findings))

    @property
    def max_r_hat(self) -> float:
        """Over the quantities that vary; NaN if none does."""
        return float(self.table["r_hat"].max())

    @property
    def min_ess_bulk(self) -> float:
        """Over the quantities that vary; NaN if none does."""
        return float(self.table["ess_bulk"].min())

    @property
    def constant(self) -> list[str]:
        """Quantities that are equal in every draw of every chain, and so have no R-hat or ESS."""
        return list(self.table.index[self.table["state"] == "constant"])

    @property
    def headline(self) -> str:
        """The verdict in plain words, with the worst figures."""
        meaning = {
            "ok": "The chains agree and are long enough.",
            "warn": "Read the result with care.",
            "fail": "Do not trust this result.",
        }[self.verdict]
        if np.isnan(self.max_r_hat):
            return meaning
        return (
            f"{meaning} Largest R-hat {self.max_r_hat:.3f}, smallest bulk ESS {self.min_ess_bulk:,.0f}, over "
            f"{(self.table['state'] == 'varies').sum()} quantities; {len(self.constant)} more are constant."
        )

    def summary(self) -> dict[str, Any]:
        """The ``diagnostics`` entry of ``summary.json``."""
        names = ("verdict", "reasons", "advice", "max_r_hat", "min_ess_bulk", "constant")
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        lines = [f"Verdict: {self.verdict}. {self.headline}"]
        lines += [f"  - {reason}" for reason in self.reasons]
        lines += [f"  What to do: {advice}" for advice in self.advice]
        return "\n".join(lines)


def diagnose_draws(monitored: xr.Dataset, dispersed: bool, findings: Sequence[Finding] = ()) -> Diagnosis:
    """Judge label-free quantities.

    Parameters
    ----------
    monitored : Dataset
        Variables with dims (chain, draw, ...).
    dispersed : bool
        Whether the chains started from different states. If not, a constant proves nothing.
    findings : sequence of Finding
        What the model or its sampler has found besides, such as a full truncation.
    """
    draws = by_quantity(monitored)
    table = _statistics(draws)
    found = [*_mixing_findings(table), *_design_findings(table, draws.sizes["chain"], dispersed), *findings]
    return Diagnosis(tuple(sorted(found, key=lambda finding: finding.verdict != "fail")), table)


def combined_diagnosis(each: Mapping[str, Diagnosis]) -> Diagnosis:
    """One verdict over several named fits: the worst of theirs."""
    findings = [
        replace(found, reason=f"{name}: {found.reason}") for name, one in each.items() for found in one.findings
    ]
    return Diagnosis(
        tuple(findings), pd.concat([one.table.add_prefix(f"{name}: ", axis=0) for name, one in each.items()])
    )


def by_quantity(monitored: xr.Dataset) -> xr.DataArray:
    """Every element of every variable as one array (chain, draw, quantity), named as in ``weight[3]``."""
    names, columns = [], []
    for name, variable in monitored.data_vars.items():
        variable = variable.transpose("chain", "draw", ...)
        labels = [variable[dim].values for dim in variable.dims[2:]]
        for position in np.ndindex(variable.shape[2:]):
            inner = ", ".join(str(axis[at]) for axis, at in zip(labels, position, strict=True))
            names.append(f"{name}[{inner}]" if position else str(name))
        columns.append(variable.values.reshape(*variable.shape[:2], -1).astype(float))
    return xr.DataArray(np.concatenate(columns, axis=2), {"quantity": names}, ("chain", "draw", "quantity"))


def _statistics(draws: xr.DataArray) -> pd.DataFrame:
    values = draws.values
    state = np.select(
        [
            ~np.isfinite(values).all(axis=(0, 1)),
            (values == values[:1, :1]).all(axis=(0, 1)),
            (values == values[:, :1]).all(axis=(0, 1)),
        ],
        ["not finite", "constant", "stuck"],
        "varies",
    )
    r_hat, ess = np.full((2, len(state)), np.nan)
    varies = state == "varies"
    if varies.any():
        r_hat[varies], ess[varies] = r_hat_and_ess(values[:, :, varies])
    return pd.DataFrame({"r_hat": r_hat, "ess_bulk": ess, "state": state}, index=draws["quantity"].values)


def _mixing_findings(table: pd.DataFrame) -> list[Finding]:
    longer = "Run longer, with a larger --budget or more --draws."
    modes = "Run longer. If the chains still differ, the data allow several answers: report each of them."
    findings = []
    if stuck := list(table.index[table["state"] == "stuck"]):
        findings.append(Finding("fail", f"The chains are stuck in different modes: {listed(stuck, 3)}.", modes))
    if broken := list(table.index[table["state"] == "not finite"]):
        findings.append(Finding("fail", f"Some draws are not finite: {listed(broken, 3)}.", "Check the priors."))
    r_hat = table["r_hat"][table["r_hat"] > R_HAT_OK].sort_values(ascending=False)
    if len(r_hat):
        worst = listed(list(r_hat.index), 3)
        reason = f"The chains disagree: R-hat reaches {r_hat.iloc[0]:.3f}, above {R_HAT_OK}, in {worst}."
        findings.append(
            Finding("fail", reason, modes) if r_hat.iloc[0] > R_HAT_FAIL else Finding("warn", reason, longer)
        )
    ess = table["ess_bulk"][table["ess_bulk"] < ESS_OK].sort_values()
    if len(ess):
        reason = f"Too few draws: bulk ESS falls to {ess.iloc[0]:.0f}, below {ESS_OK}, in {listed(list(ess.index), 3)}."
        findings.append(Finding("fail" if ess.iloc[0] < ESS_FAIL else "warn", reason, longer))
    return findings


def _design_findings(table: pd.DataFrame, chains: int, dispersed: bool) -> list[Finding]:
    if chains < 2:
        return [Finding("warn", "One chain cannot show a mode that it missed.", "Run four chains.")]
    constant = list(table.index[table["state"] == "constant"])
    if constant and not dispersed:
        reason = f"The chains started alike and never moved in {listed(constant, 3)}, so they may be stuck together."
        return [Finding("warn", reason, "Start the chains from different partitions, as the default sampler does.")]
    return []
