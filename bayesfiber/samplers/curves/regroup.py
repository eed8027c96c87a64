"""Moves of the fibers within one set of atoms, in an order that is its own reverse."""

from numpy.random import Generator

from bayesfiber.core.kernel import lean_kernel
from bayesfiber.samplers.curves.reassign import reassign_fibers
from bayesfiber.samplers.curves.split_atoms import split_and_merge_atoms
from bayesfiber.samplers.curves.state import Data, State, fibers_using

FIBERS_PER_SPLIT, MOST_SPLITS = 25, 30


@lean_kernel
def regroup_fibers(state: State, data: Data, cluster: int, rng: Generator) -> None:
    """A Gibbs pass, and splits and merges. A coin picks the order, which makes the whole reversible."""
    fibers = fibers_using(state, data, cluster)
    backwards = rng.random() < 0.5
    if not backwards:
        reassign_fibers(state, data, fibers, backwards, rng)
    split_and_merge_atoms(state, data, fibers, min(1 + len(fibers) // FIBERS_PER_SPLIT, MOST_SPLITS), rng)
    if backwards:
        reassign_fibers(state, data, fibers, backwards, rng)
