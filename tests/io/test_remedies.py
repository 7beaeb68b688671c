"""Every option that a refusal names makes the refused file read, with the right values."""

import gzip
import json
import re
import shlex
import tracemalloc

import pandas as pd
import pytest

from sparkbpa.cli import main
from sparkbpa.errors import InputError

DAYS = [f"2020-01-{day:02}" for day in range(1, 21)]
HOURS = [f"2020-01-01 {hour:02}:00" for hour in range(20)]
WEEKS = [f"{y},{w}" for y, some in ((2019, range(45, 53)), (2020, range(9))) for w in some]


def table(header, times, *more, cells="{}"):
    """Rows whose cells count from 1, so that twenty of them have the mean 10.5."""
    rows = (f"{time},{cells.format(number)}" for number, time in enumerate(times, 1))
    return "\n".join([header, *rows, *more])


def read(start="2020-01-01", n_times=20, **means):
    return {"start": start, "n_times": n_times, "series": pytest.approx(means)}


def twice(mark):
    """Two rows for each day, with the values 1 and 4, and a column k that tells them apart."""
    return "\n".join(["date,a,k", *(f"{day},{k * k},{mark}{k}" for day in DAYS for k in (1, 2))])


NO_TIME_COLUMN = {"--as-of-col": None, "--time-col": None}

