"""Stability selection and nowcasting over millions of time series. See docs/python.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sparkbpa.version import __version__ as __version__

if TYPE_CHECKING:
    from sparkbpa.api import (
        bound,
        inspect,
        load,
        min_block_length,
        nowcast,
        pack,
        rethreshold,
        select,
    )
    from sparkbpa.errors import InputError
    from sparkbpa.estimator import StabilitySelector
    from sparkbpa.result import Result
    from sparkbpa.synthetic import search_panel

__all__ = [
    "InputError",
    "Result",
    "StabilitySelector",
    "bound",
    "inspect",
    "load",
    "min_block_length",
    "nowcast",
    "pack",
    "rethreshold",
    "search_panel",
    "select",
]
# The other public names are in `api`.
_MODULES = {"InputError": "errors", "StabilitySelector": "estimator", "search_panel": "synthetic"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that executors load the numerics alone."""
    if name not in __all__:
        raise AttributeError(f"module 'sparkbpa' has no attribute {name!r}")
    module = _MODULES.get(name, "api")
    return getattr(import_module(f"sparkbpa.{module}"), name)


def __dir__() -> list[str]:
    return __all__
