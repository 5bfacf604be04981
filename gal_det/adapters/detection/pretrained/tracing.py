"""What the library's models need in order to export to ONNX with free image sizes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor

_AS_TENSOR = torch.as_tensor


def _linspace(start: float, end: float, steps: int, **options: Any) -> Tensor:
    places = torch.arange(steps, **options)
    return start + places * ((end - start) / places[-1].clamp(min=1))


def _as_tensor(data: Any, *args: Any, **options: Any) -> Tensor:
    return (torch.tensor if isinstance(data, list) else _AS_TENSOR)(data, *args, **options)


@contextmanager
def traceable() -> Iterator[None]:
    """Patch the library so that it can be exported. ONNX has no operator for the library's checks
    of its own shapes. And the exporter would keep the traced sizes in two of torch's functions,
    which these equal ones replace."""
    with (
        patch.dict(os.environ, TRANSFORMERS_DISABLE_TORCH_CHECK="1"),
        patch.multiple(torch, linspace=_linspace, as_tensor=_as_tensor),
    ):
        yield
