"""The detector."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr.backbone import describe
from detr.boxes import refine
from detr.layers import MLP, Linear, conv_block
from detr.position import cell_centres, gaussian_bias, grid_code, shrink_mask, sine_code
from detr.transformer import DecoderLayer, EncoderLayer, padding_bias

ClassLoss = Literal["softmax", "focal"]


@dataclass(frozen=True)
class Architecture:
    """The defaults are the published DETR's.

    With `proposals`, feature cells predict boxes and the best become the queries; each decoder
    layer looks around its query's box and refines it. `class_loss` "softmax" has a last logit for
    "no object"; "focal" has one sigmoid per class.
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

    def __post_init__(self) -> None:
        if self.width % self.heads or self.width % 8:
            raise ValueError(f"width {self.width} is no multiple of 8 and of {self.heads} heads")


class Proposals(NamedTuple):
    """What each of the N feature cells predicts."""

    logits: Tensor  # (B, N, classes)
    dense_logits: Tensor  # (B, N, classes), trained with several cells per object
    boxes: Tensor  # (B, N, 4)


class Outputs(NamedTuple):
    """Float32 predictions of every decoder layer; in `eval()`, of the last one only."""

    logits: Tensor  # (layers, B, queries, classes)
    boxes: Tensor  # (layers, B, queries, 4): centre and size, as shares of the unpadded image
    proposals: Proposals | None = None


