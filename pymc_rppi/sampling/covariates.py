"""Keeping a fit's design in its DataTree, and its coefficients under their own labels."""

import json
from collections.abc import Hashable
from typing import Any

import xarray as xr

from pymc_rppi.formula.design import Design
from pymc_rppi.formula.strata import removed_levels


def attach_design(tree: xr.DataTree, design: Design | None) -> xr.DataTree:
    """Label the terms and subjects in place, and store the design as text, which netCDF holds."""
    if design is None:
        return tree
    for node in tree.children.values():
        for dim, labels in (("term", design.terms), ("subject", design.group_levels)):
            if dim in node.dims:
                node.dataset = node.to_dataset().assign_coords({dim: list(labels)})
    tree.attrs["formula"] = tree["posterior"].attrs["formula"] = design.formula
    tree["posterior"].attrs["design"] = json.dumps(design.to_dict())
    return order_variables(tree)


def design_of(tree: xr.DataTree) -> Design | None:
    """The design that `attach_design` stored, or None for a fit without covariates."""
    stored = tree["posterior"].attrs.get("design")
    return None if stored is None else Design.from_dict(json.loads(stored))


def levels_set_aside(tree: xr.DataTree) -> list[str]:
    """Those whose every sample is more likely than not to be an outlier."""
    design, posterior = design_of(tree), tree["posterior"].dataset
    if design is None or "outlier_probability" not in posterior:
        return []
    return removed_levels(design, posterior["outlier_probability"].mean(("chain", "draw")).values <= 0.5)


def order_variables(result: Any) -> Any:
    """Reorder the variables of a DataTree or an InferenceData in place, so that ArviZ labels them rightly.

    Its tables stack values in the order in which the dimensions first appear in a group, but label them in
    each variable's own order. The two agree if `coef`, by term and part, comes before `beta`, by part.
    """
    if isinstance(result, xr.DataTree):
        for node in result.children.values():
            node.dataset = _ordered(node.to_dataset(inherit=False))
    else:
        for group in result.groups():
            setattr(result, group, _ordered(result[group]))
    return result


def _ordered(dataset: xr.Dataset) -> xr.Dataset:
    """The coefficients come first, and a variable waits while it would disorder another's dimensions."""
    dims = {name: variable.dims for name, variable in dataset.data_vars.items()}
    layouts = set(dims.values())
    waiting = sorted(dims, key=lambda name: (name != "coef", name != "coef_standardised"))
    placed: list[Hashable] = []
    seen: dict[Hashable, None] = {}

    def disordered_by(name: Hashable) -> int:
        order = seen | dict.fromkeys(dims[name])
        met = {layout: tuple(dim for dim in order if dim in layout) for layout in layouts}
        return sum(layout[: len(found)] != found for layout, found in met.items())

    while waiting:
        name = min(waiting, key=disordered_by)
        waiting.remove(name)
        placed.append(name)
        seen |= dict.fromkeys(dims[name])
    return dataset[[*placed, *dataset.coords]]
