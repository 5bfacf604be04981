"""The label files of each format that is written. A writer gives their texts by their paths, for
images that lie in `image_folder(format, split)`."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import repeat
from types import MappingProxyType
from typing import NamedTuple
from urllib.parse import quote
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np
import yaml

from gal_det.data.images.boxes import BoxSet
from gal_det.data.images.model_labels import Made
from gal_det.data.images.outlines import box_as_outline
from gal_det.data.images.skeletons import stated_skeletons
from gal_det.data.writers import keypoints
from gal_det.data.writers.keypoints import Skeletons
from gal_det.data.writers.label_studio import TAGS, regions_of
from gal_det.data.writers.outlines import (
    for_coco,
    for_cvat,
    for_labelme,
    for_yolo,
)
from gal_det.structures.geometry import Size, from_xywh
from gal_det.structures.keypoints import KEYPOINTS, Keypoints
from gal_det.structures.objects import Objects
from gal_det.structures.outlines import Outline

MODEL = "gal-det"  # how a model's boxes are signed
_NOT_IN_XML = {code: 0x2400 + code for code in range(32) if chr(code) not in "\t\n\r"}
_NOT_IN_XML |= {0xFFFE: 0xFFFD, 0xFFFF: 0xFFFD}


class Part(NamedTuple):
    """A split. With `scores`, its boxes are a model's."""

    data: BoxSet
    names: Sequence[str]  # of its images
    scores: np.ndarray | None = None
    made: Sequence[Made | None] = ()  # by a model, of each image's labels
    skeletons: Skeletons = MappingProxyType({})  # `label_files` gives all splits the same

    def objects_of(self, index: int) -> Objects:
        scores = None if self.scores is None else self.scores[self.data.rows_of(index)]
        return replace(self.data[index], scores=scores)


class _Entry(NamedTuple):
    """One object, in the plain and rounded values that files hold."""

    label: int
    name: str
    corners: list[float]
    score: float | None
    outline: Outline | None
    keypoints: Keypoints | None


class _Image(NamedTuple):
    name: str
    width: int
    height: int
    objects: Objects

    @property
    def entries(self) -> list[_Entry]:
        objects = self.objects
        corners = objects.boxes.round(6).tolist()
        scores = repeat(None) if objects.scores is None else objects.scores.round(4).tolist()
        labels = objects.labels.tolist()
        shapes = objects.each_outline(), objects.shapes(KEYPOINTS)
        return list(map(_Entry, labels, objects.names, corners, scores, *shapes))

    @property
    def size(self) -> Size:
        return self.width, self.height

    def beside(self, folder: str, suffix: str) -> str:
        return f"{folder}/{os.path.splitext(self.name)[0]}{suffix}"


Files = dict[str, str]


def image_folder(format: str, split: str) -> str:
    return f"images/{split}" if format in ("yolo", "cvat") else split


def _images(part: Part) -> Iterator[_Image]:
    for index, name in enumerate(part.names):
        yield _Image(name, *part.data.size(index), part.objects_of(index))


def _scored(score: float | None) -> dict[str, float]:
    return {} if score is None else {"score": score}


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) + "\n"


def _xml(root: Element) -> str:
    """Return the document. XML cannot hold control characters, so Unicode's pictures of them stand
    in."""
    indent(root)
    return tostring(root, encoding="unicode").translate(_NOT_IN_XML) + "\n"


def _fill(parent: Element, /, **children: object) -> None:
    for tag, value in children.items():
        child = SubElement(parent, tag)
        if isinstance(value, dict):
            _fill(child, **value)
        else:
            child.text = str(value)


def _segmentation(data: BoxSet, row: int) -> dict[str, object]:
    """Where any object has an outline, COCO's readers want one of each. A box is its own."""
    if not data.outlines:
        return {}
    outline = data.outlines[row] or box_as_outline(from_xywh(data.boxes[[row]])[0])
    return {"segmentation": for_coco(outline, data.size(data.images[row]))}


