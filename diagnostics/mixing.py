"""Nine scans whose grouping is in doubt: our chains and the paper's blocked Gibbs sampler, against an enumeration."""

import time

import numpy as np
import pandas as pd

import bayesfiber as bf
from bayesfiber.core.parallel import map_threads
from bayesfiber.curves.fitting.nested_problem import NestedProblem
from bayesfiber.curves.sampler.chain import Ladder
from bayesfiber.plots.style import colour_of, new_figure
from bayesfiber.posterior.partition import coclustering
from bayesfiber.report.page import Listing, Page, Picture, Section
from bayesfiber.simulate.fibers import simulate_bundles
from benchmarks.blocked_gibbs import blocked_gibbs
from diagnostics.frame import run_script
from diagnostics.particle_filter import enumerated_coclustering

TOLERANCE = 0.05
# As in a small real scan. With 200, runs of the particle filter differ by nats, and it is no reference.
FIBERS = 30


def doubtful_scans(fibers: int, particles: int) -> NestedProblem:
    """Three groups of three. The second is shifted until the evidence for parting it is about even."""
    rng, sizes = np.random.default_rng(0), [fibers * 3 // 5, fibers * 2 // 5]
    base = [simulate_bundles(sizes, rng)[0] for _ in range(9)]
    space, low, high = bf.ShapeSpace.learn(base), 0.0, 8.0
    for _ in range(12):
        shift = (low + high) / 2
        moves = [np.block([[np.eye(3), np.c_[[0, 0, step]]], [0, 0, 0, 1]]) for step in np.repeat([0, shift, -8], 3)]
        tracts = {f"scan-{at}": scan.transformed(move) for at, (scan, move) in enumerate(zip(base, moves, strict=True))}
        problem = bf.NestedMixture(shared_atoms=False).meet(
            bf.Scans.from_tractograms(tracts, space=space, register="none")
        )
        together = enumerated_coclustering(problem, particles, 2)[0, 3]
        if 0.3 < together < 0.7:
            break
        low, high = (shift, high) if together > 0.5 else (low, shift)
    return problem


def errors_by_time(
    problem: NestedProblem, exact: np.ndarray, chains: int, sweeps: int, ours: bool
) -> tuple[np.ndarray, float]:
    """Each chain's largest error after each tenth of the run, and the processor seconds that one chain takes."""
    generators = np.random.default_rng(1).spawn(chains)

    def run(start: tuple) -> np.ndarray:
        state, rng = start
        if not ours:
            return blocked_gibbs(problem, state, sweeps, rng)
        ladder, labels = Ladder([state], problem.data_for_chain(), problem.sweep, rng), []
        for _ in range(sweeps // 5):
            ladder.advance(5)
            labels.append(state.labels.scan.copy())
        return np.array(labels)

    starts = list(zip(problem.starts(generators), generators, strict=True))
    problem.sweep(problem.starts(generators[:1])[0], problem.data, 1, generators[0])
    began = time.process_time()
    runs = map_threads(run, starts, None)
    seconds = (time.process_time() - began) / chains
    ends = np.linspace(0, len(runs[0]), 11).astype(int)[1:]
    return np.array(
        [[np.abs(coclustering(run[end // 10 : end]) - exact).max() for end in ends] for run in runs]
    ), seconds


def mixing(small: bool) -> Page:
    """How near ten dispersed chains of each sampler come to the enumerated co-clustering."""
    problem = doubtful_scans(10, 100) if small else doubtful_scans(FIBERS, 2000)
    exact, again = (enumerated_coclustering(problem, *((200, 2) if small else (5000, 32)), seed) for seed in (1, 2))
    if not small and not (0.2 < exact[0, 3] < 0.8 and np.abs(exact - again).max() < TOLERANCE / 2):
        raise SystemExit(f"No test: two enumerations join the groups with {exact[0, 3]:.2f} and {again[0, 3]:.2f}.")
    figure, (panel,) = new_figure()
    rows = []
    for colour, (name, sweeps) in enumerate({"ours": 8000, "blocked Gibbs": 2000}.items()):
        sweeps = 50 if small else sweeps
        errors, seconds = errors_by_time(problem, (exact + again) / 2, 2 if small else 10, sweeps, name == "ours")
        times = np.linspace(0.1, 1, 10) * seconds
        panel.plot(times, errors.T, color=colour_of(colour), linewidth=0.8)[0].set_label(name)
        near = np.logical_and.accumulate((errors.max(axis=0) <= TOLERANCE)[::-1])[::-1]
        arrived = f"{times[near.argmax()]:.1f}" if near.any() else "never"
        rows.append((name, sweeps, round(seconds, 1), round(errors[:, -1].max(), 3), arrived))
    panel.axhline(TOLERANCE, color="black", linestyle="--")
    panel.set(xlabel="processor seconds a chain", ylabel="largest error in co-clustering")
    panel.legend(frameon=False)
    table = pd.DataFrame(
        rows, columns=["sampler", "sweeps", "seconds a chain", "worst error", "seconds until all are within 0.05"]
    )
    answer = (
        f"The enumeration joins the first two groups with probability {(exact + again)[0, 3] / 2:.2f}; two runs of it "
        f"differ by {np.abs(exact - again).max():.3f}. Our worst chain is off by {rows[0][3]}, and blocked Gibbs's by "
        f"{rows[1][3]}."
    )
    blocks = [Picture(figure, "A line is a chain. The scans are simulated."), Listing(table, "Chains start far apart.")]
    return Page("Mixing over groupings of scans", answer, [Section("Errors", blocks)])


if __name__ == "__main__":
    run_script("mixing", mixing)
