"""The self-contained HTML report."""

from base64 import b64encode
from collections.abc import Mapping
from functools import partial
from importlib.resources import files

import jinja2
import pandas as pd

from pymc_rppi._version import __version__
from pymc_rppi.data.compositions import description, notes_on
from pymc_rppi.data.short_labels import shorten
from pymc_rppi.integration.accuracy import LARGEST_SHIFT, TOLERANCE
from pymc_rppi.reporting import displays
from pymc_rppi.reporting.answer import answer
from pymc_rppi.reporting.conclusions import without_support
from pymc_rppi.reporting.draws import HIGH_PARETO_K
from pymc_rppi.reporting.findings import by_topic, findings
from pymc_rppi.reporting.methods import ESTIMATORS
from pymc_rppi.reporting.plots import FIGURES
from pymc_rppi.reporting.plots.canvas import NoFigure, rendered
from pymc_rppi.reporting.results import Results
from pymc_rppi.reporting.text import FALSE_DISCOVERY
from pymc_rppi.sampling.convergence import LARGEST_R_HAT, LEAST_ESS


def report(results: Results, tables: Mapping[str, pd.DataFrame], sensitivity_threshold: float) -> str:
    """The page. A figure or a table that fails leaves a sentence among the findings."""
    log, parts = results.log, results.data.parts
    figures = {name: log.attempt(f"{name} plot", partial(_figure, results, name)) or {} for name in FIGURES}
    shown = displays.of_tables(results, tables)
    topics = by_topic(results, sensitivity_threshold)
    opening = answer(results, topics)
    said = {sentence for sentences in opening.values() for sentence in sentences}
    details = [sentence for sentence in findings(results, topics) if sentence not in said]
    source = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    calibrations = {results.posteriors[m].attrs["calibration"] for m in ESTIMATORS if m in results.posteriors}
    return environment.from_string(source).render(
        version=__version__,
        data=results.data,
        description=description(results.data, [note for note in notes_on(results.data) if note not in said]),
        design=results.design,
        shift_unit=results.shift_unit,
        beta_ref=results.choices.beta_ref,
        power=results.choices.power,
        calibration=", ".join(sorted(map(str, calibrations))),
        answer={heading: [shorten(text, parts) for text in texts] for heading, texts in opening.items()},
        details=[shorten(sentence, parts) for sentence in details],
        without_support=list(without_support(results)),
        tables=shown,
        figures=figures,
        limits={
            "r_hat": LARGEST_R_HAT,
            "ess": LEAST_ESS,
            "mean shift": LARGEST_SHIFT,
            "quadrature error": TOLERANCE,
            "pareto_k": HIGH_PARETO_K,
            "sensitivity": sensitivity_threshold,
            "false_discovery": FALSE_DISCOVERY,
        },
    )


def _figure(results: Results, name: str) -> dict[str, str]:
    """The picture, or the reason that these results have none."""
    try:
        return {"svg": b64encode(rendered(FIGURES[name](results), "svg")).decode()}
    except NoFigure as error:
        return {"reason": str(error)}
