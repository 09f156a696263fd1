import pytest

import pymc_rppi as rp
from pymc_rppi.data.compositions import notes_on
from pymc_rppi.errors import name_some
from pymc_rppi.reporting import plots
from pymc_rppi.reporting.answer import answer, within
from pymc_rppi.reporting.findings import by_topic
from pymc_rppi.reporting.report import report


def test_a_doubt_is_told_once(result, quick_figures):
    [doubt] = [note for note in result.notes if note.startswith("Do not rely on the latent posterior yet")]
    assert doubt in result.findings()
    topics = by_topic(result._results, 0.05)
    assert answer(result._results, topics)["Doubts"].count(doubt) == 1
    assert doubt not in answer(result._results, topics, told={doubt})["Doubts"]
    assert report(result._results, {}, 0.05).count("Do not rely on the latent posterior yet") == 1


def test_a_note_on_the_data_that_is_a_doubt_too_is_told_once(version_2, quick_figures):
    counts = version_2.data.to_frame()
    counts.iloc[0] = 1
    results = version_2._results
    results.data = rp.Compositions(counts, metadata=results.data.metadata)
    assert report(results, {}, 0.05).count("very shallow") == 1
    results.log.notes.append(notes_on(results.data)[-1])
    assert report(results, {}, 0.05).count("very shallow") == 1


@pytest.mark.parametrize("lines", [12, 25, 200])
def test_the_answer_keeps_to_its_lines_and_says_what_it_leaves_out(lines):
    sections = {
        "Verdict": ["best"],
        "Effects": ["word " * 90] * 3,
        "Doubts": [f"doubt {k}" for k in range(9)],
    }
    text = within(lines, sections, ["a", "b"])
    assert len(text.splitlines()) <= lines
    assert "- best" in text
    assert "- doubt 0" in text
    assert ("--full" in text) == (lines < 200)


def test_the_name_of_a_parameter_is_not_cut():
    name = "A[Cyanobacteria/Chloroplast, Cyanobacteria/Chloroplast]"
    assert name_some([name]) == f"'{name}'"


def test_the_picture_of_the_scores(result):
    axis, table = plots.standalone("scores", result._results).axes[0], result.predictive()
    assert axis.get_yticklabels()[-1].get_text() == "robust latent"
    assert axis.containers[0][0].get_xdata()[0] == table["elpd_diff"].iloc[:6].min()
