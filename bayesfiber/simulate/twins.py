"""Twin studies with known heritability."""

import numpy as np

from bayesfiber.twins.traits import Twins


def simulate_twins(shares: np.ndarray, pairs: int, rng: np.random.Generator, missing: float = 0.0) -> Twins:
    """Traits of ``pairs`` twin pairs, half of them identical, with effects of age and sex.

    Parameters
    ----------
    shares : (traits, 3)
        Each trait's h², c² and e². The variance is 1, the effect of a year 0.03, and that of sex 0.5.
    missing : float
        The chance that a value is missing.
    """
    shares = np.atleast_2d(shares)
    identical = np.arange(pairs) < pairs // 2
    shared, own = (pairs, 1, len(shares)), (pairs, 2, len(shares))
    related = np.where(identical, 1.0, 0.5)[:, None, None]
    genes = np.sqrt(related) * rng.normal(size=shared) + np.sqrt(1 - related) * rng.normal(size=own)
    genetic, common, unique = np.sqrt(shares.T)
    values = genetic * genes + common * rng.normal(size=shared) + unique * rng.normal(size=own)
    age = np.repeat(rng.uniform(22, 36, (pairs, 1)), 2, axis=1)
    male = rng.integers(2, size=(pairs, 2))
    male[identical, 1] = male[identical, 0]
    values += (0.03 * age + 0.5 * male)[:, :, None]
    values[rng.random(own) < missing] = np.nan
    names = tuple(f"trait_{position + 1}" for position in range(len(shares)))
    return Twins(values, identical, names, np.stack([age, male], axis=2), ("age", "male"), "simulated twins")
