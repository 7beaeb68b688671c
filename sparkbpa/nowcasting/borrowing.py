"""Pooling's two stages: matching candidates before the replay, and borrowing after it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sparkbpa.errors import InputError
from sparkbpa.model.dataset import Dataset
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.model.series import CONSTANT, SPARSE, UNDEFINED
from sparkbpa.model.workers import Workers, call_each
from sparkbpa.nowcasting.horizon import Horizon
from sparkbpa.nowcasting.inputs import Inputs, Pool
from sparkbpa.nowcasting.pooling import own_series, weights
from sparkbpa.nowcasting.pooling.own_series import OwnSeries
from sparkbpa.nowcasting.pooling.turns import Member
from sparkbpa.nowcasting.results import Backtest

FEWEST_TARGETS = 5  # by default


def is_pooled(options: NowcastOptions, select_options: SelectOptions, n_targets: int) -> bool:
    """The plain model and the paper's stay as they are defined, unless the user asks."""
    if options.pool and n_targets < 2:
        raise InputError("--pool needs at least two usable targets. Name more, or drop it.")
    if options.pool is not None:
        return options.pool
    is_default_model = options.model == "robust" and select_options.preset != "paper"
    return is_default_model and n_targets >= FEWEST_TARGETS


def match(data: Dataset, all_inputs: Sequence[Inputs]) -> OwnSeries:
    """The targets' own series, judged by what was known before any estimate that uses them."""
    horizons = [inputs.horizon for inputs in all_inputs]
    stop = _matching_stop(horizons)
    date = min(horizon.date_of(stop - horizon.data.skipped) for horizon in horizons)
    targets = {}
    for horizon in horizons:
        for name in horizon.group.targets:
            values = horizon.calendar.target_on(date, name)
            targets[name] = np.r_[np.full(horizon.data.skipped, np.nan), values][:stop]
    barred: set[str] = set()
    for inputs in all_inputs:
        # Whether a series is usable depends on a target's span, and is settled at its gate.
        left_out = inputs.selections[inputs.horizon.training_stop].tables.left_out
        barred.update(
            left_out["series_id"][~left_out["reason"].isin([CONSTANT, SPARSE, UNDEFINED])]
        )
        barred.update(inputs.horizon.data.left_out)
    search = own_series.Search(targets, horizons[0].settings.lags[0], frozenset(barred))
    return own_series.find(data.panel_on(date), search)


def with_pools(all_inputs: Sequence[Inputs], own: OwnSeries) -> list[Inputs]:
    """The inputs, each with its targets' part of what was matched."""
    horizons = [inputs.horizon for inputs in all_inputs]
    transforms = frozenset(
        _borrows_in(each, name) for each in horizons for name in each.group.targets
    )
    return [
        replace(inputs, pool=Pool(transforms, {name: own.ids[name] for name in each.group.targets}))
        for inputs, each in zip(all_inputs, horizons, strict=True)
    ]


def _borrows_in(horizon: Horizon, target: str) -> str:
    """In logs, targets of any size are alike. So one that was never negative borrows in logs."""
    if "log" in horizon.group.transform:
        return horizon.group.transform
    values = horizon.training.targets[target][: horizon.training_stop]
    return "none" if (values < 0).any() else "signed-log1p"


def borrow(
    workers: Workers, backtests: Sequence[tuple[Horizon, Backtest]]
) -> list[tuple[Horizon, Backtest]]:
    """The backtests with their `pulls`. Each horizon is a pool, and so is each ragged step."""
    pools: dict[tuple[int, int | None], dict[str, int]] = defaultdict(dict)
    for number, (horizon, backtest) in enumerate(backtests):
        pools[horizon.options.ahead, backtest.ragged_step][backtest.target] = number
    calls = []
    places = []
    for (ahead, _), borrowers in pools.items():
        numbers = list((pools[ahead, None] | borrowers).values())
        members = [_member(*backtests[number]) for number in numbers]
        first_lag = backtests[numbers[0]][0].options.first_lag
        calls.append(partial(weights.pulls, members, first_lag, ahead))
        places.append({numbers.index(number): number for number in borrowers.values()})

    pulls: dict[int, np.ndarray] = {}
    for its_places, of_pool in zip(places, call_each(workers, "Pooling", calls), strict=True):
        pulls |= {number: of_pool[place] for place, number in its_places.items()}
    stop = _matching_stop([horizon for horizon, _ in backtests])
    return [
        (horizon, replace(backtest, pool_rows=None, pulls=pulls[number] * (_stop(horizon) >= stop)))
        for number, (horizon, backtest) in enumerate(backtests)
    ]


def _matching_stop(horizons: Sequence[Horizon]) -> int:
    """The end of the earliest training span. One that ends far too early is passed over.

    Such a target only lends, since the queries were chosen after its first estimates.
    """
    stops = np.array([_stop(horizon) for horizon in horizons])
    return int(stops[2 * stops >= np.median(stops)].min())


def _stop(horizon: Horizon) -> int:
    """The end of a training span, on the grid of the whole run."""
    return horizon.data.skipped + horizon.training_stop


def _member(horizon: Horizon, backtest: Backtest) -> Member:
    assert backtest.pool_rows
    return Member(
        backtest.pool_rows,
        horizon.data.skipped,
        backtest.units.transform,
        _borrows_in(horizon, backtest.target),
        backtest.schedule.steps,
        backtest.units.within_limits(backtest.values("stable")),
        horizon.first_estimate(horizon.training_stop),
    )
