"""The long studies still run."""

import pytest

from tests.benchmarks import coverage, root_search, simulations


@pytest.mark.parametrize(
    ("study", "arguments", "expected"),
    [
        (simulations, [], "### Simulation 8"),
        (root_search, ["paper"], "| Simulation 8 |"),
        (coverage, ["--simulations", "1"], "| 1 | bootstrap | 2 |"),
    ],
)
def test_a_study_prints_its_table(study, arguments, expected, capsys):
    study.main([*arguments, "--samples", "2"])
    assert expected in capsys.readouterr().out
