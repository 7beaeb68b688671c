"""What the benchmarks share."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("SPARKBPA_DATA", ROOT.parent / "shared" / "data"))


@cache
def beside_the_data(module: str) -> Any:
    """A module of simulated panels. It is imported late, since the tests do without it."""
    sys.path.append(str(DATA.parent))
    return import_module(module)


def _use_one_core() -> None:
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"
    threadpool_limits(1)


def in_parallel(function: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    """One single-threaded process to a core."""
    with ProcessPoolExecutor(initializer=_use_one_core) as pool:
        return list(pool.map(function, *zip(*cases, strict=True)))


def show(table: pd.DataFrame | list[dict[str, Any]], title: str = "") -> None:
    """Print a Markdown table."""
    table = pd.DataFrame(table)
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy(object)]
    cells = ([f"{c:.3g}" if isinstance(c, float) else str(c) for c in row] for row in rows)
    print(
        f"\n{title}\n" if title else "",
        *(f"| {' | '.join(row)} |" for row in cells),
        sep="\n",
        flush=True,
    )
