"""`torch.compile` for the training step's model."""

import logging
from collections.abc import Callable

import torch
from torch import nn

log = logging.getLogger(__name__)


class Compiled:
    """Calls a model, compiled if that works. It is no module, so the model's tensors keep their
    names, and copies of the model are plain.

    A size that changes is compiled once more, as a variable.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._call: Callable[..., object] = torch.compile(model)

    def __getattr__(self, name: str) -> object:
        """Give the model's parts and methods as they are."""
        return getattr(self._model, name)

    def __call__(self, *inputs: object) -> object:
        from torch._dynamo.exc import TorchDynamoException
        from torch._functorch import config

        try:
            # Compiled later, the backward pass could fail where nothing can take its place.
            early = "force_non_lazy_backward_lowering"  # which PyTorch 2.9 lacks
            with config.patch({early: True} if hasattr(config, early) else {}):
                return self._call(*inputs)
        except TorchDynamoException as error:
            cause = str(error).strip().partition("\n")[0][:300]
            log.warning("SOLVER.COMPILE failed, so the model runs as it is: %s", cause)
            self._call = self._model
            return self._model(*inputs)
