"""How the latent posterior is sampled: from its mode, on its direct density."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_rppi.bayes.latent.mode import Mode
from pymc_rppi.data import Compositions
from pymc_rppi.density.parameters import Array
from pymc_rppi.integration.local_nodes import FEW_PARTS
from pymc_rppi.sampling.coordinates import Coordinates, value_and_gradient
from pymc_rppi.sampling.sampler import Chains, LogDensity, run_pymc
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.sampling.state import TUNE_AFTER_PILOT, State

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

    def long_run(self, settings: Settings, rng: np.random.Generator) -> Chains:
        model, nodes = self.density
        # Far modes and a rare reference's coefficients make steep walls.
        settings = self.careful(settings, model.may_have_far_mode or model.has("coef_ref_standardised"))
        if settings.nuts_sampler == "nutpie":
            return self.by_nutpie(settings.with_defaults(tune=TUNE_AFTER_PILOT), rng)
        from pymc_rppi.bayes.latent.model import add_latent_model

        build, variance = partial(add_latent_model, self.data, model, nodes), self.z.var(axis=(0, 1)) + 1e-6
        starts, seed = self.starts(settings.chains), int(rng.integers(2**31))
        return run_pymc(build, model.terms, starts, variance, settings, seed)
