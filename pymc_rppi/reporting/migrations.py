"""Bringing what an earlier release stored to today's format. The formats are in docs/how-to/comparison.md."""

from typing import Any

import xarray as xr

from pymc_rppi.comparison.methods import ESTIMATORS

Record = dict[str, Any]


def migrated_manifest(manifest: Record) -> Record:
    for migrate in (_to_format_2, _to_format_3, _to_format_4)[manifest["format_version"] - 1 :]:
        manifest = migrate(manifest)
    return manifest


def _to_format_2(manifest: Record) -> Record:
    for record in manifest["estimates"].values():
        record["weighting_reason"] = ""
    posteriors = ["alr_sme", "robust_alr_sme", "latent"]
    return manifest | {
        "posteriors": posteriors,
        "design": None,
        "choices": {},
        "missing": {},
        "prior": "bounded",
    }


def _to_format_3(manifest: Record) -> Record:
    return {"contrasts": "baseline", "prior": "pairwise"} | manifest


def _to_format_4(manifest: Record) -> Record:
    for record in manifest["estimates"].values():
        if "without_covariates" in record:
            # Format 2 kept no `coef_ref`, and did not widen the weights of a level that lies apart.
            record["widened"] = "coef_ref" in record
    # Tables are no longer stored, so none can be missing for good.
    missing = {what: why for what, why in manifest["missing"].items() if "table of effects" not in what}
    return manifest | {
        "posteriors": dict.fromkeys(manifest["posteriors"]),
        "arguments": manifest["choices"],
        "choice": None,
        "missing": missing,
        "prior": manifest["prior"].replace("bounded", "pairwise"),  # for any scores that are still to come
        "versions": {"pymc-rppi": manifest["pymc_rppi_version"]},
    }


def migrated_tree(tree: xr.DataTree) -> xr.DataTree:
    """With the attributes that older posteriors lack, and with the parts as a variable's first dimension."""
    attrs, of_loss = tree.attrs, tree.attrs["method"] in ESTIMATORS
    usual: Record = {"prior": "wide" if of_loss else "bounded", "beta_ref": 0.0, "power": 1.0}
    usual["mean_shift"] = attrs.get("quadrature_error", 0.0)  # format 1 measured only this bound on it
    if of_loss:
        usual |= {
            "weighting": "windham" if attrs["c"] else "none",
            "independent_draws": int("formula" in attrs),
        }
    tree.attrs = usual | attrs
    for node in tree.children.values():
        if "part" in node.dims and "chain" in node.dims:
            node.dataset = node.to_dataset().transpose("chain", "draw", "part", ...)
    return tree
