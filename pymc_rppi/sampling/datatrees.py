"""Labelling draws as the DataTree that ArviZ reads."""

import json
from collections.abc import Hashable
from typing import Any

import xarray as xr

from pymc_rppi._version import __version__
from pymc_rppi.data import Compositions
from pymc_rppi.data.labels import distinct
from pymc_rppi.density.parameters import Array, entry_labels
from pymc_rppi.formula.design import Design

DRAW = ("chain", "draw")
_DIMS = {
    "A": ("part", "other_part"),
    "beta": ("part",),
    "A_scale": ("part",),
    "A_entries": ("entry",),
    "concentration": ("part",),
    "A_pair": ("pair",),
    "coef": ("part", "term"),
    "coef_standardised": ("part", "term"),
    "coef_ref": ("term",),
    "coef_ref_standardised": ("term",),
    "subject_sd": ("part",),
    "subject_effect": ("part", "subject"),
    "subject_standardised": ("part", "subject"),
}
Variables = dict[str, tuple[tuple[str, ...], Array]]
Groups = dict[str, xr.Dataset]


def by_draw(values: dict[str, Array]) -> Variables:
    return {name: ((*DRAW, *_DIMS.get(name, ())), value) for name, value in values.items()}


def values_in(tree: xr.DataTree, group: str, name: str) -> Array:
    return tree.children[group].dataset[name].values


def labelled_tree(
    data: Compositions, design: Design | None, groups: dict[str, Variables], attrs: dict[str, Any]
) -> xr.DataTree:
    """The groups and the data, with names on their dimensions. Attributes must be numbers or text."""
    name, values = ("proportions", data.proportions) if data.counts is None else ("counts", data.counts)
    groups = groups | {"observed_data": {name: (("sample_id", "component"), values.copy())}}
    entries = distinct(entry_labels(data.parts[:-1]))
    coords = {
        "part": data.parts[:-1],
        "other_part": data.parts[:-1],
        "entry": entries,
        "pair": entries[len(data.parts) - 1 :],
        "component": data.parts,
        "sample_id": distinct(data.samples),
        **({} if design is None else {"term": design.terms, "subject": design.group_levels}),
    }

    def dataset(variables: Variables) -> xr.Dataset:
        found = xr.Dataset(variables)
        return found.assign_coords(
            {dim: list(coords.get(str(dim), range(size))) for dim, size in found.sizes.items()}
        )

    tree = xr.DataTree.from_dict({group: dataset(variables) for group, variables in groups.items()})
    tree.attrs = {"pymc_rppi_version": __version__, **attrs}
    tree["posterior"].attrs = dict(tree.attrs)
    if design is not None:
        tree.attrs["formula"] = tree["posterior"].attrs["formula"] = design.formula
        tree["posterior"].attrs["design"] = json.dumps(design.to_dict())
    return tree


def design_of(tree: xr.DataTree) -> Design | None:
    """None for a fit without covariates."""
    stored = tree["posterior"].attrs.get("design")
    return None if stored is None else Design.from_dict(json.loads(stored))


def groups_of(trace: Any) -> Groups:
    """Of a DataTree, or of PyMC 5's InferenceData."""
    if isinstance(trace, xr.DataTree):
        return {name: node.to_dataset() for name, node in trace.children.items()}
    return {name: trace[name] for name in trace.groups()}


def in_arviz_order(groups: Groups) -> Groups:
    """With the variables in an order in which ArviZ labels them rightly.

    Its tables stack values in the order in which a group's dimensions first appear, but label them in each
    variable's own order. A variable by group and part must therefore come before one by part.
    """
    return {name: _ordered(dataset) for name, dataset in groups.items()}


def _ordered(dataset: xr.Dataset) -> xr.Dataset:
    """A variable waits while it would disorder another's dimensions."""
    dims = {name: variable.dims for name, variable in dataset.data_vars.items()}
    layouts = set(dims.values())
    waiting = list(dims)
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
