"""Judging chains, and extending them until they have converged."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from pymc_rppi.density.parameters import Array
from pymc_rppi.sampling.sampler import AT_DEPTH_LIMIT, Chains
from pymc_rppi.sampling.settings import Settings

LARGEST_R_HAT, LEAST_ESS = 1.01, 400
_MANY_AT_DEPTH_LIMIT = 0.05  # the share of draws above which PyMC warns too
_AXES = {"chain_axis": 0, "draw_axis": 1}
_HOPELESS = 2  # chains that would need so many times more are not extended
_LEAST_GROWTH, _MOST_GROWTH = 0.3, 1.0  # of an extension, as a share of the draws so far


class Health(NamedTuple):
    """The worst figures over all quantities.

    `max_treedepth_share` is the share of draws whose tree hit the depth limit.
    """

    r_hat: float
    ess_bulk: float
    ess_tail: float
    divergences: int
    max_treedepth_share: float = 0.0

    @classmethod
    def of(cls, values: Array, diverging: Array, at_depth_limit: Array | bool = False) -> "Health":
        """`values` has shape (chain, draw, quantity).

        The tail ESS is slow to find and decides nothing, so it is 0 until `with_tail`.
        """
        with np.errstate(all="ignore"):
            bulk = array_stats.ess(values, method="bulk", **_AXES)
        worst = float(r_hats(values).max())
        return cls(worst, _least(bulk), 0.0, int(diverging.sum()), float(np.mean(at_depth_limit)))

    @classmethod
    def of_chains(cls, values: Array, chains: Chains) -> "Health":
        return cls.of(values, chains.stats["diverging"], chains.stats[AT_DEPTH_LIMIT])

    def with_tail(self, values: Array) -> "Health":
        with np.errstate(all="ignore"):
            return self._replace(
                ess_tail=_least(array_stats.ess(values, method="tail", prob=(0.05, 0.95), **_AXES))
            )

    @classmethod
    def stored_in(cls, tree: Any) -> "Health":
        return cls(**{name: value for name, value in tree.attrs.items() if name in cls._fields})

    @property
    def mixed(self) -> bool:
        return self.r_hat <= LARGEST_R_HAT and self.ess_bulk >= LEAST_ESS

    @property
    def stuck(self) -> bool:
        """Whether the chains are far apart."""
        return self.r_hat > 1.1

    def report(self) -> str:
        return f"R-hat {self.r_hat:.3f}, bulk ESS {self.ess_bulk:.0f}, {self.divergences} divergences"

    def faults(self) -> str:
        """Why the draws cannot be relied on, or "". The depth limit can explain a fault, but is not one."""
        found = {
            f"R-hat is {self.r_hat:.3f} (above {LARGEST_R_HAT})": self.r_hat > LARGEST_R_HAT,
            f"the least bulk ESS is {self.ess_bulk:.0f} (below {LEAST_ESS})": self.ess_bulk < LEAST_ESS,
            f"{self.divergences} transitions diverged": self.divergences > 0,
        }
        faults = [text for text, holds in found.items() if holds]
        if faults and self.max_treedepth_share:
            faults.append(self._depth_report())
        return ", and ".join(faults)

    def _depth_report(self) -> str:
        return f"{100 * self.max_treedepth_share:.3g}% of the trees hit the depth limit (max_treedepth)"

    def doubts(self, subject: str, mild: bool = True) -> Iterator[str]:
        if faults := self.faults():
            advice = (
                "The chains disagree. Unless they were short, there are several modes, as gross outliers can "
                "cause: leave out the samples that the robust fit drops, or keep fewer parts."
                if self.stuck
                else "Raise draws, tune, target_accept or max_treedepth, or keep fewer parts."
            )
            yield f"Do not rely on {subject} yet: {faults}. {advice}"
        elif mild and self.max_treedepth_share > _MANY_AT_DEPTH_LIMIT:
            yield (
                f"In sampling {subject}, {self._depth_report()}. The chains pass their checks, but may be "
                "slow to reach the tails. Raise max_treedepth."
            )


def r_hats(values: Array) -> Array:
    """Of values by chain, draw and quantity. Too few draws, or chains that never moved, make it infinite."""
    half = values.shape[1] // 2
    several = values if len(values) > 1 else np.concatenate([values[:, :half], values[:, -half:]])
    if several.shape[1] < 4:
        return np.full(values.shape[2:], np.inf)
    with np.errstate(all="ignore"):
        return np.nan_to_num(array_stats.rhat(several, **_AXES), nan=np.inf, posinf=np.inf)


def _least(ess: Array) -> float:
    return float(np.min(np.nan_to_num(ess)))


def run_until_converged(
    run: Callable[[Chains | None, Settings], Chains],
    judge: Callable[[Chains], Health],
    settings: Settings,
) -> tuple[Chains, Health, list[str]]:
    """Run chains, and then on from where they stopped, unless the user chose the `draws`.

    `run` is given the chains so far, if any. Returns them, their health, and a line on each stretch.
    """
    chains, history = run(None, settings), []
    while True:
        health, draws = judge(chains), chains.z.shape[1]
        history.append(f"run to {draws} draws a chain: {health.report()}")
        if "draws" in settings.given or not (more := _further_draws(health, draws, settings.most_draws)):
            return chains, health, history
        chains = chains.followed_by(run(chains, replace(settings, draws=more)))


def _further_draws(health: Health, draws: int, most: int) -> int:
    """The ESS grows in proportion to the draws, and the excess of R-hat over 1 falls so."""
    shortfall = max(LEAST_ESS / max(health.ess_bulk, 1), (health.r_hat - 1) / (LARGEST_R_HAT - 1))
    if health.mixed or shortfall * draws > _HOPELESS * most:
        return 0
    growth = np.clip(1.2 * shortfall - 1, _LEAST_GROWTH, _MOST_GROWTH)
    return min(round(growth * draws), max(most - draws, 0))
