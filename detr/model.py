"""The detector."""

from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr.architecture import Architecture, ClassLoss, Memory, Outputs, Proposals
from detr.backbone import describe
from detr.convolution import conv_block
from detr.halves import in_halves
from detr.layers import MLP
from detr.position import grid_code, shrink_mask
from detr.proposals import ProposalDecoding
from detr.transformer import DecoderLayer, EncoderLayer, padding_bias, project_memory

__all__ = ["DETR", "Architecture", "ClassLoss", "Outputs", "Proposals"]


def _merged(coarse: Tensor, fine: Tensor, lateral: nn.Module, merge: nn.Module) -> Tensor:
    fine = lateral(fine)
    fine = fine + F.interpolate(coarse.to(fine.dtype), size=fine.shape[-2:])
    return fine + merge(fine)


class DETR(ProposalDecoding):
    """The encoder reads the backbone's last feature map. Where the backbone gives several, its
    result is merged into each finer one in turn, and the decoder reads the finest."""

    backbone_prefix = "backbone.body."  # of the parameters that may come trained

    def __init__(
        self, backbone: nn.Module, classes: int, architecture: Architecture | None = None
    ) -> None:
        super().__init__()
        self.architecture = a = architecture or Architecture()
        self.backbone = backbone
        channels, strides = describe(backbone, a.exact_stride)
        detail = channels[0] if channels[1:] else a.width
        if a.edges and channels[1:]:
            channels, strides = channels[1:], strides[1:]
        self.stride, self.temperature = strides[0], a.temperature
        self.input_proj = nn.Conv2d(channels[-1], a.width, 1)
        self.lateral = conv_block(channels[0], a.width, kernel=1) if channels[1:] else None
        self.merge = conv_block(a.width, a.width) if channels[1:] else None
        self.middle_laterals = nn.ModuleList(
            conv_block(inputs, a.width, kernel=1) for inputs in channels[1:-1]
        )
        self.middle_merges = nn.ModuleList(conv_block(a.width, a.width) for _ in channels[1:-1])

        layer = (a.width, a.heads, a.hidden, a.dropout)
        self.encoder = nn.ModuleList(EncoderLayer(*layer) for _ in range(a.encoder_layers))
        kind = EncoderLayer if a.edges else DecoderLayer
        self.decoder = nn.ModuleList(kind(*layer) for _ in range(a.decoder_layers))
        self.decoder_norm = nn.LayerNorm(a.width)
        for parameter in (*self.encoder.parameters(), *self.decoder.parameters()):
            if parameter.ndim > 1:
                nn.init.xavier_uniform_(parameter)

        self.class_embed = a.class_head(classes)
        self.bbox_embed = MLP(a.width, a.width, a.width, 4)
        if a.proposals:
            self._add_proposal_heads(classes, detail)
        else:
            self.query_embed = nn.Embedding(a.queries, a.width)
        if a.frozen_encoder:
            for part in (self.input_proj, self.encoder):
                part.requires_grad_(False)
        self.to(memory_format=torch.channels_last)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.encoder.train(mode and not self.architecture.frozen_encoder)  # so it has no dropout
        return self

    @property
    def _fixes_memory(self) -> bool:
        """Tell whether nothing trains before the decoder, so that `fixed` includes the encoder."""
        has_one_map = self.lateral is None and not self.architecture.edges
        is_frozen = (
            self.architecture.frozen_encoder and not in_halves(self.backbone).has_learned_half
        )
        return has_one_map and is_frozen

    def fixed(self, images: Tensor) -> list[Tensor]:
        """Return the output of the layers that do not train, which `forward` takes as its
        `features`. That is all of the backbone unless it says otherwise, and a frozen encoder after
        it."""
        images = images.contiguous(memory_format=torch.channels_last)
        maps = in_halves(self.backbone).fixed(images)
        if not self._fixes_memory:
            return maps
        return [self._as_map(self._encode(maps, None).tokens, maps[-1])]

    @staticmethod
    def _as_map(tokens: Tensor, like: Tensor) -> Tensor:
        return tokens.unflatten(1, like.shape[-2:]).permute(0, 3, 1, 2)

    def forward(
        self, images: Tensor, padding: Tensor | None = None, features: list[Tensor] | None = None
    ) -> Outputs:
        """Detect in normalised (B, 3, H, W) images. `padding` (B, H, W) is true right of and below
        each. `features` are what `fixed` gives for them."""
        is_encoded = features is not None and self._fixes_memory
        if features is None:
            features = self.backbone(images.contiguous(memory_format=torch.channels_last))
        else:
            features = in_halves(self.backbone).learned(features)
        detail = None
        if self.architecture.edges and features[1:]:
            detail, *features = features
        memory = self._flatten(features[0], None) if is_encoded else self._encode(features, padding)
        if not self.architecture.proposals:
            return self._decode_queries(memory)
        # The ones are not booleans, since OpenCV could not run those in an exported graph.
        real = torch.ones_like(images[:, 0], dtype=torch.int32) if padding is None else ~padding
        return self._decode_proposals(memory, features[0], real, detail)

    def _encode(self, features: list[Tensor], padding: Tensor | None) -> Memory:
        tokens, position, bias = self._flatten(self.input_proj(features[-1]), padding)
        for layer in self.encoder:
            tokens = layer(tokens, position, bias)
        if self.lateral is None or self.merge is None:
            return Memory(tokens, position, bias)
        x = self._as_map(tokens, features[-1])
        middle = zip(features[1:-1], self.middle_laterals, self.middle_merges, strict=True)
        for level in reversed([(features[0], self.lateral, self.merge), *middle]):
            x = _merged(x, *level)
        return self._flatten(x, padding)

    def _flatten(self, feature: Tensor, padding: Tensor | None) -> Memory:
        padding = None if padding is None else shrink_mask(padding, feature)
        position = grid_code(feature, padding, self.architecture.width, self.temperature)
        return Memory(feature.flatten(2).transpose(1, 2).float(), position, padding_bias(padding))

    def _decode_queries(self, memory: Memory) -> Outputs:
        queries = self.query_embed.weight.expand(memory.tokens.shape[0], -1, -1)
        keys = memory.tokens + memory.position
        projected = project_memory(self.decoder, keys, memory.tokens)
        x = torch.zeros_like(queries)
        states = []
        for layer, own in zip(self.decoder, projected, strict=True):
            x = layer(x, queries, keys, memory.tokens, memory.bias, own)
            states.append(x)
        with torch.autocast(x.device.type, enabled=False):  # 16 bits are too coarse for a box
            x = self.decoder_norm(torch.stack(states if self.training else states[-1:]))
            return Outputs(self.class_embed(x), self.bbox_embed(x).sigmoid())
