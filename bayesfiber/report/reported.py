"""Results that write their own report."""

import pkgutil
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from bayesfiber.posterior.fit import Fit

if TYPE_CHECKING:
    from bayesfiber.report.page import Page


class Reported:
    """``paged_by`` names the function that makes a result's page, so that fitting imports no plotting."""

    paged_by: ClassVar[str]

    def page(self) -> "Page":
        """The report's content."""
        return pkgutil.resolve_name(f"bayesfiber.{self.paged_by}")(self)

    def report(self, path: str | Path, *, force: bool = False) -> None:
        """Write the report, one HTML file that works offline."""
        from bayesfiber.report.html import write_page

        write_page(self.page(), path, force)


class ReportedFit(Fit, Reported):
    """A fit with a report, which shows its answer and verdict in a notebook."""

    def _repr_html_(self) -> str:
        from bayesfiber.report.html import render_card

        return render_card(self.answer, self.diagnose())
