"""The Python API. Keywords are the commands' flags, and `tests/test_api.py` keeps them in step.

Each function accepts `**misspelt` only so that it can name the keyword that was probably meant.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypeAlias

import pandas as pd

from sparkbpa.commands import run as commands
from sparkbpa.commands.keywords import public
from sparkbpa.io.publishing import publish
from sparkbpa.model.nowcast_options import Baseline
from sparkbpa.model.tables import Tables
from sparkbpa.result import Result
from sparkbpa.stability import bounds

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from sklearn.base import BaseEstimator

Path: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = "Path | Sequence[Path] | pd.DataFrame | pd.Series | DataFrame"
Time: TypeAlias = str | int | date

bound, min_block_length = public(bounds.bound), public(bounds.min_block_length)


@public
def select(
    candidates: Data,
    target: Data | None = None,
    *,
    output: Path | None = None,
    spark: SparkSession | None = None,
    target_col: str | Sequence[str] = (),
    controls: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    start: Time | None = None,
    end: Time | None = None,
    as_of: Time | None = None,
    delays: Path | Sequence[str] | Mapping[str, int] = (),
    step: str | int | None = None,
    aggregate: Literal["mean", "sum", "last"] | None = None,
    absent: Literal["missing", "zero"] | None = None,
    na_values: str | float | Sequence[str | float] = (),
    time_col: str | Sequence[str] = (),
    id_col: str | Sequence[str] = (),
    value_col: str | Sequence[str] = (),
    indicators: str | Sequence[str] = (),
    sheet: str | Sequence[str] = (),
    fred_codes: bool = False,
    day_first: bool | None = None,
    iso_weeks: bool | None = None,
    week_ending: Literal["target", "candidates", "all", "none"] | None = None,
    time_format: str | Sequence[str] = (),
    header_row: int | str | Sequence[str] = (),
    as_of_col: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    confirm: bool | None = None,
    phi: float | None = None,
    max_false: float | None = None,
    max_false_share: float | None = None,
    score: Literal["bpa", "sbs"] | None = None,
    assumption: Literal["none", "unimodal", "r-concave"] | None = None,
    q: int | None = None,
    separate: bool = False,
    preset: Literal["default", "paper"] = "default",
    lags: int | Sequence[int] = (),
    target_lags: int | None = None,
    penalize_target_lags: bool | None = None,
    transform: Literal["auto", "none", "log", "log1p", "signed-log1p", "sqrt"] | None = None,
    difference: bool = False,
    prewhiten: Literal["auto", "on", "off"] | bool | None = None,
    season: Literal["auto", "on", "off"] | bool | None = None,
    period: float | Sequence[float] = (),
    trend: Literal["auto", "on", "off"] | bool | None = None,
    extra_controls: bool | None = None,
    cluster: bool | None = None,
    pairs: int = 50,
    groups: int = 2,
    block_length: int | None = None,
    gap: int | None = None,
    random_offset: bool | None = None,
    seed: int = 0,
    selector: str | Callable[..., Any] | BaseEstimator | None = None,
    ridge: float = 0.5,
    lambda_rule: Literal["shared", "per-fit"] | None = None,
    null_runs: int = 0,
    **misspelt: NoReturn,
) -> Result:
    """Find the candidates that stably predict the target.

    Parameters
    ----------
    candidates : path, list of paths, table name or DataFrame
        The candidate series, in the long, wide or packed layout. pandas and Spark frames both work.
    target : path, list of paths, table name, DataFrame or Series, optional
        The target, joined by time. By default it is the series `target_col` among the candidates.
    output : path, optional
        The folder in which to publish the run.
    spark : SparkSession, optional
        The session that does the work. Without one, a Spark DataFrame brings its own, large files
        start a local one, and small ones need none.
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
    return _as_result(commands.select(_given(locals())))