def _coco(split: str, part: Part) -> Files:
    data = part.data if part.data.is_outlined.any() else part.data.without_outlines()
    images = zip(data.image_ids, part.names, data.sizes.tolist(), strict=True)
    columns = (data.images, data.labels, data.boxes.round(6), data.areas.round(6), data.crowd)
    rows = enumerate(zip(*(column.tolist() for column in columns), strict=True))
    skeletons = [part.skeletons.get(name) for name in data.class_names]
    classes = zip(data.class_ids, data.class_names, skeletons, strict=True)
    points = data.shapes(KEYPOINTS)
    document = {
        "info": {} if part.scores is None else {"description": f"Predicted by {MODEL}"},
        "images": [
            {"id": key, "file_name": n, "width": w, "height": h} for key, n, (w, h) in images
        ],
        "categories": [
            {"id": key, "name": name, **keypoints.coco_category(own)} for key, name, own in classes
        ],
        "annotations": [
            {
                "id": row + 1,
                "image_id": data.image_ids[image],
                "category_id": data.class_ids[label],
                "bbox": box,
                "area": area,
                "iscrowd": int(crowd),
                **_segmentation(data, row),
                **keypoints.for_coco(points[row], skeletons[label]),
                **_scored(None if part.scores is None else round(float(part.scores[row]), 4)),
            }
            for row, (image, label, box, area, crowd) in rows
        ],
    }
    return {f"annotations/instances_{split}.json": _json(document)}


def _yolo(split: str, part: Part) -> Files:
    """Write YOLO's files. Ultralytics takes no score, no box that leaves the image, and no
    file that has both boxes and polygons."""
    has_outlines = part.data.is_outlined.any()

    def line(each: _Entry, image: _Image) -> str:
        low, high = (np.reshape(each.corners, (2, 2)) / image.size).clip(0, 1)
        polygon = each.outline and for_yolo(each.outline, image.size)
        if has_outlines and not polygon:
            polygon = for_yolo(box_as_outline(np.array(each.corners)), image.size)
        box = [*(low + high) / 2, *high - low]
        numbers = polygon or box
        if part.skeletons:
            numbers = box + keypoints.for_yolo(
                each.keypoints, each.name, part.skeletons, image.size
            )
        return " ".join([str(each.label), *(f"{x:.8f}" for x in numbers)])

    return {
        image.beside(f"labels/{split}", ".txt"): "".join(
            f"{line(o, image)}\n" for o in image.entries
        )
        for image in _images(part)
    }


def _voc(split: str, part: Part) -> Files:
    files = {}
    for image in _images(part):
        root = Element("annotation")
        size = {"width": image.width, "height": image.height, "depth": 3}
        source = {} if part.scores is None else {"source": {"annotation": MODEL}}
        _fill(root, folder=split, filename=os.path.basename(image.name), **source, size=size)
        for each in image.entries:
            box = dict(zip(("xmin", "ymin", "xmax", "ymax"), each.corners, strict=True))
            usual = {"pose": "Unspecified", "truncated": 0, "difficult": 0}
            _fill(root, object={"name": each.name, **usual, **_scored(each.score), "bndbox": box})
        files[image.beside(split, ".xml")] = _xml(root)
    return files


def _labelme(split: str, part: Part) -> Files:
    def shapes_of(number: int, each: _Entry, size: Size) -> list[object]:
        points = [each.corners[:2], each.corners[2:]]
        box: dict[str, object] = {"shape_type": "rectangle", "points": points}
        parts = (each.outline and for_labelme(each.outline, size)) or [box]
        usual: dict[str, object] = {"group_id": number if len(parts) > 1 else None, "flags": {}}
        return [{"label": each.name, **own, **usual, **_scored(each.score)} for own in parts]

    def document(image: _Image) -> object:
        entries = enumerate(image.entries, 1)
        shapes = [shape for entry in entries for shape in shapes_of(*entry, image.size)]
        about = {"imagePath": os.path.basename(image.name), "imageData": None}
        size = {"imageHeight": image.height, "imageWidth": image.width}
        return {"version": "5.5.0", "flags": {}, "shapes": shapes, **about, **size}

    return {image.beside(split, ".json"): _json(document(image)) for image in _images(part)}


