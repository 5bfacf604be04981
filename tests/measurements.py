"""Measurements of data sets that do not exist, for the planner."""

from gal_det.config.layers import flatten
from gal_det.config.written import load_config
from gal_det.data.fingerprint import (
    BoxFingerprint,
    Looks,
    Spread,
)

BASE = flatten(load_config("detection/fast_tiny.yaml"))


def measured(size=(640, 480), objects=(60, 120, 300), images=300, most=4, **others):
    values = {
        "images": images,
        "classes": 3,
        "objects": images * (most + 1) // 2,
        "image_size": size,
        "longest_shorter_side": min(size),
        "pixels": Spread(*objects),
        "shares": Spread(*(side / min(size) for side in objects)),
        "elongation": 1.3,
        "variation": 0.5,
        "tall": 0.5,
        "sizes_follow_image": False,
        "most_objects": most,
        "crowding": {256: (most + 3) // 4, 8192: most},
        "looks": Looks(),
    }
    return BoxFingerprint(**values | others)
