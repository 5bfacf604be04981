"""A detector's own loss, normalised by the whole batch, with GAL on its matched boxes.

The library makes a criterion anew for each call, and tells neither its matches nor its normaliser.
But in every family they pass through that criterion's `get_loss`, so that is listened to.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from detr import BoxLoss, Targets
from detr.unlabelled import excused
from gal_det.adapters.detection.pretrained.model import LossCall
from gal_det.adapters.protocol import Wrap
from gal_det.checkpoint.pretrained.spec import Spec

_Terms = dict[str, Tensor]


class _AlreadyCounted:
    """The box loss for GAL. The model's own loss has its value and gradient, so this adds none,
    and GAL adds just the adjustment."""

    def __init__(self, loss: BoxLoss) -> None:
        self._loss = loss

    def __call__(self, predicted: Tensor, true: Tensor, count: float) -> Tensor:
        return predicted.new_zeros(())

    def with_gradient(self, predicted: Tensor, true: Tensor, count: float) -> tuple[Tensor, Tensor]:
        return self._loss.with_gradient(predicted, true, count)


class _Listener:
    """Has the last layer's boxes divided by `objects`, and the other terms in proportion."""

    def __init__(
        self, objects: float, class_share: float, excuse: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        self._objects, self._class_share = objects, class_share
        self._excuse = excuse
        self._factor: float | None = None
        self.matched: tuple[Tensor, Tensor, float] | None = None

    def term(
        self, get: Callable[..., _Terms], name: str, outputs: Any, targets: Any, *matching: Any
    ) -> _Terms:
        pairs, count = matching
        self._factor = self._factor or self._objects / count
        count *= self._factor
        if name == "boxes" and self.matched is None:  # the last layer comes first, never denoising
            rows = list(zip(outputs["pred_boxes"], targets, pairs, strict=True))
            predicted = torch.cat([boxes[queries] for boxes, _, (queries, _) in rows])
            true = torch.cat([target["boxes"][objects] for _, target, (_, objects) in rows])
            self.matched = predicted, true, count
        if self._excuse and "logits" in outputs:
            outputs = {**outputs, "logits": self._excuse(outputs["logits"])}
        terms = get(name, outputs, targets, pairs, count)
        if name == "labels" and self._class_share != 1:
            return {key: value * self._class_share for key, value in terms.items()}
        return terms

    @contextmanager
    def listening(self) -> Iterator[None]:
        criteria: list[Any] = []

        def attach(module: Any, _: object) -> None:
            if hasattr(module, "matcher") and hasattr(module, "get_loss"):
                criteria.append(module)
                get = module.get_loss
                module.get_loss = lambda *arguments: self.term(get, *arguments)

        with nn.modules.module.register_module_forward_pre_hook(attach):
            yield
        for module in criteria:
            del module.get_loss  # else a cycle would hold the step's graph


class PretrainedCriterion(nn.Module):
    def __init__(self, spec: Spec, wrap: Wrap) -> None:
        super().__init__()
        self._spec = spec
        weights = (spec.config[key] for key in spec.family.box_weights)
        self.box_loss = wrap(_AlreadyCounted(BoxLoss(*weights)), 4)

    def _class_share(self, own: Sequence[int], whole: Sequence[int], parts: int) -> float:
        """Return this part's weight in the class loss. A softmax's loss is a weighted mean over the
        queries, and ignores the normaliser."""
        if self._spec.family.class_loss != "softmax":
            return 1
        queries, unmatched = self._spec.queries, self._spec.config["eos_coefficient"]

        def weight(counts: Sequence[int]) -> float:
            matched = sum(min(count, queries) for count in counts)
            return matched + unmatched * (len(counts) * queries - matched)

        return weight(own) * parts / weight(whole)

    def forward(
        self,
        call: LossCall,
        targets: Targets,
        whole: Sequence[int],
        parts: int,
        unlabelled: Tensor | None = None,
    ) -> dict[str, Tensor]:
        """Return the loss. `whole` counts the objects of each image, in all the `parts` of the
        batch."""
        objects = max(sum(whole) * self._spec.config.get("group_detr", 1), 1) / parts
        excuse = None
        if unlabelled is not None:
            class_loss = self._spec.family.class_loss
            excuse = partial(excused, unlabelled=unlabelled, class_loss=class_loss)
        listener = _Listener(objects, self._class_share(targets.counts, whole, parts), excuse)
        logits, _, _, boxes, *_ = call.args
        is_sound = bool(logits.isfinite().all() & boxes.isfinite().all())

        def ready(x: Tensor) -> Tensor:
            x = x.float() if x.is_floating_point() else x
            return x if is_sound else x.nan_to_num(0, 0, 0)  # the library would raise

        args, kwargs = tree_map_only(Tensor, ready, (call.args, call.kwargs))
        with torch.autocast(logits.device.type, enabled=False):
            with listener.listening():
                loss = call.function(*args, **kwargs)[0]
            if listener.matched is None:
                raise RuntimeError("This version of transformers does not show its matched boxes.")
            loss = loss + self.box_loss(*listener.matched)
        if call.model and dist.is_available() and dist.is_initialized():
            # DDP waits for every gradient, and some parameters have none, always or without boxes.
            trained = (p for p in call.model.parameters() if p.requires_grad)
            loss = loss + sum(p.flatten()[:0].sum() for p in trained)
        return {"loss": loss if is_sound else loss * torch.nan}
