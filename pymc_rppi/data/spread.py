"""The scale of each part, which a few outliers must not set."""

import numpy as np

_HIGH, _CAP = 0.85, 10.0


def without_extremes(u: np.ndarray) -> np.ndarray:
    """Shares capped at ten times a high share of their part."""
    high = [max(np.quantile(part, _HIGH), np.median(part[part > 0]) if part.any() else 0) for part in u.T]
    return np.minimum(u, _CAP * np.array(high))
