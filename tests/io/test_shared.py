"""Public files, as their publishers saved them."""

import numpy as np
import pandas as pd
import pytest

# Series, steps, start, end and step.
SHAPES = """
argo-flu/GTdata.csv 86 619 2004-01-10 2015-11-14 P7D
argo-flu/ILINet.csv 11 945 1997-10-04 2015-11-07 P7D
argo-flu/ILINet_regional.csv 110 998 1997-10-04 2016-11-12 P7D
argo-flu/correlate-Influenza_like_Illness_CDC_.csv 101 584 2004-01-04 2015-03-08 P7D
argonet-state-flu/GT 10434 498 2008-01-06 2017-07-16 P7D
argonet-state-flu/States_ILI.csv 37 398 2009-10-04 2017-05-14 P7D
fred-md/current_2024.csv 126 787 1959-01-01 2024-07-01 P1M
fred/DCOILWTICO.csv 1 1228 2014-01-02 2018-09-17 B
fred/ICSA.csv 1 2989 1967-01-07 2024-04-13 P7D
fred/ICSA_monthly.csv 1 647 1967-01-01 2020-11-01 P1M
google-trends/intraday_id.csv 3 181 2024-10-21T08:28:00+07:00 2024-10-22T08:28:00+07:00 PT8M
google-trends/monthly_en_lt1.csv 1 238 2004-01-01 2023-10-01 P1M
google-trends/monthly_fr_jobs.csv 2 203 2004-01-01 2020-11-01 P1M
google-trends/monthly_fr_lt1_unemployment.csv 4 203 2004-01-01 2020-11-01 P1M
google-trends/resaved_daily_lt1.csv 2 76 2022-04-01 2022-06-15 P1D
google-trends/resaved_weekly_dayfirst.csv 1 127 2019-01-06 2021-06-06 P7D
google-trends/weekly_en_rtl_term.csv 1 53 2023-12-03 2024-12-01 P7D
google-trends/weekly_en_two_terms.csv 2 51 2022-05-01 2023-04-16 P7D
uci-air-quality/AirQualityUCI.csv 13 9357 2004-03-10T18:00:00 2005-04-04T14:00:00 PT1H
uci-air-quality/AirQualityUCI.xlsx 13 9357 2004-03-10T18:00:00 2005-04-04T14:00:00 PT1H
uci-pm25-five-cities/BeijingPM20100101_20151231.csv 12 52584 2010-01-01T00:00:00 2015-12-31T23:00:00 PT1H
uci-pm25-five-cities/ShanghaiPM20100101_20151231.csv 11 52584 2010-01-01T00:00:00 2015-12-31T23:00:00 PT1H
uci-sml2010/NEW-DATA-1.T15.txt 22 2764 2012-03-13T11:45:00 2012-04-11T06:30:00 PT15M
uci-sml2010/NEW-DATA-2.T15.txt 22 1375 2012-04-18T00:00:00 2012-05-02T07:30:00 PT15M
"""  # noqa: E501
EXPECTED = {line.split()[0]: line.split()[1:] for line in SHAPES.strip().splitlines()}
TRENDS = {"skiprows": 2}
# How pandas reads each file when it is told the quirks.
QUIRKS = {
    "GTdata.csv": {"skipinitialspace": True},
    "ILINet.csv": {"skiprows": 1, "na_values": "X"},
    "correlate": {"skiprows": 11},
    "current": {"skiprows": [1]},
    "DCOIL": {"na_values": "."},
    "intraday": TRENDS,
    "monthly_": TRENDS,
    "weekly_en": TRENDS,
    "UCI.csv": {"sep": ";", "decimal": ","},
}


def reference_means(path):
    if path.is_dir():
        return pd.read_csv(path / "GTdata_AK.csv").iloc[:, 1:].add_prefix("GTdata_AK/").mean()
    if "regional" in path.name:
        means = pd.read_csv(path, skiprows=1, na_values="X").groupby("REGION").mean(True).stack()
        return means.set_axis(means.index.map("/".join))
    if path.suffix == ".xlsx":
        frame = pd.read_excel(path)
    elif path.suffix == ".txt":
        frame = pd.read_csv(path, sep=" ", skiprows=1, names=path.read_text().split()[1:25])
    else:
        frame = pd.read_csv(path, **next((QUIRKS[k] for k in QUIRKS if k in path.name), {}))
    frame = frame.rename(columns=str.strip)
    below_one = frame.select_dtypes(object).apply(lambda c: c.astype(str).str.match(r"<\s?1"))
    for name in below_one.columns[below_one.any()]:
        frame[name] = frame[name].mask(below_one[name], 0.5).astype(float)
    return frame.select_dtypes("number").mean()


@pytest.mark.parametrize("name", EXPECTED)
def test_shape_range_and_values(shared, look, name):
    found = look(shared / name)
    keys = ("n_series", "n_times", "start", "end", "step")
    assert [str(found[key]) for key in keys] == EXPECTED[name]
    reference = reference_means(shared / name)
    compared = [series for series in found["series"] if series in reference]
    assert len(compared) >= min(found["n_series"], 282)
    means = [found["series"][series] for series in compared]
    np.testing.assert_allclose(means, reference[compared], atol=1e-9)


def test_flu_weeks_join_the_searches_by_date(shared, load):
    folder = shared / "argo-flu"
    data, panel = load(folder / "GTdata.csv", folder / "ILINet.csv", target_col="% weighted ili")
    assert (data.label(0), data.label(-1), panel.shape) == ("2004-01-10", "2015-11-14", (619, 86))
    assert data.targets["% WEIGHTED ILI"].isna().tolist() == [False] * 618 + [True]
    # Google Correlate holds the same target, standardised, under Sunday dates.
    (correlate,) = folder.glob("correlate*")
    data, panel = load(correlate, folder / "ILINet.csv", target_col="% WEIGHTED ILI")
    uploaded = panel["Influenza-like Illness (CDC)"].reset_index(drop=True)
    correlations = [uploaded.corr(data.targets.iloc[:, 0].shift(lag)) for lag in (-1, 0, 1)]
    assert np.argmax(correlations) == 1


def test_codes_for_missing_are_noticed_and_can_be_named(shared, look):
    path = shared / "uci-air-quality" / "AirQualityUCI.csv"
    assert "--na-values=-200" in look(path)["warnings"][0]
    found = look(path, na_values="-200")
    assert (found["n_missing"], found["warnings"]) == (8443 + 1683 + 1642 + 1639 + 9 * 366, [])


def test_files_that_continue_one_another_are_one_series(shared, look):
    found = look(shared / "uci-sml2010")
    assert (found["n_series"], found["n_times"] * 22 - found["n_missing"]) == (
        22,
        (2764 + 1373) * 22,
    )
