import numpy as np
import pandas as pd
import pytest
from rich.cells import cell_len

from pymc_rppi.reporting import terminal
from pymc_rppi.reporting.text import Finding, fold_name, starred


@pytest.mark.parametrize("seed", range(20))
def test_a_table_fits_and_loses_nothing(seed):
    rng = np.random.default_rng(seed)

    def word(letters, longest):
        return "".join(rng.choice(list(letters), rng.integers(1, longest)))

    index = [f"{word('x試', 49)} {word('y', 49)}" for _ in range(3)]
    columns = {
        f"{word('h', 12)} k{k}": [word("0123456789", 12) for _ in index] for k in range(rng.integers(1, 4))
    }
    text = terminal.table("Title", pd.DataFrame(columns, index))
    assert max(map(cell_len, text.splitlines())) <= 100
    assert all(cell in text.split() for cells in columns.values() for cell in cells)
    assert text.count("y") == "".join(index).count("y")


def test_a_name_cannot_steer_the_terminal():
    assert terminal.wrapped("a\x1b[2Jb\rc") == "a [2Jb c"


def test_a_long_name_breaks_between_its_words():
    name = "A[Enterobacteriaceae_unclassified, Bacteroides]"
    assert fold_name(name, 30) == "A[Enterobacteriaceae_\nunclassified, Bacteroides]"


@pytest.mark.parametrize("lines", [14, 25, 200])
def test_the_answer_keeps_to_its_lines_and_says_what_it_leaves_out(lines):
    findings = [Finding("Verdict", "best"), *(Finding("Effects", f"word{k} " * 80) for k in range(3))]
    text = terminal.short_answer(
        [*findings, *(Finding("Doubts", f"doubt {k}") for k in range(9))], lines, "ab"
    )
    assert len(text.splitlines()) <= lines
    assert "- best" in text
    assert "- doubt 0" in text
    assert ("--full" in text) == (lines < 200)


def test_a_tiny_false_discovery_figure_is_not_shown_as_zero():
    assert starred(pd.Series([1e-9, 0.0123, 0.5])).tolist() == ["<0.001 *", "0.012 *", "0.500  "]
