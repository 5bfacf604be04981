"""`SOLVER.FALL_BACK`: keeping the starting weights, in case training makes them worse."""

import copy
from collections.abc import Mapping
from typing import TypedDict

from torch import Tensor, nn

from detr.networks import load_tensors
from gal_det.engine.evidence import Verdict

# Keys of the last row of metrics.json. The scores are of held-out data outside the test split.
AT_START, TRAINED, FELL_BACK = "check/at_start", "check/trained", "check/fell_back"


class Fallback(TypedDict):
    """Those of the starting model's tensors that training can change."""

    tensors: dict[str, Tensor]


def changing_tensors(model: nn.Module, left_out: str | None) -> dict[str, Tensor]:
    """Return copies of the trained parameters and the buffers, but none of the part `left_out`."""
    frozen = {name for name, parameter in model.named_parameters() if not parameter.requires_grad}
    return {
        name: tensor.to("cpu", copy=True)
        for name, tensor in model.state_dict().items()
        if name not in frozen and name.partition(".")[0] != left_out
    }


def fallen_back(model: nn.Module, fallback: Fallback) -> nn.Module:
    """Return a copy of the model, as it would be after falling back."""
    model = copy.deepcopy(model)
    load_tensors(model, fallback["tensors"], strict=False)
    return model


def fallback_figures(verdict: Verdict) -> dict[str, float]:
    if not verdict["scores"]:
        return {}
    at_start, trained = verdict["scores"]
    return {AT_START: at_start, TRAINED: trained, FELL_BACK: float(verdict["falls_back"])}


def has_fallen_back(row: Mapping[str, float | None]) -> bool:
    """Read a run's last row of metrics. Where it has no verdict, the higher score decided."""
    return bool(row.get(FELL_BACK, (row.get(TRAINED) or 0) < (row.get(AT_START) or 0)))


def falling_back_in_words(row: Mapping[str, float | None], metric: str) -> str | None:
    """Say that the run fell back, if its last row of metrics shows that."""
    if not has_fallen_back(row):
        return None
    return (
        f"Training lowered the {metric} from {row[AT_START]:.1f} to {row[TRAINED]:.1f} on held-out"
        " images, so the detector has its starting weights again. More images or a lower"
        " SOLVER.BASE_LR may help."
    )
