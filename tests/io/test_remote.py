"""A path gives the same answer whether pyarrow reaches it, or only Spark."""

import shutil
import threading
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from pyarrow import fs

import sparkbpa
from sparkbpa.errors import InputError
from sparkbpa.io.filesystems import replace_file
from sparkbpa.io.formats import large_text, parquet, paths
from sparkbpa.spark import files

REMOTE = "viewfs:///data"


@pytest.fixture(params=["small", "large", "huge", "connect"])
def route(request, mounted, monkeypatch):
    """A session under which remote files take each of the ways in which they can be read."""
    if request.param != "small":
        request.getfixturevalue("large")
        monkeypatch.setattr("sparkbpa.io.formats.open.HEAD_ROWS", 10)
    if request.param == "huge":
        monkeypatch.setattr("sparkbpa.io.formats.open.WHOLE_FILE_BYTES", 0)
    if request.param == "connect":  # the deployment tier has a real server
        monkeypatch.setattr(files, "hadoop_conf", lambda spark: None)
    return mounted


def test_a_pack_keeps_its_step(route, wide, tmp_path, load):
    daily = wide.set_axis(pd.date_range("2020-01-05", periods=60))
    sparkbpa.pack(daily, tmp_path / "a [pack]")
    weekly = daily["y"].resample("W-SAT").mean()
    data, panel = load(f"{REMOTE}/a [pack]/", weekly, route)
    expected = load(tmp_path / "a [pack]", weekly)
    assert (data.step, len(panel)) == ("P7D", 8)
    pd.testing.assert_frame_equal(panel, expected[1])


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_partition_columns_are_kept_as_text(ending, route, wide, long, save, load):
    codes = {"a.b": "01", "level": "1", "flu shot": "a%2Fb c"}
    for name, code in codes.items():
        rows = long[long["series_id"] == name]
        rows = rows.assign(time=rows["time"].dt.date)[["time", "value"]]
        save(rows, f"logs/series_id={code}/part-0.{ending}")
    _, panel = load(f"{REMOTE}/logs", wide["y"], route)
    assert list(panel) == ["01", "1", "a/b c"]
    np.testing.assert_array_equal(panel, wide[[*codes]])


def test_globs_compression_and_nanoseconds(mounted, large, wide, long, save, load, assert_clean):
    save(long[:100], "in/2020/a.parquet"), save(long[100:], "in/2021/b.parquet")
    save(long, "in/2021/_hidden.parquet"), save(wide[["y"]], "y.csv.gz", index=True)
    for pattern in ("20*/*.parquet", "**/?.parquet"):
        assert_clean(load(f"{REMOTE}/in/{pattern}", f"{REMOTE}/y.csv.gz", mounted))


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/x", "metadata/v1.metadata.json"])
def test_the_files_of_a_table_format_are_never_read_by_themselves(log, mounted, long, save, look):
    folder = save(long, "lake/table/day=1/part-0.parquet").partition("/lake")[0]
    save("{}", f"lake/table/{log}")
    for root in (folder, REMOTE):
        with pytest.raises(InputError, match="that format's connector"):
            look(f"{root}/lake/table", mounted)
        for part in ("", "/table/day=1", "/table/*/*.parquet"):
            with pytest.raises(InputError, match="whose files are not all current"):
                look(f"{root}/lake{part}", mounted)


def test_packing_and_appending(mounted, large, wide, long, save, tmp_path, load, assert_clean):
    early = long["time"] < wide.index[50]
    for part, append in ((long[early], False), (long[~early], True)):
        save(part, "long.parquet")
        options = {"append": append, "spark": mounted}
        index = sparkbpa.pack(f"{REMOTE}/long.parquet", f"{REMOTE}/store", **options)
    assert {path.name for path in tmp_path.glob("store/[!.]*")} == {
        *index["files"],
        "_sparkbpa.json",
    }
    assert_clean(load(tmp_path / "store", target_col="y"))


