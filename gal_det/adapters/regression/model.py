"""A multilayer perceptron that takes a table's raw numbers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from detr.layers import MLP
from gal_det.data.columns import Column

_LINEAR_RANGE = 4.0


class Regressor(nn.Module):
    """From (rows, columns) values as `columns.encode` gives them, to standardised targets.

    A number is scaled, and compressed beyond four deviations so that an outlier cannot dominate;
    a missing one becomes the median, with a flag if training had any. A category is one-hot.
    """

    def __init__(
        self, features: Sequence[Column], targets: Sequence[Column], hidden: Sequence[int]
    ) -> None:
        super().__init__()
        numeric = [i for i, column in enumerate(features) if not column["categories"]]
        flagged = [i for i, column in enumerate(features) if column["has_missing"]]
        hot = [
            (i, k) for i, column in enumerate(features) for k in range(len(column["categories"]))
        ]
        constants = {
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
        self.mlp = MLP(len(numeric) + len(flagged) + len(hot), *hidden, len(targets))

    def forward(self, raw: Tensor) -> Tensor:
        get = self.get_buffer
        x = (raw.index_select(1, get("numeric")) - get("centre")) / get("scale")
        x = x.masked_fill(x.isnan(), 0)
        inner = x.clamp(-_LINEAR_RANGE, _LINEAR_RANGE)
        parts = [inner + x.sign() * (x - inner).abs().log1p()]
        if len(get("flagged")):
            parts.append(raw.index_select(1, get("flagged")).isnan().float())
        if len(get("hot_column")):
            parts.append((raw.index_select(1, get("hot_column")) == get("hot_value")).float())
        return self.mlp(torch.cat(parts, dim=1))


class InTargetUnits(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, features: Tensor) -> Tensor:
        get = self.model.get_buffer
        return self.model(features) * get("target_scale") + get("target_centre")
