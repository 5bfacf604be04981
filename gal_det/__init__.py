"""Gradient Adjustment Learning for detection, classification and regression."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gal_det.api import compare, train
    from gal_det.errors import UserError
    from gal_det.gal import GAL
    from gal_det.inference.predictor import Predictor
    from gal_det.runs.run import Run
    from gal_det.structures.objects import Objects

__all__ = ["GAL", "Objects", "Predictor", "Run", "UserError", "compare", "train"]
__version__ = "0.4.0"

_HOMES = {
    "GAL": "gal_det.gal",
    "Objects": "gal_det.structures.objects",
    "Predictor": "gal_det.inference.predictor",
    "Run": "gal_det.runs.run",
    "UserError": "gal_det.errors",
    "compare": "gal_det.api",
    "train": "gal_det.api",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that `--help` needs no torch and `GAL` needs nothing else."""
    if name not in _HOMES:
        raise AttributeError(f"module 'gal_det' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)
