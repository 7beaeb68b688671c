"""Separate targets and repeated selections share scans, and give what single runs give."""

import os
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import sparkbpa
from sparkbpa import InputError
from sparkbpa.model.workers import LocalWorkers
from sparkbpa.scan import candidates
from sparkbpa.stability import algorithm
from tests.audit import weekly


@pytest.fixture(scope="module")
def data():
    """Targets that differ in span, scale, memory and missing values."""
    random = np.random.default_rng(0)
    x = weekly(random.gamma(4, size=(180, 1200)))
    x.iloc[45:, 9] = 1.0  # constant for the late target alone
    noise = random.normal(size=(3, 180))
    y = pd.DataFrame(
        {
            "plain": x.iloc[:, 0] - x.iloc[:, 1] + noise[0],
            "late": np.exp(x.iloc[:, 2] / 2 + noise[1] / 4).where(np.arange(180) > 50),
            "slow": (x.iloc[:, 3] + noise[2]).ewm(alpha=0.3).mean().mask(np.arange(180) % 37 == 9),
        }
    )
    return x, y


@pytest.fixture
def reads(monkeypatch):
    counted, answer = [], candidates.answer
    monkeypatch.setattr(candidates, "answer", lambda *given: counted.append(1) or answer(*given))
    return counted


def rows_of(table, target):
    return table[table["target"] == target].reset_index(drop=True)


@pytest.mark.parametrize("options", [{}, {"q": 6, "lags": [0, 1]}])
def test_each_target_gets_the_scores_of_its_own_run(data, reads, tmp_path, options):
    x, y = data
    result = sparkbpa.select(x, y, separate=True, pairs=8, output=tmp_path, **options)
    assert len(reads) == result.manifest["passes"]
    relaxed = sparkbpa.rethreshold(tmp_path, max_false=20)
    assert [*result.manifest["targets"]] == [*y]
    for name in y:
        single = sparkbpa.select(x, y[name], pairs=8, **options)
        pd.testing.assert_frame_equal(rows_of(result.scores, name), single.scores)
        assert (
            single.manifest["n_predictors"]
            == result.manifest["targets"][name]["alone"]["n_predictors"]
        )
        skipped = result.manifest["n_times"] - single.manifest["n_times"]
        assert [*rows_of(result.fits, name)["rows"][0]] == [*single.fits["rows"][0] + skipped]
        expected = sparkbpa.rethreshold(single, max_false=20).scores["selected"]
        assert rows_of(relaxed.scores, name)["selected"].equals(expected)
    if not options:
        assert result.manifest["settings"]["transform"] is None  # the targets differ in it
        assert "late: Chose --transform log1p: it suits the target." in result.manifest["notes"]


def test_several_targets_need_a_name_or_separate(data):
    with pytest.raises(InputError, match="separate"):
        sparkbpa.select(*data)


def test_separate_nowcasts_are_those_of_single_runs_and_reuse_a_selection(data, tmp_path):
    x, y = data[0].iloc[:, :200], data[1][["plain", "late"]]
    result = sparkbpa.nowcast(x, y, separate=True, pairs=4, output=tmp_path)
    reused = sparkbpa.nowcast(x, y, selection=tmp_path)
    for name in y:
        expected = sparkbpa.nowcast(x, y[name], pairs=4).nowcasts
        pd.testing.assert_frame_equal(rows_of(result.nowcasts, name), expected)
        pd.testing.assert_frame_equal(rows_of(reused.nowcasts, name), expected)


def test_repeated_selections_share_their_scans(data, reads):
    x, y = data
    result = sparkbpa.nowcast(x, y["plain"], reselect=15, pairs=4)
    assert len(reads) <= result.manifest["passes"] + 3  # one is the shortlist's; alone, 20 or so


def test_limits_on_the_drivers_memory_add_reads_and_change_no_score(data, reads, monkeypatch):
    def scores_and_reads():
        reads.clear()
        return sparkbpa.select(*data, separate=True, pairs=4).scores, len(reads)

    expected, fewest = scores_and_reads()
    for module, name, limit in [(candidates, "ANSWER_BYTES", 1000), (algorithm, "AT_ONCE", 2)]:
        with monkeypatch.context() as patch:
            patch.setattr(module, name, limit)
            scores, count = scores_and_reads()
        assert count > fewest
        pd.testing.assert_frame_equal(scores, expected)


def test_slow_work_is_shared_among_processes_in_order(monkeypatch):
    monkeypatch.setattr("sparkbpa.model.workers.PARALLEL_SECONDS", 0)
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)
    items = [SimpleNamespace(series_ids=[str(k)]) for k in range(11)]
    series = {str(k): np.full(3, k) for k in range(11)}
    done = LocalWorkers().map_items(
        lambda item, raw: (raw[item.series_ids[0]][0], os.getpid()), items, series
    )
    assert [k for k, _ in done] == [*range(11)]
    assert done[-1][1] != os.getpid()
