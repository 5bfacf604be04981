"""DETR behind the adapter protocol."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from detr import DETR, Architecture, BoxLoss, HungarianMatcher, Outputs, SetCriterion, postprocess
from detr.backbone import build_backbone
from detr.published import UNUSED_CLASS
from gal_det.adapters import pictures, weights
from gal_det.adapters.detection import scoring
from gal_det.adapters.detection.augment import Augmentation, fitted_size
from gal_det.adapters.detection.feed import BoxFeed
from gal_det.adapters.pixels import Normalise, image_inputs
from gal_det.adapters.protocol import Batch, Evaluation, Export, Wrap, device_of
from gal_det.data.boxes import BoxSet, Id
from gal_det.data.coco import Results
from gal_det.data.images import Size, read_header, read_image
from gal_det.errors import UserError, some
from gal_det.files import write_json

log = logging.getLogger(__name__)


class Found(NamedTuple):
    """One image's detections, best first."""

    scores: np.ndarray
    labels: np.ndarray
    corners: np.ndarray  # in shares of the image, and inside it
    loss: float = 0.0

    def above(self, threshold: float) -> "Found":
        keep = self.scores >= threshold
        return Found(self.scores[keep], self.labels[keep], self.corners[keep])

    def pixels(self, size: Size) -> np.ndarray:
        """x, y, width, height."""
        low, high = np.hsplit(self.corners.astype(float) * (size * 2), 2)
        return np.hstack([low, high - low])