class DETR(nn.Module):
    """The encoder reads the backbone's last feature map. Where the backbone gives two, its result
    is merged into the finer one, which the decoder then reads."""

    def __init__(
        self, backbone: nn.Module, classes: int, architecture: Architecture | None = None
    ) -> None:
        super().__init__()
        self.architecture = a = architecture or Architecture()
        self.backbone = backbone
        channels, strides = describe(backbone)
        self.stride = strides[0]
        self.temperature = 20.0 if a.proposals else 10000.0
        self.input_proj = nn.Conv2d(channels[-1], a.width, 1)
        self.lateral = conv_block(channels[0], a.width, kernel=1) if channels[1:] else None
        self.merge = conv_block(a.width, a.width) if channels[1:] else None

        layer = (a.width, a.heads, a.hidden, a.dropout)
        self.encoder = nn.ModuleList(EncoderLayer(*layer) for _ in range(a.encoder_layers))
        self.decoder = nn.ModuleList(DecoderLayer(*layer) for _ in range(a.decoder_layers))
        self.decoder_norm = nn.LayerNorm(a.width)
        for parameter in (*self.encoder.parameters(), *self.decoder.parameters()):
            if parameter.ndim > 1:
                nn.init.xavier_uniform_(parameter)

        self.class_embed = self._classifier(classes)
        self.bbox_embed = MLP(a.width, a.width, a.width, 4)
        if a.proposals:
            self.bbox_embed.start_at_zero()
            self.memory_norm = nn.LayerNorm(a.width)
            self.proposal_class_embed = self._classifier(classes)
            self.dense_class_embed = self._classifier(classes)
            self.proposal_bbox_embed = MLP(a.width, a.width, 4).start_at_zero()
            self.box_position = MLP(2 * a.width, a.width, a.width)
        else:
            self.query_embed = nn.Embedding(a.queries, a.width)
        self.to(memory_format=torch.channels_last)

    def _classifier(self, classes: int) -> Linear:
        if self.architecture.class_loss == "softmax":
            return Linear(self.architecture.width, classes + 1)
        layer = Linear(self.architecture.width, classes)
        nn.init.constant_(layer.bias, -math.log(99))  # every class starts at probability 0.01
        return layer

    def forward(self, images: Tensor, padding: Tensor | None = None) -> Outputs:
        """Normalised (B, 3, H, W) images; `padding` (B, H, W) is true right of and below each."""
        features = self.backbone(images.contiguous(memory_format=torch.channels_last))
        memory, position, bias = self._flatten(self.input_proj(features[-1]), padding)
        for layer in self.encoder:
            memory = layer(memory, position, bias)
        if self.lateral is not None and self.merge is not None:
            coarse = memory.unflatten(1, features[-1].shape[-2:]).permute(0, 3, 1, 2)
            fine = self.lateral(features[0])
            fine = fine + F.interpolate(coarse.to(fine.dtype), size=fine.shape[-2:])
            memory, position, bias = self._flatten(fine + self.merge(fine), padding)
        if not self.architecture.proposals:
            return self._decode_queries(memory, position, bias)

        real = torch.ones_like(images[:, 0], dtype=torch.bool) if padding is None else ~padding
        cell = self.stride / torch.stack([real[:, 0].sum(1), real[:, :, 0].sum(1)], dim=1)
        return self._decode_proposals(self.memory_norm(memory), position, bias, features[0], cell)

    def _flatten(
        self, feature: Tensor, padding: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """A feature map's tokens, their positions, and the bias that hides its padding."""
        padding = None if padding is None else shrink_mask(padding, feature)
        position = grid_code(feature, padding, self.architecture.width, self.temperature)
        return feature.flatten(2).transpose(1, 2).float(), position, padding_bias(padding)

    def _decode_queries(self, memory: Tensor, position: Tensor, bias: Tensor | None) -> Outputs:
        queries = self.query_embed.weight.expand(memory.shape[0], -1, -1)
        keys, x = memory + position, torch.zeros_like(queries)
        states = []
        for layer in self.decoder:
            x = layer(x, queries, keys, memory, bias)
            states.append(x)
        with torch.autocast(x.device.type, enabled=False):  # 16 bits are too coarse for a box
            x = self.decoder_norm(torch.stack(states if self.training else states[-1:]))
            return Outputs(self.class_embed(x), self.bbox_embed(x).sigmoid())

    def _decode_proposals(
        self, memory: Tensor, position: Tensor, bias: Tensor | None, feature: Tensor, cell: Tensor
    ) -> Outputs:
        """`cell` (B, 2) is the size of one of `feature`'s cells as a share of each image."""
        a = self.architecture
        xs, ys = cell_centres(feature, cell)
        centres = torch.stack(torch.broadcast_tensors(xs[:, None], ys[:, :, None]), -1).flatten(
            1, 2
        )
        anchors = torch.cat([centres, 3 * cell[:, None].expand_as(centres)], dim=-1)
        cell_boxes = refine(anchors, self.proposal_bbox_embed(memory).float())
        cell_logits = self.proposal_class_embed(memory).float()

        scores = cell_logits if a.class_loss == "focal" else cell_logits.softmax(-1)[..., :-1]
        scores = scores.amax(-1) if bias is None else scores.amax(-1) + bias[:, 0, 0]
        best = scores.topk(torch.sym_min(a.queries, scores.shape[1])).indices[..., None]
        x = memory.gather(1, best.expand(-1, -1, a.width))
        box = cell_boxes.gather(1, best.expand(-1, -1, 4))

        keys, logits, boxes = memory + position, [], []
        for layer in self.decoder:
            box = box.detach()
            near = gaussian_bias(box, xs, ys, cell, a.heads)
            place = self.box_position(sine_code(box, a.width // 2, self.temperature))
            x = layer(x, place, keys, memory, near if bias is None else near + bias)
            state = self.decoder_norm(x)
            box = refine(box, self.bbox_embed(state).float())
            boxes.append(box)
            with torch.autocast(x.device.type, enabled=False):  # 16-bit scores would tie
                logits.append(self.class_embed(state))
        if not self.training:
            return Outputs(logits[-1][None], boxes[-1][None])
        proposals = Proposals(cell_logits, self.dense_class_embed(memory).float(), cell_boxes)
        return Outputs(torch.stack(logits), torch.stack(boxes), proposals)
