"""The self-contained HTML report."""

from base64 import b64encode
from collections.abc import Mapping
from functools import partial
from importlib.resources import files

import jinja2
import pandas as pd

from pymc_rppi._version import __version__
from pymc_rppi.answers.draws import HIGH_PARETO_K
from pymc_rppi.comparison.results import Results
from pymc_rppi.data.labels import shorten
from pymc_rppi.integration.accuracy import LARGEST_SHIFT
from pymc_rppi.reporting import displays
from pymc_rppi.reporting.findings import findings
from pymc_rppi.reporting.methods_paragraph import methods_paragraph
from pymc_rppi.reporting.plots import FIGURES
from pymc_rppi.reporting.plots.canvas import NoFigure, rendered
from pymc_rppi.reporting.text import FALSE_DISCOVERY
from pymc_rppi.sampling.convergence import LARGEST_R_HAT, LEAST_ESS


def report(results: Results, tables: Mapping[str, pd.DataFrame], sensitivity_threshold: float) -> str:
    """The page. A figure or a table that fails leaves a sentence among the findings."""
    log, parts = results.log, results.data.parts
    figures = {name: log.attempt(f"{name} plot", partial(_figure, results, name)) or {} for name in FIGURES}
    shown = displays.of_tables(results, tables)
    methods = log.attempt("paragraph of methods", partial(methods_paragraph, results)) or ""
    sections: dict[str, list[str]] = {"Details": []}
    for finding in findings(results, sensitivity_threshold):
        sections.setdefault(finding.heading, []).append(shorten(finding.text, parts))
    source = files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(
        version=__version__,
        data=results.data,
        design=results.design,
        details=sections.pop("Details"),
        answer=sections,
        methods=shorten(methods, parts),
        tables=shown,
        figures=figures,
        limits={
            "r_hat": LARGEST_R_HAT,
            "ess": LEAST_ESS,
            "mean_shift": LARGEST_SHIFT,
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