@dataclass
class Detection:
    class_names: list[str]
    class_ids: list[Id]
    architecture: Architecture
    backbone: dict[str, Any]  # arguments of `build_backbone`
    matcher: HungarianMatcher
    criterion: dict[str, Any]  # keyword arguments of `SetCriterion`
    augmentation: Augmentation
    test_size: tuple[int, int]  # the shorter side, and the longest
    mean: tuple[float, ...]
    std: tuple[float, ...]
    limit: int = 100  # detections per image
    grouped: bool = True
    cache_mb: int = 0
    metric: str = "AP"
    higher_is_better: bool = True
    test_batch: int = 1
    normalise: Normalise = field(init=False)

    def __post_init__(self) -> None:
        self.normalise = Normalise(self.mean, self.std)

    @property
    def facts(self) -> dict[str, Any]:
        shorter, longest = self.test_size
        sizes = {"shorter_side": shorter, "longest_side": longest}
        return {
            "class_names": self.class_names,
            "class_ids": self.class_ids,
            "preprocessing": {"mean": list(self.mean), "std": list(self.std), **sizes},
        }

    def build_backbone(self) -> nn.Module:
        try:
            return build_backbone(**self.backbone)
        except ValueError as error:
            raise UserError(f"MODEL.BACKBONE: {error}.") from error

    def build_model(self) -> DETR:
        return DETR(self.build_backbone(), len(self.class_names), self.architecture)

    def imagenet_weights(self) -> Mapping[str, Tensor]:
        return weights.imagenet_weights(self.backbone["name"])

    def class_rows(self, model: nn.Module) -> dict[str, list[str]]:
        names = [*self.class_names, weights.NO_OBJECT]
        return {k: names[: len(v)] for k, v in model.state_dict().items() if "class_embed." in k}

    def build_criterion(self, wrap: Wrap) -> SetCriterion:
        box_loss = BoxLoss(self.matcher.l1_weight, self.matcher.giou_weight)
        return SetCriterion(self.matcher, wrap(box_loss, 4), **self.criterion)

    def feed(self, data: BoxSet, *, training: bool = False) -> BoxFeed:
        aligned = data.with_classes(self.class_names, self.class_ids)
        classes = len(self.class_names)
        unknown = [aligned.class_names[i] for i in np.unique(aligned.labels) if i >= classes]
        if not set(data.class_names) & set(self.class_names):
            raise UserError(
                f"The model's classes ({some(self.class_names)}) and the data's"
                f" ({some(data.class_names)}) have no name in common. Rename them, or fine-tune."
            )
        if unknown:
            log.warning("Classes that the model was not trained on score 0: %s", some(unknown))
        counts = data.objects_per_image()
        if training and not counts.any():
            raise UserError("The training split has no usable box. Run `gal-det check-data` on it.")
        for key, most in (
            ("MODEL.DETR.NUM_OBJECT_QUERIES", self.architecture.queries),
            ("TEST.DETECTIONS_PER_IMAGE", counts.max() if training else self.limit),
        ):
            if counts.max() > most:
                log.warning(
                    "%d of %d images have more objects (up to %d) than %s (%d); raise it.",
                    *((counts > most).sum(), len(data), counts.max(), key, most),
                )
        augmentation = self.augmentation if training else None
        return BoxFeed(
            aligned,
            classes,
            augmentation,
            self.test_size,
            grouped=self.grouped,
            cache_mb=self.cache_mb,
        )

    def run(self, model: Callable[..., Outputs], pixels: Any, padding: Any = None) -> Outputs:
        images = self.normalise(pixels)
        return model(
            images if padding is None else images.masked_fill_(padding[:, None], 0), padding
        )

    def losses(
        self, model: nn.Module, criterion: nn.Module, batch: Batch, counts: list[int], parts: int
    ) -> dict[str, Tensor]:
        return criterion(self.run(model, *batch.inputs), batch.targets, counts, parts)

    def found(self, outputs: Outputs) -> list[Found]:
        unit = outputs.boxes.new_ones(outputs.boxes.shape[1], 2)
        best = postprocess(outputs, unit, self.architecture.class_loss, self.limit)
        real = np.array(self.class_names) != UNUSED_CLASS
        each = []
        for scores, labels, corners in zip(*(x.detach().cpu().numpy() for x in best), strict=True):
            corners = corners.clip(0, 1)
            keep = real[labels] & (corners[:, 2:] > corners[:, :2]).all(axis=1) & (scores >= 0)
            each.append(Found(scores[keep], labels[keep], corners[keep]))
        return each

    def infer(self, model: nn.Module, batch: Batch) -> list[Found]:
        outputs = self.run(model, *batch.inputs)
        losses = self.build_criterion(lambda loss, _: loss)(outputs, batch.targets)
        return [f._replace(loss=float(sum(losses.values()))) for f in self.found(outputs)]

    def score(self, feed: BoxFeed, predictions: list[Found]) -> Evaluation:
        data = feed.data
        results = Results(
            images=np.repeat(np.arange(len(data)), [len(f.scores) for f in predictions]),
            labels=np.concatenate([f.labels for f in predictions]),
            boxes=np.concatenate([f.pixels(data.size(i)) for i, f in enumerate(predictions)]),
            scores=np.concatenate([f.scores for f in predictions]),
        )
        scores = scoring.average_precision(data, results, self.limit)
        scores.pop(f"AP-{UNUSED_CLASS}", None)
        loss = float(np.mean([f.loss for f in predictions]))
        return Evaluation(scores, loss, scoring.as_text(scores))

    def _records(
        self, found: Found, size: Size, ids: Sequence[Id], **about: Any
    ) -> list[dict[str, Any]]:
        rows = zip(found.labels, found.pixels(size).tolist(), found.scores.tolist(), strict=True)
        return [
            {
                **about,
                "category_id": ids[k],
                "category": self.class_names[k],
                "bbox": box,
                "score": p,
            }
            for k, box, p in rows
        ]

    def _draw(self, image: Image.Image, found: Found) -> Image.Image:
        labels = found.labels.tolist()
        texts = [
            f"{self.class_names[k]} {p:.2f}" for k, p in zip(labels, found.scores, strict=True)
        ]
        return pictures.draw_boxes(image, found.corners, labels, texts)

    def illustrate(self, feed: BoxFeed, predictions: list[Found], folder: Path) -> None:
        data = feed.data
        records = [
            record
            for i, found in enumerate(predictions)
            for record in self._records(
                found, data.size(i), data.class_ids, image_id=data.image_ids[i]
            )
        ]
        write_json(folder / "detections.json", records, indent=None)
        tiles = []
        for index in pictures.spread(len(data), 12):
            image = pictures.fit(
                read_image(data.file(index), None, data.size(index)), pictures.TILE
            )
            drawn = self._draw(image, predictions[index].above(0.3))
            tiles.append((drawn, os.path.basename(data.file(index))))
        pictures.save_sheet(tiles, 4, folder / "samples.png")

    def predict(
        self, model: nn.Module, inputs: Sequence[Any], threshold: float, folder: Path | None
    ) -> list[dict[str, Any]]:
        records: list[dict[str, Any]] = []
        taken: set[str] = set()
        for number, item in enumerate(image_inputs(inputs), 1):
            size = read_header(item).size if isinstance(item, str) else item.size
            fitted = fitted_size(size, *self.test_size)
            if isinstance(item, str):
                small, name = read_image(item, fitted), item
            else:
                small, name = item.resize(fitted, Image.Resampling.BILINEAR), None
            pixels = torch.from_numpy(np.array(small)).permute(2, 0, 1)[None].to(device_of(model))
            found = self.found(self.run(model, pixels))[0].above(threshold)
            records += self._records(found, size, self.class_ids, image_id=number, file_name=name)
            if folder is not None:
                image = read_image(item) if isinstance(item, str) else item
                stem = Path(name or "image").stem
                stem += f"_{number}" if stem.casefold() in taken else ""
                taken.add(stem.casefold())
                image = pictures.fit(image, max(*size, pictures.TILE))
                pictures.save_image(self._draw(image, found), folder / f"{stem}_detections.jpg")
        return records

    def export(self, model: nn.Module) -> Export:
        side = min(max(self.test_size[0], 128), 320)
        shapes = ((2, 3, side, side + 64), (1, 3, side + 45, side - 9), (3, 3, 70, 96))
        return Export(
            _Deployed(self, model),
            [torch.rand(shape) * 255 for shape in shapes],
            {0: "batch", 2: "height", 3: "width"},
            "images",
            ["scores", "labels", "boxes"],
        )


class _Deployed(nn.Module):
    """RGB pixels of 0..255 in; scores, labels and corners in those pixels out."""

    def __init__(self, adapter: Detection, model: nn.Module) -> None:
        super().__init__()
        self.adapter, self.model = adapter, model

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        adapter, ones = self.adapter, torch.ones_like(images[:, 0])
        sizes = torch.stack([ones[:, 0].sum(1), ones[:, :, 0].sum(1)], dim=1)
        outputs = adapter.run(self.model, images)
        return tuple(postprocess(outputs, sizes, adapter.architecture.class_loss, adapter.limit))
