"""A classifier as its frozen layers and the rest, for training on cached features."""

import torch
from torch import Tensor, nn

from detr.frozen_part import Parts, cut
from gal_det.adapters.features import Features
from gal_det.errors import UserError

_KEY = "DATALOADER.CACHE_FEATURES"


class Halves:
    """It also serves copies of the model, such as its moving average, in which nothing trains."""

    def __init__(self, model: nn.Module) -> None:
        self._trained = frozenset(n for n, p in model.named_parameters() if p.requires_grad)
        if len(self._trained) == len(list(model.parameters())):
            raise UserError(
                f"{_KEY} needs frozen layers. MODEL.BACKBONE.FREEZE_AT 5 freezes all but the last."
            )
        self._parts: dict[tuple[nn.Module, bool], Parts] = {}
        self._frozen = self._of(model).frozen

    def _of(self, model: nn.Module) -> Parts:
        key = model, model.training
        if key not in self._parts:
            try:
                self._parts[key] = cut(model, self._trained)
            except Exception as error:  # tracing runs the network's own code
                raise _cannot_cut(str(error).partition("\n")[0]) from error
        return self._parts[key]

    def frozen(self, images: Tensor) -> list[Tensor]:
        found = self._frozen(images)
        if not all(isinstance(x, Tensor) and x.shape[:1] == images.shape[:1] for x in found):
            raise _cannot_cut("more than a tensor per image passes there")
        return list(found)

    def rest(self, model: nn.Module, features: Features) -> Tensor:
        maps = (
            x.contiguous(memory_format=torch.channels_last) if x.ndim == 4 else x
            for x in features.tensors
        )
        return self._of(model).rest(*maps)


def _cannot_cut(cause: str) -> UserError:
    return UserError(
        f"{_KEY}: this network cannot be cut where its frozen layers end ({cause}). Try another"
        " MODEL.BACKBONE.FREEZE_AT, or set it to False."
    )
