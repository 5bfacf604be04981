"""Choosing the device and the precision, and tuning the process for them."""

import ctypes
import logging
import os
import platform
from functools import cache

import torch

from gal_det.errors import UserError

log = logging.getLogger(__name__)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def choose_device(name: str, local_rank: int = 0, local_size: int = 1) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise UserError(f"MODEL.DEVICE: '{name}' is no device. Use auto, cpu or cuda.") from error
    if device.type == "cpu":
        return device
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    count = (
        torch.accelerator.device_count() if accelerator and accelerator.type == device.type else 0
    )
    first = device.index or 0
    if first + local_size > count:
        raise UserError(
            f"MODEL.DEVICE {name} needs {first + local_size} devices, but PyTorch sees {count}."
            " Use MODEL.DEVICE cpu, or fewer processes."
        )
    return torch.device(device.type, first + local_rank)


def cpu_has_bfloat16() -> bool:
    """Without these instructions bfloat16 is emulated, and slower than float32."""
    return bool(torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())


@cache
def has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and cpu_has_bfloat16()


def autocast_dtype(name: str, device: torch.device) -> torch.dtype | None:
    """The type for `SOLVER.AMP.DTYPE`; None is plain float32."""
    if name != "auto":
        return getattr(torch, name)
    if device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False):
        return torch.bfloat16
    if device.type != "cpu":
        return torch.float16
    if not cpu_has_bfloat16():
        log.info("This CPU has no bfloat16 instructions: training in float32")
        return None
    return torch.bfloat16


def keep_freed_memory() -> None:
    """glibc hands each large tensor back to the system when it is freed, and the page faults of
    getting it again can take longer than the arithmetic. This affects the whole process, so only
    the command line calls it."""
    if platform.libc_ver()[0] == "glibc":
        for option in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(option, 1 << 30)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def share_cores(processes: int) -> None:
    if processes > 1:
        torch.set_num_threads(max(min(torch.get_num_threads(), core_count() // processes), 1))


def seed_device(seed: int, device: torch.device) -> None:
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        torch.get_device_module(device).manual_seed(seed)
