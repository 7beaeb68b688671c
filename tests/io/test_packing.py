"""Packing, and adding steps to what is packed."""

import json
import os

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from sparkbpa.errors import InputError
from sparkbpa.io.packing.pack import pack
from sparkbpa.io.packing.writer import Writer
from sparkbpa.model.read_options import ReadOptions


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr("sparkbpa.io.sources.base.BUCKET_CELLS", 50)
    return tmp_path / "store"


def test_any_parquet_reader_sees_a_row_per_series(wide, store, load, assert_clean):
    index = pack(ReadOptions(), store, candidates=wide)
    assert (index["n_series"], index["n_times"], index["format_version"]) == (6, 60, 1)
    rows = pd.read_parquet(store).set_index("series_id")
    assert (list(rows), str(rows["start"].iloc[0])) == (["start", "values"], "2020-01-05")
    np.testing.assert_array_equal(rows["values"]["level"], wide["level"])
    assert_clean(load(store, target_col="y"))  # the files know their step


@pytest.mark.parametrize("zone", [None, "+07:00", "Europe/Berlin"])
def test_hours_survive(zone, wide, store, load):
    hours = wide.set_axis(pd.date_range("2021-03-27", periods=60, freq="h", tz=zone))
    pack(ReadOptions(), store, candidates=hours[:40])
    pack(ReadOptions(), store, append=True, candidates=hours[40:])
    data, panel = load(store, hours["y"])
    np.testing.assert_array_equal(np.c_[data.targets, panel], wide)


def test_appending_equals_packing_it_all(wide, long, store, load, assert_clean):
    cut = wide.index[40]
    history = long[(long["time"] < cut) & (long["series_id"] != "level")]
    pack(
        ReadOptions(),
        store,
        candidates=history.assign(
            value=history["value"].mask(history["time"] == wide.index[39], 0)
        ),
    )
    for new in (long[long["time"] == cut], long[long["time"] >= wide.index[39]]):
        for _ in range(2):  # a retry changes nothing
            pack(ReadOptions(), store, append=True, candidates=new)
    pack(ReadOptions(), store, append=True, candidates=wide[["level"]].shift(6, "D"))
    assert_clean(load(store, target_col="y"))
    assert len(pd.read_parquet(store)) == 6


def test_spark_packs_and_appends_a_long_table(
    spark, large, wide, long, save, store, load, assert_clean, monkeypatch
):
    monkeypatch.setattr("sparkbpa.io.sources.long.BUCKET_CELLS", 60)
    early = long["time"] < wide.index[50]
    for part, append in ((long[early], False), (long[~early], True)):
        index = pack(ReadOptions((save(part, "long.parquet"),)), store, lambda: spark, append)
    assert len(index["files"]) > 2
    assert_clean(load(store, target_col="y"))
    assert spark.read.parquet(str(store)).count() == 6


def test_zeros_are_remembered_and_take_little_room(store):
    days = pd.date_range("2020-01-01", periods=2000)
    log = pd.DataFrame({"series_id": "a", "time": days[[0, 1, 2, 700, 1400, -2]], "value": 1.0})
    pack(ReadOptions(absent="zero"), store, candidates=log)
    pack(ReadOptions(), store, append=True, candidates=log[:1].assign(series_id="b", time=days[-1]))
    rows = pd.read_parquet(store).set_index("series_id")["values"]
    assert (rows["a"].sum(), rows["b"].sum(), len(rows["b"])) == (6, 1, 2000)
    holder = max(store.glob("*.parquet"), key=lambda path: path.stat().st_size)
    assert holder.stat().st_size < 2000 * 8 / 4


