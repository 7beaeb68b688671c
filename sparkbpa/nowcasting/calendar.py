"""The date on which each step is estimated. Dates and durations are in microseconds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sparkbpa.model.dataset import TargetData
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.releases import NOW, Releases
from sparkbpa.model.steps import DAY
from sparkbpa.nowcasting.rebasing import Bases, on_first_base
from sparkbpa.nowcasting.revisions import Revisions

MOST_REVISED = 26  # steps, and at most two years, after which a value counts as final


class Calendar:
    """The releases of the targets and controls, and the dates that follow from them."""

    def __init__(
        self,
        data: TargetData,
        releases: Mapping[str, Releases],
        first_vintage: int,
        options: NowcastOptions,
    ) -> None:
        """`releases` has those of the data's series that have vintages or a finer step."""
        step = data.grid.step
        self.data = data
        self.options = options
        self.first_vintage = first_vintage
        self.ends = step.last_moments(data.grid.times().wall)  # (steps,)
        published = {
            str(name): Releases.final(column.to_numpy(float))
            for name, column in (*data.targets.items(), *data.controls.items())
        }
        for name, each in releases.items():
            published[name] = replace(each, distrusted=options.distrust * (name in data.targets))
        self.bases = {target: Bases.of(published[target]) for target in map(str, data.targets)}
        self.series = {name: on_first_base(releases) for name, releases in published.items()}
        final_age = int(np.clip(2 * (step.per_year or 0), 2, MOST_REVISED))
        self.revisions = {
            target: Revisions(self.series[target], self.ends, step.length, final_age)
            for target in map(str, data.targets)
            if self.series[target].has_vintages
        }

    def date(self, step: int, target: str) -> int:
        """A day after the newest candidates' step ends, or once the target's last lag is out.

        The wait for the target is at most one more step.
        """
        length = int(self.data.grid.step.length)
        end = int(self.ends[self._on_grid(step - self.options.ahead)])
        earliest = end + min(DAY, length)
        releases = self.series[target]
        if not releases.has_vintages:
            return earliest
        last_lag_out = _first_published(releases, self._on_grid(step - self.options.first_lag))
        return max(earliest, min(last_lag_out, end + length))

    def first_date(self, step: int) -> int:
        """The date on which a step is estimated for the first of the targets."""
        date = min(self.date(step, name) for name in self.data.target_names)
        return max(date, self.first_vintage)

    def known_on(self, date: int) -> TargetData:
        """The data as they were known on a date."""
        targets = self.data.targets.copy()
        for name in self.revisions:
            targets[name] = self.target_on(date, name)
        controls = self.data.controls.copy()
        for name in map(str, controls):
            if self.series[name].has_vintages:
                controls[name] = self.series[name].whole_steps(date)
        return replace(self.data, targets=targets, controls=controls)

    def target_on(self, date: int, name: str) -> np.ndarray:
        """A target's values as they were known on a date, corrected for its usual revisions."""
        if name not in self.revisions:
            return self.data.targets[name].to_numpy(float)
        corrected = self.revisions[name].on(date)
        return np.where(np.isfinite(corrected.high), corrected.values, np.nan)

    def _on_grid(self, step: int) -> int:
        return min(max(step, 0), len(self.ends) - 1)


def _first_published(releases: Releases, step: int) -> int:
    """The date on which a step's last value first came out, or NOW if it has not."""
    is_last_position = releases.positions == releases.edges[step + 1] - 1
    dates = releases.published[is_last_position & np.isfinite(releases.values)]
    return int(dates[0]) if len(dates) else NOW
