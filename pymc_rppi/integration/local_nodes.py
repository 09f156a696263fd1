"""Local nodes: Gibbs draws at plausible parameters, reweighted to any others.

Each row has its own nodes for the numerator of ``p(x) = coefficient * Z(A, alpha + x) / Z(A, alpha)``. The
denominators have one common set. A quarter of that is drawn from tempered versions of the model, since nodes
from a narrow distribution understate the normalizer of a broad one, and so give the likelihood false modes.
If the prior allows a mode far from the data, the common nodes are those of `far_nodes`.

References
----------
Geyer and Thompson (1992), Constrained Monte Carlo maximum likelihood for dependent data, Journal of the
Royal Statistical Society B 54.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_rppi.density.parameters import Array, Parameters
from pymc_rppi.density.power import powered
from pymc_rppi.density.weights import effective_size
from pymc_rppi.integration import local_kernels
from pymc_rppi.integration.bridge import bridged_log_integrals
from pymc_rppi.integration.correction import Correction
from pymc_rppi.integration.far_nodes import Pool, Summits, group_log_normalizers
from pymc_rppi.integration.local_kernels import LANES, LocalTable
from pymc_rppi.integration.mixture_draws import Mixtures
from pymc_rppi.integration.multinomial import outlier_logp
from pymc_rppi.integration.protocol import Point, Rows
from pymc_rppi.integration.row_chains import RowChains, log_thresholds
from pymc_rppi.integration.tilt_kernels import BLOCK, in_blocks
from pymc_rppi.integration.true_gradients import TrueGradients

FEW_PARTS = 4  # up to so many get more nodes, since among so few parameters one sd can bear the whole error
TEMPERED_SHARE = 0.25  # of the components of the common nodes
_FLAT_EXPONENT, _FLAT_ENTRY = 0.25, 4.0  # the tempering ends where no exponent or own entry of A is larger
_KEPT_EXPONENT = 0.5  # an exponent is not tempered below this
_OWN_COMPONENTS, _COMMON_COMPONENTS = 8, 64
_OWN_SWEEPS, _COMMON_SWEEPS = (3, 2), (20, 3)  # on reaching each component, and for each draw
_GROUPS_A_POOL = 8  # at most
_WIDEST_POOL = 4.0  # the mean squared offset of its groups; a subject's own uncertainty is about as large
_SMALLEST_POOL = 16  # a pool has at least the common nodes over this
_HIGHEST = 2.0  # of any log probability, with room for error
_NEGLIGIBLE = -16.0  # a share this far below its part's scale, in logs, is 0 in the tilt


class NodeCounts(NamedTuple):
    """The nodes of each row's own, and the common ones. Both are powers of two."""

    own: int
    common: int

    @classmethod
    def usual(cls, n: int, p: int) -> "NodeCounts":
        """Enough for the curvature of a table's likelihood. Its slope comes from `correction`."""
        # Many parts need more common nodes. With very few, more cost little, and serve the tails better.
        common = 16384 if p <= 3 or p > 20 else 8192 if p == 4 or p > 10 else 4096
        if p > 10:  # each row pays for a node that stands alone in the tail of a pair of rare parts
            common = int(np.clip(2 ** round(np.log2(16 * n)), common, 32768))
        more = 4 if p <= FEW_PARTS else 1
        own = more * min(2 ** round(np.log2(16384 / (n * p))), 256)
        return cls(int(max(own, _OWN_COMPONENTS)), more * common)

    def times(self, factor: float) -> "NodeCounts":
        return NodeCounts(max(int(factor * self.own), _OWN_COMPONENTS), max(int(factor * self.common), BLOCK))