def _cvat_shapes(each: _Entry, group: int, size: Size) -> Iterator[Element]:
    corners = dict(zip(("xtl", "ytl", "xbr", "ybr"), map(str, each.corners), strict=True))
    parts = (each.outline and for_cvat(each.outline, size)) or [("box", corners)]
    source = "manual" if each.score is None else "auto"
    for tag, fields in parts:
        shape = Element(tag, fields, label=each.name, source=source, occluded="0")
        if len(parts) > 1 or each.keypoints:
            shape.set("group_id", str(group))
        if each.score is not None:
            SubElement(shape, "attribute", name="score").text = str(each.score)
        yield shape
    if each.keypoints:
        yield keypoints.for_cvat(each.keypoints, each.name, group, source)


def _cvat(split: str, part: Part) -> Files:
    root = Element("annotations")
    _fill(root, version="1.1", meta={"task": {"mode": "annotation", "labels": {}}})
    score = {"name": "score", "mutable": False, "input_type": "text", "default_value": ""}
    for name in part.data.class_names:
        attributes = {} if part.scores is None else {"attribute": {**score, "values": ""}}
        _fill(root.findall("meta/task/labels")[0], label={"name": name, "attributes": attributes})
    for label in keypoints.cvat_labels(part.skeletons):
        _fill(root.findall("meta/task/labels")[0], label=label)
    for number, image in enumerate(_images(part)):
        about = {"id": number, "name": image.name, "width": image.width, "height": image.height}
        parent = SubElement(root, "image", {k: str(v) for k, v in about.items()}, subset=split)
        for group, each in enumerate(image.entries, 1):
            parent.extend(_cvat_shapes(each, group, image.size))
    return {f"{split}.xml": _xml(root)}


def _label_studio(split: str, part: Part) -> Files:
    def task(number: int, image: _Image) -> object:
        done = {"result": [*regions_of(image.objects, image.size)]}
        data = {"image": f"/data/local-files/?d={quote(f'{split}/{image.name}')}"}
        if part.scores is None:
            return {"id": number, "data": data, "annotations": [done]}
        return {"id": number, "data": data, "predictions": [{"model_version": MODEL, **done}]}

    return {f"{split}.json": _json([task(*pair) for pair in enumerate(_images(part), 1)])}


def _descriptions(format: str, parts: Mapping[str, Part]) -> Files:
    """Return the files that are about the whole set."""
    first = next(iter(parts.values()))
    names = first.data.class_names
    if format == "yolo":  # Ultralytics insists on `val`
        splits = {"val": "images/train"} | {split: f"images/{split}" for split in parts}
        document: dict[str, object] = {**splits, "names": dict(enumerate(names))}
        document |= keypoints.yolo_description(first.skeletons, names)
        return {"data.yaml": yaml.safe_dump(document, allow_unicode=True)}
    if format != "label_studio":
        return {}
    view = Element("View")
    SubElement(view, "Image", name="image", value="$image")
    has_outlines = any(part.data.is_outlined.any() for part in parts.values())
    for kind in ("rectangle", "polygon", "brush") if has_outlines else ["rectangle"]:
        labels = SubElement(view, f"{kind.title()}Labels", name=TAGS[kind], toName="image")
        labels.extend(Element("Label", value=name) for name in names)
    if points := dict.fromkeys(name for each in first.skeletons.values() for name in each.names):
        labels = SubElement(view, "KeyPointLabels", name=TAGS["keypoint"], toName="image")
        labels.extend(Element("Label", value=name) for name in points)
    return {"label_config.xml": _xml(view)}


WRITERS: dict[str, Callable[[str, Part], Files]] = {
    "coco": _coco,
    "yolo": _yolo,
    "voc": _voc,
    "labelme": _labelme,
    "cvat": _cvat,
    "label_studio": _label_studio,
}


def label_files(format: str, parts: Mapping[str, Part]) -> Files:
    if any(part.data.extras for part in parts.values()):
        stated = stated_skeletons(reduce(BoxSet.join, (part.data for part in parts.values())))
        skeletons = {name: skeleton for name, skeleton in stated.items() if skeleton.names}
        parts = {split: part._replace(skeletons=skeletons) for split, part in parts.items()}
    files = _descriptions(format, parts)
    for split, part in parts.items():
        files |= WRITERS[format](split, part)
    return files
