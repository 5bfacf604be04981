"""The shapes of one image as a tool layers them: objects in several parts, and holes in those."""

from dataclasses import dataclass, field

from gal_det.data.formats.figures import Figure, together
from gal_det.data.formats.sheets import Shape


@dataclass
class _Object:
    label: object
    place: str
    lowest: float  # of its parts' layers
    parts: list[Figure] = field(default_factory=list)


class Layers:
    def __init__(self) -> None:
        self._objects: dict[object, _Object] = {}
        self._holes: list[tuple[float, Figure]] = []

    def add(self, key: object, label: object, figure: Figure, place: str, layer: float = 0) -> None:
        """Add an object, or a part of the one that has this key."""
        self._objects.setdefault(key, _Object(label, place, layer)).parts.append(figure)

    def add_hole(self, figure: Figure, layer: float) -> None:
        """Cut a figure out of the outlines that lie under it."""
        self._holes.append((layer, figure))

    def shapes(self) -> list[Shape]:
        shapes = []
        for each in self._objects.values():
            holes = [figure for layer, figure in self._holes if layer >= each.lowest]
            shapes.append(Shape.of(each.label, together(each.parts, holes), each.place))
        return shapes
