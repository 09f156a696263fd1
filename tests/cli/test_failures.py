"""Force a failure in each stage of the commands, and find the rest printed and saved."""

import json
import signal
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_rppi as rp
from pymc_rppi.answers.draws import Loo
from pymc_rppi.cli import main
from pymc_rppi.comparison import fitting, methods, results, scores, tables
from pymc_rppi.comparison.baseline import Baseline, log_probability
from pymc_rppi.errors import warn
from pymc_rppi.reporting import findings, report, storage
from pymc_rppi.reporting.file_names import file_names
from pymc_rppi.reporting.plots import FIGURES

MODEL = ["counts.csv", "--metadata", "samples.csv", "--formula", "~ C(group, 'placebo') + age"]
MODEL += ["--power=1", "--beta-ref", "free", "--seed", "1", "--no-progress", "--cores", "1", "--out", "out"]
METHODS = list(methods.METHODS)


class Panic(BaseException):
    """As the sampler's own, it is no Exception."""


@pytest.fixture(autouse=True)
def replayed(version_2, quick_figures, quick_posteriors, monkeypatch, tmp_path):
    """The saved result's table in a file, and its posteriors and effects in place of the slow steps."""
    monkeypatch.chdir(tmp_path)
    version_2.data.to_frame().to_csv("counts.csv")
    version_2.data.metadata.to_csv("samples.csv")
    trees = version_2.posteriors
    loo = Loo(*version_2.samples()[["loo_elpd", "pareto_k"]].to_numpy().T)
    monkeypatch.setattr(results, "prior_sensitivity", lambda _: pd.Series(0.0, version_2.summary().index))
    monkeypatch.setattr(fitting, "score_matching_posterior", lambda fit, *_: trees[fit.method])
    monkeypatch.setattr(fitting, "latent_posterior", lambda *a: trees[METHODS[2 + is_robust(*a)]])
    monkeypatch.setattr(results, "loo", lambda tree: loo if "log_likelihood" in tree else None)
    monkeypatch.setattr(scores, "FOLDS", 2)
    monkeypatch.setattr(scores, "latent_mode", lambda model, *_: Baseline(model.rows.counts).mode())
    monkeypatch.setattr(
        scores, "row_logp", lambda counts, _, alpha, *__, **___: log_probability(counts, alpha)
    )
    monkeypatch.setattr(Baseline, "log_likelihood", lambda *_: np.zeros((1, 2, len(version_2.data))))


def failing(monkeypatch, owner, name, error, when=lambda *_, **__: True):
    real = owner[name] if isinstance(owner, dict) else getattr(owner, name)

    def fail(*arguments, **options):
        if when(*arguments, **options):
            raise error
        return real(*arguments, **options)

    (monkeypatch.setitem if isinstance(owner, dict) else monkeypatch.setattr)(owner, name, fail)


def arguments_of(command):
    return MODEL if command == "compare" else MODEL[:-4] + MODEL[-2:]


def is_robust(data, model, *_):
    return model.has("outlier_share")


def is_latent(tree, *_, **__):
    return getattr(tree, "attrs", {}).get("method") == "latent"


STAGES = {
    "robust_alr_sme estimate": (methods, "robust_alr_sme", None, ["robust_alr_sme.nc"]),
    "alr_sme posterior": (fitting, "score_matching_posterior", lambda fit, *_: not fit.c, ["alr_sme.nc"]),
    "latent posterior": (fitting, "latent_posterior", None, ["latent.nc", "robust_latent.nc"]),
    "latent held-out score": (scores, "latent_mode", None, []),
    "table of held-out scores": (scores, "side_by_side", None, ["predictive.csv"]),
    "latent PSIS-LOO score": (results, "loo", is_latent, []),
    "latent prior sensitivity": (results, "prior_sensitivity", is_latent, []),
    "latent table of effects with baseline contrasts": (
        results,
        "with_coefficients",
        lambda _, fit, *__: is_latent(fit),
        [],
    ),
    "dirichlet_multinomial PSIS-LOO score": (Baseline, "log_likelihood", None, []),
    "path over c": (fitting, "_path", None, []),
    "diagnostics table": (tables.TABLES, "diagnostics", None, ["diagnostics.csv"]),
    "finding on outliers": (findings, "name_some", None, []),
    "forest plot": (FIGURES, "forest", None, ["forest.png"]),
    "file latent.nc": (xr.DataTree, "to_netcdf", is_latent, ["latent.nc"]),
    "file report.html": (report, "report", None, ["report.html"]),
}


