"""Everything but the posteriors, as the values of result.json."""

from functools import partial
from typing import Any

import numpy as np

from pymc_rppi._version import __version__
from pymc_rppi.comparison.failures import Log
from pymc_rppi.comparison.methods import Arguments
from pymc_rppi.comparison.results import CHOICE, PATH, SCORES, Results
from pymc_rppi.data.record import compositions_from_dict, compositions_to_dict, frame_from_dict, frame_to_dict
from pymc_rppi.estimators import Estimate
from pymc_rppi.estimators.record import estimate_from_dict, estimate_to_dict
from pymc_rppi.formula.design import Design

FORMAT_VERSION = 4
_FRAMES = {"scores": SCORES, "path": PATH, "choice": CHOICE}


def to_manifest(results: Results, posteriors: dict[str, str]) -> dict[str, Any]:
    """`posteriors` has a digest of each one that was written beside it."""
    log, start = results.log, results.arguments.start
    estimates = {
        method: log.attempt(f"saved {method} estimate", partial(estimate_to_dict, fit))
        for method, fit in results.estimates.items()
    }
    arguments = results.arguments._replace(
        start=(start.A, start.beta) if isinstance(start, Estimate) else start
    )
    frames = {key: results.computed.get(what) for key, what in _FRAMES.items()}
    return {
        "format": "pymc-rppi comparison",
        "format_version": FORMAT_VERSION,
        "pymc_rppi_version": __version__,
        "versions": results.versions,
        "data": compositions_to_dict(results.data),
        "design": None if results.design is None else results.design.to_dict(),
        "arguments": arguments._asdict(),
        "contrasts": results.contrasts,
        "prior": results.prior,
        "estimates": {method: record for method, record in estimates.items() if record is not None},
        "posteriors": posteriors,
        **{key: None if frame is None else frame_to_dict(frame) for key, frame in frames.items()},
        "notes": log.notes,
        "missing": log.missing,
        "seed": results.seed,
    }


def from_manifest(manifest: dict[str, Any]) -> Results:
    """The results without their posteriors. Scores that they lack are computed when they are needed."""
    data = compositions_from_dict(manifest["data"])
    return Results(
        data,
        manifest["design"] and Design.from_dict(manifest["design"]),
        Arguments(**manifest["arguments"]),
        **{key: manifest[key] for key in ("seed", "contrasts", "prior", "versions")},
        estimates={
            method: estimate_from_dict(record, data) for method, record in manifest["estimates"].items()
        },
        log=Log(list(manifest["notes"]), dict(manifest["missing"])),
        computed={what: frame_from_dict(manifest[key]) for key, what in _FRAMES.items() if manifest[key]},
    )


def as_json_value(value: Any) -> Any:
    """For what JSON does not hold by itself."""
    return np.asarray(value).tolist() if hasattr(value, "__array__") else str(value)
