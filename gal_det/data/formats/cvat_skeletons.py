"""CVAT's skeletons, whose points and edges its labels declare."""

import re
from html import unescape
from xml.etree.ElementTree import Element

from gal_det.data.formats.poses import keypoints_in, skeleton_of
from gal_det.data.reading.text import clean_name
from gal_det.structures.keypoints import HIDDEN, UNLABELLED, VISIBLE, Keypoints, Skeleton


def _svg_elements(label: Element, tag: str) -> list[dict[str, str]]:
    found = re.findall(rf"<{tag}\s[^>]*>", label.findtext("svg", ""))
    return [
        {key: unescape(text) for key, text in re.findall(r'([\w-]+)="([^"]*)"', each)}
        for each in found
    ]


def declared_skeletons(document: Element, where: object) -> dict[str, Skeleton]:
    labels = document.findall("meta//label")
    skeletons = {}
    for label in (each for each in labels if each.findtext("type") == "skeleton"):
        name = label.findtext("name", "")
        points = [each.findtext("name", "") for each in labels if each.findtext("parent") == name]
        nodes = {
            x.get("data-node-id"): x.get("data-label-name") for x in _svg_elements(label, "circle")
        }
        points = points or [*filter(None, nodes.values())]
        ends = (
            [nodes.get(x.get(f"data-node-{end}")) for end in ("from", "to")]
            for x in _svg_elements(label, "line")
        )
        edges = [[points.index(str(x)) + 1 for x in edge] for edge in ends if {*edge} <= {*points}]
        skeletons[name] = skeleton_of(points, edges, None, where)
    return skeletons


def keypoints_of(item: Element, declared: Skeleton | None, where: object) -> Keypoints | None:
    """Read a `skeleton` element, or return None if a point is not two numbers."""
    points = item.findall("points")
    own = skeleton_of([point.get("label", "") for point in points], None, None, where)
    numbers: list[object] = []
    for point in points:
        visibility = HIDDEN if point.get("occluded") == "1" else VISIBLE
        numbers += point.get("points", "").split(",")
        numbers.append(UNLABELLED if point.get("outside") == "1" else visibility)
    found = keypoints_in(numbers, own)
    is_declared = declared and {clean_name(name) for name in own.names} <= {*declared.names}
    return found.under(declared) if found and declared and is_declared and points else found
