"""Choosing the device and the precision, and tuning the process for them."""

import logging

import torch

from gal_det.adapters.precision import has_bfloat16
from gal_det.engine.cores import core_count, threads_are_chosen
from gal_det.engine.cuda import check_kernels, why_no_cuda
from gal_det.errors import UserError

log = logging.getLogger(__name__)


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
            f" {why_no_cuda() or 'Use MODEL.DEVICE cpu, or fewer processes.'}"
        )
    if device.type == "cuda":
        check_kernels(first + local_rank)
    return torch.device(device.type, first + local_rank)


def autocast_dtype(name: str, device: torch.device) -> torch.dtype | None:
    """Return the type for `SOLVER.AMP.DTYPE`; None is plain float32."""
    if name != "auto":
        return getattr(torch, name)
    if has_bfloat16(device):
        return torch.bfloat16
    if device.type != "cpu":
        return torch.float16
    log.info("This CPU has no bfloat16 instructions: training in float32")
    return None


def share_cores(processes: int) -> None:
    """Take only this process's share of the cores, since PyTorch knows of no quota. The user's own
    number stays."""
    share = max(core_count() // processes, 1)
    if share < torch.get_num_threads() and not threads_are_chosen():
        torch.set_num_threads(share)


def seed_device(seed: int, device: torch.device) -> None:
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        torch.get_device_module(device).manual_seed(seed)


def seed_step(seed: int, step: int, rank: int, device: torch.device) -> None:
    """Seed dropout from the step, so that there is no generator state to save."""
    seed_device(hash((seed, step, rank)) % 2**63, device)