def test_without_its_index_a_folder_of_two_packs_is_refused(wide, tmp_path, look):
    for name, part in (("one", wide[["y"]]), ("two", wide[["level"]])):
        sparkbpa.pack(part, tmp_path / name)
        shutil.copytree(tmp_path / name, tmp_path / "both", dirs_exist_ok=True)
    (tmp_path / "both" / "_sparkbpa.json").unlink()
    with pytest.raises(InputError, match="several packs"):
        look(tmp_path / "both")


def test_a_missing_connector_gets_one_message(spark, wide):
    calls = (
        lambda: sparkbpa.select("dbfs:/in", wide["y"], spark=spark),
        lambda: sparkbpa.select(wide, target_col="y", output="dbfs:/out", spark=spark),
        lambda: sparkbpa.pack(wide, "dbfs:/out", spark=spark),
    )
    for call in calls:
        with pytest.raises(InputError, match=r"scheme .dbfs.*--packages") as raised:
            call()
        assert "\n" not in str(raised.value)


def test_a_file_system_without_an_abstract_file_system_is_published_to(mounted, wide, tmp_path):
    mounted.conf.set("fs.AbstractFileSystem.viewfs.impl", "")
    for pairs in (2, 3):
        sparkbpa.select(wide, target_col="y", pairs=pairs, output=f"{REMOTE}/out", spark=mounted)
    assert sparkbpa.load(tmp_path / "out").manifest["settings"]["pairs"] == 3


@pytest.mark.parametrize("broken", [False, True])
def test_where_a_rename_cannot_overwrite_one_of_the_two_files_always_survives(broken, tmp_path):
    class Strict:
        get_file_info = fs.LocalFileSystem().get_file_info

        def move(self, source, path):
            if self.get_file_info(path).is_file or (broken and source.endswith("new")):
                raise OSError("refused")
            fs.LocalFileSystem().move(source, path)

    for name in ("old", "new"):
        (tmp_path / name).write_text(name)
    with pytest.raises(OSError, match="refused") if broken else nullcontext():
        replace_file(Strict(), str(tmp_path / "new"), str(tmp_path / "old"))
    assert (tmp_path / "old").read_text() == ("old" if broken else "new")


def test_folders_are_listed_and_footers_read_at_the_same_time(
    long, save, tmp_path, look, monkeypatch
):
    def meeting(function, wanted):
        barrier = threading.Barrier(4, timeout=20)  # breaks unless four calls overlap

        def call(*arguments):
            if wanted(arguments[-1]) and threading.current_thread() != threading.main_thread():
                met.append(barrier.wait())
            return function(*arguments)

        return call

    met = []
    for k in range(4):
        save(long[k::4], f"in/k={k}/part-0.parquet")
    monkeypatch.setattr(paths, "children", meeting(paths.children, lambda path: "/k=" in path))
    monkeypatch.setattr(parquet, "open_parquet", meeting(parquet.open_parquet, bool))
    assert look(tmp_path / "in")["n_series"] == 6
    assert len(met) >= 8


@pytest.mark.parametrize("block", [1, 7, 64, 10_000])
@pytest.mark.parametrize("ending", ["", "\n"])
def test_byte_ranges_hold_each_line_once(block, ending, save, monkeypatch):
    monkeypatch.setattr(large_text, "BLOCK_BYTES", block)
    text = "\n".join("x" * (k % 13) + str(k) for k in range(50)) + ending
    file = paths.File("a.csv", fs.LocalFileSystem(), save(text), len(text))
    blocks = [data for lines in large_text._ranges(file) for _, data in lines.blocks()]
    assert b"".join(blocks).decode() == text
    assert all(data.endswith(b"\n") for data in blocks[:-1])
    streamed = [data for _, data in large_text.Lines(file).blocks()]
    assert b"\n".join(streamed).decode() == text.strip()
