"""Reusing an earlier run's selection."""

from dataclasses import replace

from sparkbpa.errors import InputError
from sparkbpa.model.dataset import Dataset
from sparkbpa.model.records import Run, RunRecord
from sparkbpa.model.select_options import SelectOptions, Threshold
from sparkbpa.model.separate import alone
from sparkbpa.model.settings import FOR_NOWCAST
from sparkbpa.stability.threshold import with_threshold


def inherited(options: SelectOptions, stored: RunRecord) -> SelectOptions:
    """The options with the transform and lags under which a stored stable set was selected."""
    # A run has no one transform if its separate targets differ in it.
    transform = stored.method.transform or options.transform
    if options.transform not in (None, "auto", transform):
        raise InputError(
            f"The stored selection used --transform {transform}. Drop --transform, or select again."
        )
    return replace(
        options, transform=transform, lags=stored.method.lags, separate=stored.method.separate
    )


def for_targets(stored: Run, data: Dataset) -> Run:
    """Of a selection with separate targets, the one that the data are for."""
    name = str(data.targets.columns[0])
    return alone(stored, name) if name in stored.record.targets else stored


def with_later_lags(stored: Run, steps: int) -> Run:
    """A stored selection for a longer horizon: the same series, so many steps further back."""
    if not steps:
        return stored
    record, tables = with_threshold(stored, Threshold(confirm=False), FOR_NOWCAST)
    scores = tables.scores.assign(lag=tables.scores["lag"] + steps)
    return Run(record, replace(tables, scores=scores))


def steps_seen(stored: RunRecord, data: Dataset) -> int:
    """How many of the data's steps the selection saw. It must not have seen later ones."""
    until = stored.selected_until
    last = int(data.observed()[-1])
    if list(stored.targets) != list(map(str, data.targets)) or stored.step != data.step:
        raise InputError(
            f"The stored selection is for {', '.join(stored.targets)} at a step of "
            f"{stored.step}. Give the same --target-col and step, or select again."
        )
    if not data.grid.times().since(str(until), "selected_until")[last]:
        raise InputError(
            f"The stored selection saw the target up to {until}, later than this run's "
            f"data, which end at {data.label(last)}. Use an earlier selection."
        )
    return data.steps_until(until, "selected_until")
