"""Drawn arrows, whose points and rotated boxes are known exactly."""

import numpy as np
from PIL import Image, ImageDraw
from support import write_json

NAMES = ["tip", "left_wing", "right_wing"]
SIZE = 128, 96


def rectangle(centre, length, breadth, degrees):
    """The corners, by complex numbers: a turn is clockwise where y points down."""
    upright = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j])
    upright = upright.real * length / 2 + 1j * upright.imag * breadth / 2
    turned = upright * np.exp(1j * np.radians(degrees)) + complex(*centre)
    return np.column_stack([turned.real, turned.imag])


def write_arrows(folder, count=6, seed=0, rotated=True):
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    images, notes = [], []
    for number in range(count):
        image = Image.fromarray(rng.integers(60, size=(*SIZE[::-1], 3), dtype=np.uint8))
        for x in (34, 94):
            corners = rectangle((x, rng.uniform(35, 60)), 44, 18, rng.uniform(15, 345))
            points = np.array([corners[1:3].mean(axis=0), corners[0], corners[3]])
            pen = ImageDraw.Draw(image)
            pen.polygon(corners.ravel().tolist(), "grey")
            pen.polygon(points.ravel().tolist(), "yellow")
            low, high = corners.min(axis=0), corners.max(axis=0)
            note = {"id": len(notes) + 1, "image_id": number, "category_id": 1, "iscrowd": 0}
            note |= {"bbox": [*low, *high - low], "area": 44 * 18}
            note |= {"segmentation": [corners.ravel().tolist()]} if rotated else {}
            visibility = [2, 1 + number % 2, 2 * (number != 1)]
            rows = np.column_stack([points * np.sign(visibility)[:, None], visibility])
            notes.append(note | {"keypoints": rows.round(2).ravel().tolist()})
        image.save(folder / f"{number}.png")
        images.append({"id": number, "file_name": f"{number}.png", "width": 128, "height": 96})
    category = {"id": 1, "name": "arrow", "keypoints": NAMES, "skeleton": [[1, 2], [1, 3]]}
    write_json(
        folder / "labels.json", {"images": images, "annotations": notes, "categories": [category]}
    )
    return folder
