"""Moving tensors between the host and a GPU, with as few waits as can be."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor


def to_device(values: Tensor | np.ndarray, device: torch.device) -> Tensor:
    """Copy without waiting for the work that the device has yet to do."""
    return torch.as_tensor(values).to(device, non_blocking=device.type == "cuda")


def to_host(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Copy tensors of one device. Only the last copy waits, and the others are done by then."""
    *earlier, last = (tensor.detach() for tensor in tensors)
    return [*(x.to("cpu", non_blocking=x.is_cuda) for x in earlier), last.cpu()]
