"""Everything that we ask of fdasrsf. Some of its calls change their arguments, so it gets copies."""

import io
import threading
from contextlib import redirect_stdout

import numpy as np

# Standard output belongs to the process; threads that redirect it at once would restore it in the wrong order.
_PRINTING = threading.Lock()


def reference_mean(curves: np.ndarray) -> np.ndarray:
    """What ``karcher_mean`` gives, by fdasrsf."""
    from fdasrsf.curve_stats import fdacurve

    sample = fdacurve(curves.transpose(2, 1, 0).copy(), N=curves.shape[1])
    with _PRINTING, redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
        # Its own rotation step can return a reflection for planar curves.
        sample.karcher_mean(rotation=False, cores=1)
    return sample.beta_mean.T


def reference_warps(template: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """What ``find_warps`` gives, by fdasrsf's dynamic program."""
    from fdasrsf.curve_functions import curve_to_q, optimum_reparam_curve
    from fdasrsf.utility_functions import invertGamma

    fixed = curve_to_q(template.T.copy())[0]
    warps = [invertGamma(optimum_reparam_curve(curve_to_q(curve.T.copy())[0], fixed.copy())) for curve in curves]
    return np.clip(warps, 0, 1).reshape(curves.shape[:2])
