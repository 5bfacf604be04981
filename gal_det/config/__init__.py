"""The config: its keys, its files, and which of several values of a key counts."""

from gal_det.config.layers import get_cfg

__all__ = ["get_cfg"]