@pytest.mark.parametrize("stage", STAGES)
def test_compare_keeps_the_rest(stage, monkeypatch, capsys):
    owner, name, when, lost = STAGES[stage]
    error = [Panic, MemoryError, rp.InputError][list(STAGES).index(stage) % 3]("Forced.")
    failing(monkeypatch, owner, name, error, *filter(None, [when]))
    assert main(["compare", *MODEL, "--full"]) == 0
    printed, out = capsys.readouterr(), Path("out")
    assert {path.name for path in out.iterdir()} == set(file_names(out, True)) - set(lost)
    saved = json.loads((out / "result.json").read_text())
    assert list(saved["posteriors"]) == [method for method in METHODS if f"{method}.nc" not in lost]
    assert "Forced" in saved["missing"][stage]
    assert all("Forced" in reason or "built on" in reason for reason in saved["missing"].values())
    pages = [path.read_text(encoding="utf-8") for path in out.glob("*.html")]
    assert all(f"The {stage} is missing." in text for text in pages)
    assert " ".join((printed.out + printed.err).split()).count(f"The {stage} is missing.") == 1
    assert "beta[first]" in printed.out
    assert max(map(len, (printed.out + printed.err).splitlines())) <= 100


def test_if_every_fit_fails_the_folds_are_kept_or_there_is_an_error(version_2, monkeypatch, capsys):
    for owner, name in ((methods, "alr_sme"), (methods, "robust_alr_sme"), (fitting, "latent_posterior")):
        failing(monkeypatch, owner, name, ValueError("Forced."))
    for command in ("compare", "fit"):
        assert main([command, "counts.csv", "--power=1", "--beta-ref=0", "--out=out"]) == 1
        assert "error: No method could fit" in capsys.readouterr().err
    assert not Path("out").exists()
    expected = rp.effects(version_2.data, formula=version_2.formula)["log2_fold"].to_numpy()
    for command, file in (("compare", "effects.csv"), ("fit", "coefficients.csv")):
        assert main([command, *arguments_of(command), "--overwrite"]) == 0
        assert pd.read_csv(Path("out", file))["log2_fold"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("handling", ["passed on", "turned into an error", "dropped"])
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_is_an_interrupt_whatever_a_library_makes_of_it(name, handling, monkeypatch):
    def signalled(*arguments):
        if is_robust(*arguments):
            with suppress(*[KeyboardInterrupt] * (handling != "passed on")):
                signal.raise_signal(number)
            return handling == "turned into an error"

    previous = signal.signal(number := getattr(signal, name), signal.SIG_DFL)
    failing(monkeypatch, fitting, "latent_posterior", ImportError, signalled)
    status = main(["compare", *MODEL])
    assert signal.signal(number, previous) == signal.SIG_DFL
    assert status == 128 + number
    assert list(json.loads(Path("out-interrupted/result.json").read_text())["posteriors"]) == METHODS[:3]


@pytest.mark.parametrize(
    ("owner", "name", "kept"),
    [(fitting, "latent_posterior", 2), (scores, "latent_mode", 4), (report, "report", 4)],
)
def test_an_interrupt_keeps_the_finished_fits_apart(owner, name, kept, version_2, monkeypatch, capsys):
    once = iter([True])
    monkeypatch.setattr(storage, "_difference", lambda *_: None)  # the replayed fits have another formula
    monkeypatch.setattr(xr, "open_datatree", lambda path, **_: version_2.posteriors[path.stem])
    failing(monkeypatch, owner, name, KeyboardInterrupt, lambda *_, **__: next(once, False))
    assert main(["compare", *MODEL]) == 130
    assert "Outliers\n- Robust score matching" in capsys.readouterr().out
    assert [path.name for path in Path().iterdir() if path.is_dir()] == ["out-interrupted"]
    loaded = rp.load("out-interrupted")
    assert list(loaded.posteriors) == METHODS[:kept]
    assert ("latent posterior" in loaded.missing) == (kept == 2)
    assert list(loaded.predictive().index[:kept]) == METHODS[:kept]  # what was skipped can be made up for


def as_numba_reports_an_interrupt():
    error = SystemError("CPUDispatcher(<function>) returned a result with an exception set")
    error.__cause__ = SystemError("<function> returned a result with an exception set")
    error.__cause__.__cause__ = KeyboardInterrupt()
    return error


@pytest.mark.parametrize("interrupt", [KeyboardInterrupt, as_numba_reports_an_interrupt])
def test_an_interrupt_carries_the_finished_fits(interrupt, version_2, monkeypatch):
    failing(monkeypatch, fitting, "latent_posterior", interrupt(), is_robust)
    with pytest.raises(KeyboardInterrupt) as caught, warnings.catch_warnings(action="ignore"):
        rp.compare(version_2.data, formula=version_2.formula, beta_ref="free", power=1, cores=1)
    assert list(caught.value.result.posteriors) == METHODS[:3]
    assert caught.value.result.missing == {"robust_latent posterior": "The run was interrupted."}


def test_an_interrupt_inside_a_kernel_is_no_failure_of_a_score(monkeypatch):
    failing(monkeypatch, scores, "row_logp", as_numba_reports_an_interrupt())
    assert main(["compare", *MODEL]) == 130


@pytest.mark.parametrize("cores", [1, 2])
def test_a_warning_that_is_raised_carries_every_fit(cores, version_2, monkeypatch):
    failing(monkeypatch, fitting, "score_matching_posterior", ValueError, lambda *_: warn("A doubt."))
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", "A doubt")
    with pytest.raises(rp.RPPIWarning, match="A doubt") as caught:
        rp.compare(version_2.data, formula=version_2.formula, beta_ref="free", power=1, cores=cores)
    assert list(caught.value.result.posteriors) == METHODS
    assert "A doubt." in caught.value.result.notes


@pytest.mark.parametrize(("command", "file"), [("compare", "latent.nc"), ("fit", "estimates.csv")])
def test_results_that_the_disk_refuses_go_elsewhere(command, file, monkeypatch, capsys, tmp_path):
    (tmp_path / "other").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "other"))
    full = OSError(28, "No space left on device")
    failing(monkeypatch, Path, "replace", full, lambda _, target: "out" in target.parts[0])
    assert main([command, *arguments_of(command)]) == 1
    printed, [folder] = capsys.readouterr(), (tmp_path / "other").iterdir()
    assert ("Verdict" if command == "compare" else "beta[first]") in printed.out
    assert "No space left" in printed.err
    assert str(folder) in printed.err
    assert (folder / file).exists()
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("stage", "owner", "name", "lost"),
    [
        ("alr_sme estimate", methods, "alr_sme", "alr_sme_estimate"),
        ("robust_alr_sme estimate", methods, "robust_alr_sme", "robust_alr_sme_estimate"),
        ("alr_sme table of standard errors", rp.Estimate, "summary", "alr_sme_se"),
        ("alr_sme bootstrap", rp.Estimate, "bootstrap", "alr_sme_bootstrap_se"),
    ],
)
def test_fit_keeps_the_rest(stage, owner, name, lost, monkeypatch, capsys):
    failing(monkeypatch, owner, name, ZeroDivisionError("Forced."))
    assert main(["fit", "counts.csv", "--c", "0.7", "--bootstrap", "5", "--no-progress", "--out", "out"]) == 0
    printed, written = capsys.readouterr().out, pd.read_csv("out/estimates.csv", index_col=0)
    assert f"The {stage} is missing. It failed with ZeroDivisionError: Forced." in " ".join(printed.split())
    assert "beta[first]" in printed
    assert lost not in written
    assert written.filter(like="_estimate").loc["beta[first]"].notna().any()
    assert Path("out/weights.csv").exists()


def test_warnings_are_given_once_and_before_any_sampling(version_2, monkeypatch):
    data, before = rp.Compositions(version_2.data, reference="first"), []
    failing(
        monkeypatch,
        fitting,
        "score_matching_posterior",
        ValueError,
        lambda *_, **__: before.append(len(seen)),
    )
    with warnings.catch_warnings(record=True, action="always") as seen:
        found = rp.compare(data, power=1, beta_ref=0)
    assert "not the most abundant" in str(seen[0].message)
    assert seen[0].filename == __file__
    assert before[0] == len(seen) == len(set(found.notes))
    with warnings.catch_warnings(action="ignore"):
        assert (
            rp.compare(rp.Compositions(version_2.data, reference="first"), power=1, beta_ref=0).notes
            == found.notes
        )
