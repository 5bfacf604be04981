"""The YOLO reader, under its first name."""

from gal_det.data.formats.yolo import (
    label_file,
    read_description,
    read_names,
    read_yolo,
    split_by_folder,
)

__all__ = ["label_file", "read_description", "read_names", "read_yolo", "split_by_folder"]
