"""The demo sets, made from the handwritten digits that ship with scikit-learn.

The digits are the UCI "Optical Recognition of Handwritten Digits" set, by E. Alpaydin and
C. Kaynak. No source digit is in both the training and the test split.
"""

import json
from pathlib import Path

import numpy as np
from PIL import Image

NAMES = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
SCENE = 96


def source_digits() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return for each split (n, 8, 8) uint8 images and their labels."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    images = (digits.images * (255 / 16)).round().astype(np.uint8)
    test = np.arange(len(images)) % 5 == 0
    return {
        "train": (images[~test], digits.target[~test]),
        "test": (images[test], digits.target[test]),
    }


def _scene(
    digits: np.ndarray, rng: np.random.Generator
) -> tuple[Image.Image, list[tuple[int, list[int]]]]:
    """Draw a picture of one to four digits that do not overlap, and each one's index and box."""
    corners = Image.fromarray(rng.integers(0, 90, (3, 3, 3), dtype=np.uint8))
    picture = corners.resize((SCENE, SCENE), Image.Resampling.BILINEAR)
    taken = np.zeros((SCENE, SCENE), dtype=bool)
    placed: list[tuple[int, list[int]]] = []
    wanted = rng.integers(1, 5)
    for _ in range(20):
        index = int(rng.integers(len(digits)))
        side = int(rng.integers(20, 41))
        ink = Image.fromarray(digits[index]).resize((side, side), Image.Resampling.BICUBIC)
        ink = ink.crop(ink.point(lambda value: value > 64).getbbox())
        x, y = (int(rng.integers(SCENE - extent + 1)) for extent in ink.size)
        region = taken[y : y + ink.height, x : x + ink.width]
        if len(placed) < wanted and not region.any():
            region[:] = True
            picture.paste(tuple(rng.integers(140, 256, 3).tolist()), (x, y), ink)
            placed.append((index, [x, y, *ink.size]))
    return picture, placed


def write_scenes(folder: Path, train: int = 4000, test: int = 300) -> None:
    """Write a COCO data set: `train/`, `test/` and `annotations/`."""
    (folder / "annotations").mkdir(parents=True)
    for seed, (split, (digits, labels)) in enumerate(source_digits().items()):
        rng = np.random.default_rng(seed)
        (folder / split).mkdir()
        images: list[dict[str, object]] = []
        notes: list[dict[str, object]] = []
        for key in range(1, (train if split == "train" else test) + 1):
            picture, placed = _scene(digits, rng)
            picture.save(folder / split / f"{key:05d}.png", compress_level=1)
            images.append(
                {"id": key, "file_name": f"{key:05d}.png", "width": SCENE, "height": SCENE}
            )
            for index, box in placed:
                note = {"image_id": key, "category_id": int(labels[index]) + 1, "bbox": box}
                notes.append({"id": len(notes) + 1, **note, "area": box[2] * box[3], "iscrowd": 0})
        categories = [{"id": key, "name": name} for key, name in enumerate(NAMES, 1)]
        document = {"info": {}, "images": images, "annotations": notes, "categories": categories}
        (folder / "annotations" / f"{split}.json").write_text(json.dumps(document))


def write_arrays(folder: Path) -> None:
    (train, train_labels), (test, test_labels) = source_digits().values()
    np.savez(
        folder / "digits.npz",
        train_images=train,
        train_labels=train_labels,
        test_images=test,
        test_labels=test_labels,
        class_names=NAMES,
    )
