"""A nowcast from end to end: select on the training span, then replay the rest."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from sparkbpa.errors import Notes
from sparkbpa.model.dataset import Dataset
from sparkbpa.model.names import listing
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.records import Run
from sparkbpa.model.releases import Releases
from sparkbpa.model.select_options import SelectOptions
from sparkbpa.model.separate import stacked
from sparkbpa.model.series import TRANSFORMS
from sparkbpa.nowcasting.history import History
from sparkbpa.nowcasting.horizon import Horizon, each_horizon
from sparkbpa.nowcasting.inputs import Inputs, fetch_candidates, select, shortlist
from sparkbpa.nowcasting.methods import Backtest, each_method
from sparkbpa.nowcasting.models import promising
from sparkbpa.nowcasting.results import Inverse, Results
from sparkbpa.nowcasting.revisions import unfinished_steps
from sparkbpa.nowcasting.rolling import STALE
from sparkbpa.nowcasting.timeline import Timeline

log = logging.getLogger("sparkbpa")


def nowcast(
    parts: Sequence[Dataset],
    select_options: SelectOptions,
    options: NowcastOptions,
    stored: Run | None,
) -> list[Run]:
    """A run for each of some datasets.

    Parameters
    ----------
    parts
        Datasets with one panel, whose scans all their searches share.
    select_options
        How to select.
    options
        What to estimate.
    stored
        An earlier run, whose stable set replaces the search.
    """
    horizons: list[Horizon] = []
    for data in parts:
        horizons += each_horizon(data, select_options, options, stored)
    selections = select(horizons)
    all_inputs = shortlist(horizons, selections)
    candidates = fetch_candidates(all_inputs)
    runs = [
        estimate(inputs, releases, options.ahead)
        for inputs, releases in zip(all_inputs, candidates, strict=True)
    ]
    count = len(options.horizons)
    return [
        _as_one(runs[number * count : (number + 1) * count], data, options)
        for number, data in enumerate(parts)
    ]


def estimate(inputs: Inputs, candidates: Mapping[str, Releases], longest_horizon: int) -> Run:
    """One horizon's latest selection, with every method's estimates of every target.

    Parameters
    ----------
    inputs
        The horizon, and the outcome of its searches.
    candidates
        The releases of the series that `inputs` names.
    longest_horizon
        How many steps the grid runs on after the newest candidates.
    """
    horizon = inputs.horizon
    notes = Notes()
    timeline = _timeline(inputs, candidates, notes)
    first = horizon.first_estimate(horizon.training_stop)
    stop = len(horizon.data.times) - longest_horizon + horizon.options.ahead
    results = Results(horizon.published, horizon.options)
    for target in horizon.targets:
        log.info("Nowcasting %s", target)
        inverse = _inverse_transform(horizon, target)
        for schedule in timeline.schedules(target, first, stop):
            backtest = Backtest(inputs, timeline, target, schedule, notes)
            for method, replay in each_method(backtest):
                results.add(target, method, schedule, replay, inverse)
        _warn_if_unfinished(horizon, target, notes)
        _warn_of_ended_series(inputs, timeline.latest, target, notes)
    record, tables = inputs.latest_selection
    warnings = (*record.warnings, *horizon.data.warnings, *notes.warnings)
    return Run(replace(record, warnings=warnings), results.added_to(tables))


def _as_one(runs: Sequence[Run], data: Dataset, options: NowcastOptions) -> Run:
    """The estimates of every horizon. The scores are those of the shortest one's selection."""
    warnings = tuple(dict.fromkeys(chain(*(run.record.warnings for run in runs))))
    record = replace(
        runs[0].record, job="nowcast", nowcast=options, warnings=warnings, sources=data.sources
    )
    return Run(record, stacked(runs, ("nowcasts", "metrics", "quantiles", "contributions")))


def _timeline(inputs: Inputs, candidates: Mapping[str, Releases], notes: Notes) -> Timeline:
    horizon = inputs.horizon
    absent = sorted(inputs.candidate_names() - candidates.keys())
    if absent:
        notes.warn(
            f"{len(absent)} selected series, such as {absent[0]!r}, are no longer among the "
            "candidates, so the model goes without them."
        )
    never_known = Releases.final(np.full(len(horizon.data.times), np.nan))
    return Timeline(
        horizon.calendar,
        {**candidates, **dict.fromkeys(absent, never_known)},
        str(horizon.settings.transform),
        inputs.history_settings,
        horizon.settings.lags[0],
    )


def _inverse_transform(horizon: Horizon, target: str) -> Inverse:
    transform = str(horizon.settings.transform)
    training_values = horizon.training.targets[target][: horizon.training_stop]
    if not (training_values < 0).any():
        # The unsigned inverse keeps the intervals of a positive target from going far below zero.
        transform = transform.removeprefix("signed-")
    return TRANSFORMS[transform].inverse


def _warn_if_unfinished(horizon: Horizon, target: str, notes: Notes) -> None:
    if target in horizon.calendar.revisions:
        return
    count = unfinished_steps(horizon.data.targets[target].to_numpy())
    if count:
        notes.warn(
            f"The last {count} value(s) of {target} fall away as unfinished counts do. If they "
            f"are, give --distrust {count + horizon.options.distrust}, or the target's vintages."
        )


def _warn_of_ended_series(inputs: Inputs, history: History, target: str, notes: Notes) -> None:
    rows = promising(inputs.latest_selection, inputs.horizon.options.model)
    stable = rows[rows["selected"] & (rows["target"] == target)]
    names = set(stable["series_id"]) - set(inputs.horizon.targets)
    last_steps = [np.flatnonzero(age == 0).max(initial=0) for age in history.age.values()]
    newest = max(last_steps, default=0)
    ended = sorted(name for name in names if history.age[name][newest] > STALE)
    if ended:
        notes.warn(
            f"{len(ended)} selected series, such as {listing(ended[:1])}, end early. Later "
            f"estimates of {target} are refitted without them."
        )
