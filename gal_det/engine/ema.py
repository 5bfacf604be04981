"""An exponential moving average of a model."""

import copy

import torch
from torch import Tensor, nn


def _floats(model: nn.Module) -> list[Tensor]:
    """List the tensors to average, each once. Frozen parameters need no averaging."""
    tensors = dict.fromkeys(model.state_dict(keep_vars=True).values())
    moving = (x for x in tensors if x.requires_grad or not isinstance(x, nn.Parameter))
    return [tensor.detach() for tensor in moving if tensor.is_floating_point()]


class MovingAverage:
    """Averages parameters and buffers alike. The decay starts low, so that the first steps'
    weights do not linger in a short run."""

    def __init__(self, model: nn.Module, decay: float) -> None:
        self.model = copy.deepcopy(model).eval()
        self.decay = decay
        self._own = _floats(self.model)
        self._followed = _floats(model)
        self.model.requires_grad_(False)

    def update(self, step: int) -> None:
        decay = min(self.decay, (1 + step) / (10 + step))
        torch._foreach_lerp_(self._own, self._followed, 1 - decay)
