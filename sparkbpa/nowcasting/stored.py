"""Reusing an earlier run's selection. Each option beside it is honoured or refused."""

from collections.abc import Sequence
from dataclasses import fields, replace

from sparkbpa.errors import InputError
from sparkbpa.model.dataset import TargetData
from sparkbpa.model.declaration import flag, options_of
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.records import Run, RunRecord, to_json
from sparkbpa.model.select_options import SelectOptions, Threshold
from sparkbpa.stability.threshold import with_threshold

THRESHOLD = [item.name for item in fields(Threshold)]
# These can differ from the stored run's. Any other option shaped its fits, which are not redone.
OPEN_TO_CHANGE = {*THRESHOLD, "lags", "period"}


def inherited(options: SelectOptions, stored: RunRecord, shortest_horizon: int) -> SelectOptions:
    """The options under which a stored stable set is used."""
    _refuse_changes(options, stored)
    return replace(
        options,
        # A run has no one transform if its separate targets differ in it.
        transform=stored.transform_of_new_data or options.transform,
        lags=_lags(options.lags, stored.method.lags, shortest_horizon),
        period=options.period or stored.method.period,
        preset=stored.method.preset,
        separate=stored.method.separate,
    )


def check_training_share(options: NowcastOptions, stored: RunRecord) -> None:
    """The stored selection fixes the training span, so another `--train` cannot be honoured."""
    if options.train not in (NowcastOptions.train, stored.nowcast and stored.nowcast.train):
        raise InputError(
            f"The stored selection saw the target up to {stored.selected_until}. "
            "Drop --train, or select again."
        )


def under_threshold(stored: Run, options: SelectOptions) -> Run:
    """A stored run under any threshold or budget in the options.

    It may have been stored without the evidence for each predictor, which this restores.
    """
    rule = Threshold(**{name: getattr(options, name) for name in THRESHOLD})
    given = [name for name in THRESHOLD if getattr(rule, name) is not None]
    if all(getattr(rule, name) == getattr(stored.record.method, name) for name in given):
        return Run(stored.record, with_threshold(stored, Threshold()).tables)
    return with_threshold(stored, rule)


def check_targets(stored: Sequence[RunRecord], data: TargetData) -> None:
    """Refuse stored selections that are not for exactly the data's targets, at their step."""
    names = [name for record in stored for name in record.targets]
    if sorted(names) != sorted(data.target_names) or stored[0].step != data.step:
        raise InputError(
            f"The stored selection is for {', '.join(names)} at a step of "
            f"{stored[0].step}. Give the same --target-col and step, or select again."
        )


def with_lags(stored: Run, lags: tuple[int, ...]) -> Run:
    """A stored selection for a longer horizon: the same series, each as much further back."""
    scores = stored.tables.scores
    further = lags[0] - stored.record.method.lags[0]
    return Run(
        stored.record, replace(stored.tables, scores=scores.assign(lag=scores["lag"] + further))
    )


def steps_seen(stored: RunRecord, data: TargetData) -> int:
    """How many of the data's steps the selection saw. It must not have seen later ones."""
    until = stored.selected_until
    last = int(data.observed()[-1])
    if not data.grid.times().since(str(until), "selected_until")[last]:
        raise InputError(
            f"The stored selection saw the target up to {until}, later than this run's "
            f"data, which end at {data.label(last)}. Use an earlier selection."
        )
    return data.steps_until(until, "selected_until")


def _refuse_changes(options: SelectOptions, stored: RunRecord) -> None:
    for declared in options_of(SelectOptions):
        name = declared.name
        given = getattr(options, name)
        if name in OPEN_TO_CHANGE or given in (declared.default, "auto"):
            continue
        used = getattr(stored.method, name)
        is_same = to_json(given) == to_json(used)
        if name == "transform":
            is_same = is_same or given == stored.transform_of_new_data
        # Separate targets that differ in a setting leave none in the run's record.
        if used is not None and not is_same:
            raise InputError(
                f"The stored selection used {flag(name)} {used}. "
                f"Drop {flag(name)}, or select again."
            )


def _lags(given: tuple[int, ...], stored: tuple[int, ...], horizon: int) -> tuple[int, ...]:
    """The stored lags, moved as far back as the user or else the horizon asks."""
    further = max(0, min(given, default=horizon) - stored[0])
    lags = tuple(lag + further for lag in stored)
    if given and set(given) != set(lags):
        raise InputError(
            f"The stored selection used --lags {','.join(map(str, stored))}, which can only be "
            "moved further back together. Drop --lags, or select again."
        )
    return lags
