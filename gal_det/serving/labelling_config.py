"""What a Label Studio project's labelling config lets a model say."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

from defusedxml import ElementTree

from gal_det.data.writers.label_studio import TAGS, Region, regions_of
from gal_det.errors import UserError, some
from gal_det.inference.prelabels import as_labels
from gal_det.structures.objects import Objects


@dataclass(frozen=True)
class LabellingConfig:
    image_tag: str
    image_key: str  # in a task's data
    tags: dict[str, str]  # by kind of region
    labels: dict[str, dict[str, str]]  # by kind of region, each label by a model's name for it

    @classmethod
    def of(cls, text: str) -> Self:
        try:
            root = ElementTree.fromstring(text)
        except (SyntaxError, ValueError) as error:
            raise UserError(f"The labelling config is no plain XML: {error}.") from error
        image = root.find(".//Image")
        if image is None:
            raise UserError("The labelling config has no Image tag.")
        tags, labels = {}, {}
        for tag in root.iter():
            kind = tag.tag.lower().removesuffix("labels")
            is_ours = kind in TAGS and kind not in tags and tag.get("toName") == image.get("name")
            if is_ours and tag.tag.lower().endswith("labels"):
                tags[kind] = tag.get("name", "")
                labels[kind] = {
                    name.strip().casefold(): label.get("alias") or label.get("value", "")
                    for label in tag.iter("Label")
                    for name in (
                        label.get("value", ""),
                        *label.get("predicted_values", "").split(","),
                    )
                }
        if not tags:
            raise UserError(
                "The labelling config needs a RectangleLabels, PolygonLabels, BrushLabels or"
                " KeyPointLabels tag for its image."
            )
        return cls(image.get("name", ""), image.get("value", "").removeprefix("$"), tags, labels)

    def check(self, class_names: Sequence[str]) -> None:
        known = {name for kind, own in self.labels.items() if kind != "keypoint" for name in own}
        if known and not known & {name.casefold() for name in class_names}:
            raise UserError(
                f"The model finds {some(class_names, 10)}, and the project has no such label. Give"
                ' a Label one of those names, as its value or in predicted_values="...".'
            )

    def regions(self, found: Objects) -> Iterator[Region]:
        """Give those whose label the project has."""
        assert found.image_size
        objects = as_labels(found, found.image_size)
        left_out = set()
        for region in regions_of(objects, found.image_size, self.tags, self.image_tag):
            field = str(region["type"])
            value = cast(dict[str, Any], region["value"])
            label = self.labels[field.removesuffix("labels")].get(value[field][0].casefold())
            if label is None or region.get("parentID") in left_out:
                left_out.add(region["id"])
            else:
                yield region | {"value": value | {field: [label]}}
