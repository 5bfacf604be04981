"""Post-norm transformer layers. Tokens are (B, N, width); positions join queries and keys only."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr.layers import Dropout, Linear, linear

_BIAS_ALIGNMENT = 16  # elements; CUDA's attention copies a bias whose rows are not so aligned

_Projection = tuple[Tensor, Tensor]  # a weight and a bias


class ProjectedMemory(NamedTuple):
    """What one decoder layer attends to."""

    keys: Tensor  # (B, N, width)
    values: Tensor  # (B, N, width)
    for_queries: _Projection


class Attention(nn.Module):
    """Multi-head attention, with the parameter names of `nn.MultiheadAttention`."""

    def __init__(self, width: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.heads = heads
        self.dropout = Dropout(dropout)
        self.in_proj_weight = nn.Parameter(nn.init.xavier_uniform_(torch.empty(3 * width, width)))
        self.in_proj_bias = nn.Parameter(torch.zeros(3 * width))
        self.out_proj = Linear(width, width)
        nn.init.zeros_(self.out_proj.bias)

    def _projected(self, query: Tensor, key: Tensor, value: Tensor) -> Iterable[Tensor]:
        if query is not key:
            weights, shifts = zip(*self.projections(), strict=True)
            return map(linear, (query, key, value), weights, shifts)
        # One product gives both the queries and the keys, which spares a GPU four kernels.
        weights = self.in_proj_weight.split(2 * query.shape[-1])
        shifts = self.in_proj_bias.split(2 * query.shape[-1])
        both, values = map(linear, (query, value), weights, shifts)
        return *both.chunk(2, dim=-1), values

    def projections(self) -> list[_Projection]:
        """Return the weight and the bias for queries, for keys and for values."""
        return list(zip(self.in_proj_weight.chunk(3), self.in_proj_bias.chunk(3), strict=True))

    def forward(self, query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None) -> Tensor:
        """Attend. `bias` is added to the scores, and broadcasts to (B, heads, queries, keys)."""
        return self.mix(self._projected(query, key, value), bias)

    def mix(self, projected: Iterable[Tensor], bias: Tensor | None) -> Tensor:
        """Attend, given the queries, keys and values after their projections."""
        q, k, v = (x.unflatten(-1, (self.heads, -1)).transpose(1, 2) for x in projected)
        bias = None if bias is None else bias.to(q.dtype)
        if self.training and q.device.type == "cpu":
            # The fused CPU kernel has no dropout, and its bfloat16 backward pass is slower.
            scores = (q * q.shape[-1] ** -0.5) @ k.mT
            mixed = self.dropout((scores if bias is None else scores + bias).softmax(-1)) @ v
        else:
            mixed = F.scaled_dot_product_attention(q, k, v, bias, self.dropout.p * self.training)
        return self.out_proj(mixed.transpose(1, 2).flatten(2))


class EncoderLayer(nn.Module):
    def __init__(self, width: int, heads: int, hidden: int, dropout: float) -> None:
        super().__init__()
        self.self_attn = Attention(width, heads, dropout)
        self.linear1 = Linear(width, hidden)
        self.linear2 = Linear(hidden, width)
        self.norm1 = nn.LayerNorm(width)
        self.norm2 = nn.LayerNorm(width)
        self.dropout = Dropout(dropout)

    def attend_to_self(self, x: Tensor, position: Tensor, bias: Tensor | None) -> Tensor:
        placed = x + position
        return self.norm1(x + self.dropout(self.self_attn(placed, placed, x, bias)))

    def feed_forward(self, x: Tensor) -> Tensor:
        hidden = self.dropout(self.linear1(x)).relu()  # in this order, one wide tensor is kept
        return x + self.dropout(self.linear2(hidden))

    def forward(self, x: Tensor, position: Tensor, bias: Tensor | None) -> Tensor:
        return self.norm2(self.feed_forward(self.attend_to_self(x, position, bias)))


class DecoderLayer(EncoderLayer):
    def __init__(self, width: int, heads: int, hidden: int, dropout: float) -> None:
        super().__init__(width, heads, hidden, dropout)
        self.cross_attn = Attention(width, heads, dropout)
        self.norm3 = nn.LayerNorm(width)

    def forward(  # type: ignore[override]
        self,
        x: Tensor,
        position: Tensor,
        keys: Tensor,
        memory: Tensor,
        bias: Tensor | None,
        projected: ProjectedMemory | None = None,
    ) -> Tensor:
        """Update the queries. `keys` is `memory` plus its positions; `bias` is for the attention
        over it. If those two are `projected` already, they are not read."""
        x = self.attend_to_self(x, position, None)
        projected = projected or project_memory([self], keys, memory)[0]
        queries = linear(x + position, *projected.for_queries)
        seen = self.cross_attn.mix((queries, projected.keys, projected.values), bias)
        x = self.norm2(x + self.dropout(seen))
        return self.norm3(self.feed_forward(x))


def _side_by_side(x: Tensor, projections: Sequence[_Projection]) -> Sequence[Tensor]:
    weights, shifts = zip(*projections, strict=True)
    return linear(x, torch.cat(weights), torch.cat(shifts)).chunk(len(projections), dim=-1)


def project_memory(layers: Iterable[Any], keys: Tensor, memory: Tensor) -> list[ProjectedMemory]:
    """Project the memory for all these decoder layers, in two products for all of them."""
    each = (layer.cross_attn.projections() for layer in layers)
    for_queries, for_keys, for_values = zip(*each, strict=True)
    all_keys = _side_by_side(keys, for_keys)
    all_values = _side_by_side(memory, for_values)
    return list(map(ProjectedMemory, all_keys, all_values, for_queries))


def padding_bias(padding: Tensor | None) -> Tensor | None:
    """Return a (B, h, w) padding mask as a (B, 1, 1, h * w) attention bias."""
    if padding is None:
        return None
    bias = torch.where(padding.flatten(1), -torch.inf, 0.0)[:, None, None]
    if not bias.is_cuda or torch.compiler.is_compiling():
        return bias
    cells = bias.shape[-1]
    return F.pad(bias, (0, -cells % _BIAS_ALIGNMENT))[..., :cells]
