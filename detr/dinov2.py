"""DINOv2-S (Oquab and others, 2023), as a detector's backbone and as a classifier."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from itertools import cycle, islice

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr.convolution import conv_block
from detr.halves import Backbone
from detr.layers import Linear, Residual, linear
from detr.published import substituted

NAME, TIMM_NAME = "dinov2", "vit_small_patch14_dinov2"
WIDTH, BLOCKS, HEADS, CELL = 384, 12, 6, 16
_PATCH, _LEARNED_CELLS = 14, 37
_DILATIONS = (1, 2, 4)  # of the convolutions in turn, so that a cell sees all of a large object

_FROM_TRANSFORMERS = (
    (r"^embeddings\.patch_embeddings\.projection", "patch_embed.proj"),
    (r"^embeddings\.position_embeddings", "pos_embed"),
    (r"^embeddings\.", ""),
    (r"^encoder\.layer", "blocks"),
    (r"attention\.output\.dense", "attn.proj"),
    (r"attention\.attention", "attn"),
    (r"layer_scale(\d)\.lambda1", r"ls\1.gamma"),
    (r"^layernorm", "norm"),
)


def with_timm_names(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Rename tensors from transformers' names to timm's."""
    renamed = {substituted(name, _FROM_TRANSFORMERS): x for name, x in weights.items()}
    renamed.pop("mask_token", None)  # only its own training used it
    for name in [name for name in renamed if ".query." in name]:
        parts = [renamed.pop(name.replace("query", part)) for part in ("query", "key", "value")]
        renamed[name.replace("query", "qkv")] = torch.cat(parts)
    return renamed


