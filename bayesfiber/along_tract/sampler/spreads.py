"""The errors' variances and tails. The gamma variables that make errors a t are integrated out while these move."""

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from bayesfiber.along_tract.sampler.state import (
    GROUP_SPREAD,
    LOCAL_SPREAD,
    SOURCE_SPREAD,
    TAIL_RATE,
    TAIL_SHAPE,
    VARIANCE_SHAPE,
    Data,
    Priors,
    State,
    accepted,
)


def row_variances(log_group: np.ndarray, log_source: np.ndarray, data: Data) -> np.ndarray:
    """Each row's variance over that of one scan of the first group, (tracts, bands, rows)."""
    source, group = (
        np.exp(2 * log_source),
        np.exp(2 * np.concatenate([0 * log_source.sum(2, keepdims=True), log_group], 2)),
    )
    return group[..., data.group] * (1 + source @ data.loads.mT) / (1 + source.sum(axis=2, keepdims=True))


def draw_spreads(state: State, data: Data, priors: Priors, residuals: np.ndarray, rng: Generator) -> None:
    """Draw each wave's variance, move the bands' scales and tails, and draw the rows' precisions."""
    squares, covariates = residuals**2, state.coefficient[..., : -data.tested]
    shape = VARIANCE_SHAPE + covariates.shape[2] / 2
    rate = VARIANCE_SHAPE * data.typical + (covariates**2).sum(axis=2) / (2 * priors.covariate_scale**2)
    summed = np.einsum("twr,twr->tw", squares, state.precision[:, data.gaps.band])
    shapes = np.broadcast_to(shape + data.present.sum(axis=1, keepdims=True) / 2, rate.shape)
    state.variance = np.where(data.real, (rate + summed / 2) / rng.standard_gamma(shapes), 1)

    bands = _Bands(state, data, (data.in_band / state.variance[:, None]) @ squares, rng)
    bands.move_level(shape, (rate / state.variance * data.real) @ data.in_band.T)
    for group in range(state.log_group.shape[2]):
        bands.move_spread(state.log_group, group, state.group_level[group], LOCAL_SPREAD, data.group == group + 1)
    for source in range(state.log_source.shape[2]):
        bands.move_spread(state.log_source, source, np.log(priors.subject_scale), SOURCE_SPREAD, np.ones(10, bool))
    bands.move_groups_together()
    bands.move_tails()
    bands.draw_precisions()


class _Bands:
    """``squares`` (tracts, bands, rows) sums each row's squared errors over a band, each over its variance."""

    def __init__(self, state: State, data: Data, squares: np.ndarray, rng: Generator) -> None:
        self.state, self.data, self.squares, self.rng = state, data, squares, rng
        self.sizes, self.rows = data.band_sizes, data.present.sum(axis=1, keepdims=True)
        self.density = self.log_likelihood()

    def log_likelihood(self, scale: np.ndarray | float = 1.0) -> np.ndarray:
        """Of each tract's band, with its variances multiplied by ``scale``, less what neither changes."""
        state, tail = self.state, self.state.tail
        variance = row_variances(state.log_group, state.log_source, self.data) * np.expand_dims(scale, -1)
        logs, misfit = np.log(variance), np.log1p(self.squares / (variance * tail[:, None]))
        present = self.data.present[..., None]
        constant = gammaln((tail + self.sizes) / 2) - gammaln(tail / 2) - self.sizes / 2 * np.log(tail)
        return (
            self.rows * constant
            - (self.sizes * (logs @ present)[..., 0] + (tail + self.sizes) * (misfit @ present)[..., 0]) / 2
        )

    def move_level(self, shape: float, rate: np.ndarray) -> None:
        """All variances of a band at once: singly they are held by the rows' precisions."""
        jump = self._steps(self.rows) * 2 * self.rng.standard_normal(rate.shape)
        proposed = self.log_likelihood(np.exp(jump))
        moves = accepted(proposed - self.density - shape * self.sizes * jump - rate * np.expm1(-jump), self.rng)
        factor = np.exp(jump * moves)
        self.state.variance *= factor[:, self.data.gaps.band]
        self.squares = self.squares / factor[..., None]
        self.density = self.log_likelihood()

    def move_spread(self, logs: np.ndarray, at: int, centre: float, spread: float, rows: np.ndarray) -> None:
        """One group's or one source's spread, in every band of every tract."""
        before = logs[..., at].copy()
        steps = np.minimum(self._steps(rows.sum()), 2.4 * spread) * self.rng.choice([0.4, 1.2])
        logs[..., at] += steps * self.rng.standard_normal(before.shape)
        proposed = self.log_likelihood()
        prior = ((before - centre) ** 2 - (logs[..., at] - centre) ** 2) / (2 * spread**2)
        moves = accepted(proposed - self.density + prior, self.rng)
        logs[..., at], self.density = np.where(moves, logs[..., at], before), np.where(moves, proposed, self.density)

    def move_groups_together(self) -> None:
        """Each group's level given its bands, and then along with them."""
        state, cells = self.state, self.sizes.size
        precision = GROUP_SPREAD**-2 + cells / LOCAL_SPREAD**2
        mean = state.log_group.sum(axis=(0, 1)) / LOCAL_SPREAD**2 / precision
        state.group_level = mean + self.rng.standard_normal(len(mean)) / np.sqrt(precision)
        for group, level in enumerate(state.group_level):
            jump = 2 / np.sqrt(cells * (self.data.group == group + 1).sum()) * self.rng.standard_normal()
            state.log_group[..., group] += jump
            proposed = self.log_likelihood()
            if accepted((proposed - self.density).sum() - jump * (level + jump / 2) / GROUP_SPREAD**2, self.rng):
                state.group_level[group], self.density = level + jump, proposed
            else:
                state.log_group[..., group] -= jump

    def move_tails(self) -> None:
        """Each band's degrees of freedom, by a long step and a short one."""
        for step in (0.7, 3 / np.sqrt(self.rows.sum())):
            before = self.state.tail
            self.state.tail = before * np.exp(step * self.rng.standard_normal(len(before)))
            proposed = self.log_likelihood()
            prior = TAIL_SHAPE * np.log(self.state.tail / before) - TAIL_RATE * (self.state.tail - before)
            moves = accepted((proposed - self.density).sum(axis=0) + prior, self.rng)
            self.state.tail, self.density = (
                np.where(moves, self.state.tail, before),
                np.where(moves, proposed, self.density),
            )

    def draw_precisions(self) -> None:
        state = self.state
        variance, tail = row_variances(state.log_group, state.log_source, self.data), state.tail[:, None]
        gamma = self.rng.standard_gamma(np.broadcast_to((tail + self.sizes[..., None]) / 2, variance.shape))
        state.precision = 2 * gamma / (tail * variance + self.squares) * self.data.present[:, None]

    def _steps(self, rows: np.ndarray) -> np.ndarray:
        """About 2.4 standard errors of a log spread. Under a t, many waves tell no more than its degrees of freedom."""
        worth = np.maximum(self.sizes, 0.1) * self.state.tail / (self.sizes + self.state.tail + 2)
        return 2.4 / np.sqrt(2 * rows * worth)
