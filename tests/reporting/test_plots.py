import xml.etree.ElementTree as ET

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_rppi as rp
from pymc_rppi.data.labels import short_labels
from pymc_rppi.formula.design import design_for
from pymc_rppi.reporting.plots import rendered, standalone
from pymc_rppi.sampling.titles import TITLES
from tests.results import results_of
from tests.support import AWKWARD_PARTS


def texts_in(figure):
    return " | ".join(ET.fromstring(rendered(figure, "svg")).itertext())


def intervals(axis, method):
    title = TITLES.get(method, method)
    [lines] = [collection for collection in axis.collections if collection.get_label() == title]
    return np.array(lines.get_segments())[..., 0]


def test_the_forest_draws_the_summarys_intervals(result):
    axes, table = result.plot_forest().axes, result.summary()
    for method in result.posteriors:
        drawn = np.vstack([intervals(axis, method) for axis in (*axes[1:], axes[0])])
        assert drawn == pytest.approx(table[[f"{method}_lower", f"{method}_upper"]].to_numpy())
    assert axes[0].get_yticklabels()[1].get_text() == "=1+1"
    assert axes[2].get_yticklabels()[0].get_text() == ", ".join(AWKWARD_PARTS[:2])


def test_the_effects_are_drawn_as_tabulated(version_2):
    folds, coefficients = version_2.plot_effects().axes[:2]
    rows = version_2.effects("latent").loc["group[drug]"]
    assert intervals(folds, "plain fold") == pytest.approx(rows[["fold_lower", "fold_upper"]].to_numpy())
    assert intervals(coefficients, "latent") == pytest.approx(rows[["lower", "upper"]].to_numpy())


def test_an_open_interval_ends_in_an_arrow(version_2):
    counts, metadata = version_2.data.to_frame(), version_2.data.metadata
    counts.loc[(metadata["group"] == "drug").to_numpy(), "second"] = 0
    with rp.errors.quietly():
        data = rp.Compositions(counts[counts.any(axis=1)], metadata=metadata)
        [axis] = rp.Comparison(results_of(data, design_for(data, "~ group"))).plot_effects().axes
    assert [line.get_marker() for line in axis.lines].count("<") == 2
    assert np.isfinite(intervals(axis, "robust fold")).all()


def test_the_models_shares_are_drawn_against_each_groups_own(version_2):
    axis = next(x for x in version_2.plot_shares().axes if "drug" in x.get_title())
    [observed] = [line.get_xdata() for line in axis.lines if line.get_label() == "observed mean"]
    assert observed == pytest.approx(version_2.data.proportions[1::2].mean(axis=0))
    lower, upper = intervals(axis, "robust_latent").T
    kept = version_2.data.proportions[3::2].mean(axis=0)
    assert ((lower < kept) & (kept < upper)).all()


def test_the_picture_of_the_scores(result):
    axis, table = standalone("scores", result._results).axes[0], result.predictive()
    assert axis.get_yticklabels()[-1].get_text() == "robust latent"
    assert axis.containers[0][0].get_xdata()[0] == table["elpd_diff"].iloc[:6].min()


def test_weights_are_drawn_against_outlier_probabilities(result):
    kept = result.samples().query("not dropped")[["robust_weight", "outlier_probability"]]
    assert result.plot_outliers().axes[0].lines[0].get_xydata() == pytest.approx(kept.to_numpy())


def test_long_names_get_labels_and_a_key():
    rng = np.random.default_rng(0)
    parts = ["".join(rng.choice(list("ACGT"), 250)) for _ in range(3)]
    data = rp.Compositions(pd.DataFrame(rng.multinomial(200, rng.dirichlet([1, 2, 9], 30)), columns=parts))
    found = rp.Comparison(results_of(data, estimates={"alr_sme": rp.alr_sme(data)}))
    texts = texts_in(found.plot_forest())
    assert texts.count(short_labels(parts)[0]) == 4  # beta, the diagonal, the interaction and the key
    assert parts[0] in texts.replace("|", "").replace(" ", "").replace("\n", "")
    assert max(map(len, repr(found).splitlines())) <= 100


def test_bad_parts_of_a_ternary_plot(version_1):
    with pytest.raises(rp.InputError, match="parts must name two"):
        version_1.plot_ternary(["TM7", "nothing"])


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # inside ArviZ
@pytest.mark.parametrize(("plot", "panels"), [("plot_psense_dist", 3), ("plot_psense_quantities", 6)])
def test_arvizs_sensitivity_plots_take_a_tree_as_it_is(result, plot, panels):
    import arviz_plots

    drawn = getattr(arviz_plots, plot)(
        result.posteriors["latent"], var_names=["beta"], rows=["part"], backend="matplotlib"
    )
    figure = drawn.viz["figure"].item()
    plt.close(figure)
    assert sum(bool(axis.lines) for axis in figure.axes) >= panels