# A file, and for each option that its refusal names, a use of it and what must then be read. An
# option that is offered on a condition which the file does not meet ("If a column") has None.
REFUSED = {
    "a word among numbers": (
        table("date,b,a", DAYS, "2020-01-21,2,shut", cells="2,{}"),
        {
            "--na-values": ("shut", read(n_times=21, b=2, a=10.5)),
            "--exclude": ("a", read(n_times=21, b=2)),
        },
    ),
    "mixed units": (
        table("date,b,c,a", DAYS, "2020-01-21,2.5 kW,3.5 W,1.5 kW", cells="2.5 kW,3.5 W,{}.5 W"),
        {"--exclude": ("a", read(n_times=21, b=2.5, c=3.5))},
    ),
    "repeats": (
        table("date,a", DAYS, "2020-01-03,43"),
        {"--aggregate": ("mean", read(a=11.5)), "--id-col": None, **NO_TIME_COLUMN},
    ),
    "repeats that a number tells apart": (
        twice(""),
        {
            "--aggregate": ("mean", read(a=2.5, k=1.5)),
            "--id-col": ("k", read(**{"1": 1, "2": 4})),
            **NO_TIME_COLUMN,
        },
    ),
    "repeats that are hours under an unknown heading": (
        table("date,k,a", (f"{day},{k}" for day in DAYS[:2] for k in range(1, 25))),
        {
            "--aggregate": ("mean", read(n_times=2, a=24.5, k=12.5)),
            "--id-col": ("k", read(n_times=2, **{str(k): k + 12 for k in range(1, 25)})),
            "--time-col": ("date --time-col k", read("2020-01-01T00:00:00", 48, a=24.5)),
            "--as-of-col": None,
        },
    ),
    "repeats that a revision tells apart": (
        twice("2021010"),
        {
            "--aggregate": ("mean", read(a=2.5, k=20210101.5)),
            "--id-col": ("k", read(**{"20210101": 1, "20210102": 4})),
            "--as-of-col": ("k", read(a=4)),
            "--time-col": None,
        },
    ),
    "repeats that a spreadsheet's day number tells apart": (
        twice("4420"),
        {
            "--aggregate": ("mean", read(a=2.5, k=44201.5)),
            "--id-col": ("k", read(**{"44201": 1, "44202": 4})),
            "--as-of-col": ("k", read(a=4)),
            "--time-col": None,
        },
    ),
    "two times": (
        table("ordered_date,shipped_date,a", map(",".join, zip(DAYS, DAYS[5:], strict=False))),
        {"--time-col": ("shipped_date", read("2020-01-06", 15, a=8))},
    ),
    "no time": (table("k,a", range(5, 9)), {"--time-col": ("k", read(5, 4, a=2.5))}),
    "no header": (table("", DAYS).strip(), {"--header-row": ("0", read(**{"column B": 10.5}))}),
    "an unknown spelling": (
        table("date,k,a", (f"{day}_of_01_20,{day}" for day in range(1, 21))),
        {
            "--time-format": ("%d_of_%m_%y", read(k=10.5, a=10.5)),
            "--time-col": ("k", read(1, a=10.5)),
        },
    ),
    "a day that does not exist": (
        table("date,a", [*DAYS, "2020-02-30"]),
        {"--na-values": ("2020-02-30", read(a=10.5))},
    ),
    "rows with no time": (
        table("date,a", [*DAYS, *[""] * 6]),
        {"--na-values": ("''", read(a=10.5))},
    ),
    "day or month first": (
        table("date,a", ["01/02/2020", "01/03/2020", "01/04/2020"]),
        {
            "--day-first": ("", read("2020-02-01", 3, a=2)),
            "--no-day-first": ("", read("2020-01-02", 3, a=2)),
        },
    ),
    "a decimal mark": (
        "date;a\n2020-01-01;1.234\n2020-01-02;2.000",
        {"--decimal": ("comma", read(n_times=2, a=1617))},
    ),
    "an encoding": (
        "date,éééééé\n".encode() + b"2020-01-01,2\n2020-01-02,4\n\xff",
        {"--encoding": ("cp1252", read(n_times=2, **{"Ã©" * 6: 3}))},
    ),
    "no one step": (
        table("date,a", HOURS, "2020-01-01 03:07,44"),
        {"--step": ("PT1H", read("2020-01-01T00:00:00", a=11.5))},
    ),
    "one time": (
        table("date,k,a", ["2020-01-01,7"]),
        {"--step": ("P1D", read(n_times=1, k=7, a=1)), "--time-col": None},
    ),
    "a stray time": (table("date,a", [*DAYS, "2202-01-01"]), {"--end": ("2021", read(a=10.5))}),
    "an early stray time": (
        table("date,a", [*DAYS, "1920-01-01"]),
        {"--start": ("2000", read(a=10.5))},
    ),
    "week 0": (
        table("year,week,a", WEEKS),
        {
            "--time-format": ("%Y-%U --aggregate sum", read("2019-11-10", 16, a=153 / 16)),
            "--aggregate": ("sum --time-format %Y-%U", read("2019-11-10", 16, a=153 / 16)),
        },
    ),
    "packed series with two starts": (
        'series_id,start,values\na,2020-01-05,"[1, 2, 3]"\nb,2020-01-12,"[4, 5, 9]"',
        {"--step": ("P7D", read("2020-01-05", 4, a=2, b=6))},
    ),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_each_named_remedy_gives_the_right_values(kind, save, capsys):
    content, remedies = REFUSED[kind]
    command = ["inspect", save(content), "--json"]
    assert main(command) == 2
    message = capsys.readouterr().err
    assert {*re.findall(r"--[a-z-]+", message)} == remedies.keys()
    for flag, remedy in remedies.items():
        if remedy is None:
            assert re.search(rf"If [^.]*{flag}", message)
            continue
        value, right = remedy
        assert main([*command, flag, *shlex.split(value)]) == 0, capsys.readouterr().err
        found = json.loads(capsys.readouterr().out)
        assert {key: found[key] for key in right} == right, flag


def test_the_remedies_work_on_the_targets_file_too(wide, save, load):
    target = wide[["y"]].assign(remark=[*[1] * 59, "shut"])
    path = save(target, "y.csv", index=True)
    with pytest.raises(InputError, match=r"--na-values.*--exclude"):
        load(wide.iloc[:, 1:], path)
    assert list(load(wide.iloc[:, 1:], path, exclude="remark")[0].targets) == ["y"]


def test_a_header_can_be_stated_for_one_file(save, look):
    one = save("date,first,second\nx,a,b\n" + table("", DAYS, cells="2,3").strip(), "one.csv")
    found = look([one, save(table("date,c", DAYS), "two.csv")], header_row="one.csv=2")
    assert found["series"] == {"a": 2, "b": 3, "c": 10.5}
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
