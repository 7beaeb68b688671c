import numpy as np
import pandas as pd
import pytest

from sparkbpa.io.inspect import inspect
from sparkbpa.io.read import read
from sparkbpa.model.declaration import build
from sparkbpa.model.read_options import ReadOptions


def reading_of(paths, options):
    return build({"candidates": paths, **options}, ReadOptions)[0]


@pytest.fixture
def save(tmp_path):
    """Write text, bytes or a frame to a file, by the name's ending."""

    def save(content, name="data.csv", **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if not isinstance(content, pd.DataFrame):
            path.write_bytes(content.encode(**options) if isinstance(content, str) else content)
        else:
            writer = {".parquet": "to_parquet", ".xlsx": "to_excel"}.get(path.suffix, "to_csv")
            getattr(content, writer)(path, **{"index": False} | options)
        return str(path)

    return save


@pytest.fixture
def look():
    return lambda paths, spark=None, **options: inspect(reading_of(paths, options), spark)


@pytest.fixture
def load():
    """The Dataset, and its candidates as a frame of times x sorted ids."""

    def load(candidates, target=None, spark=None, history=0, ahead=0, **options):
        provider = spark and (lambda: spark)
        given = {"candidates": candidates, "target": target, "history": history, "ahead": ahead}
        data = read(reading_of(None, options), provider, **given)
        tiles = data.panel.reduce(list, lambda parts: [tile for part in parts for tile in part])
        ids, values = (np.concatenate(parts) for parts in zip(*tiles, strict=True))
        return data, pd.DataFrame(values.T, data.times, ids).sort_index(axis=1)

    return load


@pytest.fixture
def large(monkeypatch):
    """Every file counts as too large for the driver."""
    monkeypatch.setattr("sparkbpa.io.formats.open.LOCAL_BYTES", 0)


@pytest.fixture
def wide():
    """60 Sundays of a target, y, and five candidates with awkward names."""
    names = ["y", "a.b", "fièvre", "flu shot", "it's `x`", "level"]
    values = np.random.default_rng(0).normal(size=(60, 6)).round(3)
    values[:, 0] += 2 * values[:, 1]
    values[:, 5] += 1e7
    values[:4, 2] = values[30, 3] = np.nan
    frame = pd.DataFrame(values.round(3), pd.date_range("2020-01-05", periods=60, freq="7D"), names)
    return frame.rename_axis("time")


@pytest.fixture
def long(wide):
    rows = wide.reset_index().melt("time", var_name="series_id").dropna()
    return rows[["series_id", "time", "value"]].sample(frac=1, random_state=0)


@pytest.fixture
def packed(wide):
    rows = [
        (name, s.first_valid_index(), s[s.first_valid_index() :].tolist())
        for name, s in wide.items()
    ]
    return pd.DataFrame(rows, columns=["series_id", "start", "values"])


@pytest.fixture
def assert_clean(wide):
    """Check what `load` returned against the `wide` sample."""

    def check(loaded):
        data, panel = loaded
        assert list(panel.index) == list(wide.index)
        assert list(panel.columns) == list(wide.columns[1:])
        np.testing.assert_array_equal(panel, wide.iloc[:, 1:])
        np.testing.assert_array_equal(data.targets.iloc[:, 0], wide["y"])

    return check
