"""Loss scaling for float16, and the arithmetic of a step on a GPU."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from gal_det.checkpoint.checkpoints import State
from gal_det.engine.step_figures import diverged

_LEAST_SCALE = 2.0**-14


class LossScaler(torch.amp.GradScaler):
    """Counts the steps that it skips, without waiting for the device.

    It is off in any other precision. There nothing overflows, so the scale would double until the
    gradient's norm is infinite, and clipping would then make every gradient zero.
    """

    def __init__(self, device: torch.device, precision: torch.dtype | None) -> None:
        super().__init__(device.type, enabled=precision == torch.float16)
        self._one = torch.ones((), device=device)
        self._skipped = torch.zeros((), dtype=torch.int64, device=device)

    def descend(self, optimizer: torch.optim.Optimizer, *others: torch.optim.Optimizer) -> None:
        """Take each optimizer's step, unless one of its gradients has overflowed."""
        before = self.scale(self._one)
        for each in (optimizer, *others):
            self.step(each)
        self.update()
        if self.is_enabled():
            self._skipped += self.scale(self._one) < before

    def figures(self) -> dict[str, float]:
        if not self.is_enabled():
            return {}
        if self.get_scale() < _LEAST_SCALE:
            raise diverged("the gradient is not finite in float16, however the loss is scaled")
        return {"amp/scale": self.get_scale(), "amp/skipped_steps": int(self._skipped)}

    def state_dict(self) -> State:
        state = super().state_dict()
        return state and state | {"skipped": int(self._skipped)}

    def load_state_dict(self, state_dict: State) -> None:
        """Load the state, which may come from a run in another precision."""
        if state_dict and self.is_enabled():
            super().load_state_dict(state_dict)
            self._skipped.fill_(state_dict.get("skipped", 0))


@contextmanager
def tensor_cores(enabled: bool) -> Iterator[None]:
    """Have CUDA multiply float32 matrices in TF32, as it does in convolutions anyway."""
    matmul = torch.backends.cuda.matmul
    before = matmul.fp32_precision
    if not enabled or before == "tf32":
        yield
        return
    # PyTorch has two switches, and reading the older one raises while they disagree. Setting the
    # older one sets both.
    matmul.allow_tf32 = True
    try:
        yield
    finally:
        matmul.allow_tf32 = False
        matmul.fp32_precision = before
