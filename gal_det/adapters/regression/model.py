"""A multilayer perceptron that takes a table's raw numbers."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from detr.layers import MLP, Dropout
from gal_det.adapters.own_model import BuildModel, built, with_rows
from gal_det.data.tables.columns import Column

_LINEAR_RANGE = 4.0


class _Bins(nn.Module):
    """A piecewise-linear embedding of each number (Gorishniy et al., 2022). It lets a model follow
    sharp changes along a column, as a tree does. `edges` are each column's, ascending."""

    def __init__(self, edges: Sequence[Tensor], width: int) -> None:
        super().__init__()
        low, slope = (
            pad_sequence(each, batch_first=True)
            for each in ([x[:-1] for x in edges], [1 / x.diff() for x in edges])
        )
        self.register_buffer("low", low[:, None].float(), persistent=False)
        self.register_buffer("slope", slope[:, None].float(), persistent=False)
        self.weight = nn.Parameter(torch.zeros(*low.shape, width))
        nn.init.normal_(self.weight, std=0.3 * low.shape[1] ** -0.5)

    def forward(self, x: Tensor) -> Tensor:
        filled = ((x.T[:, :, None] - self.get_buffer("low")) * self.get_buffer("slope")).clamp(0, 1)
        return torch.bmm(filled - 0.5, self.weight).transpose(0, 1).flatten(1)


class Regressor(nn.Module):
    """From (rows, columns) values as `columns.encode` gives them, to standardised targets.

    A number is scaled, and compressed beyond four deviations so that an outlier cannot dominate;
    a missing one becomes the median, with a flag if training had any. A category is one-hot.
    A number whose column has `edges` also gets an `embedding` of that many values. A network of the
    user's `own` takes the place of the perceptron.
    """

    def __init__(
        self,
        features: Sequence[Column],
        targets: Sequence[Column],
        hidden: Sequence[int],
        embedding: int = 16,
        dropout: float = 0.0,
        own: BuildModel | None = None,
    ) -> None:
        super().__init__()
        numeric = [i for i, column in enumerate(features) if not column["categories"]]
        flagged = [i for i, column in enumerate(features) if column["has_missing"]]
        hot = [
            (i, k) for i, column in enumerate(features) for k in range(len(column["categories"]))
        ]
        binned = {k: features[i] for k, i in enumerate(numeric) if "edges" in features[i]}
        constants = {
            "binned": torch.tensor(list(binned), dtype=torch.int64),
            "numeric": torch.tensor(numeric, dtype=torch.int64),
            "flagged": torch.tensor(flagged, dtype=torch.int64),
            "hot_column": torch.tensor([i for i, _ in hot], dtype=torch.int64),
            "hot_value": torch.tensor([k for _, k in hot], dtype=torch.float32),
            "centre": torch.tensor([features[i]["centre"] for i in numeric]),
            "scale": torch.tensor([features[i]["scale"] for i in numeric]),
            "target_centre": torch.tensor([column["centre"] for column in targets]),
            "target_scale": torch.tensor([column["scale"] for column in targets]),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)  # saved as `preprocessing`
        inputs = len(numeric) + len(flagged) + len(hot) + len(binned) * embedding
        outputs = len(targets)
        self.network = with_rows(built(own, outputs, inputs), (2, inputs), outputs) if own else None
        self.mlp = None if own else MLP(inputs, *hidden, outputs)
        self.dropout = Dropout(dropout)
        edges = [
            (torch.tensor(c["edges"], dtype=torch.float64) - c["centre"]) / c["scale"]
            for c in binned.values()
        ]
        self.bins = _Bins(edges, embedding) if edges else None

    def _scaled(self, raw: Tensor) -> Tensor:
        get = self.get_buffer
        x = (raw.index_select(1, get("numeric")) - get("centre")) / get("scale")
        return x.masked_fill(x.isnan(), 0)

    def plain_inputs(self, raw: Tensor) -> Tensor:
        get = self.get_buffer
        x = self._scaled(raw)
        inner = x.clamp(-_LINEAR_RANGE, _LINEAR_RANGE)
        parts = [inner + x.sign() * (x - inner).abs().log1p()]
        if len(get("flagged")):
            parts.append(raw.index_select(1, get("flagged")).isnan().float())
        if len(get("hot_column")):
            parts.append((raw.index_select(1, get("hot_column")) == get("hot_value")).float())
        return torch.cat(parts, dim=1)

    def forward(self, raw: Tensor) -> Tensor:
        x = self.plain_inputs(raw)
        if self.bins is not None:
            numbers = self._scaled(raw).index_select(1, self.get_buffer("binned"))
            x = torch.cat([x, self.bins(numbers)], dim=1)
        if self.mlp is None:
            return cast(nn.Module, self.network)(x)
        for layer in self.mlp.layers[:-1]:
            x = self.dropout(layer(x).relu())
        return self.mlp.layers[-1](x)


class InTargetUnits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, features: Tensor) -> Tensor:
        get = self.model.get_buffer
        return self.model(features) * get("target_scale") + get("target_centre")
