"""DETR behind the adapter protocol."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from detr import DETR, Architecture, BoxLoss, HungarianMatcher, Outputs, SetCriterion, postprocess
from detr.backbone import build_backbone
from detr.freezing import folded
from detr.published import UNUSED_CLASS
from gal_det.adapters import pictures, weights
from gal_det.adapters.detection import explaining, predicting, scoring
from gal_det.adapters.detection.augment import Augmentation, fitted_size
from gal_det.adapters.detection.feed import BoxFeed, unstack_images
from gal_det.adapters.detection.found import Found
from gal_det.adapters.detection.resizing import Resizing, read_resized
from gal_det.adapters.detection.threshold import DEFAULT_THRESHOLD, best_threshold
from gal_det.adapters.detection.tiles import Tiling, crop_of
from gal_det.adapters.exported import Exported
from gal_det.adapters.features import Extract, Features
from gal_det.adapters.findings import Findings
from gal_det.adapters.pixels import Normalise, as_tensor
from gal_det.adapters.protocol import Batch, Evaluation, Export, Streaming, Wrap, device_of
from gal_det.adapters.records import Facts, Prediction
from gal_det.adapters.sources import Source, Sources, in_batches
from gal_det.data.boxes import BoxSet, Id
from gal_det.data.coco import Results
from gal_det.data.decoding import Levels
from gal_det.data.images import Size
from gal_det.errors import UserError, some

__all__ = ["Detection", "Found"]

log = logging.getLogger(__name__)

# cuDNN's attention makes a new plan for each image shape, which takes longer than it saves.
_SHAPE_FREE = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]
_TUNING_PASSES = 200  # images or tiles of the training split on which a threshold is chosen


@dataclass
class Detection(Streaming):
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
    frame: Size | None = None  # every image is stretched to this, in place of `test_size`
    tiling: Tiling | None = None  # in place of both
    threshold: float | None = None
    levels: Levels | None = None  # for images of more than 8 bits
    resizing: Resizing | None = None  # for evaluation, in place of the quicker usual way
    normalise: Normalise = field(init=False)

    def __post_init__(self) -> None:
        self.normalise = Normalise(self.mean, self.std)

    @property
    def facts(self) -> Facts:
        sizes: dict[str, Any]
        if self.tiling:
            sizes = {"tiling": asdict(self.tiling)}
        elif self.frame:
            sizes = {"width": self.frame[0], "height": self.frame[1]}
        else:
            sizes = {"shorter_side": self.test_size[0], "longest_side": self.test_size[1]}
        sizes |= {"levels": list(self.levels)} if self.levels else {}
        sizes |= {"resizing": asdict(self.resizing)} if self.resizing else {}
        facts: Facts = {
            "class_names": self.class_names,
            "class_ids": self.class_ids,
            "preprocessing": {"mean": list(self.mean), "std": list(self.std), **sizes},
        }
        if self.threshold is not None:
            facts["threshold"] = self.threshold
        return facts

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
        return self._set_criterion(wrap)

    def _set_criterion(self, wrap: Wrap) -> SetCriterion:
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
        if training and not data.objects_per_image().any():
            raise UserError("The training split has no usable box. Run `gal-det check-data` on it.")
        self._warn_of_limits(data, training)
        return self._feed(aligned, self.augmentation if training else None)

    def _feed(self, data: BoxSet, augmentation: Augmentation | None) -> BoxFeed:
        return BoxFeed(
            replace(data, levels=self.levels),
            len(self.class_names),
            augmentation,
            self.test_size,
            grouped=self.grouped and not (self.frame or self.tiling),
            cache_mb=self.cache_mb if augmentation or not self.tiling else 0,
            resized=self._input_size,
            resizing=self.resizing,
        )

    @property
    def _only_size(self) -> Size | None:
        return (self.tiling.size, self.tiling.size) if self.tiling else self.frame

    def _input_size(self, size: Size) -> Size:
        """What an image is resized to for evaluation. Tiles are resized one by one."""
        fitted = self.resizing.fitted if self.resizing else fitted_size
        return size if self.tiling else self.frame or fitted(size, *self.test_size)

    def _input(self, source: Source) -> Tensor:
        return read_resized(source.read, self._input_size(source.size), self.resizing)

    def _query_limit(self) -> str:
        return "MODEL.DETR.NUM_OBJECT_QUERIES (%d); raise it"

    def _for_many(self, model: nn.Module) -> nn.Module:
        """The model in its quickest form for predicting."""
        return folded(model)

    def _warn_of_limits(self, data: BoxSet, training: bool) -> None:
        counts = data.objects_per_image()
        limits = {} if self.tiling else {self._query_limit(): self.architecture.queries}
        limits |= {} if training else {"TEST.DETECTIONS_PER_IMAGE (%d); raise it": self.limit}
        for advice, most in limits.items():
            if counts.max() > most:
                log.warning(
                    "%d of %d images have more objects (up to %d) than %s.",
                    *((counts > most).sum(), len(data), counts.max(), advice % most),
                )
        if training and (tiny := self._tiny_share(data)) > 0.25:
            log.warning(
                "Resizing shrinks %.0f%% of the objects to under 4 pixels, too few to find them."
                " Use larger inputs or tiles (INPUT.TILE.SIZE), or leave the sizes to the plan.",
                100 * tiny,
            )

    def _tiny_share(self, data: BoxSet) -> float:
        sizes, which = np.unique(data.sizes, axis=0, return_inverse=True)
        scales = np.array(
            [
                self.tiling.scale_of(size) ** 2
                if self.tiling
                else np.prod(self._input_size(size)) / np.prod(size)
                for size in map(tuple, sizes.tolist())
            ]
        )[which.ravel()[data.images]]
        return float(((data.boxes[:, 2:].prod(axis=1) * scales < 4**2) & (scales < 1)).mean())

    def tuning_feed(self, train: BoxFeed) -> BoxFeed:
        data = train.data
        each = self.tiling.windows(data.size(0))[..., 0].size if self.tiling else 1
        chosen = pictures.spread(len(data), max(_TUNING_PASSES // each, 8))
        return self._feed(data.subset(np.array(chosen)), None)

    def adopt(self, evaluation: Evaluation) -> None:
        self.threshold = evaluation.tuned.get("threshold")

    def frozen_layers(self, model: nn.Module) -> Extract:
        backbone = model.get_submodule("backbone")
        if any(parameter.requires_grad for parameter in backbone.parameters()):
            raise UserError(
                "DATALOADER.CACHE_FEATURES needs a detector's whole backbone frozen. Set"
                " MODEL.BACKBONE.FREEZE_AT 5."
            )
        return lambda x: backbone(self.normalise(x).contiguous(memory_format=torch.channels_last))

    def run(self, model: Callable[..., Outputs], pixels: Any, padding: Any = None) -> Outputs:
        if isinstance(pixels, Features):  # of the images, only the shape is read
            images = pixels.tensors[0].new_zeros(()).expand(pixels.shape)
            model = partial(model, features=list(pixels.tensors))
        else:
            images = self.normalise(pixels)
            images = images if padding is None else images.masked_fill_(padding[:, None], 0)
        with sdpa_kernel(_SHAPE_FREE) if images.is_cuda else nullcontext():
            return model(images, padding)

    def losses(
        self, model: nn.Module, criterion: nn.Module, batch: Batch, counts: list[int], parts: int
    ) -> dict[str, Tensor]:
        return criterion(self.run(model, *batch.inputs), batch.targets, counts, parts)

    def found(self, outputs: Outputs) -> list[Found]:
        unit = outputs.boxes.new_ones(outputs.boxes.shape[1], 2)
        return self._as_found(postprocess(outputs, unit, self.architecture.class_loss, self.limit))

    def _as_found(self, best: Iterable[Tensor]) -> list[Found]:
        """From a batch's scores, labels and corners in shares of the image."""
        real = np.array(self.class_names) != UNUSED_CLASS
        each = []
        for scores, labels, corners in zip(*(x.detach().cpu().numpy() for x in best), strict=True):
            corners = corners.clip(0, 1)
            keep = real[labels] & (corners[:, 2:] > corners[:, :2]).all(axis=1) & (scores >= 0)
            each.append(Found(scores[keep], labels[keep], corners[keep]))
        return each

    def _detect(
        self, model: Callable[..., Outputs], device: torch.device, pixels: Tensor
    ) -> list[Found]:
        if isinstance(model, Exported):
            scores, labels, corners = model(pixels)
            return self._as_found((scores, labels, corners / torch.tensor(pixels.shape[:1:-1] * 2)))
        return self.found(self.run(model, pixels.to(device)))

    def find(self, model: Callable[..., Outputs], pixels: Any, padding: Any) -> list[Found]:
        """The best detections in each of a batch's whole images."""
        if not self.tiling:
            return self.found(self.run(model, pixels, padding))
        detect = partial(self._detect, model, pixels.device)
        each = (
            self.tiling.find((x.shape[2], x.shape[1]), partial(crop_of, x), detect, self.mean)
            for x in unstack_images(pixels, padding)
        )
        return [found.best(self.limit) for found in each]

    def infer(self, model: nn.Module, batch: Batch) -> list[Found]:
        if self.tiling:
            return self.find(model, *batch.inputs)
        outputs = self.run(model, *batch.inputs)
        losses = self._set_criterion(lambda loss, _: loss)(outputs, batch.targets)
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
        threshold = best_threshold(data, predictions)
        tuned = {} if threshold is None else {"threshold": threshold}
        return Evaluation(scores, None if self.tiling else loss, scoring.as_text(scores), tuned)

    def illustrate(self, feed: BoxFeed, predictions: list[Found], folder: Path) -> None:
        threshold = self.threshold or DEFAULT_THRESHOLD
        predicting.write_test_files(feed.data, predictions, threshold, folder)

    def explain(
        self, feed: BoxFeed, predictions: list[Found], results: Mapping[str, float | None]
    ) -> Findings:
        threshold = self.threshold or DEFAULT_THRESHOLD
        return explaining.explain(feed.data, predictions, results, threshold)

    def _find_in_tiles(
        self, tiling: Tiling, detect: Callable[[Tensor], list[Found]], source: Source
    ) -> Found:
        """`limit` is per tile here: a large image may hold thousands."""
        image = source.read()
        return tiling.find(image.size, lambda part: as_tensor(image.crop(part)), detect, self.mean)

    def stream(
        self,
        model: nn.Module,
        inputs: Sequence[Any],
        threshold: float,
        folder: Path | None,
        stride: int = 1,
    ) -> Iterator[Prediction]:
        sources = Sources(inputs, self.levels, stride)
        detect = partial(
            self._detect, self._for_many(model) if sources.are_many else model, device_of(model)
        )
        results: Iterator[tuple[Source, Found]]
        if tiling := self.tiling:
            results = ((each, self._find_in_tiles(tiling, detect, each)) for each in sources)
        else:
            results = in_batches(sources, self._input, detect)
        return predicting.predictions(results, threshold, self.class_names, self.class_ids, folder)

    def export(self, model: nn.Module) -> Export:
        side = min(max(self.test_size[0], 128), 320)
        shapes = [(2, 3, side, side + 64), (1, 3, side + 45, side - 9), (3, 3, 70, 96)]
        axes = {0: "batch", 2: "height", 3: "width"}
        if only := self._only_size:
            shapes, axes = [(batch, 3, only[1], only[0]) for batch in (2, 1, 3)], {0: "batch"}
        return Export(
            _Deployed(self, model),
            [torch.rand(shape) * 255 for shape in shapes],
            axes,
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
