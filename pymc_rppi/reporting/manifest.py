"""Everything but the posteriors, as the values of result.json. Every released format must keep loading."""

from functools import partial
from typing import Any

import numpy as np

from pymc_rppi._version import __version__
from pymc_rppi.data.record import compositions_from_dict, compositions_to_dict, frame_from_dict, frame_to_dict
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.record import estimate_from_dict, estimate_to_dict
from pymc_rppi.formula.design import Design
from pymc_rppi.reporting.failures import Log
from pymc_rppi.reporting.methods import Choices
from pymc_rppi.reporting.results import COMBINED_SDS, EFFECTS, LATENT_SDS, PATH, SCORES, Results

FORMAT_VERSION = 3
_EFFECT_INDEX = ["term", "part"]
_FORMAT_1: dict[str, Any] = {  # what it had no need to say
    "posteriors": ["alr_sme", "robust_alr_sme", "latent"],
    "design": None,
    "choices": {},
    "effects": {},
    "missing": {},
}


def to_manifest(results: Results, posteriors: list[str]) -> dict[str, Any]:
    """`posteriors` names those that were written beside it."""
    log, start = results.log, results.choices.start
    estimates = {
        method: log.attempt(f"saved {method} estimate", partial(estimate_to_dict, fit))
        for method, fit in results.estimates.items()
    }
    choices = results.choices._replace(start=(start.A, start.beta) if isinstance(start, Estimate) else start)
    return {
        "format": "pymc-rppi comparison",
        "format_version": FORMAT_VERSION,
        "pymc_rppi_version": __version__,
        "data": compositions_to_dict(results.data),
        "design": None if results.design is None else results.design.to_dict(),
        "choices": choices._asdict(),
        "contrasts": results.contrasts,
        "prior": results.latent_prior,
        "combined_shifts": results.shift_unit == COMBINED_SDS,
        "estimates": {method: record for method, record in estimates.items() if record is not None},
        "posteriors": posteriors,
        "effects": {
            method: frame_to_dict(table.reset_index()) for method, table in results.effects().items()
        },
        "scores": None if results.scores is None else frame_to_dict(results.scores),
        "path": None if results.path is None else frame_to_dict(results.path),
        "notes": log.notes,
        "missing": log.missing,
        "seed": results.seed,
    }


def from_manifest(manifest: dict[str, Any]) -> tuple[Results, list[str]]:
    """The results without their posteriors, and the names of those."""
    manifest = _FORMAT_1 | manifest if manifest["format_version"] == 1 else manifest
    data = compositions_from_dict(manifest["data"])
    results = Results(
        data,
        manifest["design"] and Design.from_dict(manifest["design"]),
        Choices(**manifest["choices"]),
        manifest["seed"],
        {method: estimate_from_dict(record, data) for method, record in manifest["estimates"].items()},
        log=Log(list(manifest["notes"]), dict(manifest["missing"])),
        contrasts=manifest.get("contrasts", "baseline"),  # formats 1 and 2 had no other
        latent_prior=manifest.get("prior", "pairwise"),
        shift_unit=COMBINED_SDS if manifest.get("combined_shifts") else LATENT_SDS,
    )
    for what, record in ((SCORES, manifest["scores"]), (PATH, manifest["path"])):
        if what not in results.log.missing:  # or else it is tried again when it is needed
            results.computed[what] = record and frame_from_dict(record)
    for method, record in manifest["effects"].items():
        results.computed[f"{method} {EFFECTS}"] = frame_from_dict(record).set_index(_EFFECT_INDEX)
    return results, manifest["posteriors"]


def plain(value: Any) -> Any:
    """For what JSON does not hold by itself."""
    return np.asarray(value).tolist() if hasattr(value, "__array__") else str(value)
