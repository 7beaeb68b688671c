"""Text as people save it gives the clean file's values, or a message that names the cause."""

import csv
import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import array

import sparkbpa
from sparkbpa.errors import InputError
from sparkbpa.io.schema.numbers import NumberFormat

EDITS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "cp1252": lambda text: text.encode("cp1252"),
    "decomposed accents": lambda text: text.replace("è", "e\u0300"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": lambda text: re.sub(r"(\d)\.", r"\1,", text.replace(",", ";")),
    "padding": lambda text: text.replace(",", " ,  "),
    "title": lambda text: "Weekly figures, by term\n\n" + text,
    "export details": lambda text: "Exported,2021-03-04\nRows,60\n\n" + text,
    "comments": lambda text: "# made, by, a, tool, that, likes, its, commas\n" + text + "# end\n",
    "sep line": lambda text: "sep=,\n" + text,
    "blank rows": lambda text: text.replace("\n", "\n \n", 3) + ",,\n,,\n",
    "empty column": lambda text: text.replace("\n", ",\n"),
    "total": lambda text: text + "Total,,1\n" * text.startswith("time"),
    "footnote": lambda text: text + "\nRetrieved in 2021\n",
    "capitals": lambda text: re.sub(r"^.*?time(,value)?", lambda m: m[0].upper(), text),
    "typographic minus": lambda text: text.replace(",-", ",\u2212"),
}


@pytest.mark.parametrize("layout", ["wide", "long"])
@pytest.mark.parametrize("edit", EDITS)
def test_resaved_text_reads_as_the_clean_file(edit, layout, wide, long, save, load, assert_clean):
    text = (wide.reset_index() if layout == "wide" else long).to_csv(index=False)
    assert_clean(load(save(EDITS[edit](text)), target_col="y"))


@pytest.mark.parametrize("name", ["a.csv.gz", "a.xlsx", "a.parquet", "My files [1]/A.CSV"])
def test_formats_read_alike(name, wide, save, load, assert_clean):
    assert_clean(load(save(wide.reset_index(), name), target_col="y"))


def test_quotes_and_spaces_as_separators(wide, save, load, assert_clean):
    assert_clean(load(save(wide.reset_index(), quoting=csv.QUOTE_ALL), target_col="y"))
    assert_clean(load(save(wide.reset_index(), sep=" ", na_rep="NA"), target_col="y"))


def test_units_and_group_rows_are_not_the_header(save, look):
    found = look(save(",Sales,\ndate,a,b\n,kg,%\n2020-01-01,1,2\n2020-01-02,3,4\n2020-01-03,5,6\n"))
    assert found["series"] == {"a": 3, "b": 4}
    assert "no time" in found["warnings"][0]


def test_numbers_may_name_columns(save, look):
    assert look(save("t,101,102\n1,5,6\n2,7,8\n3,9,1\n"))["series"] == {"101": 7, "102": 5}


def test_years_may_head_the_columns(save, look):
    found = look(
        save("Source,A bank\n\nCountry,Code,2001,2002,2003\nChad,TD,1,2,6\nPeru,PE,4,,2\n")
    )
    assert (found["step"], found["series"]) == ("P1Y", {"Chad": 3, "Peru": 3})


def test_other_code_pages_are_guessed_with_a_warning_or_stated(save, look):
    path = save("date,температура воздуха\n2020-01-01,1\n2020-01-02,3\n", encoding="cp1251")
    assert "--encoding" in look(path)["warnings"][0]
    assert look(path, encoding="cp1251")["series"] == {"температура воздуха": 2}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("<1", 0.5),
        ("<\u00a01", 0.5),
        ("1 未満", 0.5),
        ("(1,234.5)", -1234.5),
        ("12-", -12),
        ("1\u202f234", 1234),
        ("$1,000", 1000),
        ("4.5 %", 4.5),
        ("1E3", 1000),
        ("TRUE", 1),
        *((code, np.nan) for code in (".", "X", "n/a", "#DIV/0!", "inf", "-200.0", "shut")),
    ],
)
def test_spellings_of_numbers(text, value):
    numbers = NumberFormat(comma=False, codes=("-200", "shut"))
    np.testing.assert_equal(numbers.read(array([text, "1"]), "a"), [value, 1])


@given(st.integers(-(10**12), 10**12), st.booleans(), st.sampled_from(["", ",", " ", "'"]))
def test_any_grouping_and_decimal_mark_reads_back(cents, comma, group):
    text = f"{cents / 100:,.2f}".replace(",", group)
    text = text.translate(str.maketrans(",.", ".,")) if comma else text
    assert NumberFormat(comma, ()).read(array([text]), "a")[0] == cents / 100


