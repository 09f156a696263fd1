"""Quadrature: the nodes behind a normalised likelihood in a user's own model."""

import pickle
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from pymc_rppi.bayes.latent.counts import check_size
from pymc_rppi.bayes.latent.quick_fit import Beliefs, Covariates, QuickFit, quick_fit
from pymc_rppi.data import Compositions, align, as_compositions
from pymc_rppi.density.parameters import Array, Seed, as_numbers, generator
from pymc_rppi.density.power import check_power
from pymc_rppi.errors import InputError
from pymc_rppi.estimators.arguments import check_beta_ref, whole_number
from pymc_rppi.formula.design import design_for
from pymc_rppi.integration.local_nodes import LocalNodes, NodeCounts
from pymc_rppi.integration.protocol import Integrator, Point, Rows
from pymc_rppi.integration.row_chains import RowChains
from pymc_rppi.integration.shared_nodes import NormalizerNodes, SharedNodes, enough_nodes, some_parameters
from pymc_rppi.integration.shared_placement import Cover
from pymc_rppi.limits import QUADRATURE_SIZE, SHARED_NODE_PARTS

_CORRECTION_POINTS = 256  # the true gradient is found so many times, at the plausible draws in turn


class Observations(NamedTuple):
    """Checked rows of counts, or of proportions, whose likelihood needs only the normalizer."""

    values: Array
    are_counts: bool
    beliefs: Beliefs


class Quadrature:
    """Fixed nodes on the simplex that make the RPPI likelihood a differentiable sum.

    The nodes follow a quick fit to the data, or the draws of a pilot run. They are accurate for parameters
    that describe these data, and not far from there, so sample with `sample`, which places them again.

    *Shared* nodes serve any model, but each distinct set of parameters costs a pass over all of them.
    *Local* nodes are fast with a `beta` for each row, and for large tables. They serve an `RPPIMultinomial`
    of these very counts, with one `A` whose prior rules out far modes.

    Parameters
    ----------
    data : Compositions, DataFrame or array
        Counts or proportions, of at most 15 parts for shared nodes and 21 for local ones.
    size : int, optional
        Roughly the number of nodes; it is rounded up to a power of two. By default shared nodes grow until
        the error of the total log likelihood varies by under 0.1, or a gradient takes about a millisecond.
    around : tuple of arrays, optional
        Draws of `A`, of `beta` and optionally of `beta_ref`, with any leading axes, for the nodes to follow
        in place of the quick fit. `beta` may have one more axis, for the rows.
    random_seed : int or Generator
        The default makes a model the same each time it is built.
    design : array of shape (n, k), or formula, optional
        Covariates on which ``log(beta + 1)`` depends in the quick fit.
    local : bool, optional
        By default the nodes are local with a `design`, a `beta` for each row, or over 15 parts.
    beta_ref, outliers
        For the quick fit, as in `latent_model`.
    power : {1, 0.5}
        That of the distribution that it is for.

    Attributes
    ----------
    size : int
    local : bool
    power : float
    p : int
        The number of parts.

    Examples
    --------
    >>> import pymc_rppi as rp
    >>> rp.Quadrature(rp.example_data(), size=3000).size
    4096
    """

    def __init__(
        self,
        data: Any,
        size: int | None = None,
        around: tuple[Any, ...] | None = None,
        random_seed: Seed = 0,
        *,
        design: Any = None,
        local: bool | None = None,
        beta_ref: float | str = 0.0,
        outliers: bool = False,
        power: float = 1.0,
    ) -> None:
        self.power = check_power(power)
        if size is not None:
            whole_number(size, "size", 256, QUADRATURE_SIZE)
        if not isinstance(data, Observations):
            data = as_compositions(data)
            beliefs, are_counts = Beliefs(covariates=_covariates(design, data)), data.counts is not None
            values = np.array(data.counts if are_counts else data.proportions, float)
            data = Observations(values, are_counts, beliefs)
        rng, (n, self.p), beta_ref = generator(random_seed), data.values.shape, check_beta_ref(beta_ref)
        points = None if around is None else _pilot_points(around, n, self.p, beta_ref, rng)
        by_row = data.beliefs.covariates is not None or (points is not None and len(points[0].alpha) > 1)
        self.local = bool(by_row or self.p > SHARED_NODE_PARTS if local is None else local)
        _check_kind(data, self.local)
        if points is None or outliers:
            fit = quick_fit(
                data.values, data.are_counts, data.beliefs, beta_ref, bool(outliers), self.power, rng
            )
        else:
            fit = QuickFit(points, np.ones(n))
        self._data, self._fit = data, fit._replace(points=points or fit.points)
        if self.local:
            size = size or NodeCounts.usual(n, self.p).common
        else:
            self._cover = Cover.of_data(data.values, data.are_counts, self.power, rng)
            self._cover = self._cover.around(some_parameters(self._fit.points, self.power, rng), rng)
            size = size or enough_nodes(
                data.values,
                data.are_counts,
                self._cover,
                some_parameters(self._fit.points, self.power, rng, 32),
                rng,
            )
        self.size = 1 << (int(size) - 1).bit_length()
        self._seed = int(rng.integers(2**63))
        self._built: dict[tuple[bytes, bytes], Integrator] = {}

    def __repr__(self) -> str:
        return f"<Quadrature: {self.p} parts, size {self.size}{', local' if self.local else ''}>"

    @cached_property
    def normalizer_nodes(self) -> NormalizerNodes:
        """The nodes of a normalised `RPPI` or `PPI`."""
        if self.local:
            raise InputError("Local nodes serve only RPPIMultinomial. Pass rp.Quadrature(data, local=False).")
        return NormalizerNodes(self._data.values, self._cover, self.size, generator(self._seed))

    def integrator(self, rows: Rows) -> Integrator:
        """The nodes of an `RPPIMultinomial` of these rows. Local ones give each group its own exponents."""
        key = rows.counts.tobytes(), rows.groups.tobytes() * self.local
        if key not in self._built:
            check_size(rows.counts)
            self._built = {known: nodes for known, nodes in self._built.items() if known[0] == key[0]}
            rng = generator(self._seed)
            if self.local:
                self._built[key] = self._local_nodes(rows, rng)
            else:
                self._built[key] = SharedNodes(rows.counts, self._cover, self.size, rng)
        return self._built[key]

    def _local_nodes(self, rows: Rows, rng: np.random.Generator) -> Integrator:
        if not np.array_equal(rows.counts, self._data.values):
            raise InputError(
                "Local nodes serve only the counts that they were made for, in the same order. Make a new "
                "rp.Quadrature for these counts, or pass local=False."
            )
        points = [Point(A, rows.group_means(alpha)) for A, alpha in self._fit.points]
        usual = NodeCounts.usual(*rows.counts.shape)
        chains, counts = RowChains.start(rows, points[0], rng), usual.times(self.size / usual.common)
        nodes = LocalNodes.around(points, chains, counts, rng, far_modes=self._data.beliefs.prior == "normal")
        checked = [points[k % len(points)] for k in range(_CORRECTION_POINTS)]
        truth = nodes.true_gradients(checked, [self._fit.kept] * len(checked), rng)
        return nodes.corrected(truth).in_double_precision()


