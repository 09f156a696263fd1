"""Choosing `power` and `beta_ref` by how well the robust latent fit predicts held-out samples."""

from functools import partial

import pandas as pd

from pymc_rppi.answers.parameters import parameter_names
from pymc_rppi.comparison.failures import Outcome
from pymc_rppi.comparison.methods import Arguments
from pymc_rppi.comparison.results import Results
from pymc_rppi.comparison.scores import Entrant, clear_sign, held_out, score_of, total
from pymc_rppi.errors import ConvergenceError

_MODELS = ((1.0, 0.0), (1.0, "free"), (0.5, "free"))  # the paper's first


def models_to_try(results: Results) -> list[Arguments]:
    """The models, with whatever the user gave in place of their own. The first stays unless it is beaten."""
    given, n = results.arguments, len(results.data)
    models = dict.fromkeys(
        (given.power or power, beta_ref if given.beta_ref is None else given.beta_ref)
        for power, beta_ref in _MODELS
    )
    first, *others = (given._replace(power=power, beta_ref=beta_ref) for power, beta_ref in models)

    def can_be_fitted(model: Arguments) -> bool:
        """The user's `c` and `concentrated` may give a robust estimate of one model and none of another."""
        enough = n > len(parameter_names(results.data.parts, model.beta_ref == "free"))
        estimate = partial(model.estimate, "robust_alr_sme", results.data, results.design)
        return enough and Outcome.of(estimate).value is not None

    return [first, *filter(can_be_fitted, others)]


def choose_model(results: Results, models: list[Arguments], progressbar: bool) -> pd.DataFrame:
    """Set the results' arguments, and return a row for each model that could be scored."""
    entrants = [Entrant.of(results, "robust_latent", model) for model in models]
    outcomes = held_out(results, entrants, "Choosing the model", progressbar)
    scored = [
        (x, outcome.value) for x, outcome in zip(entrants, outcomes, strict=True) if outcome.value is not None
    ]
    if not scored:
        raise ConvergenceError(outcomes[0].reason)
    leads = [total(results.design, scores - scored[0][1]) for _, scores in scored]
    best = max(range(len(scored)), key=lambda k: leads[k][0] * (clear_sign(*leads[k]) > 0))
    results.arguments = scored[best][0].arguments
    results.computed[score_of("robust_latent")] = scored[best][1]
    rows = [
        [x.arguments.power, str(x.arguments.beta_ref), x.prior, scores.sum(), *leads[k], k == best]
        for k, (x, scores) in enumerate(scored)
    ]
    return pd.DataFrame(rows, columns=["power", "beta_ref", "prior", "elpd", "lead", "lead_se", "chosen"])
