"""A detector whose classes are given in words."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torchvision.ops import batched_nms

from gal_det.adapters.detection.task import tiling_of
from gal_det.checkpoint.hub import find_folder
from gal_det.checkpoint.pretrained.open_vocabulary import DETECTORS, Candidates
from gal_det.config.layers import get_cfg
from gal_det.config.written import with_written
from gal_det.data.facts import Facts
from gal_det.data.images.boxes import BoxSet
from gal_det.engine.hardware import choose_device
from gal_det.errors import UserError, some
from gal_det.evaluation.thresholds import best_thresholds, class_thresholds_in
from gal_det.inference.backends import READING_KEYS
from gal_det.inference.query_tuning import Lesson, QueryShift, fitted_shift, lesson_of
from gal_det.pipeline.batching import limits_on
from gal_det.pipeline.networks import MAIN, Networks, channels_first
from gal_det.pipeline.preprocessing import Preprocessing
from gal_det.pipeline.resizing import resize_with_pillow
from gal_det.structures.geometry import whole
from gal_det.structures.objects import Objects, detections

log = logging.getLogger(__name__)

Vocabulary = Sequence[str] | Mapping[str, str]  # `name` or `name=prompt` each, or prompts by name
_SAME_OBJECT = 0.5  # the IoU of NMS
_FOLDS = 4


def prompts_of(classes: Vocabulary, template: str) -> dict[str, str]:
    """Return each class's prompt, by its name."""
    if isinstance(classes, Mapping):
        pairs = list(classes.items())
    else:
        pairs = [word.partition("=")[::2] for word in classes]
    prompts = {}
    for name, prompt in ((name.strip(), prompt.strip()) for name, prompt in pairs):
        if not name or name in prompts:
            raise UserError(f"Each class needs a name of its own, and '{name}' is none.")
        prompts[name] = prompt or template.format(name.replace("_", " "))
    return prompts


def _outputs(batch: Candidates, most: int) -> list[np.ndarray]:
    """Return the scores, labels and boxes that NMS keeps. Other rows have a negative score."""
    scores, labels = batch.logits.sigmoid().max(dim=-1)
    is_kept = torch.zeros_like(scores, dtype=torch.bool)
    for row, boxes in enumerate(batch.boxes):
        is_kept[row, batched_nms(boxes, scores[row], labels[row], _SAME_OBJECT)[:most]] = True
    scores, order = scores.where(is_kept, -1).sort(descending=True, stable=True)
    boxes = batch.boxes.take_along_dim(order[..., None], dim=1)
    return [each[:, :most].numpy() for each in (scores, labels.gather(1, order), boxes)]


class OpenVocabularyBackend:
    task = "detection"
    resize = staticmethod(resize_with_pillow)

    def __init__(
        self,
        source: str,
        config_file: str | Path | None,
        device: str,
        classes: Vocabulary | None,
        examples: BoxSet | None,
    ) -> None:
        classes = classes or (examples.class_names if examples else None)
        if not classes:
            raise UserError(
                f"{source} finds what you name. Add --classes with the names, or in Python give"
                " Predictor(..., classes=[...])."
            )
        cfg = with_written(get_cfg(), config_file, {})
        family = DETECTORS[find_folder(source)[1]["model_type"]]
        prompts = prompts_of(classes, family.template)
        self.detector = detector = family(source, [*prompts.values()], choose_device(device))
        self.limits = limits_on(detector.device.type)
        self.reading: dict[str, object] = dict(READING_KEYS)
        self._most = cfg.TEST.DETECTIONS_PER_IMAGE
        self._shift: QueryShift | None = None
        processor = detector.processor
        self._how = Preprocessing(
            tuple(255 * each for each in processor.image_mean),
            tuple(255 * each for each in processor.image_std),
            detector.sides,
            detector.sides if detector.is_stretched else None,
            tiling_of(cfg),
        )
        self.facts = Facts(
            class_names=[*prompts],
            class_ids=[*range(1, len(prompts) + 1)],
            preprocessing=self._how.facts,  # type: ignore[typeddict-item]
            threshold=detector.threshold,
        )
        if examples:
            self._tune(examples)

    def _detect(self, pixels: np.ndarray) -> list[np.ndarray]:
        found = self.detector.candidates(torch.from_numpy(pixels))
        return _outputs(self._shift.applied(found) if self._shift else found, self._most)

    def networks(self, are_many: bool) -> Networks:
        return {MAIN: self._detect}

    def _candidates_in(self, image: Image.Image) -> Candidates:
        """Return those of all of an image's tiles together."""
        tiling = self._how.tiling
        windows = tiling.windows(image.size) if tiling else whole(image.size).astype(int)
        parts = []
        for window in windows.reshape(-1, 4).tolist():
            pixels = channels_first(np.array(image.crop(window))[None])
            part = Candidates(*(x[0] for x in self.detector.candidates(torch.from_numpy(pixels))))
            parts.append(part._replace(boxes=part.boxes + torch.tensor(window[:2] * 2)))
        return Candidates(*map(torch.cat, zip(*parts, strict=True)))

    def _held_out(self, examples: BoxSet, lessons: list[Lesson]) -> list[Objects]:
        """Return each example's objects, as found by queries that were tuned on the others."""
        found = {}
        for fold in range(min(_FOLDS, len(lessons))):
            others = [each for index, each in enumerate(lessons) if index % _FOLDS != fold]
            shift = fitted_shift(others or lessons)
            for index in range(fold, len(lessons), _FOLDS):
                batch = Candidates(*(x[None] for x in shift.applied(lessons[index].candidates)))
                outputs = _outputs(batch, batch.logits.shape[1])
                (found[index],) = detections(outputs, examples.size(index), examples.class_names)
        return [found[index] for index in range(len(lessons))]

    def _tune(self, examples: BoxSet) -> None:
        names = self.facts["class_names"]
        shown = {examples.class_names[label] for label in examples.labels}
        if not shown & set(names):
            raise UserError(
                f"The examples show {some(sorted(shown))}, and none of the classes. Use their"
                " names, as in --classes 'NAME=a photo of a ...'."
            )
        is_wanted = np.isin(examples.class_names, names)[examples.labels]
        examples = examples.keep_boxes(is_wanted).with_classes(names, self.facts["class_ids"])
        examples = replace(examples, class_names=names, class_ids=self.facts["class_ids"])
        is_shown = torch.tensor([name in shown for name in names])
        lessons = []
        for index in range(len(examples)):
            candidates = self._candidates_in(examples.image(index, examples.size(index)))
            lessons.append(lesson_of(examples, index, candidates, is_shown))
        self._shift = fitted_shift(lessons)
        best = best_thresholds(examples.without_shapes(), self._held_out(examples, lessons))
        untuned = {name: self.detector.threshold for name in names if name not in shown}
        self.facts["threshold"] = best.get("threshold", self.detector.threshold)
        self.facts["class_thresholds"] = class_thresholds_in(best) | untuned
        log.info(
            "Tuned on %d objects in %d images; the threshold is %.3g",
            *(len(examples.labels), len(examples), self.facts["threshold"]),
        )
