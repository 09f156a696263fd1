"""The quadrature check for a user's own model."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.rewriting import cleanup_ir
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.graph.traversal import ancestors

from pymc_rppi.bayes.batches import distinct_parameters
from pymc_rppi.bayes.quadrature import Quadrature
from pymc_rppi.bayes.sums.integrator_op import LogProbabilities
from pymc_rppi.bayes.sums.node_uses import Use, recording
from pymc_rppi.bayes.sums.parameter_probe import may_have_far_mode
from pymc_rppi.density.parameters import Array, Seed, generator
from pymc_rppi.density.weights import log_sum
from pymc_rppi.errors import InputError, name_some, warn
from pymc_rppi.integration.accuracy import LARGEST_SHIFT, TOLERANCE, QuadratureCheck, measure
from pymc_rppi.integration.local_nodes import LocalNodes
from pymc_rppi.integration.proposals import Nodes
from pymc_rppi.integration.protocol import Integrator, Point
from pymc_rppi.integration.shared_nodes import SharedNodes, finer_size
from pymc_rppi.integration.true_gradients import TrueGradients
from pymc_rppi.parallel import map_jobs

Values = list[Array]  # of A, beta, b and beta_ref, at one draw
_ANCHORS = 64  # draws that the finer nodes follow
_REPEATS = 4  # true gradients at each of them, which correct local nodes
_AGAIN = "Sample again with quadrature=rp.Quadrature(data, size=..., around=(A_draws, beta_draws))"


def check_quadrature(
    idata: Any, model: Any = None, draws: int | None = 400, random_seed: Seed = 0, progressbar: bool = False
) -> QuadratureCheck:
    """Measure how far the quadrature in a hand-written model moved its posterior, and warn if that matters.

    The log likelihood of every `RPPIMultinomial`, and of every normalised `RPPI` and `PPI`, is computed again
    on two independent, finer node sets that follow the posterior, inside mixtures too. `sample_latent` checks
    itself. There is a warning if `mean_shift` is above 0.2, if shared nodes have an `error` above 0.1, or if
    local nodes have met a mode far from the data, which they cannot see.

    Parameters
    ----------
    idata : DataTree or InferenceData
        The result of ``pm.sample``.
    model : pm.Model, optional
        By default the current one.
    draws : int or None
        How many evenly spaced draws to check. With None, all are, and the weights have shape (chain, draw).
    random_seed : int or Generator
    progressbar : bool

    Returns
    -------
    QuadratureCheck
    """
    model = model or pm.Model.get_context(error_if_none=False)
    if model is None:
        raise InputError("check_quadrature needs the model: pass it, or call this inside 'with model:'.")
    if draws is not None and not (isinstance(draws, int | np.integer) and draws >= 30):
        raise InputError(f"draws must be a whole number of at least 30, or None; got {draws!r}.")
    model = remove_value_transforms(model)
    with recording() as uses:
        total = model.logp()
    if any(node.owner and isinstance(node.owner.op, LogProbabilities) for node in ancestors([total])):
        raise InputError(
            "check_quadrature cannot see an RPPIMultinomial whose pm.logp is in a pm.Potential. Make it an "
            "observed variable, or a component of one."
        )
    if not uses:
        raise InputError(
            "The model has no RPPIMultinomial, and no normalised RPPI or PPI, with free parameters."
        )
    shape, values = _draws_of(idata, [rv.name for rv in model.free_RVs], draws)
    inputs, stand_ins, rng = model.value_vars, [use.placeholder for use in uses], generator(random_seed)
    options = {"mode": "FAST_COMPILE", "allow_input_downcast": True, "on_unused_input": "ignore"}
    parameters_at = [pytensor.function(inputs, list(cleanup_ir(use.parameters)), **options) for use in uses]
    total_at = pytensor.function(inputs + stand_ins, total, **options)
    weights_at = pytensor.function(inputs + stand_ins, pt.grad(total, stand_ins), **options)

    some = [values[k] for k in rng.permutation(len(values))[:_ANCHORS]]
    anchors = [[find(*draw) for find in parameters_at] for draw in some]
    used = [
        _sums(use, use.nodes.normalizer_nodes if isinstance(use.nodes, Quadrature) else use.nodes)
        for use in uses
    ]
    weights = [
        weights_at(*draw, *(sums(at) for sums, at in zip(used, found, strict=True)))
        for draw, found in zip(some, anchors, strict=True)
    ]
    by_use = list(zip(uses, zip(*anchors, strict=True), zip(*weights, strict=True), strict=True))
    finer = [[_sums(use, _finer(use, at, how, rng)) for use, at, how in by_use] for _ in range(2)]

    def totals(draw: list[Array]) -> list[float]:
        found = [find(*draw) for find in parameters_at]
        return [
            total_at(*draw, *(f(at) for f, at in zip(each, found, strict=True))) for each in (used, *finer)
        ]

    found = np.transpose(map_jobs(totals, values, 1, progressbar, "Checking the quadrature")).astype(float)
    quantities = np.array([np.concatenate([np.ravel(value) for value in draw]) for draw in values], float)
    own, first, second = found.reshape((3, *shape) if draws is None else (3, -1))
    check = measure(own, first, second, quantities)
    local = [k for k, use in enumerate(uses) if _is_local(use)]
    matrices = (parameters_at[k](*draw)[0] for k in local for draw in values)
    far = sum(may_have_far_mode(A) for A in matrices)
    _warn_of(check, bool(local), far)
    return check


def _draws_of(idata: Any, names: list[str], most: int | None) -> tuple[tuple[int, int], list[list[Array]]]:
    """The numbers of chains and draws, and the free variables at evenly spaced draws."""
    try:
        posterior = idata["posterior"]
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
    except (AttributeError, IndexError, KeyError, TypeError):
        raise InputError(
            "check_quadrature needs the result of pm.sample, with its posterior group."
        ) from None
    if missing := [name for name in names if name not in posterior]:
        raise InputError(f"The posterior lacks {name_some(missing)}. Pass the result of sampling this model.")
    count = shape[0] * shape[1]
    picks = np.linspace(0, count - 1, min(most or count, count)).round().astype(int)
    arrays = [posterior[name].transpose("chain", "draw", ...).values for name in names]
    return shape, [[array.reshape(count, *array.shape[2:])[k] for array in arrays] for k in picks]


def _is_local(use: Use) -> bool:
    return not isinstance(use.nodes, Quadrature | SharedNodes)


def _batch(use: Use, values: Values) -> tuple[int, ...]:
    A, beta, b, beta_ref = values
    return np.broadcast_shapes(use.shape, A.shape[:-2], beta.shape[:-1], b.shape[:-1], beta_ref.shape)


def _point(use: Use, values: Values) -> Point:
    """The parameters as local nodes take them."""
    assert not isinstance(use.nodes, Quadrature)
    (A, beta, _, beta_ref), (n, p) = values, use.nodes.rows.counts.shape
    alpha = np.empty((n, p))
    alpha[:, :-1], alpha[:, -1] = beta.reshape(-1, p - 1), beta_ref.ravel()
    A = A.reshape(p - 1, p - 1).astype(float)
    return Point((A + A.T) / 2, alpha[np.unique(use.nodes.rows.groups, return_index=True)[1]] + 1)


def _sums(use: Use, nodes: Integrator | Nodes) -> Callable[[Values], Array]:
    """The value of a use's placeholder on these nodes, as a function of its parameters."""

    def at(values: Values) -> Array:
        batch = _batch(use, values)
        if not isinstance(nodes, Nodes | SharedNodes):
            return nodes.log_probabilities(_point(use, values))[0].reshape(batch)
        found, row = (
            np.empty(batch),
            np.broadcast_to(np.arange(np.prod(use.shape, dtype=int)).reshape(use.shape), batch),
        )
        for theta, where in distinct_parameters(batch, *values):
            if isinstance(nodes, Nodes):
                found[where] = log_sum(nodes.log_terms(theta))
            else:
                found[where] = nodes.of_some_rows(theta, row[where])
        return found

    return at


