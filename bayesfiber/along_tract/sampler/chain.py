"""One chain of the along-tract sampler."""

import numpy as np
from numpy.random import Generator

from bayesfiber.along_tract.sampler.gaps import draw_gaps
from bayesfiber.along_tract.sampler.levels import update_levels
from bayesfiber.along_tract.sampler.regressions import draw_regressions, update_effect_scales, update_shares
from bayesfiber.along_tract.sampler.state import EFFECTS, SUBJECTS, Data, Priors, State, to_waves


class AlongTractChain:
    """Starts from scales drawn from their priors. ``filled`` (scans, nodes) has a first guess in each gap."""

    def __init__(self, filled: np.ndarray, data: Data, priors: Priors, rng: Generator) -> None:
        (_, columns), (tracts, subjects), waves = data.design.shape, data.counts.shape, len(data.basis)
        scales = np.abs(rng.normal(0, [priors.effect_scale, priors.subject_scale]))
        self.data, self.priors, self.rng = data, priors, rng
        self.state = State(
            waves=np.ascontiguousarray(to_waves(filled, data.offsets).T),
            gap=filled[np.repeat(data.gap_scans, np.diff(data.gap_offsets)), data.gap_nodes],
            coefficient=np.zeros((waves, columns)),
            variance=np.ones(waves),
            share=rng.uniform(0.1, 0.9, waves) * data.repeated,
            amplitude=scales[EFFECTS] * np.abs(rng.standard_cauchy(tracts)),
            bandwidth=np.asarray(rng.uniform(1, priors.max_bandwidth, tracts)),
            level=rng.normal(0, scales[SUBJECTS], subjects),
            scales=scales,
            reduced=np.zeros((waves, columns + 1, columns + 1)),
        )

    def advance(self, sweeps: int) -> None:
        """Move on, keeping nothing."""
        for _ in range(sweeps):
            update_shares(self.state, self.data, self.priors, self.rng)
            update_effect_scales(self.state, self.data, self.priors, self.rng)
            draw_regressions(self.state, self.data, self.priors, self.rng)
            update_levels(self.state, self.data, self.priors, self.rng)
            if len(self.data.gap_nodes):
                draw_gaps(self.state, self.data, self.rng)

    def draw(self) -> dict[str, np.ndarray | float]:
        """The present state under the declaration's names; what has a value for each wave is float32, for size."""
        state, tested = self.state, self.data.tested
        spread = effect_spread(state.amplitude, state.bandwidth, state.variance, self.data.offsets)
        draw: dict[str, np.ndarray | float] = {
            "effect_scale": state.scales[EFFECTS],
            "amplitude_ratio": state.amplitude / state.scales[EFFECTS],
            "bandwidth": state.bandwidth.copy(),
            "subject_scale": state.scales[SUBJECTS],
            "subject_level": state.level.copy(),
            "variance": state.variance.astype(np.float32),
            "effect_score": (state.coefficient[:, -tested:].T / spread).astype(np.float32),
            "covariate_wave": state.coefficient[:, :-tested].T.astype(np.float32),
        }
        if self.data.repeated:
            draw["subject_share"] = state.share.copy()
        if len(state.gap):
            draw["gap"] = state.gap.astype(np.float32)
        return draw


def effect_spread(
    amplitude: np.ndarray, bandwidth: np.ndarray, variance: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """The prior standard deviation of each wave of the effect; tracts and waves are the last axes."""
    tract = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    order = np.arange(offsets[-1]) - offsets[tract]
    return amplitude[..., tract] * np.sqrt(variance) / (1 + (order / bandwidth[..., tract]) ** 2)