def quadrature_for(observations: Observations, **options: Any) -> Quadrature:
    """The default nodes for these observed rows. A model's logp is built many times, so they are kept."""
    values = np.array(observations.values, float, order="C").reshape(-1, observations.values.shape[-1])
    return _built(pickle.dumps(observations._replace(values=values)), **options)


@lru_cache(maxsize=8)
def _built(observations: bytes, **options: Any) -> Quadrature:
    return Quadrature(pickle.loads(observations), **options)


def _check_kind(data: Observations, local: bool) -> None:
    p = data.values.shape[1]
    if local and not data.are_counts:
        raise InputError(
            f"Proportions need shared nodes, which take at most {SHARED_NODE_PARTS} parts and no design. "
            "Keep fewer parts, pass local=False, or use score matching, which needs no normalizer."
        )
    if not local and p > SHARED_NODE_PARTS:
        raise InputError(
            f"Shared nodes take at most {SHARED_NODE_PARTS} parts, and the data have {p}. Keep a few and "
            "pool the rest with data.select(top=4), or use counts with one A from rp.default_priors, which "
            "allows local nodes."
        )
    if data.are_counts:
        check_size(data.values)


def _covariates(design: Any, data: Compositions) -> Covariates | None:
    if design is None:
        return None
    if isinstance(design, str):
        found = design_for(data, design)
        assert found is not None
        if found.groups is not None:
            raise InputError("design takes no (1 | group) term. Pass the draws of a pilot run as around.")
        return Covariates.of(found.standardised)
    matrix = as_numbers(align(design, data, "design"), "design")
    if matrix.ndim not in (1, 2) or len(matrix) != len(data):
        raise InputError(f"design needs a row for each of the {len(data)} samples; got shape {matrix.shape}.")
    return Covariates.of(matrix.reshape(len(data), -1))


def _pilot_points(
    around: Any, n: int, p: int, beta_ref: float | str, rng: np.random.Generator
) -> list[Point]:
    d = p - 1
    if not isinstance(around, tuple | list) or len(around) not in (2, 3):
        raise InputError("around must be (A_draws, beta_draws), or those and beta_ref_draws.")
    if len(around) == 2 and isinstance(beta_ref, str):
        raise InputError("With beta_ref='free', around needs the draws of beta_ref as its third entry.")
    A, beta, last = (np.asarray(draws, float) for draws in (*around, beta_ref)[:3])
    valid = all(np.isfinite(draws).all() for draws in (A, beta, last)) and min(beta.min(), last.min()) > -1
    leading = A.shape[:-2]
    shapes = A.shape[-2:] == (d, d) and beta.shape in ((*leading, d), (*leading, n, d))
    if not (valid and shapes and last.shape in ((), leading)):
        raise InputError(
            f"around must hold finite draws of A, of shape (..., {d}, {d}), and of beta > -1, of shape "
            f"(..., {d}) or (..., {n}, {d}). Got shapes {A.shape} and {beta.shape}."
        )
    A, last = A.reshape(-1, d, d), np.broadcast_to(last, leading).ravel()
    beta = beta.reshape(len(A), -1, d)
    return [
        Point((A[k] + A[k].T) / 2, np.pad(beta[k], ((0, 0), (0, 1)), constant_values=last[k]) + 1)
        for k in rng.permutation(len(A))[:64]
    ]
