"""Other tools on the product's own fits. Each gives its seconds for all, and its supports."""

from __future__ import annotations

import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from benchmarks import panels
from benchmarks.common import in_parallel

TIMED = 10  # fits; the time is scaled up to all of them
CORES = os.cpu_count() or 1
DATA: dict[str, np.ndarray] = {}  # forked workers share it

GLMNET = """
suppressMessages({library(glmnet); library(parallel)})
setwd(commandArgs(TRUE)[1]); q <- as.integer(commandArgs(TRUE)[2])
y <- scan("y", quiet = TRUE); rows <- lapply(strsplit(readLines("rows"), " "), as.integer)
x <- readBin("x", "numeric", file.size("x") / 4, size = 4)
dim(x) <- c(length(y), length(x) / length(y))
took <- system.time(found <- mclapply(rows, mc.cores = detectCores(), function(r) {
  z <- x[r, ]
  inside <- system.time(fit <- suppressWarnings(glmnet(z, y[r], pmax = q)))[["elapsed"]]
  c(inside, which(fit$beta[, ncol(fit$beta)] != 0) - 1L)
}))
cat(took[["elapsed"]], sum(sapply(found, head, 1)), "\\n")
for (one in found) cat(as.integer(one[-1]), "\\n")
"""


class Timing(NamedTuple):
    seconds: float
    supports: list[set[int]]
    solver_seconds: float = np.nan  # of those, inside the solver: no reading, slicing or scaling


def _fit(peer: str, rows: np.ndarray, lam: float) -> tuple[set[int], float]:
    import celer
    import sklearn.linear_model

    z, y = DATA["x"].take(rows, axis=1), (DATA["y"][rows] - DATA["y"][rows].mean()).astype("f4")
    z -= z.mean(axis=1, keepdims=True)
    z /= np.sqrt(np.einsum("pn,pn->p", z, z) / len(rows))[:, None]
    model = celer.Lasso(lam, fit_intercept=False)
    if peer == "scikit-learn":
        model = sklearn.linear_model.Lasso(lam, fit_intercept=False, copy_X=False)
    started = time.perf_counter()
    return set(np.flatnonzero(model.fit(z.T, y).coef_)), time.perf_counter() - started


def python_loop(peer: str, folder: Path, fits: pd.DataFrame) -> Timing:
    import celer  # noqa: F401  (imported before the clock starts)

    started = time.perf_counter()
    DATA["x"], DATA["y"] = panels.read(folder)
    loaded = time.perf_counter()
    done = in_parallel(
        _fit, [(peer, fit.rows, fit["lambda"]) for _, fit in fits[:TIMED].iterrows()]
    )
    scale = len(fits) / len(done)
    seconds = loaded - started + (time.perf_counter() - loaded) * scale
    return Timing(
        seconds, [support for support, _ in done], sum(t for _, t in done) / CORES * scale
    )


def glmnet_loop(folder: Path, fits: pd.DataFrame, q: int) -> Timing:
    """With `pmax`, as stabs calls it. The time leaves out loading the data."""
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        x, y = panels.read(folder)
        x.tofile(f"{scratch}/x")
        del x
        np.savetxt(f"{scratch}/y", y)
        rows = (" ".join(map(str, rows + 1)) + "\n" for rows in fits["rows"][:TIMED])
        Path(scratch, "rows").write_text("".join(rows))
        Path(scratch, "loop.R").write_text(GLMNET)
        printed = subprocess.check_output(
            ["Rscript", f"{scratch}/loop.R", scratch, str(q)], text=True
        )
    times, *supports = (line.split() for line in printed.splitlines())
    seconds, inside = (float(time) * len(fits) / TIMED for time in times)
    return Timing(seconds, [set(map(int, support)) for support in supports], inside / CORES)


def mllib_loop(folder: Path, fits: pd.DataFrame) -> Timing:
    """The time leaves out Spark's start, and a first fit that warms it up."""
    from pyspark.ml.linalg import Vectors
    from pyspark.ml.regression import LinearRegression

    from sparkbpa.spark.session import session

    spark, (x, y) = session(), panels.read(folder)
    rows = [(t, float(y[t]), Vectors.dense(x[:, t])) for t in range(len(y))]
    frame = spark.createDataFrame(rows, ["t", "label", "features"]).cache()

    def fit(rows: np.ndarray, lam: float) -> set[int]:
        model = LinearRegression(regParam=lam, elasticNetParam=1, solver="l-bfgs")
        return set(
            np.flatnonzero(
                model.fit(frame.where(frame.t.isin(rows.tolist()))).coefficients.toArray()
            )
        )

    fit(fits["rows"][0], fits["lambda"][0])
    started = time.perf_counter()
    supports = list(map(fit, fits["rows"][:TIMED], fits["lambda"]))
    seconds = (time.perf_counter() - started) * len(fits) / TIMED
    spark.stop()
    return Timing(seconds, supports)


def _read_and_multiply(file: Path, n_fits: int) -> None:
    for batch in pq.ParquetFile(file).iter_batches(2000, columns=["values"], use_threads=False):
        x = batch["values"].flatten().to_numpy().reshape(len(batch), -1)
        x @ np.ones((x.shape[1], n_fits), np.float32)


def floor(folder: Path, fits: pd.DataFrame) -> Timing:
    """One read of the data, and one product with all the residuals."""
    started = time.perf_counter()
    in_parallel(_read_and_multiply, [(f, len(fits)) for f in (folder / "candidates").iterdir()])
    return Timing(time.perf_counter() - started, [])
