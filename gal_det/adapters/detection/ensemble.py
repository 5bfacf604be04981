"""`--add-classes`: a model keeps its earlier detectors, so that their classes stay as they are.

Each earlier detector answers for the classes that it brought, and the new one for the rest.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import pairwise
from typing import cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr import DETR, Detections, Outputs, postprocess
from detr.architecture import ClassLoss
from detr.halves import in_halves
from detr.second_look import Corrections, SecondLook
from detr.unlabelled import IMPOSSIBLE
from gal_det.checkpoint.fitting import KEPT, SECOND_LOOK
from gal_det.data.facts import Facts
from gal_det.data.images.boxes import BoxSet, Id
from gal_det.data.reading.text import Document
from gal_det.evaluation.thresholds import OF_CLASS
from gal_det.pipeline.ensemble import KeptParts, read_parts, setting_for


@dataclass(frozen=True)
class Kept:
    """What a model takes over from its starting weights."""

    counts: list[int]  # of each earlier detector's classes, which include those before it
    class_names: list[str]
    class_ids: list[Id]
    tuned: dict[str, float]  # the thresholds
    parts: KeptParts = ()  # without any, all detectors share the settings in `tuned`

    @classmethod
    def of(cls, facts: Facts) -> "Kept | None":
        stored = facts.get("kept")
        return replace(cls(**stored), parts=read_parts(stored["parts"])) if stored else None

    @property
    def stored(self) -> Document:
        return asdict(self) | {"parts": [part._asdict() for part in self.parts]}

    def queries(self, newest: int) -> list[int]:
        """Return each earlier detector's number of queries."""
        last_labels = np.subtract(self.counts, 1)
        return setting_for(self.parts, "queries", newest, last_labels).tolist()

    def classes_with(self, train: BoxSet) -> Facts:
        """Return the kept classes, followed by the data's others. Those get free ids."""
        names = list(self.class_names)
        ids = list(self.class_ids)
        for name, key in zip(train.class_names, train.class_ids, strict=True):
            if name not in self.class_names:
                free = max((each for each in ids if isinstance(each, int)), default=0) + 1
                names.append(name)
                ids.append(free if key in ids else key)
        return Facts(class_names=names, class_ids=ids, kept=self.stored)

    def taught(self, train: BoxSet) -> BoxSet:
        """Return what the new detector learns from. To it, the kept classes are background."""
        train = train.keep_boxes(train.labels >= len(self.class_names))
        each = train.each_labelled_for()
        wider = {names: names and names.union(self.class_names) for names in set(each)}
        return replace(train, labelled_for=np.array([wider[names] for names in each]))

    def settings_with(self, chosen: Mapping[str, float], names: Sequence[str]) -> dict[str, float]:
        """Return the kept thresholds, with what was `chosen` for the new classes."""
        shared = chosen.get("threshold", self.tuned["threshold"])
        own = {OF_CLASS + name: shared for name in names[len(self.class_names) :]}
        return own | dict(chosen) | self.tuned


def _only(logits: Tensor, span: range, classes: int, class_loss: ClassLoss) -> Tensor:
    """Return logits for so many `classes`, of which only those in the span can be found."""
    own = logits[..., span.start : span.stop]
    own = F.pad(own, (span.start, classes - span.stop), value=IMPOSSIBLE)
    if class_loss == "focal":
        return own
    others = torch.cat([logits[..., : span.start], logits[..., -1:]], dim=-1)
    return torch.cat([own, others.logsumexp(dim=-1, keepdim=True)], dim=-1)


def _has_fixed_layers(model: nn.Module) -> bool:
    if not isinstance(model, DETR):
        return False
    is_trained = any(parameter.requires_grad for parameter in model.backbone.parameters())
    return in_halves(model.backbone).has_learned_half or not is_trained


def _share_frozen(model: nn.Module, member: nn.Module) -> None:
    """Give the member the model's own frozen parameters, which all detectors have in common."""
    for name, parameter in model.named_parameters():
        if not parameter.requires_grad:
            owner, _, leaf = name.rpartition(".")
            setattr(member.get_submodule(owner), leaf, parameter)


