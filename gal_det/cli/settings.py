"""These live in `gal_det.runs.settings`."""

from gal_det.runs.settings import log, settings, task_of_data

__all__ = ["log", "settings", "task_of_data"]
