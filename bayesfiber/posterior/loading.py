"""Open a saved posterior as the fit that wrote it."""

from importlib import import_module
from pathlib import Path
from typing import Any

from bayesfiber.core.arguments import PathLike
from bayesfiber.core.errors import InputError
from bayesfiber.io.output.netcdf import read_stored
from bayesfiber.posterior.fit import FORMAT_VERSION

# By name, so that opening one kind of fit imports no other.
_FITS = {
    "fiber_mixture": ("curves.fitting.fiber_fit", "FiberFit"),
    "nested_mixture": ("curves.fitting.nested_fit", "NestedFit"),
    "population": ("curves.regression.fit", "PopulationFit"),
    "count_mixture": ("curves.fitting.count_fit", "CountFit"),
    "multinomial_mixture": ("atlas.fitting.multinomial_fit", "MultinomialFit"),
    "signature_mixture": ("atlas.fitting.signature_fit", "SignatureFit"),
    "standard_mixture": ("atlas.standard.fit", "StandardFit"),
    "twin": ("twins.fit", "TwinFit"),
    "network": ("networks.fit", "NetworkFit"),
    "normative": ("normative.fit", "NormativeFit"),
    "along_tract": ("along_tract.fitting.fit", "AlongTractFit"),
}


def load_posterior(path: PathLike) -> Any:
    """Open a file written by ``fit.save``, or the ``posterior.nc`` of a command, or the folder that holds one.

    Returns
    -------
    Fit
        Of the kind that was saved, with all its tables and its report.

    Examples
    --------
    >>> bf.load_posterior("out/cluster").diagnose()
    """
    path = Path(path) / "posterior.nc" if Path(path).is_dir() else Path(path)
    stored = read_stored(path, "posterior", FORMAT_VERSION)
    settings = dict(stored.settings)
    kind = settings.pop("model", None)
    if kind not in _FITS:
        raise InputError(f"{path} holds a model, {kind!r}, that this bayesfiber does not know. Upgrade bayesfiber.")
    module, name = _FITS[kind]
    return getattr(import_module(f"bayesfiber.{module}"), name)(stored.groups, settings)
