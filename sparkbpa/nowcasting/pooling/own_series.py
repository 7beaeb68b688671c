"""Find the queries of which many targets have a copy of their own, and keep the best of them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sparkbpa.model.names import listing
from sparkbpa.model.own_names import OwnNames, id_column, shown
from sparkbpa.model.panel import Panel, SeriesBatch, collect
from sparkbpa.model.records import POOLED_NOTE
from sparkbpa.model.series import fill, lagged
from sparkbpa.model.stages import stage

MOST_QUERIES = 40
LEAST_SHARE = 0.25  # of the targets, which must have a usable copy of a query


@dataclass(frozen=True)
class OwnSeries:
    """The queries, best first, and each target's copy of each. It is None where there is none."""

    queries: tuple[str, ...]
    ids: dict[str, tuple[str | None, ...]]

    @cached_property
    def note(self) -> str:
        """A sentence on what was matched."""
        opening = f"{POOLED_NOTE} {len(self.ids)} targets"
        if not self.queries:
            return f"{opening} by their past alone, as no candidates are named after them."
        copies = [(name, target) for target, ids in self.ids.items() for name in ids if name]
        n_owners = len({target for _, target in copies})
        return (
            f"{opening}. {n_owners} have their own copies of "
            f"{listing(map(shown, self.queries))}, such as {copies[0][0]!r} for {copies[0][1]}."
        )


@dataclass(frozen=True)
class Search:
    """What the scans need. Only the steps that the targets' arrays cover are looked at."""

    targets: Mapping[str, np.ndarray]  # their values from the panel's first step on
    lag: int  # of the candidates
    barred: Set[str]

    @cached_property
    def names(self) -> OwnNames:
        return OwnNames(list(self.targets))

    def copies(self, batches: Iterable[SeriesBatch]) -> Iterator[tuple[str, str, str, np.ndarray]]:
        """The id, target, query and values of each series that is named after a target."""
        for batch in batches:
            for series_id, values in zip(*batch.without(self.barred), strict=True):
                for target, query in self.names.queries(series_id):
                    yield series_id, target, query, values[: len(self.targets[target])]


def find(panel: Panel, search: Search) -> OwnSeries:
    """One read scores the queries, and a second lists the copies of the best."""
    with stage("Matching candidates to targets"):
        totals = panel.reduce(partial(_totals, search), _added)
        queries = _best(totals, len(search.targets))
        listed = collect(panel.pipe(partial(_copies_of, search, set(queries)))) if queries else []
    found = {(target, query): series_id for series_id, target, query in sorted(listed)}
    ids = {name: tuple(found.get((name, query)) for query in queries) for name in search.targets}
    return OwnSeries(queries, ids)


def _totals(search: Search, batches: Iterable[SeriesBatch]) -> dict[str, np.ndarray]:
    """For each query, its number of usable copies and the sum of their correlations."""
    target_changes = {name: _changes(values) for name, values in search.targets.items()}
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for _, target, query, values in search.copies(batches):
        changes = _changes(lagged(values, search.lag))
        if changes.any():
            # Whole numbers add up alike in any order, so partitions cannot change the choice.
            totals[query] += [1, round(1e6 * changes @ target_changes[target])]
    return dict(totals)


def _changes(values: np.ndarray) -> np.ndarray:
    """A series' relative changes from step to step, as a unit vector or else zeros."""
    size = np.abs(values[np.isfinite(values)])
    if not size.any():
        return np.zeros(len(values) - 1)
    changes = np.diff(np.arcsinh(2 * fill(values) / size.mean()))
    return changes / (np.linalg.norm(changes) or 1)


def _added(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    totals: dict[str, np.ndarray] = {}
    for part in parts:
        for query, sums in part.items():
            totals[query] = totals.get(query, 0) + sums
    return totals


def _best(totals: Mapping[str, np.ndarray], n_targets: int) -> tuple[str, ...]:
    """The queries whose copies go best with their targets.

    In `3/7`, either number may name the target. Only the id column of the best query is believed.
    """
    fewest = min(n_targets, max(3, LEAST_SHARE * n_targets))
    common = [query for query, (count, _) in totals.items() if count >= fewest]
    common.sort(key=lambda query: (-abs(totals[query][1]), query))
    believed = [query for query in common if id_column(query) == id_column(common[0])]
    return tuple(believed[:MOST_QUERIES])


def _copies_of(
    search: Search, queries: Set[str], batches: Iterable[SeriesBatch]
) -> Iterator[tuple[str, str, str]]:
    for series_id, target, query, _ in search.copies(batches):
        if query in queries:
            yield series_id, target, query