class EnsembleDetector(nn.Module):
    """A submodule of the newest detector. It is frozen, and takes no part in training."""

    def __init__(
        self,
        newest: nn.Module,
        members: Sequence[nn.Module],
        counts: Sequence[int],
        class_loss: ClassLoss,
        parts: KeptParts,
    ) -> None:
        """Hold the `members`. The `counts` are of their classes, and then of the newest one's."""
        super().__init__()
        self.members = nn.ModuleList(members).requires_grad_(False)
        self.spans = [range(start, stop) for start, stop in pairwise([0, *counts])]
        self.part_starts = [part.classes for part in parts]
        self._class_loss = class_loss
        self._shares_features = _has_fixed_layers(newest)
        for member in members:
            _share_frozen(newest, member)

    def forward(
        self, newest: nn.Module, images: Tensor, padding: Tensor | None, **given: list[Tensor]
    ) -> Outputs:
        """Return the queries of all detectors together. Frozen layers run only once."""
        if self._shares_features and padding is None and not given:
            given = {"features": cast(DETR, newest).fixed(images)}
        each = [detector(images, padding, **given) for detector in (*self.members, newest)]
        logits = [
            _only(outputs.logits, span, self.spans[-1].stop, self._class_loss)
            for outputs, span in zip(each, self.spans, strict=True)
        ]
        return Outputs(torch.cat(logits, dim=2), torch.cat([x.boxes for x in each], dim=2))


def best_of_each_part(
    outputs: Outputs, sizes: Tensor, class_loss: ClassLoss, limit: int, queries: int, kept: Kept
) -> Detections:
    """Do as `postprocess`, but let each part give as many detections as it would by itself. `limit`
    and `queries` are the newest one's."""
    classes = outputs.logits.shape[-1] - (class_loss == "softmax")
    spans = pairwise([0, *(part.classes for part in kept.parts), classes])
    limits = [*(part.limit for part in kept.parts), limit]
    members = list(pairwise([0, *kept.counts, classes]))
    all_queries = [*kept.queries(queries), queries]
    each = []
    for (start, stop), most in zip(spans, limits, strict=True):
        answers = sum(
            count * (1 if class_loss == "softmax" else high - low)
            for (low, high), count in zip(members, all_queries, strict=True)
            if start < high <= stop
        )
        logits = outputs.logits[..., start:stop]
        if class_loss == "softmax":
            logits = torch.cat([logits, outputs.logits[..., -1:]], dim=-1)
        found = postprocess(Outputs(logits, outputs.boxes), sizes, class_loss, min(most, answers))
        each.append(found._replace(labels=found.labels + start))
    scores, labels, boxes = (torch.cat(column, dim=1) for column in zip(*each, strict=True))
    scores, order = scores.topk(scores.shape[1])
    boxes = boxes.gather(1, order[..., None].expand(-1, -1, 4))
    return Detections(scores, labels.gather(1, order), boxes)


def with_kept(model: Callable[..., Outputs]) -> Callable[..., Outputs]:
    """Return the model as it predicts: together with its earlier detectors, if it has any."""
    earlier = getattr(model, KEPT, None)
    return model if earlier is None else partial(earlier, model)


class EnsembleRefiner(nn.Module):
    """Each detector's second look scores and outlines its own classes. It gives a box for each
    part of the classes: where a part has several looks, that of the one which is surest."""

    def __init__(
        self, looks: Sequence[nn.Module], spans: Sequence[range], part_starts: Sequence[int]
    ) -> None:
        super().__init__()
        self.looks = nn.ModuleList(looks)
        self.spans, self.part_starts = spans, part_starts

    def folded(self) -> "EnsembleRefiner":
        looks = [cast(SecondLook, look).folded() for look in self.looks]
        return EnsembleRefiner(looks, self.spans, self.part_starts)

    def forward(self, crops: Tensor) -> Corrections:
        joined = None
        for look, span in zip(self.looks, self.spans, strict=True):
            boxes, logits, _ = look(crops)
            logits = logits[:, span.start :]
            if joined and span.start in self.part_starts:
                boxes = torch.cat([joined.boxes, boxes], dim=1)
            elif joined:  # only the first part can have several
                is_surer = logits.amax(dim=1) > joined.logits.amax(dim=1)
                boxes = torch.where(is_surer[:, None], boxes, joined.boxes)
            if joined:
                logits = torch.cat([joined.logits, logits], dim=1)
            joined = Corrections(boxes, logits, {})
        assert joined
        return joined

    def head_output(self, name: str, crops: Tensor, labels: Tensor) -> Tensor:
        joined = None
        for look, span in zip(self.looks, self.spans, strict=True):
            own = cast(SecondLook, look).head_output(name, crops, labels % span.stop)
            is_own = (labels >= span.start).view(-1, *[1] * (own.ndim - 1))
            joined = own if joined is None else torch.where(is_own, own, joined)
        assert joined is not None
        return joined


def whole_refiner(model: nn.Module) -> SecondLook | EnsembleRefiner:
    """Return the second look as it predicts: together with those of the earlier detectors."""
    earlier = getattr(model, KEPT, None)
    if earlier is None:
        return cast(SecondLook, getattr(model, SECOND_LOOK))
    looks = [getattr(detector, SECOND_LOOK) for detector in (*earlier.members, model)]
    return EnsembleRefiner(looks, earlier.spans, earlier.part_starts)