def _finer(use: Use, draws: Any, weights: Any, rng: np.random.Generator) -> Integrator | Nodes:
    """Independent nodes that follow these draws. `weights` say how much each row counts at each."""
    nodes = use.nodes
    if isinstance(nodes, Quadrature | SharedNodes):
        sets = [theta for values in draws for theta, _ in distinct_parameters(_batch(use, values), *values)]
        points = [Point(theta.A, theta.alpha[None]) for theta in sets]
        if isinstance(nodes, Quadrature):
            return nodes.finer_normalizer_nodes(points, rng)
        return nodes.refined(points, max(1, finer_size(nodes.common) // nodes.common), rng)
    assert isinstance(nodes, LocalNodes)
    points, by_row = [_point(use, values) for values in draws], [np.array(w, float).ravel() for w in weights]
    finer = nodes.refined(points, 4, rng)
    return finer.corrected(TrueGradients.of(finer.chains, _REPEATS * points, _REPEATS * by_row, rng))


def _warn_of(check: QuadratureCheck, local: bool, far: int) -> None:
    if far:
        warn(
            f"In {far} of the checked draws u'Au is positive somewhere on the simplex. Local nodes cannot "
            "see a mode there, so this posterior may be wrong. Use a prior that rules that out, such as "
            "rp.default_priors, or pass quadrature=rp.Quadrature(data, local=False)."
        )
    if check.error > TOLERANCE and not local:
        warn(
            f"The quadrature error has an sd of {check.error:.2f} over the posterior, above {TOLERANCE}, and "
            f"moves a mean by {check.mean_shift:.2f} sd. {_AGAIN}, or reweight the draws if Pareto k "
            f"({check.pareto_k:.2f}) is below 0.5."
        )
    elif not check.mean_shift <= LARGEST_SHIFT or not check.width_error <= LARGEST_SHIFT:
        warn(
            f"The quadrature moves a posterior mean by {check.mean_shift:.2f} sd, and an sd by "
            f"{check.width_error:.0%}. Neither should exceed {LARGEST_SHIFT}. {_AGAIN}."
        )