def test_an_ambiguous_mark_needs_an_option(save, look):
    path = save("date;a\n2020-01-01;1.234\n2020-01-02;2.000\n")
    with pytest.raises(InputError, match=r"'1\.234'.*--decimal"):
        look(path)
    assert look(path, decimal="comma")["series"] == {"a": 1617}
    assert look(path, decimal="point")["series"] == {"a": pytest.approx(1.617)}


ROWS = "2020-01-01,1\n2020-01-02,2\n2020-01-03,4\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("date,a\n", "no rows"),
        (ROWS, "no row of column names"),
        ("date,a\n" + ROWS + "2020-01-04,about 5\n", "'about 5' in column 'a'.*--na-values"),
        ("date,a\n" + ROWS + "2020-01-04,1,5\n", "'2020-01-04'.*3 fields"),
        ("date,a,a\n" + ROWS.replace("\n", ",1\n"), "Several columns are named 'a'"),
        ("date,a\n" + ROWS + '"2020-01-04,1\n' + ROWS, "quote is left open"),
        ("date,a\n" + ROWS + "date,b\n2020-01-04,1\n", "different header"),
        ("date;a;b\n2020-01-01;1,5;1.5\n2020-01-02;2,5;3\n", "'1.5' in column 'b'.*decimal mark"),
        ("series_id,start,values\na,0,[1 2 ... 9]\nb,0,[1 2 ... 9]\n", "cut short"),
        ("a,b\n3,1\n1,2\n", "--time-col"),
        ("date,éééééé\n".encode() + b"\xff" + ROWS.encode(), "not utf-8.*--encoding"),
        (b"\x89PNG" + bytes(range(256)), "not a text table"),
        (b"PAR1 cut short", "cannot be read"),
    ],
)
def test_faults_are_named(content, message, save, look):
    with pytest.raises(InputError, match=f"export.*{message}"):
        look(save(content, "export.out"))


def test_a_cut_archive_is_refused(wide, save, look):
    with pytest.raises(InputError, match="cannot be read"):
        look(save(gzip.compress(wide.to_csv().encode())[:-200], "a.csv.gz"))


def test_fred_codes_apply_on_request(save, load):
    levels = np.array([1.0, 2, 6, 24, 48])
    rows = [f"{month}/1/2020" + f",{level}" * 8 for month, level in enumerate(levels, 1)]
    text = "\n".join(["sasdate,y,c1,c2,c3,c4,c5,c6,c7", "Transform:,1,1,2,3,4,5,6,7", *rows])
    options = {"target_col": "y", "day_first": False}
    _, panel = load(save(text), fred_codes=True, **options)
    x = pd.Series(levels)
    log = np.log(x)
    expected = [
        x.diff(),
        x.diff().diff(),
        log,
        log.diff(),
        log.diff().diff(),
        x.pct_change().diff(),
    ]
    np.testing.assert_allclose(panel.T, expected)


def test_many_columns_are_read_as_a_few_are(tmp_path):
    values = np.random.default_rng(0).integers(100, size=(10, 900)).astype(str).astype(object)
    values[0, 5], values[1, 6], values[2, 400], values[:, 700], values[:, 800] = (
        "",
        "-9",
        "<1",
        "",
        "no",
    )
    frame = pd.DataFrame(values, pd.date_range("2020-01-01", periods=10)).add_prefix("q")
    frame.to_csv(tmp_path / "all.csv")
    whole, few = sparkbpa.inspect(tmp_path / "all.csv", na_values=-9)["series"], {}
    for at in range(0, 900, 100):
        frame.iloc[:, at : at + 100].to_csv(tmp_path / "few.csv")
        few |= sparkbpa.inspect(tmp_path / "few.csv", na_values=-9)["series"]
    assert whole == few
    assert len(whole) == 898


@pytest.mark.parametrize("n_columns", [3, 300])
def test_the_cells_of_a_wide_table_are_cast_once(n_columns, save, look, monkeypatch):
    names = [f"term {number}" for number in range(n_columns)]
    rows = [",".join([f"2024-01-{day}", *[f"{day}.5"] * n_columns]) for day in range(10, 20)]
    path = save("\n".join([",".join(["date", *names]), *rows]))
    sizes = []
    cast = NumberFormat._cast

    def counted(numbers, cells):
        sizes.append(len(cells))
        return cast(numbers, cells)

    monkeypatch.setattr(NumberFormat, "_cast", counted)
    look(path)
    assert sum(sizes) == len(rows) * n_columns
