"""The date on which each step is estimated. Dates and durations are in microseconds."""

import numpy as np

from sparkbpa.model.dataset import Dataset
from sparkbpa.model.grid import DAY
from sparkbpa.model.nowcast_options import NowcastOptions
from sparkbpa.model.releases import ALWAYS, NOW, Releases
from sparkbpa.nowcasting.rebasing import Bases, on_first_base
from sparkbpa.nowcasting.revisions import Revisions

MOST_REVISED = 26  # steps, and at most two years, after which a value counts as final


class Calendar:
    """The releases of the targets and controls, and the dates that follow from them."""

    def __init__(self, data: Dataset, options: NowcastOptions) -> None:
        step = data.grid.step
        self.data = data
        self.options = options
        self.ends = step.last_moments(data.grid.times().wall)  # (steps,)
        published = data.releases([*map(str, data.targets), *map(str, data.controls)])
        self.bases = {target: Bases.of(published[target]) for target in map(str, data.targets)}
        self.series = {name: on_first_base(releases) for name, releases in published.items()}
        final_age = int(np.clip(2 * (step.per_year or 0), 2, MOST_REVISED))
        self.revisions = {
            target: Revisions(self.series[target], self.ends, step.length, final_age)
            for target in map(str, data.targets)
            if self.series[target].has_vintages
        }
        self.first_vintage = data.origin.first_vintage() if data.origin else ALWAYS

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

    def known_for(self, step: int) -> Dataset:
        """The data as they were known when a step was to be estimated."""
        targets = self.data.targets.copy()
        date = min(self.date(step, str(name)) for name in targets)
        date = max(date, self.first_vintage)
        for name, revisions in self.revisions.items():
            corrected = revisions.on(date)
            targets[name] = np.where(np.isfinite(corrected.high), corrected.values, np.nan)
        controls = self.data.controls.copy()
        for name in map(str, controls):
            if self.series[name].has_vintages:
                controls[name] = self.series[name].whole_steps(date)
        return self.data.known_on(date, targets, controls)

    def _on_grid(self, step: int) -> int:
        return min(max(step, 0), len(self.ends) - 1)


def _first_published(releases: Releases, step: int) -> int:
    """The date on which a step's last value first came out, or NOW if it has not."""
    is_last_position = releases.positions == releases.edges[step + 1] - 1
    dates = releases.published[is_last_position & np.isfinite(releases.values)]
    return int(dates[0]) if len(dates) else NOW
