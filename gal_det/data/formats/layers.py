"""The shapes of one image as a tool layers them: objects in several parts, and holes in those."""

from dataclasses import dataclass, field

from gal_det.data.formats.figures import Box, Figure, together
from gal_det.data.formats.sheets import Shape
from gal_det.structures.keypoints import Keypoints


@dataclass
class _Object:
    label: object
    place: str
    lowest: float  # of its parts' layers
    parts: list[Figure] = field(default_factory=list)
    keypoints: Keypoints | None = None


class Layers:
    def __init__(self) -> None:
        self._objects: dict[object, _Object] = {}
        self._holes: list[tuple[float, Figure]] = []

    def add(self, key: object, label: object, figure: Figure, place: str, layer: float = 0) -> None:
        """Add an object, or a part of the one that has this key."""
        self._objects.setdefault(key, _Object(label, place, layer)).parts.append(figure)

    def add_keypoints(
        self, key: object, label: object, keypoints: Keypoints, box: Box, place: str
    ) -> None:
        """Give the points to the object that has this key, or else add one with this box."""
        if key not in self._objects:
            self.add(key, label, Figure(box), place)
        self._objects[key].keypoints = keypoints

    def add_hole(self, figure: Figure, layer: float) -> None:
        """Cut a figure out of the outlines that lie under it."""
        self._holes.append((layer, figure))

    def shapes(self) -> list[Shape]:
        shapes = []
        for each in self._objects.values():
            holes = [figure for layer, figure in self._holes if layer >= each.lowest]
            shape = Shape.of(each.label, together(each.parts, holes), each.place)
            shapes.append(shape._replace(keypoints=each.keypoints))
        return shapes
