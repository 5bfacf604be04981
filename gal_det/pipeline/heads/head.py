"""What the pipeline knows of a per-object head."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from gal_det.pipeline.crops import CropSource, windows_around
from gal_det.pipeline.networks import Network
from gal_det.structures.arrays import Array
from gal_det.structures.objects import ObjectShape

BOXES = "boxes"  # among a head's arrays: boxes that may take the place of the refiner's


@dataclass(frozen=True)
class ObjectHead:
    """Its network takes (n, 3, size, size) crops around the final boxes, and their (n,) labels."""

    name: ClassVar[str]  # of its network; a model stores `size` as "<name>_size"
    field: ClassVar[str]  # of `Objects`
    classes: ClassVar[Sequence[type]]  # that its values are made of
    suppresses: ClassVar = False  # it finds the duplicates by its own shapes, in `rescored`

    size: int

    @classmethod
    def of(cls, size: int, facts: Mapping[str, Any]) -> Self:
        """Build it from a model's stored `preprocessing`."""
        return cls(size)

    @property
    def facts(self) -> dict[str, Any]:
        return {f"{self.name}_size": self.size}

    def decode(self, output: Array, windows: Array) -> dict[str, Array]:
        """Return arrays with a row for each crop, which an exported graph gives under these names.
        `windows` are the crops' corners in their images."""
        raise NotImplementedError

    def rescaled(self, arrays: Mapping[str, Array], scale: Array) -> dict[str, Array]:
        """Return the field's arrays for an image that is larger by this `scale` of x and y."""
        raise NotImplementedError

    def shapes(
        self, arrays: Mapping[str, np.ndarray], labels: np.ndarray
    ) -> Sequence[ObjectShape | None]:
        """Return each object's value of the field, from what `decode` gave."""
        raise NotImplementedError

    def rescored(
        self, arrays: Mapping[str, Array], scores: Array, labels: Array, blocks: Sequence[slice]
    ) -> Array:
        """Return the scores of one image's objects. `blocks` are as in `soft_nms`."""
        return scores

    @property
    def columns(self) -> list[str]:
        """Return the columns that it adds to a table of detections."""
        return []

    def cells(self, record: Mapping[str, Any]) -> Mapping[str, object]:
        """Return a detection's values for those."""
        return record

    def predict(
        self, network: Network, source: CropSource, boxes: Array, labels: Array
    ) -> dict[str, Array]:
        windows = windows_around(boxes)
        (output,) = network(source.crops(windows, self.size), labels)
        return self.decode(output, windows)