class _Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.norm1 = nn.LayerNorm(WIDTH, 1e-6)
        self.norm2 = nn.LayerNorm(WIDTH, 1e-6)
        self.attn = nn.ModuleDict({"qkv": Linear(WIDTH, 3 * WIDTH), "proj": Linear(WIDTH, WIDTH)})
        self.mlp = nn.ModuleDict({"fc1": Linear(WIDTH, 4 * WIDTH), "fc2": Linear(4 * WIDTH, WIDTH)})
        self.ls1, self.ls2 = (nn.ParameterDict({"gamma": torch.ones(WIDTH)}) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = (
            self.attn["qkv"](self.norm1(x)).unflatten(2, (3, HEADS, -1)).transpose(1, 3).unbind(2)
        )
        if q.is_cpu and q.dtype == torch.bfloat16:  # twice as fast as the fused kernel there
            mixed = ((q * q.shape[-1] ** -0.5) @ k.mT).softmax(-1) @ v
        else:
            mixed = F.scaled_dot_product_attention(q, k, v)
        x = x.addcmul(self.ls1["gamma"], self.attn["proj"](mixed.transpose(1, 2).flatten(2)))
        return x.addcmul(self.ls2["gamma"], self.mlp["fc2"](F.gelu(self.mlp["fc1"](self.norm2(x)))))


class VisionTransformer(nn.Module):
    """With timm's names, for any image size. Each stage that is not `frozen`, of five, adds three
    blocks to those that train."""

    def __init__(self, frozen: int = 5) -> None:
        super().__init__()
        self.cls_token = nn.Parameter(torch.zeros(1, 1, WIDTH))
        self.pos_embed = nn.Parameter(0.02 * torch.randn(1, 1 + _LEARNED_CELLS**2, WIDTH))
        self.patch_embed = nn.ModuleDict({"proj": nn.Conv2d(3, WIDTH, _PATCH, _PATCH)})
        self.blocks = nn.ModuleList(_Block() for _ in range(BLOCKS))
        self.norm = nn.LayerNorm(WIDTH, 1e-6)
        self.fixed_blocks = min(max(3 * (frozen - 1), 0), BLOCKS)
        self.requires_grad_(not frozen)
        self.norm.requires_grad_(False)  # it serves frozen blocks too
        for block in self.blocks[self.fixed_blocks :]:
            block.requires_grad_(True)

    def embed(self, images: Tensor) -> Tensor:
        """Return (B, 1 + cells, width) tokens, the class token first."""
        cells = self.patch_embed["proj"](images)
        learned = self.pos_embed[:, 1:].unflatten(1, (_LEARNED_CELLS, -1)).permute(0, 3, 1, 2)
        places = F.interpolate(learned, cells.shape[2:], mode="bicubic")
        first = (self.cls_token + self.pos_embed[:, :1]).expand(images.shape[0], -1, -1)
        return torch.cat([first, (cells + places).flatten(2).mT], dim=1)

    def run(self, x: Tensor, blocks: range, taps: Sequence[int]) -> tuple[Tensor, list[Tensor]]:
        """Return the tokens after these blocks, and normalised after each tap. Block 1 is
        `range(1)`."""
        tapped = []
        for index in blocks:
            x = self.blocks[index](x)
            tapped += [self.norm(x)] if index + 1 in taps else []
        return x, tapped


class Dinov2Backbone(Backbone):
    """Images shrink to 14/16, so that a patch is a cell of stride 16. Convolutions that train join
    several blocks' outputs into one map. With two `levels`, a finer one also sees the pixels."""

    has_learned_half = True

    def __init__(
        self,
        levels: int,
        widths: Sequence[int],
        depth: int,
        frozen: int,
        dropout: float = 0.0,
        taps: Sequence[int] = (6, 9, 12),
    ) -> None:
        super().__init__()
        if levels > 2:
            raise ValueError(f"{NAME} has 2 feature levels, not {levels}")
        self.body = VisionTransformer(frozen)
        self.taps = taps
        fine, width = widths[0], widths[-1]
        self.levels, self.dropout = levels, dropout
        self.joined = Linear(WIDTH * len(taps), width + 4 * fine * (levels - 1))
        dilations = islice(cycle(_DILATIONS), depth)
        residuals = (Residual(*conv_block(width, width, dilation=each)) for each in dilations)
        self.coarse = nn.Sequential(nn.BatchNorm2d(width), nn.ReLU(), *residuals)
        if levels > 1:
            self.stem = nn.Sequential(conv_block(3, 16, 2, 4), nn.Conv2d(16, fine, 4, 2, 1))
            self.fine = nn.Sequential(nn.BatchNorm2d(fine), nn.ReLU(), conv_block(fine, fine))

    def fixed(self, images: Tensor) -> list[Tensor]:
        """Return what no step changes: the image at half its size, and tokens."""
        rows, columns = ((side + CELL - 1) // CELL for side in images.shape[2:])
        images = F.pad(
            images, (0, columns * CELL - images.shape[3], 0, rows * CELL - images.shape[2])
        )
        x = self.body.embed(
            F.interpolate(images, (rows * _PATCH, columns * _PATCH), mode="bilinear")
        )
        x, tapped = self.body.run(x, range(self.body.fixed_blocks), self.taps)
        return [F.avg_pool2d(images, 2), *tapped, *([x] if self.body.fixed_blocks < BLOCKS else [])]

    def learned(self, fixed: list[Tensor]) -> list[Tensor]:
        half, *tapped = fixed
        if (first := self.body.fixed_blocks) < BLOCKS:
            tapped += self.body.run(tapped.pop(), range(first, BLOCKS), self.taps)[1]
        cells = [side * 2 // CELL for side in half.shape[2:]]
        # Dropping the weights' columns costs far less than dropping the tokens' channels.
        weight = self.joined.weight
        weight = weight * F.dropout(torch.ones_like(weight[0]), self.dropout, self.training)
        x = linear(torch.cat(tapped, dim=2), weight, self.joined.bias)
        x = x[:, 1:].unflatten(1, cells).permute(0, 3, 1, 2)
        width = self.coarse[0].num_features
        maps = [self.coarse(x[:, :width].contiguous(memory_format=torch.channels_last))]
        if self.levels > 1:
            pixels = self.stem(half.contiguous(memory_format=torch.channels_last))
            maps.insert(0, self.fine(pixels + F.pixel_shuffle(x[:, width:], 2)))
        return maps

    def forward(self, images: Tensor) -> list[Tensor]:
        return self.learned(self.fixed(images))


class _Pooled(nn.Module):
    """The class tokens of the last four blocks, and the mean of the last block's patches."""

    def __init__(self) -> None:
        super().__init__()
        self.body = VisionTransformer(frozen=0)

    def forward(self, images: Tensor) -> Tensor:
        _, tapped = self.body.run(
            self.body.embed(images), range(BLOCKS), range(BLOCKS - 3, BLOCKS + 1)
        )
        return torch.cat([*(x[:, 0] for x in tapped), tapped[-1][:, 1:].mean(1)], dim=1)


def classifier(classes: int) -> nn.Module:
    return nn.Sequential(OrderedDict(backbone=_Pooled(), head=nn.Linear(5 * WIDTH, classes)))
