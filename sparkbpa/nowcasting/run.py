"""A nowcast from end to end: select on the training span, then replay the rest."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import TypeVar

import numpy as np

from sparkbpa.errors import InputError, Notes
from sparkbpa.model.dataset import Dataset
from sparkbpa.model.design import WorkingSet
from sparkbpa.model.names import listing
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.panel import Panel, R, fetch
from sparkbpa.model.records import Run, Season
from sparkbpa.model.releases import Releases
from sparkbpa.model.select_options import SelectOptions, Threshold
from sparkbpa.model.separate import stacked
from sparkbpa.model.series import TRANSFORMS
from sparkbpa.model.settings import FOR_NOWCAST, Settings
from sparkbpa.model.stages import stage
from sparkbpa.nowcasting import baselines, models, shortlists
from sparkbpa.nowcasting.ensemble import Ensemble, Estimate
from sparkbpa.nowcasting.history import Setting, Term
from sparkbpa.nowcasting.revisions import unfinished_steps
from sparkbpa.nowcasting.rolling import STALE, Model
from sparkbpa.nowcasting.schedule import Schedule
from sparkbpa.nowcasting.stored import for_targets, inherited, steps_seen, with_later_lags
from sparkbpa.nowcasting.tables import Tables
from sparkbpa.nowcasting.timeline import WARM_UP, Calendar, Timeline, warm_up_steps
from sparkbpa.prepare.dynamics import calendar_periods
from sparkbpa.prepare.regression import choose_transform, known_series, plain_design
from sparkbpa.stability import algorithm
from sparkbpa.stability.plan import Plan
from sparkbpa.stability.threshold import with_threshold

log = logging.getLogger("sparkbpa")

Work = TypeVar("Work")


def nowcast(
    parts: Sequence[Dataset], method: SelectOptions, options: NowcastOptions, stored: Run | None
) -> list[Run]:
    """A run for each of some datasets that have one panel. All their searches share its scans."""
    by_part = [[*_each_horizon(data, method, options, stored)] for data in parts]
    everyone = list(chain(*by_part))
    plans = [each.plans() for each in everyone]
    for each, selections in zip(everyone, _by_panel(algorithm.select, plans), strict=True):
        each.take_selections(selections)
    searches = [each.searches() for each in everyone]
    for each, lists in zip(everyone, _by_panel(shortlists.find, searches), strict=True):
        each.take_shortlists(lists)
    with stage("Fetching the series for the nowcast"):
        fetched = fetch(parts[0].panel, sorted(set().union(*(each.wanted for each in everyone))))
    return [_as_one(horizons, fetched, options) for horizons in by_part]


def _by_panel(
    do: Callable[[Panel, list[Work]], list[R]], lists: Sequence[Sequence[tuple[Panel, Work]]]
) -> list[list[R]]:
    """Do all the work on each panel together. An earlier vintage is another panel."""
    pairs = list(chain(*lists))
    results = {}
    for panel in {id(panel): panel for panel, _ in pairs}.values():
        results[id(panel)] = iter(do(panel, [work for other, work in pairs if other is panel]))
    return [[next(results[id(panel)]) for panel, _ in each] for each in lists]


def _each_horizon(
    data: Dataset, method: SelectOptions, options: NowcastOptions, stored: Run | None
) -> Iterator["Nowcast"]:
    if stored:
        stored = for_targets(stored, data)
        method = inherited(method, stored.record)
    for horizon in options.horizons:
        further = horizon - min(options.horizons)
        lags = tuple(lag + further for lag in method.lags)
        reused = stored and with_later_lags(stored, further)
        yield Nowcast(
            data, replace(method, lags=lags), replace(options, horizon=(horizon,)), reused
        )


def _as_one(horizons: Sequence["Nowcast"], fetched: WorkingSet, options: NowcastOptions) -> Run:
    """The estimates of every horizon. The scores are those of the shortest one's selection."""
    data = horizons[0].data
    last = len(data.times) - max(options.horizons)
    runs = [own.estimate(fetched, last + own.options.ahead) for own in horizons]
    warnings = tuple(dict.fromkeys(text for run in runs for text in run.record.warnings))
    record = replace(runs[0].record, job="nowcast", nowcast=options, warnings=warnings)
    tables = stacked(runs, ("nowcasts", "metrics", "quantiles", "contributions"))
    return Run(replace(record, sources=data.sources), tables)


