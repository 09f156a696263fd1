import subprocess
import sys

import pandas as pd
import pytest

import pymc_rppi as rp
from pymc_rppi.cli import main


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rp.example_data().to_frame().to_csv("counts.csv")
    return "counts.csv"


def test_fit_prints_what_it_read_and_writes_the_estimates(table, capsys):
    command = ["fit", table, "--c", "0.7", "--concentrated", "TM7,Cyanobacteria/Chloroplast", "--out", "out"]
    assert main([*command, "--bootstrap", "50", "--seed", "1", "--no-progress"]) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("Samples:     100", "counts", "zeros", "'pooled'", "sim017"))
    written, fit = pd.read_csv("out/estimates.csv"), rp.robust_alr_sme(rp.example_data(), 0.7, 2)
    assert written["robust_alr_sme_estimate"].to_numpy() == pytest.approx(
        fit.summary()["estimate"].to_numpy()
    )
    assert written["robust_alr_sme_bootstrap_se"].to_numpy() == pytest.approx(
        fit.bootstrap(50, random_seed=1).se.to_numpy()
    )
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0


def test_fit_passes_on_the_model(table):
    data = rp.example_data().select(top=2)
    data.to_frame().assign(site=["east", "west"] * 50).to_csv(table)
    options = ["--formula", "~ site", "--weighting", "fixed", "--beta-ref", "-0.5", "--out", "out"]
    assert main(["fit", table, *options]) == 0
    fit = rp.robust_alr_sme(rp.read_table(table), weighting="fixed", beta_ref=-0.5, formula="~ site")
    written = pd.read_csv("out/coefficients.csv", index_col="method").loc["robust_alr_sme"]
    assert written["coef"].to_numpy() == pytest.approx(fit.coef.ravel())


def test_long_names_get_labels_in_the_terminal_only(table, capsys):
    frame = rp.example_data().to_frame()
    frame.columns = ["ACGT" * 60 + "A", "ACGT" * 60 + "C", "x" * 48, "y" * 48, "k__Bacteria;" * 9 + "g__Last"]
    frame.to_csv(table)
    assert main(["fit", table, "--c", "0.7", "--bootstrap", "5", "--no-progress", "--out", "out"]) == 0
    printed = capsys.readouterr()
    assert max(map(len, (printed.out + printed.err).splitlines())) <= 100
    assert frame.columns[1] in "".join(printed.out.split())  # in the key
    assert f"beta[{frame.columns[1]}]" in set(pd.read_csv("out/estimates.csv")["parameter"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "missing.csv"], "missing.csv"),
        (["fit", "counts.csv", "--parts", "TM8"], "TM7"),
        (["fit", "counts.csv", "--c", "lots"], "'lots'"),
        (["fit", "counts.csv", "--concentrated", "9"], "9"),
        (["fit", "counts.csv", "--bootstrap", "1"], "--bootstrap"),
        (["fit", "counts.csv", "--beta-ref", "-2"], "beta_ref"),
        (["fit", "counts.csv", "--formula", "~ diet"], "diet"),
        (["compare", "counts.csv", "--seed", "-1"], "random_seed"),
        (["compare", "counts.csv", "--out", "counts.csv"], "is a file"),
    ],
)
def test_a_user_error_is_one_message(table, capsys, tmp_path, arguments, message):
    assert main(arguments) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == [table]


def test_fit_and_import_do_not_load_pymc(table):
    code = f"import sys, pymc_rppi.cli as c; assert not c.main(['fit', '{table}']); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "pymc_rppi.estimators" in loaded
    assert not {"pymc", "pytensor", "numba", "matplotlib"} & set(loaded)


@pytest.mark.slow
def test_the_demo_runs_clean_and_keeps_an_earlier_one(tmp_path):
    (tmp_path / "rppi-demo").mkdir()
    command = [sys.executable, "-m", "pymc_rppi", "demo", "--seed", "1", "--no-progress"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "simulated" in run.stdout.splitlines()[0]
    assert not [line for line in run.stderr.splitlines() if "font cache" not in line]
    assert max(map(len, run.stdout.splitlines())) <= 100
    assert len(run.stdout.splitlines()) <= 60
    assert "Verdict" in run.stdout
    assert "..." not in run.stdout.split("Verdict")[1]
    found, planted = rp.load(tmp_path / "rppi-demo-2"), ("sim017", "sim042", "sim068", "sim089")
    assert found.estimates["robust_alr_sme"].outliers == planted
    assert tuple(found.samples().query("outlier_probability > 0.5").index) == planted


def test_shallow_samples_are_pointed_out_once(table, capsys):
    frame = rp.example_data().to_frame()
    frame.iloc[0] = [0, 0, 1, 0, 4]
    frame.to_csv(table)
    assert main(["fit", table, "--c", "0"]) == 0
    assert " ".join("".join(capsys.readouterr()).split()).count("very shallow") == 1


def test_compare_refuses_a_bad_formula_before_it_loads_a_sampler(table):
    command = ["compare", table, "--formula", "~ diet"]
    code = f"import sys, pymc_rppi.cli as c; print(c.main({command}), *sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, stderr=subprocess.DEVNULL)
    status, *loaded = printed.splitlines()[-1].split()
    assert status == "1"
    assert not {"pymc", "nutpie", "numba"} & set(loaded)
