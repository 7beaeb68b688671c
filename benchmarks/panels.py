"""Packed panels too large for memory, written as plain pyarrow writes them."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from benchmarks.common import in_parallel
from sparkbpa.model.series import standardised
from sparkbpa.synthetic import PERIOD, autoregressive

PER_FILE = 50_000
PERSISTENCE = 0.5
TARGETS = 200


def chunk(
    number: int,
    n_series: int,
    n_times: int,
    shared: float,
    counts: bool = False,
    n_factors: int = 10,
) -> np.ndarray:
    """(series, times). Each series owes `shared` of its variance to one of `n_factors` factors.

    With `counts` the series are the log rates of Poisson counts, most of which are zero.
    """
    factors = np.random.default_rng(0).standard_normal((n_times, n_factors), np.float32)
    shocks = np.random.default_rng(1 + number).standard_normal((n_times, n_series), np.float32)
    if shared:
        common = factors[:, np.arange(n_series) % n_factors]
        shocks = (1 - shared) ** 0.5 * shocks + shared**0.5 * common
    values = np.ascontiguousarray(autoregressive(shocks, PERSISTENCE).T)
    if counts:
        return np.random.default_rng(number).poisson(np.exp(values / 2 - 1.2)).astype(np.float32)
    return values


def with_glitches(values: np.ndarray, share: float, seed: int) -> np.ndarray:
    """A `share` of the values are off by 5 to 15 standard deviations, either way."""
    random = np.random.default_rng([seed, 1])
    hit = random.choice(values.size, round(share * values.size), replace=False)
    values.ravel()[hit] += random.choice([-1, 1], len(hit)) * random.uniform(5, 15, len(hit))
    return values


def write_file(
    folder: Path,
    number: int,
    n_series: int,
    n_times: int,
    shared: float,
    counts: bool,
    glitches: float,
    n_factors: int,
) -> None:
    values = chunk(number, n_series, n_times, shared, counts, n_factors)
    write_packed(folder, number, with_glitches(values, glitches, number))


def write_packed(folder: Path, number: int, values: np.ndarray) -> None:
    n_series, n_times = values.shape
    columns = {
        "series_id": [f"q{number * PER_FILE + row:08d}" for row in range(n_series)],
        "start": np.full(n_series, np.datetime64("2010-01-03")),
        "values": pa.ListArray.from_arrays(np.arange(n_series + 1) * n_times, values.ravel()),
    }
    pq.write_table(pa.table(columns), folder / f"part-{number:04d}.parquet", row_group_size=10_000)


def build(
    root: Path,
    n_series: int,
    n_times: int,
    shared: float = 0,
    counts: bool = False,
    glitches: float = 0,
    n_factors: int = 10,
) -> Path:
    """A folder with `candidates` and `target.csv`, in which the first five series drive `y`."""
    folder = root / f"{n_series}x{n_times}-{shared:g}of{n_factors}-{glitches:g}{'-counts' * counts}"
    if not (folder / "target.csv").exists():
        (folder / "candidates").mkdir(parents=True, exist_ok=True)
        sizes = [min(PER_FILE, n_series - at) for at in range(0, n_series, PER_FILE)]
        files = [
            (folder / "candidates", k, size, n_times, shared, counts, glitches, n_factors)
            for k, size in enumerate(sizes)
        ]
        in_parallel(write_file, files)
        write_targets(folder, chunk(0, sizes[0], n_times, shared, counts, n_factors), counts)
    return folder


def write_targets(folder: Path, values: np.ndarray, counts: bool) -> None:
    """`y`, and in another file TARGETS with five drivers each."""
    n_times, targets = values.shape[1], {}
    for k in range(min(TARGETS, len(values) // 5)):
        drivers = values[5 * k : 5 * k + 5].T
        signal = drivers / (drivers.std(axis=0) if counts else 1) @ [0.7, -0.7, 0.7, -0.7, 0.7]
        targets[f"y{k}"] = signal + chunk(10**6 + k, 1, n_times, 0)[0]
    write_weekly(folder / "targets.csv", targets)
    write_weekly(folder / "target.csv", {"y": targets["y0"]})


def write_weekly(path: Path, columns: dict[str, np.ndarray]) -> None:
    table = pd.DataFrame(columns)
    table.index = pd.date_range("2010-01-03", periods=len(table), freq="7D", name="week")
    table.to_csv(path)


def searches(number: int, n_series: int, n_times: int) -> np.ndarray:
    """Weekly counts, (series, times), that are like those of real queries.

    A topic's log rate has a yearly season, three of 20 slow factors, and a course of its own.
    The queries of one topic are near-copies. Their popularity has a long tail: the median is 3 a
    week, and one in a hundred has over 300. The first five are popular, and have ten copies each.
    """
    factors = autoregressive(np.random.default_rng(0).standard_normal((n_times, 20)), 0.95).T
    years = np.arange(n_times) / PERIOD - np.arange(12)[:, None] / 12
    seasons = standardised(np.exp(2 * np.cos(2 * np.pi * years)))

    random = np.random.default_rng([number, 2])
    topics = np.arange(n_series).repeat(random.zipf(2.5, n_series).clip(max=100))[:n_series]
    popularity = np.exp(random.normal(np.log(3), 2, (n_series, 1)))
    if number == 0:
        topics[:55] = topics[-1] + 1 + np.arange(55) % 5
        popularity[:55] = random.uniform(100, 1000, (55, 1))
    n_topics = topics.max() + 1
    log_rates = 0.3 * autoregressive(random.standard_normal((n_times, n_topics)), 0.7).T
    log_rates += random.exponential(0.15, (n_topics, 1)) * random.choice(seasons, n_topics)
    for _ in range(3):
        log_rates += random.normal(0, 0.15, (n_topics, 1)) * random.choice(factors, n_topics)
    return random.poisson(popularity * np.exp(log_rates)[topics]).astype(np.float32)


def write_searches(folder: Path, number: int, n_times: int) -> None:
    write_packed(folder, number, searches(number, PER_FILE, n_times))


def build_searches(root: Path, n_series: int, n_times: int) -> Path:
    """A folder of `searches`, whose target `y` is a count that follows the first five."""
    folder = root / f"{n_series}x{n_times}-searches"
    if not (folder / "target.csv").exists():
        (folder / "candidates").mkdir(parents=True, exist_ok=True)
        files = [(folder / "candidates", k, n_times) for k in range(n_series // PER_FILE)]
        in_parallel(write_searches, files)
        drivers = standardised(np.log1p(searches(0, PER_FILE, n_times)[:5]))
        log_rate = 0.3 * drivers.sum(axis=0) + 0.3 * chunk(10**6, 1, n_times, 0)[0]
        write_weekly(folder / "target.csv", {"y": np.round(1000 * np.exp(log_rate))})
    return folder


def build_logs(root: Path, n_series: int, n_times: int) -> Path:
    """The non-zero counts of some queries, in `parquet` partitioned by date and in weekly `csv`."""
    folder = root / f"{n_series}x{n_times}-logs"
    if not (folder / "target.csv").exists():
        counts = np.vstack(
            [chunk(k, PER_FILE, n_times, 0, True) for k in range(n_series // PER_FILE)]
        )
        queries = pa.array([f"how to treat symptom {k} at home" for k in range(n_series)])
        (folder / "csv").mkdir(parents=True, exist_ok=True)
        for week, own in enumerate(np.ascontiguousarray(counts.T)):
            date = np.datetime64("2010-01-03") + 7 * week
            rows = np.random.default_rng(week).permutation(np.flatnonzero(own))
            table = pa.table({"query": queries.take(rows), "count": own[rows].astype(int)})
            (partition := folder / "parquet" / f"date={date}").mkdir(parents=True, exist_ok=True)
            pq.write_table(table, partition / "part-0.parquet")
            table = table.add_column(0, "date", pa.array(np.full(len(rows), date)))
            csv.write_csv(table, folder / "csv" / f"{date}.csv")
        write_targets(folder, counts, True)
    return folder


def read(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The whole matrix as (series, times), and the target."""
    y = pd.read_csv(folder / "target.csv")["y"].to_numpy()
    files = sorted((folder / "candidates").iterdir())
    x, at = np.empty((sum(pq.read_metadata(f).num_rows for f in files), len(y)), np.float32), 0
    for file in files:
        for part in pq.read_table(file, columns=["values"])["values"].chunks:
            x[at : at + len(part)] = part.flatten().to_numpy().reshape(-1, len(y))
            at += len(part)
    return x, y
