"""A study of networks, with each connection's estimate."""

import re
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from bayesfiber.connectome.network_tables import Networks
from bayesfiber.core.errors import InputError
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.progress import stage
from bayesfiber.networks.tables import ScanNetworks
from bayesfiber.studies.bootstrap import Estimates, Terms
from bayesfiber.studies.comparison import Comparison
from bayesfiber.studies.study import Question, Study, pose_question

Result = TypeVar("Result")

_LOG = re.compile(r"(?:np\.)?(?:log1p\(\s*(\w+)\s*\)|log\(\s*(\w+)\s*\+\s*1\s*\)|log\(\s*1\s*\+\s*(\w+)\s*\))")
_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class NetworkStudy(Study):
    """Each column of ``values`` is a connection between two of the ``regions``."""

    regions: tuple[str, ...]

    @property
    def networks(self) -> Networks:
        """The values, with the pairs of regions that they belong to."""
        return Networks(self.values, self.regions)


def prepare_networks(data: ScanNetworks, question: Question) -> NetworkStudy:
    """Apply a formula such as ``count ~ group + age``. Its left side names the weight, and may take its logarithm."""
    left, tilde, terms = (part.strip() for part in question.formula.partition("~"))
    values = data.networks.weights
    if logged := _LOG.fullmatch(left):
        if (values < 0).any():
            raise InputError(
                f"{data.name}: some weights are negative, so they have no logarithm. Test them as they are."
            )
        left, values = f"log({logged[logged.lastindex or 1]} + 1)", np.log1p(values)
    elif re.search(r"[+(]", left):
        raise InputError(f"A network has one weight. Put its name before ~, or log(count + 1), and not {left!r}.")
    posed = replace(question, formula=f"`{left.strip('`')}` {tilde} {terms}" if left else question.formula)
    study = replace(pose_question(posed, values, data.scans, data.name, data.name), formula=question.formula)
    return NetworkStudy(**{one.name: getattr(study, one.name) for one in fields(study)}, regions=data.networks.regions)


def fit_connections(
    comparison: Comparison[NetworkStudy], then: Callable[[Terms], Result], jobs: int | None
) -> tuple[Estimates, list[Result]]:
    """Fit every connection, a block at a time; ``then`` gets each block's terms."""
    values = comparison.study.values
    with threadpool_limits(1), stage(f"Testing {values.shape[1]:,} connections", values.shape[1]) as advance:

        def fit(block: slice) -> tuple[Estimates, Result]:
            estimates, terms = comparison.fit(values[:, block].astype(float))
            result = then(terms)
            advance(block.stop - block.start)
            return estimates, result

        parts = map_threads(fit, blocks(values.shape[1], _AT_ONCE), jobs)
    estimates = Estimates(*np.hstack([np.array(part[0]) for part in parts]))
    comparison.study.check_testable(np.isfinite(estimates.statistic), "connection", comparison.where)
    return estimates, [part[1] for part in parts]
