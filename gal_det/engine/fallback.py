"""`SOLVER.FALL_BACK`: keeping the starting weights, in case training makes them worse."""

from collections.abc import Mapping
from typing import TypedDict

from torch import Tensor, nn

# Keys of the last row of metrics.json. Both scores are of data outside the test split.
AT_START, TRAINED = "check/at_start", "check/trained"


class Fallback(TypedDict):
    """The starting model's score, and those of its tensors that training can change."""

    score: float
    tensors: dict[str, Tensor]


def changing_tensors(model: nn.Module, left_out: str | None) -> dict[str, Tensor]:
    """Return copies of the trained parameters and the buffers, but none of the part `left_out`."""
    frozen = {name for name, parameter in model.named_parameters() if not parameter.requires_grad}
    return {
        name: tensor.to("cpu", copy=True)
        for name, tensor in model.state_dict().items()
        if name not in frozen and name.partition(".")[0] != left_out
    }


def falling_back_in_words(row: Mapping[str, float | None], metric: str) -> str | None:
    """Say that the run fell back, if its last row of metrics shows that."""
    at_start = row.get(AT_START)
    trained = row.get(TRAINED)
    if at_start is None or trained is None or trained >= at_start:
        return None
    return (
        f"Training lowered the {metric} from {at_start:.1f} to {trained:.1f} on images outside the"
        " test split, so the detector has its starting weights again. More images or a lower"
        " SOLVER.BASE_LR may help."
    )
