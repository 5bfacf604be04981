"""Keypoints as each format that is written has them."""

import math
from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from gal_det.structures.geometry import UNIT, Affine, Size
from gal_det.structures.keypoints import HIDDEN, UNLABELLED, Keypoints, Skeleton

Skeletons = Mapping[str, Skeleton]  # of the classes that have points


def _edges(skeleton: Skeleton) -> list[list[int]]:
    return [[a + 1, b + 1] for a, b in skeleton.edges]


def coco_category(skeleton: Skeleton | None) -> dict[str, object]:
    if not skeleton:
        return {}
    mirror = {"flip_idx": [*skeleton.mirror]} if skeleton.mirror else {}
    return {"keypoints": [*skeleton.names], "skeleton": _edges(skeleton), **mirror}


def for_coco(keypoints: Keypoints | None, skeleton: Skeleton | None) -> dict[str, object]:
    if not skeleton:
        return {}
    if not keypoints:
        return {"keypoints": [0] * 3 * len(skeleton.names), "num_keypoints": 0}
    own = keypoints.under(skeleton)
    return {"keypoints": own.as_labels, "num_keypoints": int(own.is_labelled.sum())}


def _most_points(skeletons: Skeletons) -> int:
    return max(len(each.names) for each in skeletons.values())


def yolo_description(skeletons: Skeletons, class_names: list[str]) -> dict[str, object]:
    """Return the keys of data.yaml. It has room for only one mirror and one set of edges."""
    if not skeletons:
        return {}
    names = {class_names.index(name): [*each.names] for name, each in skeletons.items()}
    keys: dict[str, object] = {"kpt_shape": [_most_points(skeletons), 3], "kpt_names": names}
    first, *others = set(skeletons.values())
    if first.mirror and not others:
        keys["flip_idx"] = [*first.mirror]
    if first.edges and not others:
        keys["skeleton"] = _edges(first)
    return keys


def for_yolo(
    keypoints: Keypoints | None, name: str, skeletons: Skeletons, size: Size
) -> list[float]:
    """Return the numbers after a box. Every line has equally many."""
    rows = np.zeros((_most_points(skeletons), 3))
    if keypoints:
        own = keypoints.under(skeletons[name]).moved(Affine.resizing(size, UNIT))
        shares = own.points * own.is_labelled[:, None]
        rows[: len(shares)] = np.column_stack([shares, own.visibility])
    return rows.ravel().tolist()


def cvat_label_name(class_name: str) -> str:
    """Return the label of a class's skeletons. In CVAT, a label is for one kind of shape."""
    return f"{class_name} keypoints"


def _svg(skeleton: Skeleton) -> str:
    """Draw the skeleton on a circle, as CVAT wants a picture of it."""
    angles = np.linspace(0, 2 * math.pi, len(skeleton.names), endpoint=False)
    places = (50 + 40 * np.column_stack([np.cos(angles), np.sin(angles)])).round(1).astype(str)
    parts = []
    for a, b in skeleton.edges:
        ends = dict(zip(("x1", "y1", "x2", "y2"), [*places[a], *places[b]], strict=True))
        nodes = {"data-node-from": str(a + 1), "data-node-to": str(b + 1)}
        parts.append(Element("line", {**ends, "data-type": "edge", **nodes}))
    for number, (name, (x, y)) in enumerate(zip(skeleton.names, places, strict=True), 1):
        ids = {"data-element-id": str(number), "data-node-id": str(number), "data-label-name": name}
        parts.append(
            Element("circle", {"r": "1", "cx": x, "cy": y, "data-type": "element node", **ids})
        )
    return "".join(tostring(part, encoding="unicode", short_empty_elements=False) for part in parts)


def cvat_labels(skeletons: Skeletons) -> Iterator[dict[str, object]]:
    for name, skeleton in skeletons.items():
        parent = cvat_label_name(name)
        yield {"name": parent, "type": "skeleton", "attributes": {}, "svg": _svg(skeleton)}
        for point in skeleton.names:
            yield {"name": point, "type": "points", "attributes": {}, "parent": parent}


def for_cvat(keypoints: Keypoints, name: str, group: int, source: str) -> Element:
    skeleton = Element("skeleton", label=cvat_label_name(name), source=source, group_id=str(group))
    rows = zip(keypoints.names, keypoints.points.round(3), keypoints.visibility, strict=True)
    for label, (x, y), visibility in rows:
        flags = {"outside": visibility == UNLABELLED, "occluded": visibility == HIDDEN}
        fields = {key: str(int(flag)) for key, flag in flags.items()}
        SubElement(skeleton, "points", fields, label=label, source=source, points=f"{x},{y}")
    return skeleton


def for_label_studio(keypoints: Keypoints, size: Size) -> Iterator[dict[str, object]]:
    """Give the value of a region for each labelled point."""
    percents = (100 * keypoints.points / size).tolist()
    for name, (x, y), is_labelled in zip(
        keypoints.names, percents, keypoints.is_labelled, strict=True
    ):
        if is_labelled:
            yield {"x": x, "y": y, "width": 0.5, "keypointlabels": [name]}
