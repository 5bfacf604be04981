"""The second look: a small network that corrects a box and its score from a crop around it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr.boxes import compare
from detr.criterion import BoxLoss
from detr.crop_encoder import WIDTH, BuildHead, CropEncoder, HeadNetwork
from detr.freezing import folded
from detr.layers import Linear
from detr.unlabelled import IMPOSSIBLE

_SUMMARY_WIDTH = 128
_POOLED_SIDE = 4  # cells of the map from which the class is read
_SEARCH_WIDTH = 0.15  # of the crop: at first, cells this near to a given edge vote on it
_LEAST_SIDE = 1e-3  # of the crop
_FIRST_LOGIT = -2.0
# A box's score is taught to rise from 0 to 1 between these IoUs, as its share of AP's IoUs does.
_USELESS_IOU, _PERFECT_IOU = 0.4, 0.95


class Corrections(NamedTuple):
    boxes: Tensor  # (n, 4): centre and size, as shares of the crop
    logits: Tensor  # (n, classes): a sigmoid for each class, of how well that box fits one of it
    heads: Mapping[str, Tensor]  # each per-object head's output


class CropTargets(NamedTuple):
    """The object that each crop is about. The first `fitted` crops show enough of it to learn its
    box from."""

    boxes: Tensor  # (n, 4): as in `Corrections`
    labels: Tensor  # (n,): -1 for a crop of the background
    fitted: int
    unlabelled: Tensor | None = None  # (n, classes): true for those that a crop might show


class SecondLook(CropEncoder):
    """Each cell of a feature map votes on where the four edges lie, and weighs its own vote.

    A crop shows a box with a `margin` of its own size all round. The per-object `heads` work on the
    same maps, and those in `head_networks` on crops of their own.
    """

    places: Tensor
    nearness: Tensor

    def __init__(
        self,
        backbone: nn.Module,
        classes: int,
        size: int,
        margin: float,
        mean: Sequence[float],
        std: Sequence[float],
        heads: Mapping[str, BuildHead],
        head_networks: Mapping[str, HeadNetwork],
    ) -> None:
        super().__init__(backbone, size, mean, std)
        coarse = self.channels[-1]
        self.votes = nn.Conv2d(WIDTH, 8, 1)
        self.content_norm = nn.LayerNorm(coarse)
        self.summary = Linear(WIDTH * _POOLED_SIDE**2 + coarse, _SUMMARY_WIDTH)
        self.class_embed = Linear(_SUMMARY_WIDTH, classes)
        for parameter in self.votes.parameters():
            nn.init.zeros_(parameter)
        nn.init.constant_(self.class_embed.bias, _FIRST_LOGIT)
        self.head_names = list(heads)
        for name, build in heads.items():
            self.add_module(name, build(WIDTH, self.channels[0], classes))
        self.head_networks = nn.ModuleDict(head_networks)
        self._add_grid(self.cells, margin)
        self.to(memory_format=torch.channels_last)

    def _add_grid(self, cells: int, margin: float) -> None:
        """Keep, for each of the four edges, where each cell lies and how near that is to it."""
        steps = (torch.arange(cells) + 0.5) / cells
        xs, ys = torch.meshgrid(steps, steps, indexing="xy")
        places = torch.stack([xs, ys, xs, ys]).flatten(1)
        inset = margin / (1 + 2 * margin)
        given = torch.tensor([inset, inset, 1 - inset, 1 - inset])
        nearness = -((places - given[:, None]) / _SEARCH_WIDTH).square() / 2
        self.register_buffer("places", places, persistent=False)
        self.register_buffer("nearness", nearness, persistent=False)

    def forward(
        self,
        crops: Tensor,
        labels: Tensor | None = None,
        head_crops: Mapping[str, tuple[Tensor, Tensor]] | None = None,
    ) -> Corrections:
        """Look at (n, 3, size, size) crops of 0..255. Given their objects' `labels`, the heads run
        too. `head_crops` are the crops and the labels for each of the `head_networks`."""
        maps = self.maps(crops)
        heads = {name: self.head_networks[name](*own) for name, own in (head_crops or {}).items()}
        if labels is not None:
            heads |= {x: maps.through(self.get_submodule(x), labels) for x in self.head_names}
        with torch.autocast(crops.device.type, enabled=False):  # 16 bits are too coarse for a box
            x = maps.mixed.float()
            return Corrections(self._boxes(x), self._logits(x, maps.coarse.float()), heads)

    def head_output(self, name: str, crops: Tensor, labels: Tensor) -> Tensor:
        """Run one head alone."""
        if name in self.head_networks:
            return self.head_networks[name](crops, labels)
        return self.maps(crops).through(self.get_submodule(name), labels)

    def folded(self) -> "SecondLook":
        """Return a quicker copy, for predicting."""
        return cast(SecondLook, folded(self, self.size))

    def _boxes(self, x: Tensor) -> Tensor:
        weights, offsets = self.votes(x).flatten(2).chunk(2, dim=1)
        weights = (weights + self.nearness).softmax(dim=2)
        edges = (weights * (self.places + offsets / self.cells)).sum(dim=2)
        low, high = edges.chunk(2, dim=1)
        return torch.cat([(low + high) / 2, (high - low).clamp(min=_LEAST_SIDE)], dim=1)

    def _logits(self, x: Tensor, coarse: Tensor) -> Tensor:
        layout = F.avg_pool2d(x, self.cells // _POOLED_SIDE).flatten(1)
        inset = coarse.shape[-1] // 4
        content = self.content_norm(coarse[:, :, inset:-inset, inset:-inset].mean(dim=(2, 3)))
        return self.class_embed(self.summary(torch.cat([layout, content], dim=1)).relu())


class LookCriterion(nn.Module):
    """`box_loss(predicted, true, count)` scores the corrected boxes."""

    def __init__(self, box_loss: Callable[[Tensor, Tensor, float], Tensor] | None = None) -> None:
        super().__init__()
        self.box_loss = BoxLoss() if box_loss is None else box_loss

    def forward(self, found: Corrections, targets: CropTargets, count: float) -> dict[str, Tensor]:
        """Return the losses, divided by the `count` of crops."""
        boxes, logits, _ = found
        if targets.unlabelled is not None:
            logits = logits.masked_fill(targets.unlabelled, IMPOSSIBLE)
        with torch.autocast(logits.device.type, enabled=False):
            iou = compare(boxes.detach(), targets.boxes)[0]
            fit = ((iou - _USELESS_IOU) / (_PERFECT_IOU - _USELESS_IOU)).clamp(0, 1)
            classes = torch.arange(logits.shape[1], device=logits.device)
            wanted = (targets.labels[:, None] == classes) * fit[:, None]
            class_loss = F.binary_cross_entropy_with_logits(logits, wanted, reduction="sum")
            fitted = slice(targets.fitted)
            box_loss = self.box_loss(boxes[fitted], targets.boxes[fitted], count)
        return {"loss_look_class": class_loss / count, "loss_look_box": box_loss}
