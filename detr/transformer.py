"""Post-norm transformer layers. Tokens are (B, N, width); positions join queries and keys only."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from detr.layers import Dropout, Linear, linear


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

    def forward(self, query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None) -> Tensor:
        """`bias` is added to the scores, and broadcasts to (B, heads, queries, keys)."""
        q, k, v = (
            linear(x, weight, shift).unflatten(-1, (self.heads, -1)).transpose(1, 2)
            for x, weight, shift in zip(
                (query, key, value),
                self.in_proj_weight.chunk(3),
                self.in_proj_bias.chunk(3),
                strict=True,
            )
        )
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
        self.linear1, self.linear2 = Linear(width, hidden), Linear(hidden, width)
        self.norm1, self.norm2 = nn.LayerNorm(width), nn.LayerNorm(width)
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
        self, x: Tensor, position: Tensor, keys: Tensor, memory: Tensor, bias: Tensor | None
    ) -> Tensor:
        """`keys` is `memory` plus its positions; `bias` is for the attention over it."""
        x = self.attend_to_self(x, position, None)
        x = self.norm2(x + self.dropout(self.cross_attn(x + position, keys, memory, bias)))
        return self.norm3(self.feed_forward(x))


def padding_bias(padding: Tensor | None) -> Tensor | None:
    """A (B, h, w) padding mask as a (B, 1, 1, h * w) attention bias."""
    if padding is None:
        return None
    return torch.where(padding.flatten(1), -torch.inf, 0.0)[:, None, None]
