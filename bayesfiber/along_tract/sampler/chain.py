"""One chain of the along-tract sampler."""

import numpy as np
from numpy.random import Generator

from bayesfiber.along_tract.sampler.effects import draw_coefficients, effect_spread
from bayesfiber.along_tract.sampler.gaps import draw_changes
from bayesfiber.along_tract.sampler.spreads import draw_spreads, row_variances
from bayesfiber.along_tract.sampler.state import GROUP_SPREAD, Data, Priors, State


class AlongTractChain:
    """Starts from scattered scales. ``waves`` (tracts, waves, rows) has the first guess ``gap`` in each gap."""

    def __init__(self, waves: np.ndarray, gap: np.ndarray, data: Data, priors: Priors, rng: Generator) -> None:
        tracts, bands, groups = len(data.real), len(data.in_band), int(data.group.max())
        level = rng.normal(0, GROUP_SPREAD, groups)
        sources = rng.normal(0, 0.5, (tracts, bands, data.loads.shape[2]))
        log_spreads = np.concatenate([np.tile(level, (tracts, bands, 1)), sources], axis=2)
        self.data, self.priors, self.rng = data, priors, rng
        self.state = State(
            waves=waves.copy(),
            gap=gap.copy(),
            coefficient=np.zeros((*data.real.shape, data.design.shape[2])),
            variance=data.typical * rng.lognormal(0, 0.5),
            precision=data.present[:, None] / row_variances(log_spreads, data),
            amplitude=priors.effect_scale / rng.uniform(0.1, 1, tracts),
            bandwidth=priors.max_bandwidth * rng.uniform(0.5, 1, tracts),
            tail=rng.uniform(3, 30, bands),
            group_level=level,
            log_spreads=log_spreads,
        )

    def advance(self, sweeps: int) -> None:
        """Move on, keeping nothing."""
        state, data = self.state, self.data
        for _ in range(sweeps):
            draw_coefficients(state, data, self.priors, self.rng)
            mean = state.coefficient @ data.design.mT
            residuals = state.waves - mean
            if len(state.gap):
                state.gap += draw_changes(residuals, state.precision, state.variance, data.gaps, self.rng)
                state.waves = residuals + mean
            draw_spreads(state, data, self.priors, residuals, self.rng)

    def draw(self) -> dict[str, np.ndarray | float]:
        """The present state under the declaration's names; what has a value for each wave is float32, for size."""
        state, real, tested = self.state, self.data.real, self.data.tested
        spread = effect_spread(state.amplitude, state.bandwidth, self.data.typical)
        return {
            "amplitude_ratio": state.amplitude / self.priors.effect_scale,
            "bandwidth": state.bandwidth.copy(),
            "tail": state.tail.copy(),
            "group_spread": np.exp(state.group_level),
            "local_spread": np.exp(state.log_spreads[..., : len(state.group_level)]),
            "source_spread": np.exp(state.log_spreads[..., len(state.group_level) :]),
            "variance": state.variance[real].astype(np.float32),
            "effect_score": (state.coefficient[real][:, -tested:].T / spread[real]).astype(np.float32),
            "covariate_wave": state.coefficient[real][:, :-tested].T.astype(np.float32),
            "gap": state.gap.astype(np.float32),
        }
