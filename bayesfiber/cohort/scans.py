"""One scan of a cohort: whose it is, and where its files lie."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from bayesfiber.core.errors import InputError

ROLES = ("dwi", "bvals", "bvecs", "mask", "tracts", "parcellation", "names", "bundles", "streamline_weights")
"""What a scan's files can be. Any other name is that of a scalar image."""


@dataclass(frozen=True, slots=True)
class CohortScan:
    """Ids are as the user wrote them. ``entities`` tells the scans of one visit apart, as ``run-2`` does.

    ``files`` has absolute paths by role. ``problems`` says why a role has none, for the step that needs it.
    ``bundle_files`` picks this scan's own out of a folder of ``bundles`` that holds other files too.
    """

    subject: str
    session: str = ""
    entities: str = ""
    files: Mapping[str, str] = field(default_factory=dict)
    problems: Mapping[str, str] = field(default_factory=dict)
    covariates: Mapping[str, str] = field(default_factory=dict)
    given_id: str = ""
    bundle_files: tuple[str, ...] = ()

    @property
    def id(self) -> str:
        """The scan's id in group tables."""
        return self.given_id or "_".join(filter(None, (self.subject, self.visit)))

    @property
    def visit(self) -> str:
        """What tells this scan from the subject's others."""
        return "_".join(filter(None, (self.session, self.entities)))

    @property
    def labels(self) -> list[str]:
        """The subject, and the session if any, as BIDS spells them."""
        return [bids_label("sub", self.subject), *([bids_label("ses", self.session)] if self.session else [])]

    @property
    def prefix(self) -> str:
        """How the names of its files start in a derivative."""
        return "_".join(filter(None, (*self.labels, self.entities)))

    @property
    def folder(self) -> Path:
        """Where its steps write, from the top of a derivative."""
        return Path(*self.labels, "dwi", self.entities)

    def file(self, role: str) -> Path | None:
        """The file of a role, if it has one; an error if it should have and does not."""
        if role in self.problems:
            raise InputError(self.problems[role])
        return Path(self.files[role]) if role in self.files else None


def bids_label(key: str, text: str) -> str:
    """``sub-P01`` for ``P_01`` or ``sub-P01``: BIDS allows only letters, digits and ``+``."""
    return f"{key}-" + re.sub(r"[^\w+]|_", "", re.sub(rf"(?i)^{key}-", "", text))[:60]
