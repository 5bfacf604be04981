"""What the detection adapter asks of a detector, and our own DETR as one."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, cast

from torch import nn

from detr import DETR, Architecture, BoxLoss, HungarianMatcher, Outputs, SetCriterion, Targets
from detr.architecture import ClassLoss
from detr.freezing import folded
from gal_det.adapters.protocol import Wrap
from gal_det.errors import UserError


class Detector(Protocol):
    """Its model takes normalised images and their padding, and gives `detr.Outputs`."""

    set_loss: "SetLoss"  # gives the loss in evaluation, and says how logits become scores
    query_limit: str  # names the number of queries, at `%d`, and says what to do if it is too low

    @property
    def queries(self) -> int: ...

    @property
    def class_loss(self) -> ClassLoss:
        return self.set_loss.matcher.class_loss

    def build_model(self, class_names: Sequence[str]) -> nn.Module: ...

    def with_queries(self, queries: int) -> "Detector":
        """Return a detector with so many queries, if their number is free."""
        return self

    def has_class_rows(self, tensor_name: str) -> bool: ...

    def spelled(self, names: Sequence[str], known: Sequence[str]) -> list[str]:
        """Return a data set's class names, as a model with the `known` ones spells them."""
        return list(names)

    def build_criterion(self, wrap: Wrap) -> nn.Module:
        """Build the loss, which is called as `SetCriterion` is, on what `training_call` gives."""

    def training_call(self, model: nn.Module, targets: Targets) -> Callable[..., object]:
        return model

    def outputs_in(self, trained: object) -> Outputs:
        """Return the logits and the boxes among what `training_call` gave."""
        return cast(Outputs, trained)

    def for_many(self, model: nn.Module) -> nn.Module:
        """Return the model in its quickest form for predicting."""
        return model

    def tracing(self) -> AbstractContextManager[None]:
        """Return the context in which the model is exported."""
        return nullcontext()


@dataclass(frozen=True)
class SetLoss:
    """The options of `SetCriterion`."""

    matcher: HungarianMatcher
    no_object_weight: float = 0.1
    auxiliary: bool = True
    box_loss_on_all_layers: bool = False
    dense_matches: int = 3
    class_loss_per_part: bool = False
    strict_when_empty: bool = False

    def build(self, wrap: Wrap = lambda loss, _: loss) -> SetCriterion:
        box_loss = BoxLoss(self.matcher.l1_weight, self.matcher.giou_weight, closed_form=True)
        return SetCriterion(**vars(self), box_loss=wrap(box_loss, 4), closed_form=True)


@dataclass
class OwnDetector(Detector):
    architecture: Architecture
    backbone: partial[nn.Module]  # `build_backbone`, with its arguments
    set_loss: SetLoss
    query_limit = "MODEL.DETR.NUM_OBJECT_QUERIES (%d); raise it"

    @property
    def queries(self) -> int:
        return self.architecture.queries

    def with_queries(self, queries: int) -> "OwnDetector":
        return replace(self, architecture=replace(self.architecture, queries=queries))

    def build_backbone(self) -> nn.Module:
        try:
            return self.backbone()
        except ValueError as error:
            raise UserError(f"MODEL.BACKBONE: {error}.") from error

    def build_model(self, class_names: Sequence[str]) -> DETR:
        return DETR(self.build_backbone(), len(class_names), self.architecture)

    def has_class_rows(self, tensor_name: str) -> bool:
        return "class_embed." in tensor_name

    def build_criterion(self, wrap: Wrap) -> SetCriterion:
        return self.set_loss.build(wrap)

    def for_many(self, model: nn.Module) -> nn.Module:
        return folded(model)
