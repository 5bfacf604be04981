"""The Pascal VOC reader, under its first name."""

from gal_det.data.formats.voc import listed_files, read_voc

__all__ = ["listed_files", "read_voc"]
