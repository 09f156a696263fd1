"""How the latent posterior is sampled: from its mode, on its direct density."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_rppi.bayes.latent.mode import Mode
from pymc_rppi.data import Compositions
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.local_nodes import FEW_PARTS
from pymc_rppi.sampling.coordinates import Coordinates, value_and_gradient
from pymc_rppi.sampling.pymc_samplers import run_pymc
from pymc_rppi.sampling.sampler import Chains, LogDensity
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.sampling.state import State

_FOR_SUBJECTS = 4  # times the usual nodes, or the first pilot's intercepts stray beyond them


@dataclass(frozen=True, eq=False)
class LatentState(State):
    data: Compositions

    @classmethod
    def at_mode(cls, data: Compositions, mode: Mode, root: Array, rng: np.random.Generator) -> "LatentState":
        """From the normal approximation, whose covariance in z has this root."""
        z, step = mode.plausible_draws(root, rng), 1e-4
        needs_more = mode.density.model.has("subject_sd") and len(data.parts) > FEW_PARTS
        density = mode.density.on_new_nodes(z, _FOR_SUBJECTS if needs_more else 1, rng)
        density = density.corrected(density.true_gradients(z, rng))
        coordinates = Coordinates.fitted(density, z, sampled=False)
        moved = coordinates.to_y(mode.z + step * root.T) - coordinates.to_y(mode.z[None])
        return cls(density, coordinates, moved.T / step, z[:, None], (), data)

    def coordinates_for(self, z: Array) -> Coordinates:
        return Coordinates.fitted(self.density, z)

    def log_density(self, coordinates: Coordinates) -> LogDensity:
        return partial(value_and_gradient, coordinates, self.density.nodes.table)

    def by_pymc(self, settings: Settings, seed: int) -> Chains:
        import pymc as pm  # nutpie runs without it

        from pymc_rppi.bayes.latent.model import add_latent_model

        terms = self.density.model.terms
        with pm.Model(model=None):
            add_latent_model(self.data, self.density.model, self.density.nodes)
            starts = [terms.variables(z) for z in self.starts(settings.chains)]
            return run_pymc(starts, terms.from_variables, settings, seed)
