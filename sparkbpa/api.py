"""The Python API. Its keywords are the commands' flags, declared in `model/*_options.py`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from sparkbpa.commands import run as commands
from sparkbpa.commands.keywords import public, takes_options
from sparkbpa.io.publishing import publish
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.read_options import ReadOptions
from sparkbpa.model.select_options import SelectOptions, Threshold
from sparkbpa.model.tables import Tables
from sparkbpa.result import Result
from sparkbpa.stability import bounds

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

Path: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = "Path | Sequence[Path] | pd.DataFrame | pd.Series | DataFrame"

bound = public(bounds.bound)
min_block_length = public(bounds.min_block_length)


@public
@takes_options(ReadOptions, SelectOptions)
def select(
    candidates: Data,
    target: Data | None = None,
    *,
    output: Path | None = None,
    spark: SparkSession | None = None,
    **options: Any,
) -> Result:
    """Find the candidates that stably predict the target.

    Parameters
    ----------
    candidates : path, list of paths, table name or DataFrame
        The candidate series, in the long, wide or packed layout. Any kind of data frame works.
    target : path, list of paths, table name, DataFrame or Series, optional
        The target, joined by time. By default it is the series `target_col` among the candidates.
    output : path, optional
        The folder in which to publish the run.
    spark : SparkSession, optional
        The session that does the work. A Spark DataFrame always uses its own. By default, small
        local files are read without Spark, and a session is started for any other input.
    {options}

    Returns
    -------
    Result
        The stable set, every predictor's scores, and the bound on false selections.

    Raises
    ------
    InputError
        For bad data or options. The message names the cause and the remedy.
    """
    options.update(candidates=candidates, target=target, output=output, spark=spark)
    return _as_result(commands.select(options))


@public
@takes_options(ReadOptions, SelectOptions, NowcastOptions)
def nowcast(
    candidates: Data,
    target: Data | None = None,
    *,
    output: Path | None = None,
    spark: SparkSession | None = None,
    **options: Any,
) -> Result:
    """Select on a training span, then estimate the target at each later step.

    Parameters
    ----------
    candidates : path, list of paths, table name or DataFrame
        The candidate series, in the long, wide or packed layout. Any kind of data frame works.
    target : path, list of paths, table name, DataFrame or Series, optional
        The target, joined by time. By default it is the series `target_col` among the candidates.
    output : path, optional
        The folder in which to publish the run.
    spark : SparkSession, optional
        The session that does the work. A Spark DataFrame always uses its own. By default, small
        local files are read without Spark, and a session is started for any other input.
    {options}

    Returns
    -------
    Result
        The selection, with the estimates in `nowcasts` and their accuracy in `metrics`.
    """
    options.update(candidates=candidates, target=target, output=output, spark=spark)
    return _as_result(commands.nowcast(options))


@public
def load(path: Path, spark: SparkSession | None = None) -> Result:
    """Read the run published in a folder, or an earlier one from its own `run-...` subfolder.

    Parameters
    ----------
    path : path
        The `output` of a run, or its manifest.
    spark : SparkSession, optional
        A session, for folders that only Spark can reach.

    Returns
    -------
    Result
    """
    return _as_result(publish.load(path, spark))


@public
@takes_options(Threshold)
def rethreshold(
    run: Result | Path,
    *,
    output: Path | None = None,
    spark: SparkSession | None = None,
    **options: Any,
) -> Result:
    """Apply a new threshold, budget or score to a finished run, with no refit.

    Parameters
    ----------
    run : Result or path
        The run, or the folder in which it was published.
    output : path, optional
        The folder in which to publish the run.
    spark : SparkSession, optional
        A session, for folders that only Spark can reach.
    {options}

    Returns
    -------
    Result
        The run with its new stable set. Any nowcasts are dropped, since they used the old set.
    """
    options.update(run=run, output=output, spark=spark)
    return _as_result(commands.rethreshold(options))


@public
@takes_options(ReadOptions)
def inspect(
    candidates: Data,
    *,
    spark: SparkSession | None = None,
    target: Path | Sequence[Path] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Show how some data are understood.

    Parameters
    ----------
    candidates : path, list of paths, table name or DataFrame
        The candidate series, in the long, wide or packed layout. Any kind of data frame works.
    spark : SparkSession, optional
        The session that does the work. A Spark DataFrame always uses its own. By default, small
        local files are read without Spark, and a session is started for any other input.
    target : Path | Sequence[Path] | None
        The target's files or table (default: the candidates').
    {options}

    Returns
    -------
    dict
        The layout, the time grid, the count of missing values, each series' mean, and any warnings.
    """
    options.update(candidates=candidates, target=target, spark=spark)
    return commands.inspect(options)


@public
@takes_options(ReadOptions)
def pack(
    candidates: Data,
    output: Path,
    *,
    append: bool = False,
    spark: SparkSession | None = None,
    target: Path | Sequence[Path] | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Store long or wide data in the packed layout, which later runs scan fastest.

    Parameters
    ----------
    candidates : path, list of paths, table name or DataFrame
        The candidate series, in the long, wide or packed layout. Any kind of data frame works.
    output : path
        A new or empty folder, or an earlier pack.
    append : bool
        Add the data's time steps to the pack that is already there.
    spark : SparkSession, optional
        The session that does the work. A Spark DataFrame always uses its own. By default, small
        local files are read without Spark, and a session is started for any other input.
    target : Path | Sequence[Path] | None
        The target's files or table (default: the candidates').
    {options}

    Returns
    -------
    dict
        The pack's index, with any warnings.
    """
    options.update(candidates=candidates, target=target, output=output, append=append, spark=spark)
    return commands.pack(options)


def _as_result(tables: Tables) -> Result:
    return Result(**vars(tables))
