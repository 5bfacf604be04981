"""A small set of objects with outlines: a triangle, a ring and an object in two parts."""

import json

import numpy as np
from PIL import Image
from pycocotools import mask as coco_masks

W, H = SIZE = (96, 64)
NAMES = ["pair", "ring", "wedge"]
COLOURS = {"pair": (250, 60, 60), "ring": (60, 250, 60), "wedge": (90, 90, 250)}


def raster(polygons):
    return coco_masks.decode(coco_masks.merge(coco_masks.frPyObjects(polygons, H, W))) > 0


def polygons(shift=0):
    wedge = [[5.1 + shift, 4.3, 33.7 + shift, 9.5, 12.9 + shift, 30.1]]
    pair = [[50, 40, 60, 42, 55, 58], [70.5, 40, 85, 45, 80, 60.5, 68, 55]]
    return {"wedge": wedge, "pair": pair}


def masks(shift=0):
    y, x = np.mgrid[:H, :W]
    distance = np.hypot(x - 65 - shift, y - 18)
    drawn = {name: raster(own) for name, own in polygons(shift).items()}
    return drawn | {"ring": (distance > 6) & (distance < 14)}


def encoded(mask):
    rle = coco_masks.encode(np.asfortranarray(mask, np.uint8))
    return {"size": rle["size"], "counts": rle["counts"].decode()}


def photograph(path, shift=0):
    pixels = np.random.default_rng(shift).integers(0, 50, (H, W, 3), np.uint8)
    for name, mask in masks(shift).items():
        pixels[mask] += np.array(COLOURS[name], np.uint8) // 2
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)


def write_coco(folder, count=4):
    images, notes = [], []
    for shift in range(count):
        photograph(folder / f"{shift}.png", shift)
        images.append({"id": shift + 1, "file_name": f"{shift}.png", "width": W, "height": H})
        for name, mask in masks(shift).items():
            rle = encoded(mask)
            note = {"id": len(notes) + 1, "image_id": shift + 1, "iscrowd": 0}
            note |= {"category_id": NAMES.index(name) + 1, "area": int(mask.sum())}
            note |= {"bbox": coco_masks.toBbox(rle).tolist()}
            notes.append(note | {"segmentation": polygons(shift).get(name, rle)})
    classes = [{"id": key, "name": name} for key, name in enumerate(NAMES, 1)]
    document = {"info": {}, "images": images, "annotations": notes, "categories": classes}
    (folder / "labels.json").write_text(json.dumps(document))
    return folder
