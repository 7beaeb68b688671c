"""One panel, written in random forms, comes back whole or is refused. It is never another panel."""

import json
import random

import numpy as np
import pandas as pd
import pytest
from epiweeks import Week

from sparkbpa.errors import InputError

NAMES = ["fever", "flu shot", "rash"]


def cdc(day):
    return Week.fromdate(day.date())


# For each step, the ways to write the Monday, first day or day that names it: headings and cells.
SPELLINGS = {
    "W-MON": [
        (["date"], lambda d: [f"{d:%Y-%m-%d}"]),
        (["Week"], lambda d: [f"{d - pd.Timedelta(days=1):%d/%m/%Y}"]),
        (["week_ending"], lambda d: [f"{d + pd.Timedelta(days=6):%m/%d/%y}"]),
        (["Week starting"], lambda d: [f"{d - pd.Timedelta(days=2):%d %b %Y}"]),
        (["when"], lambda d: [f"{d:%G-W%V}"]),
        (["iso_year", "iso_week"], lambda d: [f"{d:%G}", f"{d:%V}"]),
        (["epi_wk"], lambda d: [cdc(d).cdcformat()]),
        (["Report year", "Wk no"], lambda d: [cdc(d).year, cdc(d).week]),
        (["YEAR", "WEEK", "week_end"], lambda d: [cdc(d).year, cdc(d).week, cdc(d).enddate()]),
    ],
    "MS": [
        (["date"], lambda d: [f"{d:%Y-%m-%d}"]),
        (["month"], lambda d: [f"{d:%b-%y}"]),
        (["TIME"], lambda d: [f"{d:%Y%m}"]),
        (["period"], lambda d: [f"{d:%YM%m}"]),
        (["Datum"], lambda d: [f"{d + pd.offsets.MonthEnd():%d.%m.%Y}"]),
        (["year", "period"], lambda d: [d.year, f"M{d.month:02}"]),
        (["Month", "Year"], lambda d: [f"{d:%B}", d.year]),
    ],
    "QS": [
        (["quarter"], lambda d: [f"{d.year} Q{d.quarter}"]),
        (["date"], lambda d: [f"{d + pd.DateOffset(months=2):%m/%d/%Y}"]),
        (["year", "qtr"], lambda d: [d.year, d.quarter]),
    ],
    "D": [
        (["day"], lambda d: [f"{d:%Y%m%d}"]),
        (["date"], lambda d: [(d - pd.Timestamp("1899-12-30")).days]),
        (["ds"], lambda d: [f"{d:%d%b%Y}"]),
        (["year", "month", "day"], lambda d: [d.year, d.month, d.day]),
    ],
}


def rows_of(panel, headings, cells, choose):
    """The panel as a frame in some layout, perhaps with revisions, flags and bookkeeping."""
    times = pd.DataFrame([cells(time) for time in panel.index], columns=headings).astype(str)
    layout = choose.choice(["wide", "long", "transposed"][: 2 + (len(headings) == 1)])
    if layout == "transposed" and headings[0] not in ("week_ending", "Week starting"):
        return panel.set_axis(times.iloc[:, 0]).T.rename_axis("name").reset_index()
    frame = pd.concat([times, panel.reset_index(drop=True)], axis=1)
    values = NAMES
    if layout == "long":
        names = choose.choice([("series_id", "value"), ("term", "hits"), ("geo", "value")])
        frame, values = frame.melt(headings, NAMES, *names), [names[1]]
    if choose.random() < 0.3:
        early = frame.assign(**{name: frame[name] / 2 for name in values})
        column = choose.choice(["as_of", "release_date", "Last updated"])
        frame = pd.concat(
            [early.assign(**{column: "2031-01-13"}), frame.assign(**{column: "2031-02-20"})]
        )
    if choose.random() < 0.3:
        frame = frame.assign(isPartial=False, stderr=0.25, sample_size=40)
    return frame.sample(frac=1, random_state=1) if choose.random() < 0.3 else frame


def decorated(frame, save, choose):
    form = choose.choice(["csv", "csv", "csv", "parquet", "xlsx", "json"])
    if form == "json":
        return save(json.dumps({"data": json.loads(frame.to_json(orient="records"))}), "a.json")
    if form != "csv":
        return save(frame, f"a.{form}")
    sep, decimal = choose.choice([(",", "."), (";", ","), ("\t", "."), ("|", ".")])
    text = frame.to_csv(
        index=False, sep=sep, decimal=decimal, na_rep=choose.choice(["", "NA", ".."])
    )
    above = choose.choice(["", "A title\n\n", f"Source{sep}A survey\nLast update{sep}2031-03-04\n"])
    below = choose.choice(["", "\nNotes: made up in 2031\n", sep * 2 + "\n"])
    return save(above + text + below, encoding=choose.choice(["utf-8", "utf-8-sig", "utf-16"]))


@pytest.mark.parametrize("seed", range(4))
def test_a_panel_comes_back_or_is_refused(seed, save, load):
    choose, numbers, refusals = random.Random(seed), np.random.default_rng(seed), []
    for _ in range(50):
        step = choose.choice([*SPELLINGS])
        start = pd.Timestamp("1995-01-01") + pd.Timedelta(days=choose.randrange(9000))
        times = pd.date_range(start, periods=choose.randrange(14, 70), freq=step)
        panel = pd.DataFrame(numbers.uniform(1, 900, (len(times), 3)).round(2), times, NAMES)
        panel.iloc[1:-1] = panel.iloc[1:-1].mask(numbers.random((len(times) - 2, 3)) < 0.05)
        path = decorated(rows_of(panel, *choose.choice(SPELLINGS[step]), choose), save, choose)
        target = pd.Series(np.arange(len(times), dtype=float), times, name="y")
        try:
            data, found = load(path, target)
        except InputError as error:
            refusals.append(str(error))
            continue
        assert list(found) == NAMES, path
        np.testing.assert_array_equal(data.targets["y"], target, path)
        np.testing.assert_allclose(found, panel, err_msg=path)
    assert len(refusals) <= 2, refusals
