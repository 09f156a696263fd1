"""The draws of a user's model as PyMC returns them, with what the tables need to know of the model."""

import json
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_rppi.bayes.likelihood_tag import likelihoods_in
from pymc_rppi.bayes.model_density import ModelDensity
from pymc_rppi.bayes.model_graph import IN_PYTHON
from pymc_rppi.bayes.random_variable import CompositionRV
from pymc_rppi.data.labels import name_some
from pymc_rppi.density.parameters import Array
from pymc_rppi.errors import InputError
from pymc_rppi.sampling.datatrees import DRAW, Groups
from pymc_rppi.sampling.sampler import Chains


def groups_at(density: ModelDensity, chains: Chains, var_names: Any, options: Mapping[str, Any]) -> Groups:
    """The groups of ``pm.sample``, with a log likelihood on these nodes. `options` are its `idata_kwargs`."""
    model = density.model.pymc
    coords, dims = coords_and_dims_for_inferencedata(model)
    coords, dims = coords | options.get("coords", {}), dims | options.get("dims", {})

    def dataset(arrays: Mapping[str, Array], lead: tuple[str, ...] = DRAW) -> xr.Dataset:
        variables = {}
        for name, values in arrays.items():
            # A log likelihood lacks the last dimension of its variable.
            own = [*dims.get(name, ()), *[None] * np.ndim(values)][: np.ndim(values) - len(lead)]
            variables[name] = (*lead, *(dim or f"{name}_dim_{k}" for k, dim in enumerate(own))), values
        found = xr.Dataset(variables)
        labels = {dim: np.asarray(coords.get(dim, range(size))) for dim, size in found.sizes.items()}
        return found.assign_coords(labels)

    kept = [x for x in model.unobserved_RVs if var_names is None or x.name in var_names]
    kept += [
        x for x in model.value_vars if options.get("include_transformed") and x.name not in model.named_vars
    ]
    outputs, groups = density.model.outputs(kept), {}
    for prefix, run in (("", chains), ("warmup_", chains.warmup)):
        if run is not None:
            rows = zip(*(outputs(z, *density.values(z)) for z in run.pooled), strict=True)
            arrays = (np.reshape(values, (*run.z.shape[:2], *values[0].shape)) for values in rows)
            groups[f"{prefix}posterior"] = dataset({variable.name: next(arrays) for variable in kept})
            groups[f"{prefix}sample_stats"] = dataset(run.stats)
            if not prefix and model.observed_RVs and options.get("log_likelihood", True):
                groups["log_likelihood"] = dataset({rv.name: next(arrays) for rv in model.observed_RVs})
    fixed = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return groups | {name: dataset(arrays, ()) for name, arrays in fixed.items() if arrays}


def as_pymc_result(groups: Groups, attrs: dict[str, Any]) -> Any:
    """A DataTree, or on PyMC 5 an InferenceData."""
    groups = groups | {"posterior": groups["posterior"].assign_attrs(attrs)}
    if pm.__version__.startswith("5."):
        return import_module("arviz").InferenceData(attrs=attrs, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def described(groups: Groups, model: Any) -> Groups:
    """With the table, the formula and the power of the model's RPPI likelihood, if it has just one."""
    if len(found := likelihoods_in(model)) != 1:
        return groups
    [(variable, likelihood)] = found.items()
    own, groups = likelihood._asdict(), dict(groups)
    if likelihood.table is not None:
        table = {variable.name: ((f"{variable.name}_sample", f"{variable.name}_part"), likelihood.table)}
        groups["observed_data"] = groups.get("observed_data", xr.Dataset()).assign(table)
    if likelihood.weights is not None:
        weights = f"{variable.name}_sample", likelihood.weights
        groups["constant_data"] = groups.get("constant_data", xr.Dataset()).assign(rppi_weight=weights)
    names = {name: own[name] for name in ("parts", "robust", "A", "beta", "beta_ref", "coef", "coef_ref")}
    attrs = {"power": likelihood.power, "likelihood": json.dumps(names | {"table": variable.name})}
    if likelihood.design is not None:
        attrs |= {"formula": likelihood.design.formula, "design": json.dumps(likelihood.design.to_dict())}
    return groups | {"posterior": groups["posterior"].assign_attrs(attrs)}


def parameter_draws(model: Any, posterior: xr.Dataset) -> Iterator[tuple[Array, Array]]:
    """At each draw, the `A` that the likelihood is given, and ``beta + 1`` with the reference last."""
    [variable] = likelihoods_in(model)
    if not isinstance(op := variable.owner.op, CompositionRV):
        raise InputError("Make the A and the beta of ScoreMatching variables, as with pm.Deterministic.")
    A, beta, b, beta_ref = op.dist_params(variable.owner)[:4]
    stored = [x for x in model.unobserved_RVs if x.name in posterior]
    used = {x: x.type() for x in ancestors([A, beta, b, beta_ref], stored) if x in stored}
    outputs = clone_replace([A, beta, b, beta_ref], used)
    if lacking := [
        x.name for x in ancestors([A, beta, b, beta_ref], stored) if x in set(model.free_RVs) - {*used}
    ]:
        raise InputError(f"The posterior lacks {name_some(lacking)}. Sample without var_names.")
    evaluate = pytensor.function(list(used.values()), outputs, IN_PYTHON, allow_input_downcast=True)
    arrays = [posterior[x.name].transpose(*DRAW, ...).values for x in used]
    for at in np.ndindex(*(posterior.sizes[dim] for dim in DRAW)):
        A, beta, b, beta_ref = evaluate(*(values[at] for values in arrays))
        if b.any():
            raise InputError("This model has the linear term b of the PPI distribution, which is not read.")
        beta, beta_ref = np.broadcast_arrays(beta, beta_ref[..., None])
        yield (A + A.mT) / 2, np.concatenate([beta, beta_ref[..., :1]], axis=-1) + 1