@public
def nowcast(
    candidates: Data,
    target: Data | None = None,
    *,
    output: Path | None = None,
    spark: SparkSession | None = None,
    target_col: str | Sequence[str] = (),
    controls: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    start: Time | None = None,
    end: Time | None = None,
    as_of: Time | None = None,
    delays: Path | Sequence[str] | Mapping[str, int] = (),
    step: str | int | None = None,
    aggregate: Literal["mean", "sum", "last"] | None = None,
    absent: Literal["missing", "zero"] | None = None,
    na_values: str | float | Sequence[str | float] = (),
    time_col: str | Sequence[str] = (),
    id_col: str | Sequence[str] = (),
    value_col: str | Sequence[str] = (),
    indicators: str | Sequence[str] = (),
    sheet: str | Sequence[str] = (),
    fred_codes: bool = False,
    day_first: bool | None = None,
    iso_weeks: bool | None = None,
    week_ending: Literal["target", "candidates", "all", "none"] | None = None,
    time_format: str | Sequence[str] = (),
    header_row: int | str | Sequence[str] = (),
    as_of_col: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    confirm: bool | None = None,
    phi: float | None = None,
    max_false: float | None = None,
    max_false_share: float | None = None,
    score: Literal["bpa", "sbs"] | None = None,
    assumption: Literal["none", "unimodal", "r-concave"] | None = None,
    q: int | None = None,
    separate: bool = False,
    preset: Literal["default", "paper"] = "default",
    lags: int | Sequence[int] = (),
    target_lags: int | None = None,
    penalize_target_lags: bool | None = None,
    transform: Literal["auto", "none", "log", "log1p", "signed-log1p", "sqrt"] | None = None,
    difference: bool = False,
    prewhiten: Literal["auto", "on", "off"] | bool | None = None,
    season: Literal["auto", "on", "off"] | bool | None = None,
    period: float | Sequence[float] = (),
    trend: Literal["auto", "on", "off"] | bool | None = None,
    extra_controls: bool | None = None,
    cluster: bool | None = None,
    pairs: int = 50,
    groups: int = 2,
    block_length: int | None = None,
    gap: int | None = None,
    random_offset: bool | None = None,
    seed: int = 0,
    selector: str | Callable[..., Any] | BaseEstimator | None = None,
    ridge: float = 0.5,
    lambda_rule: Literal["shared", "per-fit"] | None = None,
    null_runs: int = 0,
    horizon: int | Sequence[int] = (),
    delay: int = 0,
    distrust: int = 0,
    train: float = 0.67,
    train_end: Time | None = None,
    window: int | None = None,
    reselect: int | None = None,
    selection: Path | None = None,
    level: float = 0.9,
    quantiles: bool = False,
    model: Literal["robust", "plain"] = "robust",
    baselines: Baseline | Sequence[Baseline] = (),
    **misspelt: NoReturn,
) -> Result:
    """Select on a training span, then estimate the target at each later step.

    Parameters
    ----------
    candidates : path, list of paths, table name or DataFrame
        The candidate series, in the long, wide or packed layout. pandas and Spark frames both work.
    target : path, list of paths, table name, DataFrame or Series, optional
        The target, joined by time. By default it is the series `target_col` among the candidates.
    output : path, optional
        The folder in which to publish the run.
    spark : SparkSession, optional
        The session that does the work. Without one, a Spark DataFrame brings its own, large files
        start a local one, and small ones need none.
    {options}

    Returns
    -------
    Result
        The selection, with the estimates in `nowcasts` and their accuracy in `metrics`.
    """
    return _as_result(commands.nowcast(_given(locals())))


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
def rethreshold(
    run: Result | Path,
    *,
    output: Path | None = None,
    spark: SparkSession | None = None,
    confirm: bool | None = None,
    phi: float | None = None,
    max_false: float | None = None,
    max_false_share: float | None = None,
    score: Literal["bpa", "sbs"] | None = None,
    assumption: Literal["none", "unimodal", "r-concave"] | None = None,
    **misspelt: NoReturn,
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
        The run with its new stable set. Nowcasts rest on the old one, so they are dropped.
    """
    return _as_result(commands.rethreshold(_given(locals())))


@public
def inspect(
    candidates: Data,
    *,
    spark: SparkSession | None = None,
    target: Path | Sequence[Path] | None = None,
    target_col: str | Sequence[str] = (),
    controls: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    start: Time | None = None,
    end: Time | None = None,
    as_of: Time | None = None,
    delays: Path | Sequence[str] | Mapping[str, int] = (),
    step: str | int | None = None,
    aggregate: Literal["mean", "sum", "last"] | None = None,
    absent: Literal["missing", "zero"] | None = None,
    na_values: str | float | Sequence[str | float] = (),
    time_col: str | Sequence[str] = (),
    id_col: str | Sequence[str] = (),
    value_col: str | Sequence[str] = (),
    indicators: str | Sequence[str] = (),
    sheet: str | Sequence[str] = (),
    fred_codes: bool = False,
    day_first: bool | None = None,
    iso_weeks: bool | None = None,
    week_ending: Literal["target", "candidates", "all", "none"] | None = None,
    time_format: str | Sequence[str] = (),
    header_row: int | str | Sequence[str] = (),
    as_of_col: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    **misspelt: NoReturn,
) -> dict[str, Any]:
    """Show how some data are understood.

    Parameters
    ----------
    candidates : path, list of paths, table name or DataFrame
        The candidate series, in the long, wide or packed layout. pandas and Spark frames both work.
    spark : SparkSession, optional
        The session that does the work. Without one, a Spark DataFrame brings its own, large files
        start a local one, and small ones need none.
    {options}

    Returns
    -------
    dict
        The layout, the time grid, the count of missing values, each series' mean, and any warnings.
    """
    return commands.inspect(_given(locals()))


@public
def pack(
    candidates: Data,
    output: Path,
    *,
    append: bool = False,
    spark: SparkSession | None = None,
    target: Path | Sequence[Path] | None = None,
    target_col: str | Sequence[str] = (),
    controls: str | Sequence[str] = (),
    exclude: str | Sequence[str] = (),
    start: Time | None = None,
    end: Time | None = None,
    as_of: Time | None = None,
    delays: Path | Sequence[str] | Mapping[str, int] = (),
    step: str | int | None = None,
    aggregate: Literal["mean", "sum", "last"] | None = None,
    absent: Literal["missing", "zero"] | None = None,
    na_values: str | float | Sequence[str | float] = (),
    time_col: str | Sequence[str] = (),
    id_col: str | Sequence[str] = (),
    value_col: str | Sequence[str] = (),
    indicators: str | Sequence[str] = (),
    sheet: str | Sequence[str] = (),
    fred_codes: bool = False,
    day_first: bool | None = None,
    iso_weeks: bool | None = None,
    week_ending: Literal["target", "candidates", "all", "none"] | None = None,
    time_format: str | Sequence[str] = (),
    header_row: int | str | Sequence[str] = (),
    as_of_col: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    encoding: str | None = None,
    **misspelt: NoReturn,
) -> dict[str, Any]:
    """Store long or wide data in the packed layout, which later runs scan fastest.

    Parameters
    ----------
    candidates : path, list of paths, table name or DataFrame
        The candidate series, in the long, wide or packed layout. pandas and Spark frames both work.
    output : path
        A new or empty folder, or an earlier pack.
    append : bool
        Add the data's time steps to the pack that is already there.
    spark : SparkSession, optional
        The session that does the work. Without one, a Spark DataFrame brings its own, large files
        start a local one, and small ones need none.
    {options}

    Returns
    -------
    dict
        The pack's index, with any warnings.
    """
    return commands.pack(_given(locals()))


def _as_result(tables: Tables) -> Result:
    return Result(**vars(tables))


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    """A function's arguments as one mapping of options."""
    return {k: v for k, v in arguments.items() if k != "misspelt"} | arguments["misspelt"]
