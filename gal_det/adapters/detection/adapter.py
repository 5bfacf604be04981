"""A detector behind the adapter protocol."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import cast

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from detr import DETR, Outputs, Targets
from gal_det.adapters.detection import data_checks, sample_weights
from gal_det.adapters.detection.augment import Augmentation
from gal_det.adapters.detection.dataset import BoxDataset, unstack_images
from gal_det.adapters.detection.detector import Detector
from gal_det.adapters.detection.ensemble import EnsembleDetector, Kept
from gal_det.adapters.detection.evaluator import DetectionEvaluator
from gal_det.adapters.detection.networks import DetectorRunner, Model
from gal_det.adapters.detection.roi_heads.dataset import RoiDataset
from gal_det.adapters.detection.roi_heads.roi_heads import RoiHeads
from gal_det.adapters.detection.targets import FullTargets
from gal_det.adapters.detection.tuning import DetectorTuner, thresholds_in
from gal_det.adapters.features import Extract
from gal_det.adapters.own_augmentation import Augment
from gal_det.adapters.pixels import resize_with_torch
from gal_det.adapters.protocol import Batch, Export, Settings, Wrap, device_of
from gal_det.adapters.shapes import padded_images
from gal_det.adapters.transfers import to_host
from gal_det.checkpoint.fitting import KEPT, NO_OBJECT, SECOND_LOOK, without_kept
from gal_det.data.facts import Facts, InputFacts
from gal_det.data.images.boxes import BoxSet, Id
from gal_det.errors import UserError
from gal_det.evaluation.coco import counted_by_ap
from gal_det.evaluation.results import Evaluation
from gal_det.pipeline.batching import ON_GPU, limits_on
from gal_det.pipeline.detected import Detected
from gal_det.pipeline.networks import MAIN, Network
from gal_det.pipeline.pipeline import ImageDetections, Pipeline
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.reporting.findings import Findings
from gal_det.structures.geometry import UNIT, Size
from gal_det.structures.objects import Objects, detections


@dataclass
class DetectionAdapter:
    class_names: list[str]
    class_ids: list[Id]
    detector: Detector
    preprocessing: Preprocessing
    augmentation: Augmentation
    tuned: Facts  # what was measured for the trained model, such as its thresholds
    limit: int = 100  # detections per image
    grouped: bool = True
    cache_mb: int = 0
    metric: str = "AP"
    higher_is_better: bool = True
    test_batch: int = 1
    groups_test_images: bool = True  # in place of that, a GPU scores images of one size together
    test_amp: bool = False
    roi_heads: RoiHeads | None = None
    kept: Kept | None = None

    @property
    def facts(self) -> Facts:
        how = self.preprocessing
        has_passed = self.tuned.get("boxes_from_masks", True)
        how = replace(how, boxes_from_masks=how.boxes_from_masks and has_passed)
        facts = Facts(class_names=self.class_names, class_ids=self.class_ids)
        facts["preprocessing"] = cast(InputFacts, how.facts)
        if how.refiner:
            facts["second_look_weight"] = 1.0
        if self.kept:
            facts["kept"] = self.kept.stored
        return facts | self.tuned

    @cached_property
    def runner(self) -> DetectorRunner:
        how = self.preprocessing
        return DetectorRunner(self.detector, how, self.kept, self.limit, self.test_amp)

    @property
    def evaluator(self) -> DetectionEvaluator:
        limits = [self.limit, *(part.limit for part in self.preprocessing.kept)]
        return DetectionEvaluator(self.facts, max(limits))

    @property
    def tuner(self) -> DetectorTuner:
        how, limit = self.preprocessing, self.evaluator.limit
        return DetectorTuner(how, self.class_names, self.detector.class_loss, limit, self.kept)

    def take_settings(self, settings: Settings, evidence: str = "") -> None:
        self.tuned = self.tuned | self.tuner.as_facts(settings, evidence)

    def _build_detector(self, classes: int, queries: int) -> nn.Module:
        model = self.detector.with_queries(queries).build_model(self.class_names[:classes])
        if self.roi_heads:
            model.add_module(SECOND_LOOK, self.roi_heads.build_model(classes))
        return model

    def build_model(self) -> nn.Module:
        model = self._build_detector(len(self.class_names), self.detector.queries)
        if self.kept:
            queries = self.kept.queries(self.detector.queries)
            members = list(map(self._build_detector, self.kept.counts, queries))
            counts = [*self.kept.counts, len(self.class_names)]
            class_loss = self.detector.class_loss
            model.add_module(
                KEPT, EnsembleDetector(model, members, counts, class_loss, self.kept.parts)
            )
        return model

    def class_rows(self, model: nn.Module) -> dict[str, list[str]]:
        names = [*self.class_names, NO_OBJECT]
        tensors = without_kept(model.state_dict())
        return {k: names[: len(v)] for k, v in tensors.items() if self.detector.has_class_rows(k)}

    def build_criterion(self, wrap: Wrap) -> nn.Module:
        criterion = self.detector.build_criterion(wrap)
        if self.roi_heads:
            criterion.add_module(SECOND_LOOK, self.roi_heads.build_criterion(wrap))
        return criterion

    def dataset(
        self, data: BoxSet, *, training: bool = False, augment: Augment | None = None
    ) -> BoxDataset:
        data = replace(data, class_names=self.detector.spelled(data.class_names, self.class_names))
        aligned = data.with_classes(self.class_names, self.class_ids)
        data_checks.check_classes(data, aligned, self.class_names)
        if not self.preprocessing.tiling:
            data_checks.warn_of_crowded_images(
                data, self.detector.queries, self.detector.query_limit
            )
        if not training:
            limit = "TEST.DETECTIONS_PER_IMAGE (%d); raise it"
            data_checks.warn_of_crowded_images(data, self.limit, limit)
            return self.aligned_dataset(aligned)
        if not data.objects_per_image().any():
            raise UserError("The training split has no usable box. Run `gal-det check-data` on it.")
        data_checks.warn_of_tiny_objects(data, self.preprocessing)
        if self.kept:
            aligned = self.kept.taught(aligned)
        elif self.roi_heads:
            for head in self.roi_heads.heads:
                aligned = head.taught(aligned)
        return self.aligned_dataset(aligned, self.augmentation, augment)

    def aligned_dataset(
        self, data: BoxSet, augmentation: Augmentation | None = None, augment: Augment | None = None
    ) -> BoxDataset:
        """Return the dataset of data that has the model's classes, and has been checked."""
        how, roi_heads = self.preprocessing, self.roi_heads
        build: Callable[..., BoxDataset] = BoxDataset
        if roi_heads and (augmentation or how.refiner or how.heads):
            build = partial(RoiDataset, how, roi_heads.cache_mb if augmentation else 0)
        return build(
            replace(data, levels=how.levels),
            len(self.class_names),
            augmentation,
            how.sides,
            grouped=self.grouped and not how.only_size,
            cache_mb=self.cache_mb if augmentation or not how.tiling else 0,
            resized=how.input_size,
            resizing=how.resizing,
            augment=augment,
            outlined=bool(augmentation and roi_heads and roi_heads.heads),
        )

    def subset(self, dataset: BoxDataset, rows: np.ndarray) -> BoxDataset:
        return self.aligned_dataset(dataset.data.subset(rows).without_shapes())

    def probed(self, train: BoxDataset) -> np.ndarray:
        return sample_weights.probed(train.data)

    def errors(self, predictions: list[Detected]) -> list[float]:
        return list(map(sample_weights.error_of, predictions))

    def sample_weights(self, train: BoxDataset, errors: Sequence[float]) -> np.ndarray | None:
        return sample_weights.sample_weights(train.data, errors)

    def frozen_layers(self, model: nn.Module) -> Extract:
        assert isinstance(model, DETR)

        def extract(pixels: Tensor) -> list[Tensor]:
            try:
                return model.fixed(self.runner.normalise(pixels))
            except ValueError as error:
                raise UserError(
                    "DATALOADER.CACHE_FEATURES and VIEWS need a detector's whole backbone frozen."
                    " Set MODEL.BACKBONE.FREEZE_AT 5."
                ) from error

        return extract

    def _found(self, outputs: Outputs) -> list[Objects]:
        return detections(self.runner.best_shares(outputs), UNIT, self.class_names)

    def losses(
        self, model: nn.Module, criterion: nn.Module, batch: Batch, counts: list[int], parts: int
    ) -> dict[str, Tensor]:
        targets = FullTargets.of(batch.targets)
        pixels = batch.inputs[0]
        padding = next(iter(batch.inputs[1:]), None)
        if batch.size_divisibility and pixels.is_cuda:
            pixels, padding = padded_images(pixels, padding, batch.size_divisibility)
        trained = self.runner.run(
            self.detector.training_call(model, targets.plain), pixels, padding
        )
        losses = criterion(trained, targets.plain, counts, parts, targets.unlabelled)
        if not self.roi_heads:
            return losses
        with torch.no_grad():
            found = self._found(self.detector.outputs_in(trained))
        device = targets.labels.device
        crops = self.roi_heads.training_crops(targets.originals, found, self.augmentation, device)
        return losses | self.roi_heads.losses(model, criterion, crops, len(counts) / parts)

    def test_batches(self, dataset: BoxDataset, device: torch.device) -> list[list[int]] | None:
        """Group the images for a GPU. Those of a batch have one size, so that none is padded."""
        if self.preprocessing.tiling or not (self.groups_test_images and device.type == "cuda"):
            return None
        by_size: defaultdict[Size, list[int]] = defaultdict(list)
        for index in range(len(dataset.data)):
            by_size[self.preprocessing.input_size(dataset.data.size(index))].append(index)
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

    def objects_in(self, model: Model, pixels: Tensor, padding: Tensor | None) -> list[Objects]:
        """Return the detector's objects in each of a batch's whole images, in shares of it."""
        if not self.preprocessing.tiling:
            return self._found(self.runner.test_outputs(model, pixels, padding))
        networks = {MAIN: self.runner.network(model, pixels.device)}
        pipeline = Pipeline(self.facts, networks, resize_with_torch)
        arrays = (x.byte().permute(1, 2, 0).cpu().numpy() for x in unstack_images(pixels, padding))
        images = map(Image.fromarray, arrays)
        return [pipeline.detect_in_tiles(image).resized(image.size, UNIT) for image in images]

    def detect(self, model: nn.Module, batch: Batch) -> list[Detected]:
        """Run the pipeline's first stages on a batch, which may hold cached features."""
        if not self.preprocessing.tiling:
            outputs = self.runner.test_outputs(model, *batch.inputs)
            losses = self._test_losses(outputs, FullTargets.of(batch.targets))
            return list(map(Detected, self._found(outputs), losses))
        found = self.objects_in(model, *batch.inputs)
        least = self.preprocessing.refiner.min_score if self.preprocessing.refiner else 1.0
        least = min(least, *thresholds_in(self.facts).values())
        return [Detected(counted_by_ap(each, self.evaluator.limit, least)) for each in found]

    def infer(self, model: nn.Module, batch: Batch, is_final: bool = True) -> list[Detected]:
        found = self.detect(model, batch)
        limits = limits_on(device_of(model).type)
        pipeline = Pipeline(self.facts, self.networks(model, False), resize_with_torch, limits)
        if not pipeline.needs_crops:
            return found
        originals = FullTargets.of(batch.targets).originals
        in_originals = [
            ImageDetections(each.image(), own.objects.resized(UNIT, each.size), each.inputs)
            for own, each in zip(found, originals, strict=True)
        ]
        refiner = self.preprocessing.refiner
        finished = pipeline.finish(
            in_originals, refiner.min_score if refiner and not is_final else 0
        )
        return [
            own.resized(each.size, UNIT)._replace(loss=first.loss)
            for own, each, first in zip(finished, originals, found, strict=True)
        ]

    def score(self, dataset: BoxDataset, predictions: list[Detected]) -> Evaluation:
        return self.evaluator.score(dataset.data, predictions)

    def illustrate(self, dataset: BoxDataset, predictions: list[Detected], folder: Path) -> None:
        self.evaluator.illustrate(dataset.data, predictions, folder)

    def explain(
        self, dataset: BoxDataset, predictions: list[Detected], results: Mapping[str, float | None]
    ) -> Findings:
        return self.evaluator.explain(dataset.data, predictions, results)

    def _roi_networks(self, model: nn.Module, is_folded: bool) -> dict[str, nn.Module]:
        if not self.roi_heads:
            return {}
        weight = self.facts.get("second_look_weight", 0.0)
        return self.roi_heads.deployed(model, self.preprocessing, weight, is_folded)

    def networks(self, model: nn.Module, are_many: bool) -> dict[str, Network]:
        quickest = self.detector.for_many(model) if are_many else model
        networks = {MAIN: self.runner.network(quickest, device_of(model))}
        for name, module in self._roi_networks(model, are_many).items():
            networks[name] = self.runner.crop_network(module)
        return networks

    def export(self, model: nn.Module) -> dict[str, Export]:
        exports = {MAIN: self.runner.export(model)}
        for name, module in self._roi_networks(model, is_folded=False).items():
            exports[name] = cast(RoiHeads, self.roi_heads).export(module, len(self.class_names))
        return exports
