"""Run the checks of a scan, and decide what follows from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.wording import listed
from bayesfiber.tracking.diffusion import DiffusionScan
from bayesfiber.tracking.odfs import odf_shell
from bayesfiber.tracking.quality import AxisCheck, check_axes, direction_agreement, dropped_slices, misplaced_volumes
from bayesfiber.tracking.tensors import Tensors

_LEAST_AGREEMENT = 2.0


@dataclass(frozen=True, eq=False)
class Inspection:
    """What the checks found; ``faults`` says it in words."""

    axes: AxisCheck
    agreement: float
    dropped: pd.DataFrame
    faults: tuple[str, ...]


def inspect(scan: DiffusionScan, tensors: Tensors, policy: str, bvals: str, bvecs: str) -> Inspection:
    """Check a scan as it was given. A table that is clearly wrong is refused, unless ``policy`` says otherwise."""
    faults = []
    if len(bright := misplaced_volumes(scan, tensors.mask)):
        faults.append(f"volumes listed as weighted are as bright as b = 0 ({listed(bright)}, counted from 0)")
        if policy != "trust":
            raise InputError(
                f"{bvals} does not match {scan.name}: {faults[-1]}. Give this scan's table, in the order of its "
                "volumes; or give --gradients trust."
            )
    agreement = direction_agreement(scan, tensors.mask, odf_shell(scan.gradients))
    if agreement < _LEAST_AGREEMENT:
        faults.append("its b-vectors barely explain the signal, so they may not match it, or it is very noisy")
    axes = check_axes(scan, tensors)
    if axes.needed is not None:
        given, best = next(iter(axes.lengths_mm.values())), axes.lengths_mm[axes.needed]
        evidence = f"Streamlines average {given:.0f} mm as given, and {best:.0f} mm once that is put right."
        if policy == "check" and agreement < _LEAST_AGREEMENT:
            raise InputError(
                f"{bvecs} does not match {scan.name}: its directions barely explain the signal. Give this scan's "
                "table, in the order of its volumes; or give --gradients trust."
            )
        if policy == "check":
            raise InputError(
                f"{bvecs}: {axes.needed}. {evidence} Correct the file, or give --gradients fix; "
                "--gradients trust uses it as it is."
            )
        faults.append(f"in its b-vectors {axes.needed}, which was {'corrected' if policy == 'fix' else 'left so'}")
    dropped = dropped_slices(scan, tensors.mask)
    if len(dropped):
        volumes = listed(np.unique(dropped["volume"]))
        faults.append(f"signal dropped out in {len(dropped):,} of its slices (volume {volumes}, counted from 0)")
    for fault in faults:
        note(f"{scan.name}: {fault}.")
    return Inspection(axes, agreement, dropped, tuple(faults))
