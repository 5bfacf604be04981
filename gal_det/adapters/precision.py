"""Where 16 bits are quicker than 32."""

from contextlib import AbstractContextManager, nullcontext
from functools import cache

import torch


def cpu_has_bfloat16() -> bool:
    """Tell whether the CPU has bfloat16 instructions. Without them it is slower than float32."""
    return bool(torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())


@cache
def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and cpu_has_bfloat16()


def in_bfloat16(is_wanted: bool, device: torch.device) -> AbstractContextManager[object]:
    """Return the context that `TEST.AMP` asks for."""
    if is_wanted and has_bfloat16(device):
        return torch.autocast(device.type, torch.bfloat16)
    return nullcontext()
