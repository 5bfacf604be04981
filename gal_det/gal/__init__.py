"""The method. Needs only torch."""

from gal_det.gal.loss import GAL

__all__ = ["GAL"]
