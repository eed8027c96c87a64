"""Run the checks of a scan, and decide what follows from them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note
from bayesfiber.core.parallel import blocks, map_threads
from bayesfiber.core.wording import listed
from bayesfiber.tracking.axes import AxisCheck, check_axes, smoothed
from bayesfiber.tracking.diffusion import DiffusionScan
from bayesfiber.tracking.odfs import odf_shell
from bayesfiber.tracking.quality import direction_agreement, dropped_slices, misplaced_volumes
from bayesfiber.tracking.tensors import fit_tensors, tensor_volumes

_LEAST_AGREEMENT = 2.0


@dataclass(frozen=True, eq=False)
class Inspection:
    """What the checks found; ``faults`` says it in words."""

    axes: AxisCheck
    faults: tuple[str, ...]
    agreement: float = np.nan
    dropped: pd.DataFrame | None = None


def inspect(
    scan: DiffusionScan, mask: np.ndarray, policy: str, bvals: str, bvecs: str, jobs: int | None = None
) -> Inspection:
    """Check a scan as it was given. A table that is clearly wrong is refused, unless ``policy`` says otherwise."""
    faults = []
    if len(bright := misplaced_volumes(scan, mask)):
        faults.append(f"volumes listed as weighted are as bright as b = 0 ({listed(bright)}, counted from 0)")
        if policy != "trust":
            raise InputError(
                f"{bvals} does not match {scan.name}: {faults[-1]}. Give this scan's table, in the order of its "
                "volumes; or give --gradients trust."
            )
    agreement = direction_agreement(scan, mask, odf_shell(scan.gradients))
    if agreement < _LEAST_AGREEMENT:
        faults.append("its b-vectors barely explain the signal, so they may not match it, or it is very noisy")
        if policy != "trust":
            raise InputError(
                f"{bvecs} does not match {scan.name}: its directions barely explain the signal. Give this scan's "
                "table, in the order of its volumes; or, if the scan is only very noisy, give --gradients trust."
            )
    # In a noisy scan every table gives short streamlines, unless the signal is first averaged.
    tensors = fit_tensors(_smoothed_part(scan, jobs), mask, jobs, reweightings=0)
    axes = check_axes(tensors.weighted_directions(), scan.grid, scan.table_axes, jobs)
    if axes.needed is not None:
        if policy == "check":
            raise InputError(
                f"{bvecs}: {axes.needed}, if read in {scan.gradients.source}. {axes.evidence()} Correct the file, or "
                "give --gradients fix; --gradients trust uses it as it is."
            )
        faults.append(f"in its b-vectors {axes.needed}, which was {'corrected' if policy == 'fix' else 'left so'}")
    dropped = dropped_slices(scan, mask)
    if len(dropped):
        volumes = listed(np.unique(dropped["volume"]))
        faults.append(f"signal dropped out in {len(dropped):,} of its slices (volume {volumes}, counted from 0)")
    for fault in faults:
        note(f"{scan.name}: {fault}.")
    return Inspection(axes, tuple(faults), agreement, dropped)


def _smoothed_part(scan: DiffusionScan, jobs: int | None) -> DiffusionScan:
    """The volumes that tensors need, blurred."""
    table, volumes = scan.gradients, tensor_volumes(scan.gradients)
    signal = scan.signal.take(volumes, axis=3)

    def blur(part: slice) -> None:
        signal[..., part] = smoothed(signal[..., part], scan.grid, 0.9)

    map_threads(blur, blocks(len(volumes), 8), jobs)
    gradients = replace(table, bvals=table.bvals[volumes], directions=table.directions[volumes])
    return replace(scan, signal=signal, gradients=gradients)
