import xml.etree.ElementTree as ET

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from pymc_rppi.comparison.methods import Choices
from pymc_rppi.comparison.results import Results
from pymc_rppi.data.short_labels import short_labels
from pymc_rppi.reporting.plots import rendered
from tests.reporting.conftest import HERE
from tests.support import AWKWARD_PARTS, ROOT


def texts_in(figure):
    return " | ".join(ET.fromstring(rendered(figure, "svg")).itertext())


def intervals(axis, method):
    [lines] = [collection for collection in axis.collections if collection.get_label() == method]
    return np.array(lines.get_segments())[..., 0]


def test_the_forest_draws_the_summarys_intervals(result):
    axes, table = result.plot_forest().axes, result.summary()
    for method in result.posteriors:
        drawn = np.vstack([intervals(axis, method) for axis in (*axes[1:], axes[0])])
        assert drawn == pytest.approx(table[[f"{method}_lower", f"{method}_upper"]].to_numpy())
    assert axes[0].get_yticklabels()[1].get_text() == "=1+1"
    assert axes[2].get_yticklabels()[0].get_text() == ", ".join(AWKWARD_PARTS[:2])


@pytest.mark.parametrize(
    ("version", "panels"),
    [(2, [["lower", "upper"]]), (3, [["fold_lower", "fold_upper"], ["lower", "upper"]])],
)
def test_the_effects_are_drawn_as_tabulated(version, panels):
    saved = rp.load(HERE / f"saved_v{version}")
    axes, rows = saved.plot_effects().axes, saved.effects("latent").loc["group[drug]"]
    assert len(axes) == 2 * len(panels)
    for axis, columns in zip(axes, panels, strict=False):
        assert intervals(axis, "latent") == pytest.approx(rows[columns].to_numpy())


def test_weights_are_drawn_against_outlier_probabilities(result):
    kept = result.samples().query("not dropped")[["robust_weight", "outlier_probability"]]
    assert result.plot_outliers().axes[0].lines[0].get_xydata() == pytest.approx(kept.to_numpy())


def test_long_names_get_labels_and_a_key():
    rng = np.random.default_rng(0)
    parts = ["".join(rng.choice(list("ACGT"), 250)) for _ in range(3)]
    data = rp.Compositions(pd.DataFrame(rng.multinomial(200, rng.dirichlet([1, 2, 9], 30)), columns=parts))
    found = rp.Comparison(Results(data, None, Choices(), 0, {"alr_sme": rp.alr_sme(data)}))
    texts = texts_in(found.plot_forest())
    assert texts.count(short_labels(parts)[0]) == 4  # beta, the diagonal, the interaction and the key
    assert parts[0] in texts.replace("|", "").replace(" ", "").replace("\n", "")
    assert max(map(len, repr(found).splitlines())) <= 100


def test_bad_parts_of_a_ternary_plot(version_1):
    with pytest.raises(rp.InputError, match="parts must name two"):
        version_1.plot_ternary(["TM7", "nothing"])


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # inside ArviZ
def test_the_manuals_way_to_arvizs_sensitivity_plots(version_1):
    page, names = (ROOT / "docs/how-to/comparison.md").read_text(encoding="utf-8"), {"result": version_1}
    exec(page.split("```{code-block} python")[1].split("```")[0], names)
    for name, panels in (("densities", 4), ("quantities", 8)):
        figure = names[name].viz["figure"].item()
        plt.close(figure)
        assert sum(bool(axis.lines) for axis in figure.axes) == panels
    assert "alpha" in version_1.posteriors["latent"]["posterior"]
