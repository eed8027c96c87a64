"""The report of a connectome."""

import numpy as np
import pandas as pd

import bayesfiber
from bayesfiber.connectome.connectome import Connectome
from bayesfiber.core.wording import counted
from bayesfiber.plots.networks import plot_matrix
from bayesfiber.report.page import Block, Listing, Page, Picture, Section

CONNECTOME_CITATION = (
    "Zhang Z, Descoteaux M, Zhang J, Girard G, Chamberland M, Dunson D, Srivastava A, Zhu H (2018). Mapping "
    "population-based structural connectomes. NeuroImage 172, 130–145."
)
_QUICKBUNDLES_CITATION = (
    "Garyfallidis E, Brett M, Correia MM, Williams GB, Nimmo-Smith I (2012). QuickBundles, a method for tractography "
    "simplification. Frontiers in Neuroscience 6, 175."
)
_LABELS = {"count": "streamlines", "length": "mean length (mm)", "csa": "connected surface area (mm³)"}


def connectome_page(network: Connectome) -> Page:
    """What each step lost, the matrices, and the effect of the two settings that the paper leaves open."""
    sections = [Section("Networks", _matrices(network)), Section("Where the streamlines went", [_losses(network)])]
    if effects := _effects(network):
        sections.append(Section("Effect of the settings", effects))
    clustered = network.steps.min_cluster > 1 or "clusters" in network.matrices
    citations = [CONNECTOME_CITATION, *[_QUICKBUNDLES_CITATION] * clustered]
    return Page("Connectome", repr(network), sections, _methods(network), citations)


def _losses(network: Connectome) -> Listing:
    rows = [("streamlines read", network.read), *((f"lost: {why}", count) for why, count in network.lost.items())]
    if not network.steps.cut and (faulty := network.read - network.kept - sum(network.lost.values())):
        rows.insert(1, ("lost: faulty streamlines", faulty))
    rows.append((f"{'pieces' if network.steps.cut else 'streamlines'} in the network", network.kept))
    frame = pd.DataFrame([(step, f"{count:,}") for step, count in rows], columns=["step", "number"])
    return Listing(frame, "The steps, in order.")


def _matrices(network: Connectome) -> list[Block]:
    names = [name for name in network.matrices if name in _LABELS or name.startswith("mean_")]
    blocks: list[Block] = []
    for name in names or list(network.matrices)[:1]:
        matrix = network.matrices[name]
        label = "summed weights" if name == "count" and network.weighted else _LABELS.get(name, name.replace("_", " "))
        figure = plot_matrix(np.where(matrix == 0, np.nan, matrix), network.regions, label)
        blocks.append(Picture(figure, f"{name}.csv: {label}. Blank cells have no connection."))
    first, second = np.nonzero(np.triu(next(iter(network.matrices.values()))))
    regions = np.array(network.regions)
    weights = {name: matrix[first, second] for name, matrix in network.matrices.items() if name != "binary"}
    table = pd.DataFrame({"from": regions[first], "to": regions[second], **weights})
    if weights:
        table = table.sort_values(next(iter(weights)), ascending=False)
    return [*blocks, Listing(table, "The strongest connections.", limit=15)]


def _effects(network: Connectome) -> list[Block]:
    blocks: list[Block] = []
    if len(network.ends_by_dilation) > 1:
        rows = [
            (f"{passes}{' (used)' * (passes == network.steps.dilate)}", passes * network.voxel_mm, f"{share:.0%}")
            for passes, share in network.ends_by_dilation.items()
        ]
        frame = pd.DataFrame(rows, columns=["passes", "mm", "streamlines with both ends in regions"])
        blocks.append(Listing(frame, "Dilation, judged on an even sample of the streamlines."))
    if len(network.csa_by_radius) > 1 and network.connections > 2:
        areas = pd.DataFrame(dict(network.csa_by_radius))
        alike = areas.corr("spearman")[network.radius_mm]
        frame = pd.DataFrame({"median CSA (mm³)": areas.median(), "rank correlation with the radius used": alike})
        blocks.append(Listing(frame.reset_index(names="radius (mm)"), "The radius of the connected surface area."))
    return blocks


def _methods(network: Connectome) -> str:
    steps = network.steps
    sentences = [f"We built networks of {len(network.regions):,} regions with bayesfiber {bayesfiber.__version__}."]
    if steps.dilate:
        sentences.append(
            f"Gray regions were dilated into the white matter by {counted(steps.dilate, 'voxel')}, about "
            f"{steps.dilate * network.voxel_mm:.2g} mm (Zhang et al. 2018)."
        )
    if steps.limits_length:
        sentences.append(f"Streamlines of {steps.min_length_mm:g} to {steps.max_length_mm:g} mm were kept.")
    sentences.append(
        "Each was cut at the regions that it passed, to serve every pair of them."
        if steps.cut
        else "Streamlines were assigned by the voxels of their ends"
        + f", or else to the nearest region within {steps.search_mm:g} mm" * bool(steps.search_mm)
        + "."
    )
    if steps.min_cluster > 1:
        sentences.append(
            f"Within a connection, QuickBundles clusters ({steps.cluster_distance_mm:g} mm; Garyfallidis et al. "
            f"2012) of fewer than {steps.min_cluster} were removed as outliers"
            f"{', unless they held over a third of it' * steps.spare_sparse}."
        )
    if network.weighted:
        sentences.append("Counts and means used a weight for each streamline.")
    if network.csa_by_radius:
        sentences.append(
            f"The connected surface area (Zhang et al. 2018) is the volume within {network.radius_mm:g} mm of the "
            "boundary voxels that a connection crosses; its weighted form is divided by the volume of both regions' "
            "boundary voxels."
        )
    return " ".join(sentences)
