"""One small table, saved in many ways, reads the same or is refused by name."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import openpyxl
import pytest

import pymc_rppi as rp
from pymc_rppi import limits
from pymc_rppi.io import source
from pymc_rppi.io.formats.text import Delimited

PARTS = ("Ciliés", "Small worms", "Algae", "Rest")
SAMPLES = tuple(f"S{i + 1}" for i in range(24))
_rng = np.random.default_rng(5)
COUNTS = np.array(
    [_rng.multinomial(_rng.integers(1500, 2500), _rng.dirichlet([1, 2, 3, 40])) for _ in SAMPLES]
)
COUNTS[3, 0] = COUNTS[7, 1] = 0
SHARES = COUNTS / COUNTS.sum(axis=1, keepdims=True)


def lines(sep=",", values=COUNTS, form="{}".format, corner="sample", samples=SAMPLES, parts=PARTS):
    head = [] if corner is None else [corner]
    rows = [[name, *map(form, row)] for name, row in zip(samples, values.tolist(), strict=True)]
    return [sep.join(row) for row in [[*head, *parts], *rows]]


def text(rows, end="\n"):
    return end.join(rows) + end


def comma(value):
    return str(value).replace(".", ",")


def quoted(names):
    return [f'"{name}"' for name in names]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.txt"
        content = text(content) if isinstance(content, list) else content
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rp.read_table(path, **options)

    return read


CLEAN = lines()
HEAD, BODY = CLEAN[:1], CLEAN[1:]
TOTALS = ",".join(map(str, COUNTS.sum(axis=0)))
SAME_COUNTS = {
    "clean": CLEAN,
    "tabs": lines("\t"),
    "semicolons": lines(";"),
    "pipes": lines("|"),
    "aligned with spaces": lines("   ", parts=quoted(PARTS)),
    "R write.table": lines(" ", corner=None, parts=quoted(PARTS), samples=quoted(SAMPLES)),
    "R write.table, tabs": lines("\t", corner=None),
    "R write.csv": lines(corner='""', parts=quoted(PARTS), samples=quoted(SAMPLES)),
    "R row numbers": [f'"{i or ""}",{row}' for i, row in enumerate(CLEAN)],
    "empty corner, tabs": lines("\t", corner=""),
    "gzip": gzip.compress(text(CLEAN).encode()),
    "bzip2": bz2.compress(text(CLEAN).encode()),
    "xz": lzma.compress(text(CLEAN).encode()),
    **{name: text(CLEAN).encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    "header on two lines": text(CLEAN).replace("Small worms", '"Small\nworms"'),
    "a space before each quote": lines(", ", parts=quoted(PARTS), form='"{:,}"'.format),
    "decomposed accent": text(CLEAN).replace("é", "e\N{COMBINING ACUTE ACCENT}"),
    "colour codes": text(CLEAN).replace("Rest", "\x1b[32mRest\x1b[0m"),
    "CRLF": text(CLEAN, "\r\n"),
    "CR": text(CLEAN, "\r"),
    "CRCRLF": text(CLEAN, "\r\r\n"),
    "no last line end": "\n".join(CLEAN),
    "title": ["Plankton, spring 2020", "", *CLEAN],
    "padded title": ["Plankton,,,,", "Exported,2020,,,", ",,,,", *CLEAN],
    "title above spaces": ["Counts of plankton in 24 jars of 2020", *lines(" ", parts=quoted(PARTS))],
    "sep line": ["sep=;", *lines(";")],
    "comments": ["# a, b, c, d, e", '# 5" net', *HEAD, "# checked", *BODY[:4], "# day,2", *BODY[4:]],
    "commented header": ["# made today", "# " + HEAD[0], *BODY],
    "types row": [*HEAD, "#q2:types" + ",numeric" * 4, *BODY],
    "stray row": [*HEAD, "All counted twice", *BODY],
    "ruled line": [*HEAD, "---,---,---,---,---", *BODY],
    "header again": [*CLEAN[:9], *HEAD, *CLEAN[9:]],
    "footnote": [*CLEAN, "", "Source: our lab, 2020"],
    "blank rows": ["", *HEAD, "", *BODY[:3], ",,,,", "  ", *BODY[3:], ""],
    "trailing commas": [row + ",," for row in CLEAN],
    "trailing commas below the header": [*HEAD, *(row + "," for row in BODY)],
    "left margin": [",," + row for row in CLEAN],
    "spaces around cells": lines(" , "),
    "a space after each comma": lines(", ", corner="sample id"),
    "12.0": lines(form="{:.1f}".format),
    "12,0": lines(";", form="{},0".format),
    "exponents": lines(form="{:.6e}".format),
    "quoted thousands": lines(form='"{:,}"'.format),
    "spaced thousands": lines(";", form=lambda x: f"{x:,}".replace(",", "\N{NARROW NO-BREAK SPACE}")),
    "1.234,00": lines(";", form=lambda x: f"{x:,}".replace(",", ".") + ",00"),
    "Total row": [*CLEAN, f"Total,{TOTALS}"],
    "Total first": [*HEAD, f"Grand total,{TOTALS}", *BODY],
    "Total column": lines(values=np.column_stack([COUNTS, COUNTS.sum(axis=1)]), parts=[*PARTS, "TOTAL"]),
    "numeric identifier": lines(
        values=np.column_stack([_rng.permutation(24) + 500, COUNTS]), parts=["SubjectID", *PARTS]
    ),
    "text column": [HEAD[0] + ",lake", *(row + ',"Como, north"' for row in BODY)],
    "long": [
        "sample,taxon,count",
        *(
            f"{name},{part},{x}"
            for name, row in zip(SAMPLES, COUNTS, strict=True)
            for part, x in zip(PARTS, row, strict=True)
            if x
        ),
    ],
    "empty column": [HEAD[0] + ",habitat", *(row + "," for row in BODY)],
    "log line padded with zeros": [*HEAD, "WARNING: low depth,0,0,0,0", *BODY],
    "parts in rows": lines(values=COUNTS.T, corner="taxon", samples=PARTS, parts=SAMPLES),
    "parts in rows, no heading": lines(values=COUNTS.T, corner="", samples=PARTS, parts=SAMPLES),
}
SAME_SHARES = {
    "proportions": lines(values=SHARES),
    "decimal commas": lines(";", SHARES, comma),
    "decimal commas, tabs": lines("\t", SHARES, comma),
    "decimal commas, spaces": lines(" ", SHARES, comma, parts=quoted(PARTS)),
    "decimal commas, quoted": lines(",", SHARES, lambda x: f'"{comma(x)}"'),
    "percentages": lines(values=100 * SHARES),
    "percent signs": lines(";", 100 * SHARES, lambda x: f"{comma(x)} %"),
}
SAME_WITH_WARNING = {
    "Windows-1252": (text(CLEAN).encode("cp1252"), "Windows-1252"),
    "row with no values": ([*CLEAN[:5], "Jar lost,,,,", *CLEAN[5:]], "line 6 .'Jar lost'"),
    "units": ([*HEAD, "unit" + ",cells" * 4, *BODY], "line 2"),
    "unnamed total row": ([*CLEAN, f"Insgesamt,{TOTALS}"], "'Insgesamt'"),
    "unnamed total column": (
        lines(values=np.column_stack([COUNTS, COUNTS.sum(axis=1)]), parts=[*PARTS, "N"]),
        "'N'",
    ),
    "R header saved again": ([lines(corner=None)[0] + ",", *BODY], "header"),
}
REFUSED = {
    "empty file": ("", "empty"),
    "header only": (HEAD, "line 1"),
    "header of numbers": (lines(corner="Probe", parts=["11", "25", "37", "90"]), "line 1"),
    "empty cell": ([*CLEAN, "S25,1,,3,4"], "'S25', part 'Small worms' .line 26.*--empty-as-zero"),
    "NA": ([*CLEAN, "S25,1,2,NA,4"], "'S25', part 'Algae'.*NA"),
    "empty cell after #": ([*CLEAN, "#25,1,,3,4"], "'#25', part 'Small worms'"),
    "empty sample": ([*CLEAN, "S25,,,,"], "'S25', part 'Ciliés'"),
    "cut short": ([*CLEAN, "S25,1,2"], "'S25', part 'Algae'"),
    "typo": ([*CLEAN, "S25,1,2,1O,4"], "'Algae' .line 26.*'1O'"),
    "typo far down": ([*CLEAN, *BODY, "S25,1,2,1O,4"], "'Algae' .line 50.*'1O'"),
    "negative": ([*CLEAN, "S25,1,-2,3,4"], "'S25', part 'Small worms'.*negative"),
    "infinite": ([*CLEAN, "S25,1,Inf,3,4"], "'S25', part 'Small worms'.*infinite"),
    "all zero": ([*CLEAN, "S25,0,0,0,0"], "'S25'.*--drop-empty"),
    "long row": ([*CLEAN, "S25,1,2,3,1,400"], "line 26"),
    "unquoted thousands": (lines(form="{:,}".format), "line 2 "),
    "short row of spaces": ([*lines(" ", parts="abcd"), "S25 1 2 3"], "line 26"),
    "open quote": ([*CLEAN[:3], '"' + CLEAN[3], *CLEAN[4:]], "line 4 "),
    "duplicate part": (lines(parts="abca"), "'a'"),
    "1,234 with tabs": (lines("\t", form="{:,}".format), "--decimal"),
    "1.234 with semicolons": (lines(";", form=lambda x: f"{x:,}".replace(",", ".")), "--decimal"),
    "1.234 far down": ([*lines(";"), *lines(";")[1:], "S25;1;2;3;1.400"], "'1.400'.*--decimal"),
    "gzip cut short": (gzip.compress(text(CLEAN).encode())[:-30], "cut short"),
    "too many lines": ("\n" * 2_000_001, "2,000,000"),
    "UTF-16 without its mark": (text(CLEAN).encode("utf-16-le"), "--encoding"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(100), "xls"),
    "binary": (bytes(range(256)), "not text"),
}


@pytest.fixture(scope="module")
def estimate():
    return rp.alr_sme(COUNTS)


def assert_same(data, estimate):
    assert (data.parts, data.samples) == (PARTS, SAMPLES)
    fit = rp.alr_sme(data)
    np.testing.assert_allclose(fit.A, estimate.A, rtol=1e-8)
    np.testing.assert_allclose(fit.beta, estimate.beta, rtol=1e-8)


@pytest.mark.parametrize("form", SAME_COUNTS)
def test_same_counts(read, estimate, form):
    data = read(SAME_COUNTS[form])
    np.testing.assert_array_equal(data.counts, COUNTS)
    assert_same(data, estimate)


@pytest.mark.parametrize("form", SAME_SHARES)
def test_same_shares(read, estimate, form):
    data = read(SAME_SHARES[form])
    assert data.counts is None
    assert_same(data, estimate)


@pytest.mark.parametrize("form", SAME_WITH_WARNING)
def test_same_with_warning(read, estimate, form):
    content, message = SAME_WITH_WARNING[form]
    with pytest.warns(rp.RPPIWarning, match=message) as caught:
        data = read(content)
    assert str(caught[0].message) in data.describe()
    assert_same(data, estimate)


@pytest.mark.parametrize("form", REFUSED)
def test_refused(read, form):
    content, message = REFUSED[form]
    with pytest.raises(rp.InputError, match=f"table.txt: .*{message}"):
        read(content)


def test_options_settle_what_was_refused(read):
    assert read(REFUSED["empty cell"][0], empty_as_zero=True).counts[-1].tolist() == [1, 0, 3, 4]
    assert read(REFUSED["all zero"][0], drop_empty=True).samples == SAMPLES
    np.testing.assert_array_equal(read(REFUSED["1,234 with tabs"][0], decimal=".").counts, COUNTS)
    np.testing.assert_array_equal(read(REFUSED["1.234 with semicolons"][0], decimal=",").counts, COUNTS)
    assert read("sample,мох,ель\nA,1,2\n".encode("cp1251"), encoding="cp1251").parts == ("мох", "ель")
    with pytest.raises(rp.InputError, match="'1O'"):
        read(REFUSED["typo"][0], empty_as_zero=True)


@pytest.mark.parametrize("names", [("Al₂O₃", "µg/g"), ("Ciliés", "Al₂O₃"), ("硅藻", "°C")])
def test_valid_utf_8_is_never_read_as_a_code_page(read, names):
    assert read([f"sample,{','.join(names)}", "A,1,2"]).parts == names


def test_every_digit_is_kept(read):
    data = read(["sample,a,b", "x,0.000000001234567890123456,1", "y,0.5,0.5"])
    assert data.proportions[0, 0] / data.proportions[0, 1] == pytest.approx(1.234567890123456e-9, 1e-14, 0)


def test_a_table_is_the_same_in_batches(read, monkeypatch):
    batches = Delimited.batches
    monkeypatch.setattr(Delimited, "batches", lambda self, rows, cells: batches(self, rows, 40))
    data = read(
        [
            *lines(";", form="{},0".format, samples=[f"T{i}" for i in range(24)]),
            *lines(";")[1:],
            "U;1;2;3;1.400",
        ]
    )
    assert data.counts.tolist() == [*COUNTS.tolist() * 2, [1, 2, 3, 1400]]


def test_rounded_proportions(read):
    data = read("a,b,c\n0.333333,0.333333,0.333333\n0.33,0.33,0.33\n")
    np.testing.assert_allclose(data.proportions, 1 / 3)
    assert "proportions" in data.describe()


def test_whole_percentages_are_not_counts(read):
    assert read("a,b,c\n10%,30%,60%\n5%,5%,90%\n").counts is None
    assert "percentages" in read("a,b,c\n10,30,60\n5,5,90\n").describe()


@pytest.mark.parametrize("sep", [",", "\t", " "])
def test_no_header(read, sep):
    with pytest.warns(rp.RPPIWarning, match="line 1"):
        np.testing.assert_array_equal(read([sep.join(map(str, row)) for row in COUNTS]).counts, COUNTS)
    with pytest.warns(rp.RPPIWarning, match="line 1"):
        named = read(lines(sep)[1:])
    assert named.samples == SAMPLES
    np.testing.assert_array_equal(named.counts, COUNTS)


@pytest.mark.parametrize("corner", ["", None, "SampleID"])
def test_names_that_are_numbers(read, corner):
    samples = tuple(f"{3 * i:03}" for i in range(24))
    data = read(lines(corner=corner, samples=samples))
    assert (data.samples, data.parts) == (samples, PARTS)
    data = read(lines(corner="#OTU ID", values=COUNTS.T, samples=["7", "5", "9", "1"], parts=samples))
    assert (data.samples, data.parts) == (samples, ("7", "5", "9", "1"))
    np.testing.assert_array_equal(data.counts, COUNTS)


def test_samples_named_like_comments_or_missing_values_are_kept(read):
    assert read(lines(samples=[f"#{i}" for i in range(24)])).samples[:2] == ("#0", "#1")
    assert read(lines(samples=["NA", *SAMPLES[1:]])).samples[0] == "NA"
    with pytest.warns(rp.RPPIWarning, match="'#S25'"):
        assert len(read([*CLEAN, "#S25,1,2,3,4"])) == 25


def test_duplicate_samples_are_reported(read):
    with pytest.warns(rp.RPPIWarning, match="'S1'"):
        assert len(read([*CLEAN, BODY[0]])) == 25


def test_unnamed_sample_is_reported(read):
    with pytest.warns(rp.RPPIWarning, match="no name"):
        assert len(read([*CLEAN, ",1,2,3,4"])) == 25


def test_workbook(tmp_path, estimate):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for title, values in (("counts", COUNTS), ("shares", SHARES)):
        sheet = book.create_sheet(title)
        for row in [["Plankton"], [], [None, None, *PARTS]]:
            sheet.append(row)
        for name, row in zip(SAMPLES, values.tolist(), strict=True):
            sheet.append([None, name, *row])
    path = tmp_path / "book.xlsx"
    book.save(path)
    with pytest.warns(rp.RPPIWarning, match="'counts'.*--sheet"):
        np.testing.assert_array_equal(rp.read_table(path).counts, COUNTS)
    assert_same(rp.read_table(path, sheet="shares"), estimate)
    assert rp.read_table(path, sheet=3).counts is None
    with pytest.raises(rp.InputError, match="'shares'"):
        rp.read_table(path, sheet="share")


def test_cells_of_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in [["sample", "a", "b"], ["x", 1.125, 98.875], ["y", "2,5", 97.5]]:
        book.active.append(row)
    book.save(path)
    np.testing.assert_allclose(rp.read_table(path).proportions[:, 0], [0.01125, 0.025])
    book.active["B3"] = "2.500"
    book.save(path)
    with pytest.raises(rp.InputError, match="--decimal"):
        rp.read_table(path)
    book.active["B3"] = "#DIV/0!"
    book.save(path)
    with pytest.raises(rp.InputError, match="'y', part 'a'"):
        rp.read_table(path, empty_as_zero=True)
    book.active["XFD4000"] = 1
    book.save(path)
    with pytest.raises(rp.InputError, match="limit"):
        rp.read_table(path)


def test_zip_of_one_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", text(CLEAN))
    np.testing.assert_array_equal(rp.read_table(tmp_path / "t.zip").counts, COUNTS)


def test_limits(read, monkeypatch, tmp_path):
    monkeypatch.setattr(source, "MAX_BYTES", 10_000)
    large = text(HEAD + BODY * 100).encode()
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", large)
    for content in (large, gzip.compress(large), (tmp_path / "t.zip").read_bytes()):
        with pytest.raises(rp.InputError, match=r"0\.01 MB"):
            read(content)
    monkeypatch.setattr(limits, "TABLE_CELLS", 100)
    with pytest.raises(rp.InputError, match="limit"):
        read(CLEAN)


def test_bad_paths_and_options(read, tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(rp.InputError, match=path.name):
            rp.read_table(path)
    for option in ("samples", "decimal", "encoding", "rank", "sheet", "where", "below_limit"):
        with pytest.raises(rp.InputError, match=option):
            read(CLEAN, **{option: "nonsense"})
