"""A detector behind the adapter protocol."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from detr import (
    DETR,
    Detections,
    Outputs,
    Targets,
    postprocess,
)
from gal_det.adapters.detection import choosing, emphasis
from gal_det.adapters.detection.augment import Augmentation
from gal_det.adapters.detection.detected import Detected, in_own_pixels
from gal_det.adapters.detection.detector import Detector
from gal_det.adapters.detection.evaluating import evaluation_of
from gal_det.adapters.detection.explaining import findings_for
from gal_det.adapters.detection.false_boxes import (
    with_background,
    with_false_boxes,
    without_background,
)
from gal_det.adapters.detection.feed import BoxFeed, unstack_images
from gal_det.adapters.detection.illustrating import write_detections
from gal_det.adapters.detection.kept import (
    EarlierDetectors,
    Kept,
    best_of_each_part,
    whole_look,
    with_kept,
)
from gal_det.adapters.detection.look.explaining import with_look, with_outlines
from gal_det.adapters.detection.look.feed import LookFeed
from gal_det.adapters.detection.look.looker import (
    DeployedLook,
    DeployedOutliner,
    Looker,
    as_function,
    looked_again,
    with_masks,
)
from gal_det.adapters.detection.resembling import resemblance
from gal_det.adapters.detection.targets import FullTargets
from gal_det.adapters.detection.threshold import class_thresholds_in, for_each, usual_threshold
from gal_det.adapters.features import Extract, Features, Pixels
from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.pixels import Normalise, resize_with_torch
from gal_det.adapters.precision import in_bfloat16
from gal_det.adapters.protocol import Batch, Evaluation, Export, Settings, Wrap, device_of
from gal_det.adapters.shapes import padded_images, padded_rows
from gal_det.adapters.transfers import to_device, to_host
from gal_det.data.facts import DEFAULT_THRESHOLD, Facts, InputFacts
from gal_det.data.images.boxes import BoxSet, Id
from gal_det.errors import UserError, some
from gal_det.reporting.findings import Findings
from gal_det.vision.batching import ON_GPU, limits_on
from gal_det.vision.geometry import UNIT, Size, Window
from gal_det.vision.kept import ranks_in_part, setting_for
from gal_det.vision.looking import Look
from gal_det.vision.objects import Objects, detections
from gal_det.vision.outlining import Outliner
from gal_det.vision.preprocessing import Preprocessing
from gal_det.vision.resizing import size_of
from gal_det.vision.running import Runner, detecting, in_parts
from gal_det.vision.tiles import Tiling
from gal_det.weights.fitting import KEPT, NO_OBJECT, SECOND_LOOK, without_kept

log = logging.getLogger(__name__)

T = TypeVar("T")
_Model = Callable[..., Outputs]

# cuDNN's attention makes a new plan for each image shape, which takes longer than it saves.
SHAPE_FREE_ATTENTION = [SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH]
NO_OUTLINES = (
    "MODEL.MASK_ON needs outlines, and the training split has only boxes. Label it with polygons or"
    " masks, or set MODEL.MASK_ON False."
)
# A CPU is slower on larger batches, whose maps leave its cache and take new memory each time.
_PIXELS_TO_A_THREAD = 200_000


@dataclass
class DetectionAdapter:
    class_names: list[str]
    class_ids: list[Id]
    detector: Detector
    preprocessing: Preprocessing
    augmentation: Augmentation
    limit: int = 100  # detections per image
    grouped: bool = True
    cache_mb: int = 0
    threshold: float | None = None
    metric: str = "AP"
    higher_is_better: bool = True
    test_batch: int = 1
    groups_test_images: bool = True  # in place of that, a GPU scores images of one size together
    test_amp: bool = False
    looker: Looker | None = None
    look_weight: float = 1.0
    class_thresholds: dict[str, float] | None = None
    masks_fit: bool = True  # whether the boxes around the masks have passed their check
    chosen_on: str | None = None
    longest_trained_side: int = 0
    kept: Kept | None = None

    def __post_init__(self) -> None:
        self.normalise = Normalise(self.preprocessing.mean, self.preprocessing.std)

    @property
    def facts(self) -> Facts:
        facts = Facts(class_names=self.class_names, class_ids=self.class_ids)
        facts["preprocessing"] = cast(InputFacts, self._checked.facts)
        if self.threshold is not None:
            facts["threshold"] = self.threshold
        if self.class_thresholds is not None:
            facts["class_thresholds"] = self.class_thresholds
        if self.preprocessing.looking:
            facts["second_look_weight"] = self.look_weight
        if self.preprocessing.mask_size and self.preprocessing.boxes_from_masks:
            facts["boxes_from_masks"] = self.masks_fit
        if self.longest_trained_side:
            facts["longest_trained_side"] = self.longest_trained_side
        if self.chosen_on is not None:
            facts["chosen_on"] = self.chosen_on
        return facts

    @property
    def _checked(self) -> Preprocessing:
        """Return the preprocessing without what has failed its check."""
        how = self.preprocessing
        return replace(how, boxes_from_masks=how.boxes_from_masks and self.masks_fit)

    @property
    def _counted(self) -> int:
        """Return how many detections of one class AP counts in an image."""
        return max([self.limit, *(part.limit for part in self.preprocessing.kept)])

    @property
    def _has_masks(self) -> bool:
        return bool(self.looker and self.looker.has_masks)

    def thresholds_for(self, data: BoxSet) -> np.ndarray:
        shared = self.threshold or DEFAULT_THRESHOLD
        return for_each(data.class_names, shared, self.class_thresholds or {})

    def _build_detector(self, classes: int, queries: int) -> nn.Module:
        model = self.detector.with_queries(queries).build_model(self.class_names[:classes])
        if self.looker:
            model.add_module(SECOND_LOOK, self.looker.build_model(classes))
        return model

    def build_model(self) -> nn.Module:
        model = self._build_detector(len(self.class_names), self.detector.queries)
        if self.kept:
            queries = self.kept.queries(self.detector.queries)
            members = list(map(self._build_detector, self.kept.counts, queries))
            counts = [*self.kept.counts, len(self.class_names)]
            class_loss = self.detector.set_loss.matcher.class_loss
            earlier = EarlierDetectors(model, members, counts, class_loss, self.kept.parts)
            model.add_module(KEPT, earlier)
        return model

    def class_rows(self, model: nn.Module) -> dict[str, list[str]]:
        names = [*self.class_names, NO_OBJECT]
        tensors = without_kept(model.state_dict())
        return {k: names[: len(v)] for k, v in tensors.items() if self.detector.has_class_rows(k)}

    def build_criterion(self, wrap: Wrap) -> nn.Module:
        criterion = self.detector.build_criterion(wrap)
        if self.looker:
            criterion.add_module(SECOND_LOOK, self.looker.build_criterion(wrap))
        return criterion

    def feed(
        self, data: BoxSet, *, training: bool = False, augment: Augment | None = None
    ) -> BoxFeed:
        data = replace(data, class_names=self.detector.spelled(data.class_names, self.class_names))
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
        if training and self.kept:
            aligned = self.kept.taught(aligned)
        elif training and self._has_masks and not data.is_outlined[~data.crowd].any():
            raise UserError(NO_OUTLINES)
        self._warn_of_limits(data, training)
        return self._feed(aligned, self.augmentation if training else None, augment)

    def _feed(
        self,
        data: BoxSet,
        augmentation: Augmentation | None,
        augment: Augment | None = None,
    ) -> BoxFeed:
        inputs = self.preprocessing
        build: Callable[..., BoxFeed] = BoxFeed
        if self.looker and (augmentation or inputs.looking or inputs.mask_size):
            build = partial(LookFeed, inputs, self.looker.cache_mb if augmentation else 0)
        return build(
            replace(data, levels=inputs.levels),
            len(self.class_names),
            augmentation,
            inputs.sides,
            grouped=self.grouped and not inputs.only_size,
            cache_mb=self.cache_mb if augmentation or not inputs.tiling else 0,
            resized=inputs.input_size,
            resizing=inputs.resizing,
            augment=augment,
            outlined=self._has_masks and bool(augmentation),
        )

    def _warn_of_limits(self, data: BoxSet, training: bool) -> None:
        counts = data.objects_per_image()
        detector = self.detector
        limits = {} if self.preprocessing.tiling else {detector.query_limit: detector.queries}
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
        inputs = self.preprocessing
        sizes, which = np.unique(data.sizes, axis=0, return_inverse=True)
        scales = np.array(
            [
                inputs.tiling.scale_of(size) ** 2
                if inputs.tiling
                else np.prod(inputs.input_size(size)) / np.prod(size)
                for size in map(tuple, sizes.tolist())
            ]
        )[which.ravel()[data.images]]
        return float(((data.boxes[:, 2:].prod(axis=1) * scales < 4**2) & (scales < 1)).mean())

    def is_set_aside(self, train: BoxFeed) -> np.ndarray:
        return train.data.is_set_aside

    def set_aside_feed(self, train: BoxFeed) -> BoxFeed:
        rows = np.flatnonzero(train.data.is_set_aside)
        return self._feed(train.data.subset(rows).without_outlines(), None)

    def usual_settings(self, train: BoxFeed) -> Settings:
        images = int((~train.data.is_background).sum())
        return {"threshold": usual_threshold(self.detector.set_loss.matcher.class_loss, images)}

    def best_settings(self, feed: BoxFeed, predictions: list[Detected]) -> Settings:
        first = len(self.kept.class_names) if self.kept else 0
        how = self.preprocessing
        return choosing.best_settings(feed.data, predictions, how, self._counted, first)

    def settled(self, predictions: list[Detected], settings: Settings) -> list[Detected]:
        if self.kept:
            settings = self.kept.settings_with(settings, self.class_names)
        return choosing.settled(predictions, settings, self.preprocessing.kept)

    def is_clearly_better(
        self, feed: BoxFeed, predictions: list[Detected], usual: list[Detected]
    ) -> bool:
        return choosing.is_clearly_better(feed.data, predictions, usual)

    def take_settings(self, settings: Settings, evidence: str = "") -> None:
        if self.kept:
            settings = self.kept.settings_with(settings, self.class_names)
        self.threshold = settings.get("threshold")
        self.class_thresholds = class_thresholds_in(settings)
        self.look_weight = settings.get(choosing.LOOK_WEIGHT, 1.0)
        self.masks_fit = bool(settings.get(choosing.BOXES_FROM_MASKS, True))
        self.chosen_on = evidence

    def probing_feed(self, train: BoxFeed) -> BoxFeed | None:
        rows = emphasis.probed(train.data)
        return self._feed(train.data.subset(rows), None) if len(rows) else None

    def errors(self, predictions: list[Detected]) -> list[float]:
        return list(map(emphasis.error_of, predictions))

    def turns(self, train: BoxFeed, errors: Sequence[float]) -> np.ndarray | None:
        return emphasis.turns_of(train.data, errors)

    @torch.no_grad()
    def resembled(
        self, model: nn.Module, train: BoxFeed, labels: Sequence[int]
    ) -> dict[int, Tensor]:
        """Return what a `model` with other classes takes these labels' objects for."""
        device = device_of(model)
        class_loss = self.detector.set_loss.matcher.class_loss
        data = train.data.subset(np.flatnonzero(~train.data.is_set_aside))
        feed = self._feed(data, self.augmentation if self.preprocessing.tiling else None)
        return resemblance(lambda x: self.run(model, x.to(device)), class_loss, feed, labels)

    def frozen_layers(self, model: nn.Module) -> Extract:
        assert isinstance(model, DETR)

        def extract(pixels: Tensor) -> list[Tensor]:
            try:
                return model.fixed(self.normalise(pixels))
            except ValueError as error:
                raise UserError(
                    "DATALOADER.CACHE_FEATURES and VIEWS need a detector's whole backbone frozen."
                    " Set MODEL.BACKBONE.FREEZE_AT 5."
                ) from error

        return extract

    def run(self, model: Callable[..., T], pixels: Pixels, padding: Tensor | None = None) -> T:
        if isinstance(pixels, Features):  # of the images, only the shape is read
            images = pixels.tensors[0].new_zeros(()).expand(pixels.shape)
            model = partial(model, features=list(pixels.tensors))
        else:
            images = self.normalise(pixels)
            images = images if padding is None else images.masked_fill_(padding[:, None], 0)
        with sdpa_kernel(SHAPE_FREE_ATTENTION) if images.is_cuda else nullcontext():
            return model(images, padding)

    def losses(
        self, model: nn.Module, criterion: nn.Module, batch: Batch, counts: list[int], parts: int
    ) -> dict[str, Tensor]:
        targets = FullTargets.of(batch.targets)
        pixels = batch.inputs[0]
        padding = next(iter(batch.inputs[1:]), None)
        if batch.size_divisibility and pixels.is_cuda:
            pixels, padding = padded_images(pixels, padding, batch.size_divisibility)
        trained = self.run(self.detector.training_call(model, targets.plain), pixels, padding)
        losses = criterion(trained, targets.plain, counts, parts, targets.unlabelled)
        if not self.looker:
            return losses
        with torch.no_grad():
            found = self._found(self.detector.outputs_in(trained))
        return losses | self.looker.losses(
            model, criterion, targets.originals, found, self.augmentation, len(counts) / parts
        )

    def best_boxes(self, outputs: Outputs, sizes: Tensor) -> Detections:
        """Return the best detections as tensors, for images of these (B, 2) sizes."""
        class_loss = self.detector.set_loss.matcher.class_loss
        if self.kept and self.kept.parts:
            queries = self.detector.queries
            return best_of_each_part(outputs, sizes, class_loss, self.limit, queries, self.kept)
        return postprocess(outputs, sizes, class_loss, self.limit)

    def _test_outputs(
        self, model: _Model, pixels: Pixels, padding: Tensor | None = None
    ) -> Outputs:
        given = pixels.tensors[0] if isinstance(pixels, Features) else pixels
        size = self.preprocessing.only_size
        if size and isinstance(pixels, Tensor) and padding is None:
            pixels = padded_rows(pixels, (1, ON_GPU.images(size)))
        with in_bfloat16(self.test_amp, given.device):
            logits, boxes, *_ = self.run(with_kept(model), pixels, padding)
        return Outputs(logits[:, : len(given)].float(), boxes[:, : len(given)].float())

    def _best_shares(self, outputs: Outputs) -> list[np.ndarray]:
        """Return the best scores, labels and boxes, the last in shares of their images."""
        best = self.best_boxes(outputs, outputs.boxes.new_ones(outputs.boxes.shape[1], 2))
        return [x.numpy() for x in to_host(best)]

    def _found(self, outputs: Outputs) -> list[Objects]:
        return detections(self._best_shares(outputs), UNIT, self.class_names)

    def _as_exported(
        self, model: _Model, device: torch.device, pixels: np.ndarray
    ) -> list[np.ndarray]:
        """Give for (B, 3, H, W) pixels what the exported model would."""
        outputs = self._test_outputs(model, to_device(pixels, device))
        scores, labels, shares = self._best_shares(outputs)
        height, width = pixels.shape[2:]
        return [scores, labels, shares * np.array([width, height, width, height])]

    def _in_tiles(self, model: _Model, image: Tensor, tiling: Tiling) -> Objects:
        pixels = image.permute(1, 2, 0).cpu().numpy()
        size = size_of(pixels)
        detect = detecting(partial(self._as_exported, model, image.device), self.class_names)

        def crop(window: Window) -> np.ndarray:
            left, top, right, bottom = window
            return pixels[top:bottom, left:right]

        found = tiling.objects_in(size, crop, detect, self.preprocessing.mean, resize_with_torch)
        kept = self.preprocessing.kept
        limits = setting_for(kept, "limit", self.limit, found.labels)
        return found[ranks_in_part(kept, found.labels) < limits].resized(size, UNIT)

    def objects_in(self, model: _Model, pixels: Tensor, padding: Tensor | None) -> list[Objects]:
        """Return the best detections in each of a batch's whole images, in shares of it."""
        if tiling := self.preprocessing.tiling:
            return [self._in_tiles(model, x, tiling) for x in unstack_images(pixels, padding)]
        return self._found(self._test_outputs(model, pixels, padding))

    def test_batches(self, feed: BoxFeed, device: torch.device) -> list[list[int]] | None:
        """Group the images for a GPU. Those of a batch have one size, so that none is padded."""
        if self.preprocessing.tiling or not (self.groups_test_images and device.type == "cuda"):
            return None
        by_size: defaultdict[Size, list[int]] = defaultdict(list)
        for index in range(len(feed.data)):
            by_size[self.preprocessing.input_size(feed.data.size(index))].append(index)
        batches = []
        for size, indices in by_size.items():
            most = ON_GPU.images(size)
            batches += [indices[start : start + most] for start in range(0, len(indices), most)]
        return batches

    def _test_losses(self, outputs: Outputs, targets: FullTargets) -> list[float]:
        """Return each image's loss, or that of a batch whose size the user chose. They are computed
        on the host, which is quicker at such small tensors."""
        given = outputs.logits, outputs.boxes, targets.labels, targets.boxes
        logits, boxes, labels, true = to_host(given)
        unlabelled = None if targets.unlabelled is None else targets.unlabelled.cpu()
        criterion = self.detector.set_loss.build()
        step = 1 if self.groups_test_images else len(labels)
        losses = []
        for start in range(0, len(labels), step):
            rows = slice(start, start + step)
            terms = criterion(
                Outputs(logits[:, rows], boxes[:, rows]),
                Targets(labels[rows], true[rows], targets.counts[rows]),
                unlabelled=None if unlabelled is None else unlabelled[rows],
            )
            losses += [float(sum(terms.values()))] * step
        return losses

    def _first_look(self, model: nn.Module, batch: Batch) -> list[Detected]:
        if self.preprocessing.tiling:
            return [Detected(objects) for objects in self.objects_in(model, *batch.inputs)]
        outputs = self._test_outputs(model, *batch.inputs)
        losses = self._test_losses(outputs, FullTargets.of(batch.targets))
        return list(map(Detected, self._found(outputs), losses))

    def infer(self, model: nn.Module, batch: Batch) -> list[Detected]:
        found = self._first_look(model, batch)
        originals = FullTargets.of(batch.targets).originals
        limits = limits_on(device_of(model).type)
        if looking := self.preprocessing.looking:
            look = self.look(model, are_many=False)
            found = looked_again(found, originals, looking, look, self.look_weight, limits)
        if self.preprocessing.mask_size:
            outliner = self.outliner(model, are_many=False)
            found = with_masks(found, originals, outliner, self._checked, self.look_weight, limits)
        return found

    def score(self, feed: BoxFeed, predictions: list[Detected]) -> Evaluation:
        data, own = without_background(feed.data, predictions)
        evaluation = Evaluation({self.metric: None}, None, "")
        thresholds = self.thresholds_for(data)
        if len(data):
            has_look = bool(self.preprocessing.looking)
            evaluation = evaluation_of(data, own, self._counted, thresholds, has_look)
        evaluation = with_false_boxes(evaluation, feed.data, predictions, thresholds)
        if self.preprocessing.tiling:
            return evaluation
        return replace(evaluation, loss=float(np.mean([each.loss for each in predictions])))

    def illustrate(self, feed: BoxFeed, predictions: list[Detected], folder: Path) -> None:
        data, own = without_background(feed.data, predictions)
        write_detections(data, in_own_pixels(data, own), self.thresholds_for(data), folder)

    def explain(
        self, feed: BoxFeed, predictions: list[Detected], results: Mapping[str, float | None]
    ) -> Findings:
        data, own = without_background(feed.data, predictions)
        found = in_own_pixels(data, own)
        least = self.thresholds_for(data)
        threshold = self.threshold or DEFAULT_THRESHOLD
        findings = findings_for(data, found, results, threshold, self.class_thresholds)
        findings = with_background(findings, feed.data, predictions, least)
        findings = with_look(findings, results)
        return with_outlines(findings, data, [x.above(least) for x in found], results)

    def runner(self, model: nn.Module, are_many: bool) -> Runner:
        quickest = self.detector.for_many(model) if are_many else model
        device = device_of(model)
        run = partial(self._as_exported, quickest, device)
        if device.type == "cpu":
            return in_parts(run, _PIXELS_TO_A_THREAD * torch.get_num_threads())
        return run

    def look(self, model: nn.Module, are_many: bool) -> Look:
        """Return the second look as a function. For many images it prepares a quicker form."""
        look = whole_look(model)
        return as_function(DeployedLook(look.folded() if are_many else look), self.test_amp)

    def outliner(self, model: nn.Module, are_many: bool) -> Outliner:
        look = whole_look(model)
        return as_function(DeployedOutliner(look.folded() if are_many else look), self.test_amp)

    def export(self, model: nn.Module) -> Export:
        side = min(max(self.preprocessing.sides[0], 128), 320)
        shapes = [(2, 3, side, side + 64), (1, 3, side + 45, side - 9), (3, 3, 70, 96)]
        axes = {0: "batch", 2: "height", 3: "width"}
        if only := self.preprocessing.only_size:
            shapes, axes = [(batch, 3, only[1], only[0]) for batch in (2, 1, 3)], {0: "batch"}
        looker = self.looker if self.preprocessing.uses_look(self.look_weight) else None
        outliner = self.looker if self.preprocessing.mask_size else None
        return Export(
            _Deployed(self, model),
            [torch.rand(shape) * 255 for shape in shapes],
            axes,
            "images",
            ["scores", "labels", "boxes"],
            self.detector.tracing,
            looker.export(model) if looker else None,
            outliner=outliner.export_outliner(model) if outliner else None,
        )


class _Deployed(nn.Module):
    """RGB pixels of 0..255 in; scores, labels and corners in those pixels out."""

    def __init__(self, adapter: DetectionAdapter, model: nn.Module) -> None:
        super().__init__()
        self.adapter, self.model = adapter, model

    def forward(self, images: Tensor) -> tuple[Tensor, ...]:
        adapter = self.adapter
        ones = torch.ones_like(images[:, 0])
        sizes = torch.stack([ones[:, 0].sum(1), ones[:, :, 0].sum(1)], dim=1)
        return tuple(adapter.best_boxes(adapter.run(with_kept(self.model), images), sizes))
