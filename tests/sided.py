"""Made-up sets in which a mirror changes some of the classes."""

import json

import numpy as np
from PIL import Image, ImageDraw

SIZE = (128, 96)
_ARROW = np.array([[0, 0.5], [0.5, 0], [0.5, 0.33], [1, 0.33], [1, 0.67], [0.5, 0.67], [0.5, 1]])
_DIAMOND = np.array([[0, 0.5], [0.5, 0], [1, 0.5], [0.5, 1]])
_CROSS = np.array([[0, 0], [0.5, 0.3], [1, 0], [0.7, 0.5], [1, 1], [0.5, 0.7], [0, 1], [0.3, 0.5]])
SHAPES = {
    "to the left": _ARROW,
    "to the right": [1, 0] + _ARROW * [-1, 1],
    "upwards": _ARROW[:, ::-1],
    "downwards": [0, 1] + _ARROW[:, ::-1] * [1, -1],
    "diamond": _DIAMOND,
    "cross": _CROSS,
}


def picture(rng, placed, size=SIZE):
    """Draws shapes, each given with its corners, in a light colour on dark noise."""
    image = Image.fromarray(rng.integers(0, 70, (size[1], size[0], 3), np.uint8))
    for shape, box in placed:
        points = box[:2] + SHAPES[shape] * np.subtract(box[2:], box[:2])
        colour = tuple(rng.integers(150, 255, 3).tolist())
        ImageDraw.Draw(image).polygon(points.ravel().tolist(), colour)
    return image


def box_at(rng, x, y):
    side = rng.uniform(18, 26)
    return np.array([x - side / 2, y - side / 2, x + side / 2, y + side / 2])


def anywhere(shapes):
    """Gives scenes with one or two of the shapes, whose places say nothing."""

    def scene(rng):
        xs = rng.permutation([24, 64, 104])[: rng.integers(1, 3)] + rng.uniform(-8, 8)
        labels = rng.integers(len(shapes), size=len(xs)).tolist()
        pairs = zip(labels, xs, strict=True)
        return [(k, shapes[k], box_at(rng, x, rng.uniform(14, 82))) for k, x in pairs]

    return scene


def in_a_row(shapes, wander=4):
    """Gives scenes with all of the shapes from left to right. The row wanders by so many pixels."""

    def scene(rng):
        middle = 64 + rng.uniform(-wander, wander)
        xs = middle + 28 * (np.arange(len(shapes)) - (len(shapes) - 1) / 2)
        y = rng.uniform(14, 82)
        return [(k, shapes[k], box_at(rng, x, y)) for k, x in enumerate(xs)]

    return scene


def write_set(folder, names, scene, count=60, seed=0):
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    images, notes = [], []
    for index in range(count):
        objects = scene(rng)
        name = f"{rng.integers(16**8):08x}.png"
        picture(rng, [each[1:] for each in objects]).save(folder / name)
        images.append({"id": index, "file_name": name, "width": SIZE[0], "height": SIZE[1]})
        for label, _, box in objects:
            note = {"id": len(notes) + 1, "image_id": index, "category_id": label + 1}
            notes.append(note | {"bbox": [*box[:2], *(box[2:] - box[:2])]})
    classes = [{"id": key, "name": name} for key, name in enumerate(names, 1)]
    document = {"images": images, "annotations": notes, "categories": classes}
    (folder / "labels.json").write_text(json.dumps(document))
    return folder