class LocalNodes(NamedTuple):
    """An `Integrator`. `chains` are those that drew the nodes, left in the middle of the points.

    There are `far_pools` only if the prior allows `far_modes`.
    """

    table: LocalTable
    chains: RowChains
    counts: NodeCounts
    far_pools: list[Pool]

    @classmethod
    def around(
        cls,
        points: Sequence[Point],
        chains: RowChains,
        counts: NodeCounts,
        rng: np.random.Generator,
        effort: float = 2.0,
        far_modes: bool = False,
    ) -> "LocalNodes":
        """Draw nodes for these points.

        The sums give only changes of the log probabilities. Their values at an anchor in the middle come from
        bridge sampling, with this `effort`. With 0, they are all taken as -100.
        """
        anchor, n = _middle(points), len(chains.rows.counts)
        chains = chains.moved(anchor, rng)
        table, far_pools = _drawn(points, anchor, chains, counts, far_modes, rng)
        # The level is put far down while it is measured, so that no sum is cut at the highest value.
        table.level[:] = -1e6
        log_p = np.full(n, -100.0)
        if effort:
            known = group_log_normalizers(far_pools, chains.rows, anchor, effort, rng) if far_pools else None
            above, below = bridged_log_integrals(chains, anchor, rng, effort, known)
            if known is None and len(table.common_weights) > 1:
                below = _averaged_by_pool(below, table, anchor.alpha, chains.rows)
            log_p = above - below[chains.rows.groups]
        table.level[:] += log_p - local_kernels.evaluate(table, *anchor)[0]
        return cls(table, chains, counts, far_pools)

    @property
    def rows(self) -> Rows:
        return self.chains.rows

    @property
    def size(self) -> int:
        return len(self.rows.counts) * self.counts.own + self.table.common_weights.size

    def log_probabilities(self, point: Point) -> tuple[Array, Array]:
        return local_kernels.evaluate(self.table, *point)

    def gradient(self, point: Point, work: Array, weights: Array) -> Point:
        return Point(*local_kernels.gradient(self.table, *point, work, weights))

    def following(self, points: Sequence[Point], factor: float, rng: np.random.Generator) -> "LocalNodes":
        """New nodes for these points, `factor` times as many as is usual, with no correction."""
        counts = NodeCounts.usual(*self.rows.counts.shape).times(factor)
        return self.around(points, self.chains, counts, rng, far_modes=bool(self.far_pools)).capped(points)

    def capped(self, points: Sequence[Point]) -> "LocalNodes":
        """The nodes, with no row made more probable than they can show.

        A sum over N nodes cannot resolve a distribution that gives a row over N times the probability that
        their own mixture does. It finds such a value only by missing the mass, and a subject's intercepts
        are free enough to seek that out.
        """
        some = points[:: -(-len(points) // _COMMON_COMPONENTS)]
        at_points = logsumexp([self.log_probabilities(point)[0] for point in some], axis=0, b=1 / len(some))
        when_flat = outlier_logp(self.rows.counts) - np.log(_COMMON_COMPONENTS)
        highest = np.logaddexp(at_points, when_flat) + np.log(self.table.common_weights.shape[1])
        return self._replace(table=self.table._replace(highest=np.minimum(highest, _HIGHEST)))

    def true_gradients(
        self, points: Sequence[Point], weights: Sequence[Array], rng: np.random.Generator, cores: int = 1
    ) -> TrueGradients:
        return TrueGradients.of(self.chains, points, weights, rng, cores, self.far_pools)

    def corrected(self, truth: TrueGradients) -> "LocalNodes":
        """The nodes, made to follow the true gradients. Each row keeps its value in the points' middle."""
        middle = _middle(truth.points)
        plain = self._with_correction(Correction.none(middle), middle)
        found = Correction.of_errors(truth.points, truth.errors(plain), truth.in_group(self.rows))
        return plain._with_correction(found, middle)

    def tilted(self, points: Sequence[Point], change: Array, truth: TrueGradients) -> "LocalNodes":
        """The nodes whose total has gained `change` at the points, as nearly as their correction can."""
        found = self.table.correction.plus(points, change, truth.in_group(self.rows))
        return self._with_correction(found, _middle(points))

    def _with_correction(self, correction: Correction, kept: Point) -> "LocalNodes":
        gain = correction.by_group(*kept) - self.table.correction.by_group(*kept)
        level = self.table.level - gain[self.rows.groups]
        return self._replace(table=self.table._replace(level=level, correction=correction))

    def in_double_precision(self) -> "LocalNodes":
        """Samplers do not mind the rounding of single precision, but an optimizer's line search does."""
        fields = self.table._asdict().items()
        wider = {name: x.astype(float) for name, x in fields if getattr(x, "dtype", None) == np.float32}
        return self._replace(table=self.table._replace(**wider))

    def effective_nodes(self, point: Point) -> float:
        """The effective size of a typical row's denominator."""
        weights = local_kernels.split_work(self.table, self.log_probabilities(point)[1])[1]
        return float(1 / np.average(1 / effective_size(weights), weights=self.rows.group_sizes))


def _averaged_by_pool(logs: Array, table: LocalTable, alpha: Array, rows: Rows) -> Array:
    """The groups' log normalizers at the table's `A`, from rough ones.

    Each of many groups has few draws for its bridge. The nodes give the differences within a pool far better.
    """
    found, log_scale, sizes = np.empty(len(logs)), np.log(table.scale) / rows.power, rows.group_sizes
    for pool, (weights, nodes) in enumerate(zip(table.common_weights, table.common_logs, strict=True)):
        members, below = table.pool_of_group == pool, nodes <= table.common_thresholds[:, None]
        change, log_ratio = alpha[members] - table.alpha, np.log(alpha[members] / table.alpha)
        sums = logsumexp(weights + change @ nodes - log_ratio @ below, axis=1) + change @ log_scale
        found[members] = sums + np.average(logs[members] - sums, weights=sizes[members])
    return found


def _middle(points: Sequence[Point]) -> Point:
    """A typical point. Its `A` is a weighted mean, so it has no far mode if none of theirs has."""
    A = np.array([point.A for point in points])
    size = np.abs(np.diagonal(A, axis1=1, axis2=2)) + 1e-300
    weights = 1 / (1 + (size / np.median(size, axis=0)).max(axis=1) ** 2)  # draws have heavy tails
    log_alpha = sum(np.log(point.alpha) for point in points) / len(points)
    return Point(np.average(A, axis=0, weights=weights), np.exp(log_alpha))


def _drawn(
    points: Sequence[Point],
    anchor: Point,
    chains: RowChains,
    counts: NodeCounts,
    far_modes: bool,
    rng: np.random.Generator,
) -> tuple[LocalTable, list[Pool]]:
    rows, (n, p) = chains.rows, chains.rows.counts.shape
    base = Point(anchor.A, np.exp(np.log(anchor.alpha)[rows.groups].mean(axis=0)))
    thresholds = log_thresholds(rows, anchor)
    own_thresholds, common_thresholds = thresholds[:n], thresholds[n:].min(axis=0, keepdims=True)

    chosen = [anchor, *_some(points, _OWN_COMPONENTS - 1, rng)]
    own = Mixtures(
        np.array([A for A, _ in chosen]), np.stack([alpha[rows.groups] for _, alpha in chosen], 1), rows.power
    )
    own_logs = own.draw(rows.counts, chains.log_u[:n], counts.own, *_OWN_SWEEPS, rng)
    own_weights = own.log_weights(own_logs, rows.counts, own_thresholds, base)

    pools = _pools(np.log(anchor.alpha))
    common = _common_mixtures(points, pools, rows, rng)
    start = chains.log_u[np.searchsorted(chains.owner, [n + members[0] for members in pools])]
    pool_size = max(counts.common // min(1 << (len(pools) - 1).bit_length(), _SMALLEST_POOL), BLOCK)
    common_logs = common.draw(np.zeros(start.shape), start, pool_size, *_COMMON_SWEEPS, rng)
    far_pools = []
    if not far_modes:
        common_weights = common.log_weights(common_logs, np.zeros(start.shape), common_thresholds, base)
    else:
        summits = Summits.of(points, rows.power)
        for members, logs in zip(pools, common_logs, strict=True):
            far = summits.proposals(np.exp(np.log(anchor.alpha[members]).mean(axis=0)))
            far_pools.append(Pool.fitted(members, logs, round((1 - TEMPERED_SHARE) * pool_size), far))
        drawn = [pool.nodes(pool_size, rng) for pool in far_pools]
        at_base = Parameters.restricted(*base, rows.power)
        common_logs = np.array([nodes.log_u for nodes in drawn])
        common_weights = np.array([nodes.log_terms(at_base) for nodes in drawn])

    pool_of_group = np.empty(len(anchor.alpha), np.int64)
    for k, members in enumerate(pools):
        pool_of_group[members] = k
    log_scale = np.log(np.exp(own_logs).mean(axis=(0, 1)) + 1e-300)

    def single(values: Array) -> Array:
        return np.ascontiguousarray(values, np.float32)

    def by_lane(values: Array) -> Array:
        """With the rows last, and padded."""
        return single(np.moveaxis(values[np.arange(n + -n % LANES) % n], 0, -1))

    logs = np.vstack([by_lane(own_logs).mT.reshape(-1, p), common_logs.reshape(-1, p)]) - log_scale
    table = LocalTable(
        shares=single(
            in_blocks((powered(np.exp(logs), rows.power) * (rows.power * logs > _NEGLIGIBLE))[:, :-1], 0.0)
        ),
        own_logs=by_lane(np.maximum(own_logs, own_thresholds[:, None]) - log_scale),
        own_weights=by_lane(own_weights - np.median(own_weights, axis=1, keepdims=True)),
        own_thresholds=by_lane(own_thresholds - log_scale),
        common_logs=single((np.maximum(common_logs, common_thresholds) - log_scale).mT),
        common_weights=single(common_weights - np.median(common_weights, axis=1, keepdims=True)),
        common_thresholds=single(common_thresholds[0] - log_scale),
        group_of_row=rows.groups,
        pool_of_group=pool_of_group,
        scale=powered(np.exp(log_scale), rows.power),
        A=base.A,
        alpha=base.alpha,
        level=np.zeros(n),
        highest=np.full(n, _HIGHEST),
        correction=Correction.none(anchor),
    )
    return table, far_pools


def _some(points: Sequence[Point], count: int, rng: np.random.Generator) -> list[Point]:
    return [points[k] for k in np.resize(rng.permutation(len(points)), count).tolist()]


def _pools(log_alpha: Array) -> list[Array]:
    """The groups that share each part of the common nodes.

    A few groups each sum over all of them. Many would take too long, so they are halved again and again along
    their main direction, and each sums over the nodes that were drawn for those most like it. Groups that
    are still far apart, as subjects can be, are of no use to each other and are split further.
    """
    pools = [np.arange(len(log_alpha))]
    while len(log_alpha) > _GROUPS_A_POOL * len(pools):
        pools = [half for members in pools for half in _halves(members, log_alpha)]
    close: list[Array] = []
    while len(pools) + len(close) > 1 and pools:
        members = pools.pop(0)
        if np.mean(np.sum(_offsets(log_alpha[members]) ** 2, axis=1)) <= _WIDEST_POOL:
            close.append(members)
        else:
            along = _main_direction(_offsets(log_alpha[members]))
            pools += [members[along <= 0], members[along > 0]]
    return close + pools


def _halves(members: Array, log_alpha: Array) -> list[Array]:
    along = _main_direction(log_alpha[members] - log_alpha[members].mean(axis=0))
    return np.array_split(members[np.argsort(along, kind="stable")], 2)


def _main_direction(centred: Array) -> Array:
    """Each row's position along it."""
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]


def _offsets(log_alpha: Array) -> Array:
    """From their mean, in about the units in which a sample can tell them apart."""
    centre = log_alpha.mean(axis=0)
    return (log_alpha - centre) * np.sqrt(1 + np.exp(centre))


def _common_mixtures(
    points: Sequence[Point], pools: list[Array], rows: Rows, rng: np.random.Generator
) -> Mixtures:
    """Each component is a random row of its pool, at some point. The last are more and more tempered."""
    chosen, group_sizes = _some(points, _COMMON_COMPONENTS, rng), rows.group_sizes
    groups = np.array(
        [np.resize(rng.permutation(members.repeat(group_sizes[members])), len(chosen)) for members in pools]
    )
    alpha = np.stack([point.alpha[groups[:, c]] for c, point in enumerate(chosen)], axis=1)
    A, tempered = np.array([point.A for point in chosen]), round(TEMPERED_SHARE * len(chosen))
    largest_entry = np.median(np.abs(A.diagonal(axis1=1, axis2=2)).max(axis=1))
    steepness = max(np.median(alpha.max(axis=2)) / _FLAT_EXPONENT, largest_entry / _FLAT_ENTRY, 1)
    ladder = np.geomspace(1, 1 / steepness, tempered + 1)[1:]
    factor = np.r_[np.ones(len(chosen) - tempered), ladder][:, None]
    return Mixtures(
        factor[..., None] * A, np.maximum(factor * alpha, np.minimum(alpha, _KEPT_EXPONENT)), rows.power
    )
