"""Posteriors over partitions of tiny data, by enumeration, with SciPy's densities and none of the sampler's code."""

from collections import Counter
from itertools import permutations, product

import numpy as np
from scipy import stats
from scipy.special import beta, gammaln

GRID = np.exp(np.linspace(-7, 4, 400))


def partitions(items, most):
    """Each partition once, as labels in order of first appearance."""
    return sorted({canonical(labels) for labels in product(range(most), repeat=items)})


def canonical(labels):
    names = {}
    return tuple(names.setdefault(int(label), len(names)) for label in labels)


def evidence(points, blocks, prior):
    """Of points in one atom, as a chain of Student t densities."""
    total = 0.0
    for block in np.split(points, np.cumsum(blocks)[:-1], axis=1):
        size = block.shape[1]
        weight, dof, mean, scatter = prior.mean_weight, prior.dof(blocks), np.zeros(size), prior.scatter * np.eye(size)
        for point in block:
            freedom = dof - size + 1
            total += stats.multivariate_t(mean, scatter * (weight + 1) / (weight * freedom), freedom).logpdf(point)
            scatter = scatter + weight / (weight + 1) * np.outer(point - mean, point - mean)
            mean, weight, dof = (weight * mean + point) / (weight + 1), weight + 1, dof + 1
    return np.exp(total)


def count_evidence(counts, kernel):
    """Of counts in one rounded Gaussian, by quadrature over its mean and precision."""
    shape, rate = kernel.precision_prior
    quantiles = (np.arange(600) + 0.5) / 600
    sd = stats.gamma(shape, scale=1 / rate).ppf(quantiles)[:, None] ** -0.5
    mean = kernel.centre + sd / np.sqrt(kernel.prior.mean_weight) * stats.norm.ppf(quantiles)
    cut = np.log1p if kernel.cuts == "log" else float
    mass = [stats.norm.cdf(cut(k), mean, sd) - (stats.norm.cdf(cut(k - 1), mean, sd) if k else 0) for k in counts]
    return np.prod(mass, axis=0).mean()


def dirichlet_multinomial(labels, slots):
    """The chance of one labelled sequence, at each concentration of the grid."""
    share = GRID / slots
    terms = sum(gammaln(count + share) - gammaln(share) for count in Counter(labels).values())
    return np.exp(terms + gammaln(GRID) - gammaln(GRID + len(labels)))


def stick_breaking(labels, slots):
    """The same under truncated sticks, as a mean over the ways to give each cluster a stick."""
    sizes, chances = list(Counter(labels).values()), []
    for sticks in permutations(range(slots), len(sizes)):
        counts = np.bincount(sticks, sizes, slots) if sizes else np.zeros(slots)
        later = counts.sum() - counts.cumsum()
        chances.append(np.prod([GRID * beta(1 + counts[at], GRID + later[at]) for at in range(slots - 1)], axis=0))
    return np.mean(chances, axis=0)


PRIORS = {"dirichlet": dirichlet_multinomial, "sticks": stick_breaking}


def labellings(labels, slots):
    return np.prod(slots - np.arange(len(set(labels))), dtype=float)


def over_concentration(values):
    """Under Gamma(3, 3)."""
    return np.trapezoid(values * stats.gamma(3, scale=1 / 3).pdf(GRID), GRID)


def mixture_posterior(items, slots, atom_evidence, weights="dirichlet"):
    mass = {}
    for labels in partitions(items, slots):
        prior = labellings(labels, slots) * over_concentration(PRIORS[weights](labels, slots))
        mass[labels] = prior * np.prod([atom_evidence(np.equal(labels, atom)) for atom in set(labels)])
    return normalised(mass)


def nested_posterior(owner, scans, clusters, slots, shared, atom_evidence, cluster_evidence, weights="dirichlet"):
    """Over partitions of the scans; ``owner`` is the scan of each fiber."""
    known = {}

    def atoms(labels, members):
        keys = [tuple(members[np.equal(labels, atom)]) for atom in set(labels)]
        return np.prod(
            [known[key] if key in known else known.setdefault(key, atom_evidence(list(key))) for key in keys]
        )

    def summed(members, cluster_of):
        return sum(
            labellings(labels, slots)
            * atoms(labels, members)
            * np.prod([PRIORS[weights](np.array(labels)[cluster_of == at], slots) for at in set(cluster_of)], axis=0)
            for labels in partitions(len(members), slots)
        )

    mass = {}
    for labels in partitions(scans, clusters):
        cluster_of = np.array(labels)[owner]
        sets = [np.arange(len(owner))] if shared else [np.flatnonzero(cluster_of == at) for at in set(cluster_of)]
        fibers = over_concentration(np.prod([summed(members, cluster_of[members]) for members in sets], axis=0))
        prior = labellings(labels, clusters) * over_concentration(PRIORS[weights](labels, clusters))
        mass[labels] = prior * fibers * np.prod([cluster_evidence(np.equal(labels, at)) for at in set(labels)])
    return normalised(mass)


def normalised(mass):
    return {key: value / sum(mass.values()) for key, value in mass.items()}


def total_variation(draws, exact):
    seen = normalised(Counter(map(canonical, draws)))
    assert set(seen) <= set(exact)
    return sum(abs(seen.get(key, 0) - value) for key, value in exact.items()) / 2