def test_a_failed_pack_leaves_the_last_one_whole(wide, store, load, assert_clean, monkeypatch):
    pack(ReadOptions(), store, candidates=wide)
    before = sorted(store.iterdir())
    monkeypatch.setattr(Writer, "publish", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        pack(ReadOptions(), store, candidates=wide * 2)
    assert sorted(store.iterdir()) == before
    for path in store.glob("*.parquet"):  # as a killed process would leave them
        (store / f"pack-{'0' * 12}{path.name[17:]}").write_bytes(path.read_bytes())
    assert_clean(load(store, target_col="y"))


def test_other_files_are_never_deleted(wide, store):
    pack(ReadOptions(), store, candidates=wide)
    (store / "_notes.txt").write_text("mine")
    pack(ReadOptions(), store, candidates=wide)
    (store / "mine.parquet").write_text("mine")
    with pytest.raises(InputError, match=r"holds 'mine\.parquet'"):
        pack(ReadOptions(), store, candidates=wide)
    assert (store / "_notes.txt").exists()


def test_appends_that_do_not_fit_are_refused(wide, store):
    pack(ReadOptions(), store, candidates=wide)
    with pytest.raises(InputError, match="packed with --step P7D"):
        pack(ReadOptions(step="P1M"), store, append=True, candidates=wide)
    with pytest.raises(InputError, match="lie far from"):
        pack(ReadOptions(), store, append=True, candidates=wide.shift(7000, "D"))


def test_part_of_a_step_is_never_appended_as_the_whole(wide, store):
    days = wide.set_axis(pd.date_range("2020-01-05", periods=60))
    assert (
        pack(ReadOptions(step="P7D", aggregate="sum"), store, candidates=days[:49])["n_times"] == 7
    )
    for part, message in ((days[49:50], "one time"), (days[49:53], "no whole step")):
        with pytest.raises(InputError, match=message):
            pack(ReadOptions(), store, append=True, candidates=part)
    assert pack(ReadOptions(), store, append=True, candidates=days[49:])["n_times"] == 8


def test_a_damaged_folder_is_never_read_or_extended_in_part(wide, store, look):
    index = pack(ReadOptions(), store, candidates=wide)
    (store / index["files"][0]).unlink()
    with pytest.raises(InputError, match="lacks files"):
        look(store)
    (store / "_sparkbpa.json").unlink()
    with pytest.raises(InputError, match="lost its index"):
        pack(ReadOptions(), store, append=True, candidates=wide)


def test_a_newer_format_is_refused(wide, store, tmp_path, look):
    pack(ReadOptions(), store, candidates=wide)
    stamp = {"sparkbpa": json.dumps({"format_version": 2})}
    pq.write_table(pq.read_table(store).replace_schema_metadata(stamp), tmp_path / "new.parquet")
    with pytest.raises(InputError, match="newer sparkbpa"):
        look(tmp_path / "new.parquet")


def test_a_value_stated_as_missing_stays_so_when_it_is_appended(long, wide, store, tmp_path):
    late = long["time"] >= wide.index[50]
    long = long.assign(value=long["value"].mask(late & (long["series_id"] == "a.b")))
    pack(ReadOptions(absent="zero"), tmp_path / "at once", candidates=long)
    pack(ReadOptions(absent="zero"), store, candidates=long[~late])
    pack(ReadOptions(), store, append=True, candidates=long[late])
    at_once, appended = (
        np.stack(pd.read_parquet(path).sort_values("series_id")["values"])
        for path in (tmp_path / "at once", store)
    )
    assert np.isnan(at_once).sum() == 10
    np.testing.assert_array_equal(appended, at_once)


def test_a_second_attempt_that_is_killed_harms_nothing(
    wide, store, load, assert_clean, monkeypatch
):
    write = Writer.write

    def twice(self, bucket, batches):
        def killed():
            yield from batches
            raise KeyboardInterrupt

        written = write(self, bucket, batches)
        with pytest.raises(KeyboardInterrupt):
            write(self, bucket, killed())
        return written

    pack(ReadOptions(), store, candidates=wide[:40])
    monkeypatch.setattr(Writer, "write", twice)
    pack(ReadOptions(), store, append=True, candidates=wide[40:])
    assert_clean(load(store, target_col="y"))


@pytest.mark.parametrize("size", [0, 4, -1])
def test_old_files_stay_until_the_new_ones_are_verified(size, wide, store, monkeypatch):
    write = Writer.write

    def cut_short(*arguments):
        written = write(*arguments)
        os.truncate(written.path, size % written.size)
        return written

    pack(ReadOptions(), store, candidates=wide[:40])
    before = {path: path.read_bytes() for path in store.iterdir()}
    monkeypatch.setattr(Writer, "write", cut_short)
    with pytest.raises(InputError, match="not as it was written"):
        pack(ReadOptions(), store, append=True, candidates=wide[40:])
    assert {path: path.read_bytes() for path in store.iterdir()} == before