class Nowcast:
    """The estimates of one horizon. The stable set of `stored` replaces the search."""

    def __init__(
        self,
        data: Dataset,
        method: SelectOptions,
        options: NowcastOptions,
        stored: Run | None = None,
    ) -> None:
        self.tables, self.options, self.stored = Tables(data, options), options, stored
        self.targets, self.notes = [str(name) for name in data.targets], Notes()
        self.data = data = self._without_distrusted(data)
        self.method = Settings.of(method, len(self.targets), options.ahead)
        if self.method.lags[0] < options.ahead:
            raise InputError(
                f"Lag {self.method.lags[0]} is not known {options.ahead} step(s) ahead. "
                f"Use --lags of {options.ahead} or more."
            )
        self.calendar, self.stop = Calendar(data, options), self._training_steps()
        self.first = self.stop + options.first_lag - 1  # the first step that selection cannot see
        self.training = self.calendar.known_for(self.first)
        self.asked = replace(method, lags=self.method.lags)
        if self.method.transform == "auto":
            self.method = replace(self.method, transform=choose_transform(self.training, self.stop))
        every, known = not stored and options.reselect, int(data.observed()[-1]) + 1
        self.stops = [self.stop, *(range(self.stop + every, known + 1, every) if every else ())]
        known_series(data, str(self.method.transform), len(data.times))  # or refuse the transform

    def plans(self) -> list[tuple[Panel, Plan]]:
        """The selections to make, each among the candidates as they were known at the time."""
        if self.stored:
            return []
        known = [self._known_at(stop) for stop in self.stops]
        return [
            (data.panel, self._plan(data, stop))
            for data, stop in zip(known, self.stops, strict=True)
        ]

    def take_selections(self, runs: Sequence[Run]) -> None:
        """Keep the outcome of each of the `plans`, by the number of steps that it saw."""
        if self.stored:  # it may have been stored without the evidence for each predictor
            runs = [Run(self.stored.record, with_threshold(self.stored, Threshold()).tables)]
        self.selections = dict(zip(self.stops, runs, strict=True))
        first, data = self.selections[self.stop], self.training
        seasons = [season for own in first.record.targets.values() for season in own.season]
        calibration = int(warm_up_steps(data.observed(), self.stop).min(initial=self.stop))
        leading = [*dict.fromkeys(models.promising(first)["series_id"])]
        witnesses = [name for name in leading if name not in self.targets]
        self.setting = Setting(
            calibration, self.options.first_lag, self._period(seasons), witnesses
        )

    def searches(self) -> list[tuple[Panel, shortlists.Search]]:
        """The shortlists to find: one for any weak terms, and then one for any baselines."""
        first, data = self.selections[self.stop], self.training
        searches = []
        if self._has_weak_terms:
            searches.append(shortlists.for_weak_terms(data, first, self.method, self.setting))
        if self.options.baselines:
            searches.append(shortlists.for_baselines(data, self._plan(data, self.stop), first))
        return [(data.panel, search) for search in searches]

    def take_shortlists(self, lists: Sequence[shortlists.Lists]) -> None:
        """Keep what the `searches` found. `wanted` then names every candidate that models use."""
        self.weak = lists[0] if self._has_weak_terms else {target: [] for target in self.targets}
        self.rivals = lists[-1] if self.options.baselines else {}
        promising = [models.promising(run)["series_id"] for run in self.selections.values()]
        self.wanted = set().union(*promising, *self.weak.values(), *self.rivals.values())
        self.wanted -= self.calendar.series.keys()

    @property
    def _has_weak_terms(self) -> bool:
        return self.options.model == "robust" and self.method.preset != "paper"

    def estimate(self, fetched: WorkingSet, stop: int) -> Run:
        """Estimate the steps before `stop`, from the `wanted` series."""
        self.timeline = self._timeline(fetched)
        for target in self.targets:
            log.info("Nowcasting %s", target)
            transform = str(self.method.transform)
            if not (self.training.targets[target][: self.stop] < 0).any():
                transform = transform.removeprefix("signed-")  # whose intervals stop near zero
            for schedule in self.timeline.schedules(target, self.first, stop):
                for name, size, estimates in self._methods(target, schedule):
                    self.tables.sizes[target, name] = size
                    self.tables.add(
                        target, name, schedule, estimates, TRANSFORMS[transform].inverse
                    )
            self._check_ends(target)
        record, latest = self.selections[max(self.selections)]
        warnings = (*record.warnings, *self.data.warnings, *self.notes.warnings)
        return Run(replace(record, warnings=warnings), replace(latest, **self.tables.finished()))  # type: ignore[arg-type]

    def _without_distrusted(self, data: Dataset) -> Dataset:
        if not (count := self.options.distrust):
            return data
        is_recent = data.targets.notna()[::-1].cumsum()[::-1] <= count
        return replace(data, targets=data.targets.mask(is_recent), distrusts_targets=True)

    def _training_steps(self) -> int:
        if self.stored:
            return steps_seen(self.stored.record, self.data)
        if self.options.train_end is not None:
            return self.data.steps_until(self.options.train_end, "--train-end")
        if not len(usable := self.data.observed()):
            raise InputError("--distrust leaves no value of the target. Lower it.")
        return int(usable[max(0, int(self.options.train * len(usable)) - 1)]) + 1

    def _known_at(self, stop: int) -> Dataset:
        """The data of a selection on the steps before `stop`."""
        if stop == self.stop:
            return self.training
        return self.calendar.known_for(stop + self.options.first_lag - 1)

    def _plan(self, data: Dataset, stop: int) -> Plan:
        return Plan(data, self.asked, stop, self.options.first_lag, FOR_NOWCAST, self.stop)

    def _timeline(self, fetched: WorkingSet) -> Timeline:
        found = self.data.releases(sorted(self.wanted), fetched)
        if absent := sorted(self.wanted - found.keys()):
            self.notes.warn(
                f"{len(absent)} selected series, such as {absent[0]!r}, are no longer among the "
                "candidates, so the model goes without them."
            )
        found |= dict.fromkeys(absent, Releases.final(np.full(len(self.data.times), np.nan)))
        transform, lag = str(self.method.transform), self.method.lags[0]
        return Timeline(self.calendar, found, transform, self.setting, lag)

    def _period(self, found: Sequence[Season]) -> float | None:
        """The steps in the shortest season."""
        per_year = self.data.steps_per_year
        periods = self.method.period or (calendar_periods(per_year) if per_year else ())
        period = min(periods or [season.period for season in found], default=0)
        return period if 0 < round(period) < self.stop else None

    def _methods(
        self, target: str, schedule: Schedule
    ) -> Iterator[tuple[str, int, list[Estimate]]]:
        """Each method's name, number of predictors and estimates."""
        lag, plain = self.options.first_lag, schedule.as_published()
        base, season = models.autoregression(target, lag, self.options.window), None
        if period := round(self.timeline.setting.period or 0):
            season = period * math.ceil(lag / period)
        yield "stable", *self._stable(base, schedule, season)
        yield "last", 1, models.last_values(plain, target, lag)
        if season:
            yield "seasonal", 1, models.last_values(plain, target, season)
        yield "ar", len(base.terms), Ensemble([base]).replay(plain)
        for name in dict.fromkeys(self.options.baselines):
            log.info("Baseline %s", name)
            yield name, *self._baseline(name, base, plain)
        if season:
            seasonal = replace(base, season=season)
            yield "seasonal-ar", len(base.terms) + 2, Ensemble([seasonal]).replay(plain)
        own = models.own_past(base)
        size = len(own.usual_terms(self.timeline.latest))
        yield "own-past", size, Ensemble([own]).replay(schedule)

    def _stable(
        self, base: Model, schedule: Schedule, season: int | None
    ) -> tuple[int, list[Estimate]]:
        controls = [Term.of(str(name), self.method.lags[0]) for name in self.data.controls]
        starts = np.array([*self.selections][1:], int) + base.first_lag - 1
        switches = np.searchsorted(np.maximum.accumulate(schedule.steps), starts).tolist()
        edges, estimates = [0, *switches, len(schedule.steps)], []
        for (stop, selection), a, b in zip(self.selections.items(), edges, edges[1:], strict=False):
            chosen = models.Chosen(base, selection, controls, stop)
            size = int(chosen.rows["selected"].sum())
            if not size:
                rest = (
                    "the target's past and on weak predictors"
                    if self.weak[base.target]
                    else "the autoregression"
                )
                self.notes.warn(
                    f"The stable set of {base.target} up to {self.data.label(stop - 1)} is empty, "
                    f"so its estimates fall back to {rest}."
                )
            if a == b:
                continue
            history = self.timeline.known_for(stop + base.first_lag - 1, base.target)
            members = chosen.ensemble(
                history, self.options.model, season, self.weak[base.target], self.method.lags
            )
            part = schedule.part(max(0, a - WARM_UP), b)
            estimates += Ensemble(members, chosen.label).replay(part)[a - b :]
        return size, estimates

    def _baseline(self, name: str, base: Model, schedule: Schedule) -> tuple[int, list[Estimate]]:
        shortlist, target = self.rivals[base.target], base.target
        if name == "argo":
            predictors = [(series, lag) for series in shortlist for lag in self.method.lags]
            return baselines.argo(schedule, base, predictors)
        lags = self.method.target_lags or (0 if self.method.preset == "paper" else models.OWN_LAGS)
        method = replace(self.method, target_lags=lags, penalize_target_lags=True)
        history = self.timeline.known_for(self.first, target)
        series = {other: history.observed[other][: self.stop] for other in self.targets}
        design = plain_design(target, series, self.targets, method, base.first_lag)
        held = {series: history.filled[series][: self.stop] for series in shortlist}
        q = self.selections[self.stop].record.method.q or 1
        chosen = baselines.choose(name, design.problem(held, design.rows), target, q)
        model = replace(base, terms=tuple(Term.of(*pair) for pair in chosen))
        return len(chosen), Ensemble([model]).replay(schedule)

    def _check_ends(self, target: str) -> None:
        """Warn of a target that looks unfinished, and of selected series that stop."""
        values = self.data.targets[target].to_numpy()
        if target not in self.calendar.revisions and (count := unfinished_steps(values)):
            self.notes.warn(
                f"The last {count} value(s) of {target} fall away as unfinished counts do. If they "
                f"are, give --distrust {count + self.options.distrust}, or the target's vintages."
            )
        used = models.promising(self.selections[max(self.selections)])
        names = {*used["series_id"][used["selected"] & (used["target"] == target)]} - {
            *self.targets
        }
        age = self.timeline.latest.age
        newest = max(
            (int(np.flatnonzero(own == 0).max(initial=0)) for own in age.values()), default=0
        )
        if ended := sorted(name for name in names if age[name][newest] > STALE):
            self.notes.warn(
                f"{len(ended)} selected series, such as {listing(ended[:1])}, end early. Later "
                f"estimates of {target} are refitted without them."
            )
