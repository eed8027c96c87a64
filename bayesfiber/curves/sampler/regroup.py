"""Moves of the fibers within one set of atoms, in an order that is its own reverse."""

from numpy.random import Generator

from bayesfiber.core.kernel import lean_kernel
from bayesfiber.curves.sampler.reassign import reassign_fibers
from bayesfiber.curves.sampler.split_atoms import split_and_merge_atoms
from bayesfiber.curves.sampler.state import Data, State, fibers_using

# One scan's mixture has many small atoms and lives by its splits; the nested one has a few large ones.
FIBERS_PER_SPLIT_ALONE, FIBERS_PER_SPLIT_NESTED, MOST_SPLITS = 25, 100, 30


@lean_kernel
def regroup_fibers(state: State, data: Data, cluster: int, rng: Generator) -> None:
    """A Gibbs pass, and splits and merges. A coin picks the order, which makes the whole reversible."""
    fibers = fibers_using(state, data, cluster)
    backwards = rng.random() < 0.5
    if not backwards:
        reassign_fibers(state, data, fibers, backwards, rng)
    per_split = FIBERS_PER_SPLIT_ALONE if len(state.labels.scan) == 1 else FIBERS_PER_SPLIT_NESTED
    split_and_merge_atoms(state, data, fibers, min(1 + len(fibers) // per_split, MOST_SPLITS), rng)
    if backwards:
        reassign_fibers(state, data, fibers, backwards, rng)
