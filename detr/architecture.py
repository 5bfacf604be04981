"""What a detector is built from, and what it gives."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from torch import Tensor, nn

from detr.layers import Linear

ClassLoss = Literal["softmax", "focal"]


@dataclass(frozen=True)
class Architecture:
    """The defaults are the published DETR's.

    With `proposals`, feature cells predict boxes, starting from a square `anchor` cells wide, and
    the best become the queries; each decoder layer looks around its query's box and refines it.
    With `distinct` above 0, a cell whose box overlaps a better one's by more than that IoU is held
    back, so that the decoder need not learn to remove duplicates before it can learn the rest.
    With `edges`, a decoder layer samples the finest feature map on a grid over its box, and does
    not attend to the cells. If the backbone has several maps, that one serves nothing else.
    `class_loss` "softmax" has a last logit for "no object"; "focal" has one sigmoid per class.
    """

    width: int = 256
    heads: int = 8
    hidden: int = 2048
    encoder_layers: int = 6
    decoder_layers: int = 6
    queries: int = 100
    dropout: float = 0.1
    proposals: bool = False
    class_loss: ClassLoss = "softmax"
    anchor: float = 3.0
    distinct: float = 0.0
    edges: bool = False
    frozen_encoder: bool = False
    exact_stride: bool = True  # see `backbone.describe`

    def __post_init__(self) -> None:
        if self.width % self.heads or self.width % 8:
            raise ValueError(f"width {self.width} is no multiple of 8 and of {self.heads} heads")
        if self.distinct and self.class_loss != "focal":
            raise ValueError("distinct proposals need the focal loss")
        if self.edges and not self.proposals:
            raise ValueError("sampling at the edges of boxes needs proposals")

    @property
    def temperature(self) -> float:
        """Return the temperature of the sine codes."""
        return 20.0 if self.proposals else 10000.0

    def class_head(self, classes: int) -> Linear:
        if self.class_loss == "softmax":
            return Linear(self.width, classes + 1)
        layer = Linear(self.width, classes)
        nn.init.constant_(layer.bias, -math.log(99))  # every class starts at probability 0.01
        return layer


class Proposals(NamedTuple):
    """What each of the N feature cells predicts."""

    logits: Tensor | None  # (B, N, classes), trained with one cell per object; not with `distinct`
    dense_logits: Tensor  # (B, N, classes), trained with several cells per object
    boxes: Tensor  # (B, N, 4)


class Outputs(NamedTuple):
    """Float32 predictions of every decoder layer; in `eval()`, of the last one only."""

    logits: Tensor  # (layers, B, queries, classes)
    boxes: Tensor  # (layers, B, queries, 4): centre and size, as shares of the unpadded image
    proposals: Proposals | None = None


class Memory(NamedTuple):
    """A feature map as the decoder reads it."""

    tokens: Tensor  # (B, N, width)
    position: Tensor  # (B or 1, N, width)
    bias: Tensor | None  # (B, 1, 1, N): hides the padding from attention
