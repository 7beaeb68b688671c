"""Which targets of a joint run are selected for together, and on which scale."""

from collections import defaultdict
from typing import NamedTuple

from sparkbpa.model.dataset import TargetData
from sparkbpa.model.select_options import TransformName
from sparkbpa.model.settings import Settings
from sparkbpa.prepare.regression import choose_transform

FEW_VALUES = 30  # blocks that fit so short a target would leave the others no confirmation


class Group(NamedTuple):
    """Targets that share a transform and blocks. The lags of all the run's targets compete."""

    transform: TransformName
    targets: tuple[str, ...]


def groups(data: TargetData, stop: int | None, settings: Settings) -> list[Group]:
    """One group for each transform that suits some targets, and one for each very short target.

    Only the steps before `stop` count.
    """
    stop = int(data.observed(stop).max(initial=-1)) + 1
    counts = data.targets[:stop].count()
    members = defaultdict(list)
    for name, count in counts.items():
        transform = settings.transform
        if transform == "auto":
            y = data.targets[name].to_numpy(float)[:stop]
            transform = choose_transform(y, data.steps_per_year, settings)
        is_short = count < min(FEW_VALUES, counts.max() / 2)
        members[transform, name if is_short else None].append(str(name))
    return [Group(transform, tuple(names)) for (transform, _), names in members.items()]
