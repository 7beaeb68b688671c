"""Every option that a refusal names makes the refused file read."""

import gzip
import re
import shlex
import tracemalloc

import pandas as pd
import pytest

from sparkbpa.cli import main
from sparkbpa.errors import InputError

DAYS = [f"2020-01-{day:02}" for day in range(1, 21)]
HOURS = [f"2020-01-01 {hour:02}:00" for hour in range(20)]


def table(header, times, *more, cells="2"):
    return "\n".join([header, *(f"{time},{cells}" for time in times), *more])


# A file, and a use of each option that its refusal names. One that is offered on a condition which
# the file does not meet ("If a column ...") is listed as None.
REFUSED = {
    "a word among numbers": (
        table("date,b,a", DAYS, "2020-01-21,2,shut", cells="2,2"),
        {"--na-values": "shut", "--exclude": "a"},
    ),
    "repeats": (
        table("date,a", DAYS, "2020-01-03,2"),
        {"--aggregate": "mean", "--id-col": None, "--as-of-col": None},
    ),
    "repeats that a number tells apart": (
        "\n".join(["date,a,k", *(f"{day},2,{k}" for day in DAYS for k in (1, 2))]),
        {"--aggregate": "mean", "--id-col": "k", "--as-of-col": None},
    ),
    "repeats that a revision tells apart": (
        "\n".join(["date,a,k", *(f"{day},2,2021010{k}" for day in DAYS for k in (1, 2))]),
        {"--aggregate": "mean", "--id-col": "k", "--as-of-col": "k"},
    ),
    "two times": (
        "\n".join(
            [
                "ordered_date,shipped_date,a",
                *(f"{a},{b},2" for a, b in zip(DAYS, DAYS[5:], strict=False)),
            ]
        ),
        {"--time-col": "ordered_date"},
    ),
    "no time": ("k,a\n1,2\n2,2\n3,2\n4,2", {"--time-col": "k"}),
    "no header": ("\n".join(f"{day},2" for day in DAYS), {"--header-row": "0"}),
    "an unknown spelling": (
        table("date,k,a", (f"{day}_of_01_20,{day}" for day in range(1, 21))),
        {"--time-format": "%d_of_%m_%y", "--time-col": "k"},
    ),
    "a day that does not exist": (
        table("date,a", [*DAYS, "2020-02-30"]),
        {"--na-values": "2020-02-30"},
    ),
    "rows with no time": (table("date,a", [*DAYS, *[""] * 6]), {"--na-values": "''"}),
    "day or month first": (
        table("date,a", ["01/02/2020", "01/03/2020", "01/04/2020"]),
        {"--day-first": "", "--no-day-first": ""},
    ),
    "a decimal mark": ("date;a\n2020-01-01;1.234\n2020-01-02;2.000", {"--decimal": "comma"}),
    "an encoding": (
        "date,éééééé\n".encode() + b"2020-01-01,2\n2020-01-02,2\n\xff",
        {"--encoding": "cp1252"},
    ),
    "no one step": (table("date,a", [*HOURS, "2020-01-01 03:07"]), {"--step": "PT1H"}),
    "one time": (table("date,k,a", ["2020-01-01,1"]), {"--step": "P1D", "--time-col": None}),
    "a stray time": (table("date,a", [*DAYS, "2202-01-01"]), {"--end": "2021"}),
    "an early stray time": (table("date,a", [*DAYS, "1920-01-01"]), {"--start": "2000"}),
    "week 0": (
        table(
            "year,week,a",
            [f"{y},{w}" for y, some in ((2019, range(45, 53)), (2020, range(9))) for w in some],
        ),
        {"--time-format": "%Y-%U --aggregate sum", "--aggregate": "sum --time-format %Y-%U"},
    ),
    "packed series with two starts": (
        'series_id,start,values\na,2020-01-05,"[1, 2, 3]"\nb,2020-01-12,"[1, 2, 3]"',
        {"--step": "P7D"},
    ),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_each_named_remedy_works(kind, save, capsys):
    content, remedies = REFUSED[kind]
    command = ["inspect", save(content)]
    assert main(command) == 2
    message = capsys.readouterr().err
    assert {*re.findall(r"--[a-z-]+", message)} == remedies.keys()
    for flag, value in remedies.items():
        if value is None:
            assert re.search(rf"If [^.]*{flag}", message)
        else:
            assert main([*command, flag, *shlex.split(value)]) == 0, capsys.readouterr().err


def test_the_remedies_work_on_the_targets_file_too(wide, save, load):
    target = wide[["y"]].assign(remark=[*[1] * 59, "shut"])
    path = save(target, "y.csv", index=True)
    with pytest.raises(InputError, match=r"--na-values.*--exclude"):
        load(wide.iloc[:, 1:], path)
    assert list(load(wide.iloc[:, 1:], path, exclude="remark")[0].targets) == ["y"]


def test_a_header_can_be_stated_for_one_file(save, look):
    one = save("date,first,second\nx,a,b\n" + table("", DAYS, cells="2,3").strip(), "one.csv")
    found = look([one, save(table("date,c", DAYS), "two.csv")], header_row="one.csv=2")
    assert found["series"] == {"a": 2, "b": 3, "c": 2}
    with pytest.raises(InputError, match="FILE=N"):
        look([one, save(table("date,c", DAYS), "two.csv")], header_row=2)


@pytest.mark.parametrize("name", ["searches.cvs", "serches", "other.xls", "searches.csv.gz"])
def test_a_mistyped_file_name_is_no_table(name, save, tmp_path, monkeypatch, capsys):
    save(table("date,a", DAYS), "searches.csv")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sparkbpa.io.formats.open.has_session", lambda: False)
    monkeypatch.setattr("sparkbpa.commands.run.session", lambda: pytest.fail("Spark was started"))
    assert main(["inspect", name]) == 2
    assert f"Nothing is at '{name}'" in capsys.readouterr().err


def test_too_many_values_are_refused_before_they_are_held(save, look):
    days = pd.date_range("1980-01-01", periods=160)
    header = "date," + ",".join(f"q{k}" for k in range(60_000)) + "\n"
    rows = "".join(f"{day.date()}{',0' * 60_000}\n" for day in days)
    path = save(gzip.compress(header.encode()) + 100 * gzip.compress(rows.encode()), "a.csv.gz")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="at most 400,000,000 values"):
            look(path)
        assert tracemalloc.get_traced_memory()[1] < 200 << 20
    finally:
        tracemalloc.stop()
