"""Gradient Adjustment Learning for detection, classification and regression."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gal_det.gal import GAL
    from gal_det.runs.predictor import Predictor

__all__ = ["GAL", "Predictor"]
__version__ = "0.1.0"

_HOMES = {"GAL": "gal_det.gal", "Predictor": "gal_det.runs.predictor"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `--help` needs no torch and `GAL` needs nothing else."""
    if name not in _HOMES:
        raise AttributeError(f"module 'gal_det' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)
