"""``pm.sample`` for a user's own model, with nodes that follow its posterior."""

from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_fn
from pymc.model.fgraph import clone_model
from pytensor.graph.traversal import ancestors

from pymc_rppi._version import __version__
from pymc_rppi.bayes.initial import initvals
from pymc_rppi.bayes.likelihood_tag import likelihoods_in
from pymc_rppi.bayes.model_density import ModelDensity
from pymc_rppi.bayes.random_variable import CompositionRV
from pymc_rppi.bayes.sums.batched_sum import BatchedSum
from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.parameters import Array, Seed, generator
from pymc_rppi.errors import InputError, RPPIError, keeping, quietly, warn
from pymc_rppi.estimators import robust_alr_sme
from pymc_rppi.parallel import one_blas_thread
from pymc_rppi.sampling.coordinates import Tails
from pymc_rppi.sampling.datatrees import groups_of, in_arviz_order
from pymc_rppi.sampling.doubts import doubts
from pymc_rppi.sampling.loop import SCHEDULE, sample_on_nodes
from pymc_rppi.sampling.model_check import SAMPLED_BY
from pymc_rppi.sampling.model_state import ModelState
from pymc_rppi.sampling.model_trees import as_pymc_result, described, groups_at
from pymc_rppi.sampling.sampler import Chains
from pymc_rppi.sampling.settings import Settings
from pymc_rppi.sampling.state import PILOT_CHAINS

_OF_THE_LOOP = ("initvals", "var_names", "idata_kwargs", "progressbar", "quiet")
_OF_THE_RESULT = ("log_likelihood", "log_prior", "coords", "dims", "include_transformed")


def sample(
    draws: int | None = None, *, model: Any = None, random_seed: Seed = None, **sample_kwargs: Any
) -> Any:
    """``pm.sample``, with the nodes of the model's RPPI distributions placed, corrected and checked.

    It serves any model with `RPPIMultinomial` or a normalised `RPPI` or `PPI`, inside mixtures too, and does
    not change it. As in `sample_latent`, short pilot runs place the nodes, and independent draws then measure
    how far they have moved the posterior. There is a warning if a mean is off by over 0.2 sd or an sd by over
    15%, or if the chains have not converged. An interrupt, or a warning that is raised as an error, carries
    the finished draws as its `result`. A model without nodes, as with `ScoreMatching`, goes to ``pm.sample``.

    Parameters
    ----------
    draws : int, optional
        Of each chain. By default 1000, and more if the chains have not converged.
    model : pm.Model, optional
        By default the current one.
    random_seed : int or Generator, optional
    **sample_kwargs
        As for ``pm.sample``, with 4 `chains` by default. Variables without `initvals` start from score
        matching where `initvals` knows them. nutpie runs on the model as it was compiled for the pilot runs.
        Another `nuts_sampler` compiles it once more. An option that only PyMC's own samplers have makes those
        the default. A `step` was compiled on the model's own nodes, so with one those are checked but not
        changed. `trace` and ``return_inferencedata=False`` are refused.

    Returns
    -------
    DataTree, or InferenceData on PyMC 5
        That of ``pm.sample``, with a `log_likelihood` on the nodes that were used. Its attributes hold
        `mean_shift`, `width_error`, `history`, `r_hat`, `ess_bulk` and `divergences`, as those of
        `sample_latent` do, and what `effects`, `interactions` and `mean_shares` need of the model.

    Examples
    --------
    >>> import pymc as pm, pymc_rppi as rp
    >>> data = rp.example_data().select(top=1)
    >>> with pm.Model():
    ...     x = rp.RPPIMultinomial("x", *rp.default_priors(data), observed=data)
    ...     tree = rp.sample(random_seed=1, progressbar=False)
    >>> sorted(tree["posterior"].data_vars)
    ['A', 'A_scale', 'beta', 'concentration']
    """
    model = pm.modelcontext(model)
    if not isinstance(model, pm.Model):  # a frozen one would keep the logp of its first nodes
        model = clone_model(model)
    if (density := ModelDensity.of(model)) is None:
        return _without_nodes(model, Settings.draws if draws is None else draws, random_seed, sample_kwargs)
    given, rng = {name: x for name, x in sample_kwargs.items() if x is not None}, generator(random_seed)
    settings = _settings(draws, given, density.model.differentiable)
    z, source = _starts(density, given.get("initvals"), rng)
    state = ModelState(density, Tails.none(z.shape[-1]), None, z[:, None], (), [])
    options = given.get("idata_kwargs", {})
    attrs = {"pymc_rppi_version": __version__, "sampled_by": SAMPLED_BY}

    def result() -> Any:
        if not state.finished:
            return None
        last = state.finished[-1][0]
        chains = reduce(Chains.followed_by, (run for own, run in state.finished if own is last))
        groups = groups_at(last, chains, given.get("var_names"), options)
        trace = as_pymc_result(in_arviz_order(described(groups, model)), attrs)
        if options.get("log_prior"):
            pm.stats.compute_log_prior(trace, model=model, progressbar=False)
        return trace

    with keeping(result), one_blas_thread():
        run = sample_on_nodes(state, settings, rng, () if "step" in given else SCHEDULE)
        attrs |= {**run.attributes(f"start: {source}", rng), **run.health._asdict()}
        trace = result()
    with keeping(lambda: trace):
        for doubt in doubts(trace):
            warn(doubt)
    return trace


