"""The series that the driver holds, in one matrix, so that it never loops over their values."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np


class HeldSeries(Mapping[str, np.ndarray]):
    """Some series by id. Row k of `matrix`, which is (series, times), belongs to `ids[k]`."""

    def __init__(self, ids: Sequence[str] = (), matrix: np.ndarray | None = None) -> None:
        self.ids = list(ids)
        self.matrix = np.empty((0, 0), np.float32) if matrix is None else matrix
        self._rows = dict(zip(self.ids, range(len(self.ids)), strict=True))

    @classmethod
    def of(cls, series: Mapping[str, np.ndarray]) -> HeldSeries:
        if isinstance(series, HeldSeries):
            return series
        return cls(list(series), np.array(list(series.values()))) if series else cls()

    def __getitem__(self, name: str) -> np.ndarray:
        return self.matrix[self._rows[name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self.ids)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def bytes_per_series(self) -> int:
        return max(1, self.matrix[:1].nbytes)

    def plus(self, batches: Sequence[tuple[np.ndarray, np.ndarray]]) -> HeldSeries:
        """These series and some others, which come as pairs of ids and their values."""
        if not batches:
            return self
        ids = self.ids.copy()
        matrices = [self.matrix] if ids else []
        for batch_ids, values in batches:
            ids += batch_ids.tolist()
            matrices.append(values)
        return HeldSeries(ids, np.concatenate(matrices))

    def only(self, ids: Iterable[str]) -> HeldSeries:
        ids = list(ids)
        return HeldSeries(ids, self.matrix[list(map(self._rows.__getitem__, ids))])
