"""Looking over the whole simplex for mass that local nodes have missed.

The likelihood pays about a nat for each sample that the model expects where there is none. So if a
posterior draw expects many far from the data, the nodes that led to it did not see them.
"""

import numpy as np

from pymc_rppi.density.maximum import HIGHEST_TILT, Tilt
from pymc_rppi.density.parameters import Array, Parameters
from pymc_rppi.integration.adaptation import adapted_blend, mean_weights
from pymc_rppi.integration.proposals import draw_nodes
from pymc_rppi.integration.protocol import Point, Rows
from pymc_rppi.integration.true_gradients import TrueGradients

MOST_FAR_SAMPLES = 15.0  # that a draw of a sound posterior expects
_BEYOND = 0.25  # a far share is this much of the way from the largest observed one to 1
_SEARCHED = 256  # draws, for the height of their tilts
_POINTS, _ROWS, _NODES = 12, 16, 2048  # that are examined, of the highest tilts; at each; and for each


def far_share(point: Point, rows: Rows, kept: Array, rng: np.random.Generator) -> float:
    """The probability that the tilt has raised beyond the rows that are `kept` as no outliers."""
    seen = rows.shares[kept > 0.5] if (kept > 0.5).any() else rows.shares
    alpha = point.alpha[np.unique(rng.choice(rows.groups, _ROWS))]
    theta = Parameters.restricted(point.A, np.exp(np.log(alpha).mean(axis=0)), rows.power)
    nodes = draw_nodes(adapted_blend(theta, rng, _NODES), rng)
    u, largest = np.exp(nodes.log_u), seen.max(axis=0)
    tilt = theta.tilt(u)
    beyond = (u > largest + _BEYOND * (1 - largest)).any(axis=1) | (tilt > theta.tilt(seen).max() + 1)
    weights = mean_weights(nodes, [theta._replace(alpha=own) for own in alpha])
    return float(weights[beyond & (tilt > HIGHEST_TILT)].sum())


def far_samples(truth: TrueGradients, rows: Rows, rng: np.random.Generator) -> float:
    """The most samples that any of the checked draws expects far from the data."""
    points, kept, _ = truth
    tops = np.array([Tilt.of(point.A, rows.power).maximum()[0] for point in points[:_SEARCHED]])
    highest = [k for k in np.argsort(-tops)[:_POINTS] if tops[k] > HIGHEST_TILT]
    return max(
        (float(kept[k].sum()) * far_share(points[k], rows, kept[k], rng) for k in highest), default=0.0
    )
