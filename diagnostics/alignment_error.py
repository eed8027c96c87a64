"""The error of FPCA as translation, rotation and re-parameterisation are taken out (Zhang et al. 2018, Figure S4).

Two hundred simulated callosal fibers of like shape get random lengths, positions, rotations and parameterisations.
"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from bayesfiber.connectome.page import CONNECTOME_CITATION
from bayesfiber.plots.style import colour_of, new_figure
from bayesfiber.report.page import Listing, Page, Picture, Section
from bayesfiber.shape.rotation import fit_rotations
from bayesfiber.shape.warping import apply_warps, find_warps
from diagnostics.frame import run_script

NODES, MOST_FUNCTIONS = 100, 12


def simulate(count: int, rng: np.random.Generator) -> np.ndarray:
    """Curves (count, NODES, 3), in mm."""
    t = np.linspace(0, 1, NODES)
    speed = np.exp(rng.normal(0, 0.2, (count, 4)) @ np.cos(np.pi * np.outer(range(1, 5), t)))
    s = np.cumsum(speed, axis=1) - speed[:, :1]
    s /= s[:, -1:]
    arch = np.stack(
        [-25 * np.cos(np.pi * s) + 6 * np.sin(4 * np.pi * s), 45 * np.sin(np.pi * s), 6 * np.cos(4 * np.pi * s)], 2
    )
    own = np.sin(np.pi * s[:, :, None] * np.arange(1, 7)) @ (rng.normal(size=(count, 6, 3)) / np.arange(1, 7)[:, None])
    rotations = Rotation.from_rotvec(rng.normal(0, 0.35, (count, 3))).as_matrix()
    return rng.uniform(0.85, 1.15, (count, 1, 1)) * (arch + own) @ rotations + rng.normal(0, 10, (count, 1, 3))


def alignments(curves: np.ndarray) -> dict[str, np.ndarray]:
    """The curves after each further step."""
    centred = turned = curves - curves.mean(axis=1, keepdims=True)
    for _ in range(3):
        turned = centred @ fit_rotations(turned.mean(axis=0), centred).rotation.transpose(0, 2, 1)
    warped = turned
    for _ in range(3):
        template = warped.mean(axis=0) - warped.mean(axis=(0, 1))
        warped = apply_warps(turned, find_warps(template, turned))
        warped -= warped.mean(axis=1, keepdims=True)
        rotation = fit_rotations(template, warped).rotation.transpose(0, 2, 1)
        turned, warped = turned @ rotation, warped @ rotation
    return {"translation": centred, "and rotation": turned, "and re-parameterisation": warped}


def errors_mm(curves: np.ndarray) -> np.ndarray:
    """The mean root integrated squared error with 0, 1... ``MOST_FUNCTIONS`` functions for each coordinate."""
    residuals = (curves - curves.mean(axis=0)).transpose(2, 0, 1)
    left, singular, _ = np.linalg.svd(residuals, full_matrices=False)
    power = ((left * singular[:, None]) ** 2).sum(axis=0) / NODES
    return np.sqrt(np.cumsum(power[:, ::-1], axis=1)[:, ::-1]).mean(axis=0)[: MOST_FUNCTIONS + 1]


def draw(aligned: dict[str, np.ndarray], table: pd.DataFrame) -> Figure:
    figure, panels = new_figure(1, 4, width_ratios=[1, 1, 1, 1.5])
    for position, (name, curves) in enumerate(aligned.items()):
        panels[position].plot(curves[:, :, 0].T, curves[:, :, 1].T, color=colour_of(position), linewidth=0.3)
        panels[position].set(title=name, aspect="equal", xlim=(-45, 45), ylim=(-50, 40), xlabel="mm")
        panels[3].semilogy(table[name], "o-", color=colour_of(position), markersize=3)
    panels[3].set(xlabel="functions for each coordinate", ylabel="error (mm)", xticks=range(0, MOST_FUNCTIONS + 1, 2))
    return figure


def errors_page(small: bool) -> Page:
    """The error of FPCA as each part of the alignment is taken out."""
    aligned = alignments(simulate(50 if small else 200, np.random.default_rng(0)))
    table = pd.DataFrame({name: errors_mm(curves) for name, curves in aligned.items()}).rename_axis("functions")
    answer = "With three functions a coordinate, the error is {:.2f}, {:.2f} and {:.2f} mm.".format(*table.loc[3])
    blocks = [
        Picture(draw(aligned, table), "The curves as each part is taken out, and the error of their FPCA."),
        Listing(table.reset_index(), "Root integrated squared error in mm, averaged over the curves."),
    ]
    methods = "The simulation follows section 4.1 of the supplement to Zhang et al. (2018), on simulated shapes."
    page = Page("Error by alignment", answer, [Section("Representation", blocks)], methods, [CONNECTOME_CITATION])
    return page


if __name__ == "__main__":
    run_script("alignment_error", errors_page)