def _without_nodes(model: Any, draws: int, random_seed: Seed, arguments: dict[str, Any]) -> Any:
    trace = pm.sample(draws, model=model, random_seed=random_seed, **arguments)
    ops = (node.owner.op for node in ancestors(model.basic_RVs) if node.owner)
    if not (
        hasattr(trace, "attrs") and (likelihoods_in(model) or any(isinstance(x, CompositionRV) for x in ops))
    ):
        return trace
    groups = in_arviz_order(described(groups_of(trace), model))
    return as_pymc_result(
        groups, {"mean_shift": 0.0, "width_error": 0.0, "history": "no nodes to place or check"}
    )


def _settings(draws: int | None, given: dict[str, Any], differentiable: bool) -> Settings:
    if "trace" in given:
        raise InputError(
            "rp.sample returns its checks in the attributes of the usual result, so it takes no trace."
        )
    if unknown := given.get("idata_kwargs", {}).keys() - set(_OF_THE_RESULT):
        raise InputError(
            f"In idata_kwargs, rp.sample takes {name_some(_OF_THE_RESULT)}, not '{min(unknown)}'."
        )
    own = {name: x for name, x in given.items() if name not in _OF_THE_LOOP} | {"draws": draws}
    if not differentiable and own.setdefault("nuts_sampler", "pymc") != "pymc":
        raise InputError("Only PyMC's own samplers take a variable with no gradient. Leave out nuts_sampler.")
    shown = bool(given.get("progressbar", True)) and not given.get("quiet")
    settings = Settings.from_arguments(shown, own, own_model=True)
    # Only nutpie learns from the pilot runs, so the others keep the defaults of pm.sample.
    return (
        settings if settings.nuts_sampler == "nutpie" else settings.with_defaults(tune=1000, max_treedepth=10)
    )


def _starts(density: ModelDensity, given: Any, rng: np.random.Generator) -> tuple[Array, str]:
    """A point for each pilot chain, and what they lie around."""
    graph, estimated = density.model, _from_score_matching(density)

    def point(own: Any, estimated: dict[str, Array]) -> Array:
        overrides = estimated | {getattr(key, "name", key): value for key, value in (own or {}).items()}
        return graph.z_of(make_initial_point_fn(model=graph.pymc, overrides=overrides)(0))

    def height(z: Array) -> float:
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(density.value(z), nan=-np.inf, neginf=-np.inf))

    each = list(given) if isinstance(given, list | tuple) else [given]
    centres, usual = ([point(own, values) for own in each] for values in (estimated, {}))
    if height(centres[0]) <= height(usual[0]):
        centres, estimated = usual, {}
    # The chains start in opposite pairs, so that a posterior with mirrored modes has a chain in each.
    steps = rng.uniform(-1, 1, (max(PILOT_CHAINS, len(each)), len(centres[0]))) * graph.continuous
    steps[1::2] = -steps[:-1:2]
    steps[:, np.isin(graph.variable_of, list(estimated))] /= 4
    for k, step in enumerate(steps):
        centre = centres[k % len(centres)]
        if not np.isfinite(least := height(centre) - 10 * len(centre)):
            raise InputError(
                "The model's log density is not finite at its initial values. See model.debug()."
            )
        while height(centre + step) < least:
            step /= 2
        step += centre
    return steps, "initvals" if given else "score matching" if estimated else "the model's own"


def _from_score_matching(density: ModelDensity) -> dict[str, Array]:
    """Initial values from the first table, with its formula if the model has one."""
    model, first = density.model.pymc, density.sums[0]
    if isinstance(first, BatchedSum):
        values, power = first.nodes.values, first.nodes.cover.power
    else:
        values, power = first.rows.counts, first.rows.power
    designs = [x.design for x in likelihoods_in(model).values() if x.design and len(x.design) == len(values)]
    with quietly(), suppress(RPPIError), np.errstate(all="ignore"):
        return initvals(
            robust_alr_sme(Compositions(values), formula=next(iter(designs), None), power=power), model
        )
    return {}
