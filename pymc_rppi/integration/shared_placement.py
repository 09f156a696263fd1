"""Where shared nodes go, and the multinomial probability of each row of counts at them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax, softmax

from pymc_rppi.density.envelopes import log_gamma_draws
from pymc_rppi.density.parameters import Array, Parameters
from pymc_rppi.density.weights import effective_size
from pymc_rppi.integration.adaptation import adapt, defensive_proposals
from pymc_rppi.integration.multinomial import log_multinomial_coefficient
from pymc_rppi.integration.normalizer import row_proposals
from pymc_rppi.integration.proposals import Blend, Copula, Nodes, draw_nodes, to_sticks

_CUT = 10.0  # an entry of L is dropped when it is this many nats below the row's best, raw and weighted


class CountsAtNodes(NamedTuple):
    """Nodes, and the log multinomial probabilities L of the distinct rows at them, as sparse rows."""

    nodes: Nodes
    row_of: NDArray[np.intp]  # each sample's distinct row
    starts: NDArray[np.intp]
    columns: NDArray[np.uint32]
    log_L: Array


class Cover(NamedTuple):
    """Where nodes should go.

    One proposal is fitted to the model. Another, with half as many points, follows the data, since a user's
    prior or groups may take the parameters elsewhere. `centre` holds typical parameters.
    """

    fitted: Copula | None
    empirical: Copula
    centre: Parameters

    @classmethod
    def of_data(cls, values: Array, are_counts: bool, power: float, rng: np.random.Generator) -> "Cover":
        """A cover of the smoothed data, centred on a Dirichlet distribution with about their moments."""
        u, (n, p) = values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300), values.shape
        alpha = np.append(np.clip(u.mean(axis=0) ** 2 / (u.var(axis=0) + 1e-30), 0.05, 20)[:-1], 1.0)
        rows = rng.permutation(max(4096, n))[:50_000] % n
        if are_counts:
            logs = log_gamma_draws(values[rows] + np.minimum(alpha, 1), len(rows), rng)
        else:
            noise = rng.normal(0, 0.02 + n**-0.5, (len(rows), p))
            logs = np.log(np.maximum(u[rows], np.finfo(float).tiny)) + noise
        empirical = Copula.fit(to_sticks(log_softmax(logs, axis=1)), np.ones(len(rows)), spread=1.25)
        return cls(None, empirical, Parameters.restricted(np.zeros((p - 1, p - 1)), alpha, power))

    @property
    def power(self) -> float:
        return float(self.centre.power)

    def blend(self, size: int) -> Blend:
        main = [(self.empirical, size)]
        if self.fitted is not None:
            main = [(self.fitted, size), (self.empirical, size // 2)]
        return [*main, *defensive_proposals(self.centre.alpha, size // 16)]

    def around(self, thetas: Sequence[Parameters], rng: np.random.Generator) -> "Cover":
        """The cover for a sample of parameters."""
        A, b, alpha, _ = (np.median(field, axis=0) for field in zip(*thetas, strict=True))
        centre = Parameters(A, b, alpha, self.power)
        # In more dimensions the copula misses more of the corners, and must be wider.
        size, spread = (8192, 1.1) if len(centre.b) <= 4 else (32768, 1.25)
        return self._replace(fitted=adapt(thetas, self.blend(size // 4), rng, size, spread), centre=centre)


def counts_at_nodes(counts: Array, cover: Cover, size: int, rng: np.random.Generator) -> CountsAtNodes:
    """About `size` common nodes, and more for each row of counts that has too few of them nearby."""
    blend = cover.blend(size)
    distinct, row_of = np.unique(counts, axis=0, return_inverse=True)
    share = size / len(counts) / (1 if counts.shape[1] <= 5 else 4)
    row_size = 2 ** int(np.ceil(np.log2(max(share, 32))))
    trial = draw_nodes(cover.blend(min(size, 8192)), rng)
    trial_w = trial.log_terms(cover.centre)
    seen = np.array([effective_size(softmax(trial.log_u @ x + trial_w)) for x in distinct])
    thin = (seen < 4) | (seen * max(1, size / 8192) < row_size)
    if thin.any():
        own = row_proposals(cover.centre, cover.centre.alpha + distinct[thin])[0]
        blend = [*blend, (own.widened(0.8), row_size)]
    nodes = draw_nodes(blend, rng)
    log_w, by_part = nodes.log_terms(cover.centre), np.ascontiguousarray(nodes.log_u.T)
    columns, log_L = [], []
    for x, constant in zip(distinct, log_multinomial_coefficient(distinct), strict=True):
        raw = x @ by_part
        weighted = raw + log_w
        kept = np.flatnonzero((raw > raw.max() - _CUT / 2) | (weighted > weighted.max() - _CUT))
        columns.append(kept.astype(np.uint32))
        log_L.append(raw[kept] + constant)
    starts = np.cumsum([0, *map(len, columns)])
    return CountsAtNodes(nodes, row_of, starts, np.concatenate(columns), np.concatenate(log_L))
