"""Why a machine's NVIDIA GPUs cannot be used."""

import os
import re
import warnings
from pathlib import Path

import torch

from gal_det.errors import UserError

DEVICE_FILES = Path("/dev")
_REMEDY = "Install a build of PyTorch that suits: see 'When CUDA fails' in docs/distributed.md."


def nvidia_devices() -> int:
    return len(list(DEVICE_FILES.glob("nvidia[0-9]*")))


def why_no_cuda() -> str | None:
    """Say why PyTorch does not see the machine's NVIDIA devices, or return None if there are no
    such."""
    count = nvidia_devices()
    with warnings.catch_warnings(action="ignore"):
        if not count or torch.cuda.is_available():
            return None
    gpus = "GPUs" if count > 1 else "GPU"
    start = f"This machine has {count} NVIDIA {gpus} that PyTorch cannot use"
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) in ("", "-1"):
        return f"{start}: CUDA_VISIBLE_DEVICES is '{visible}'."
    if torch.version.cuda is None:
        return f"{start}: torch {torch.__version__} was built without CUDA. {_REMEDY}"
    cause = "it finds none"
    try:
        torch.cuda.init()
    except (AssertionError, RuntimeError) as error:
        cause = str(error).partition(". ")[0].strip().rstrip(".")
    return f"{start}: {cause}. It was built for CUDA {torch.version.cuda}. {_REMEDY}"


def check_kernels(index: int) -> None:
    """Raise if this build of PyTorch cannot run on the GPU. A build sees GPUs for which it has no
    code, and fails at their first operation. Machine code runs on later GPUs of its own generation,
    and `compute_` code on all later ones."""
    built = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    own = torch.cuda.get_device_capability(index)
    for kind, major, minor in built:
        if (int(major), int(minor)) <= own and (kind == "compute" or int(major) == own[0]):
            return
    if built:
        raise UserError(
            f"torch {torch.__version__} has no code for {torch.cuda.get_device_name(index)}"
            f" (sm_{own[0]}{own[1]}). {_REMEDY} MODEL.DEVICE cpu trains without it."
        )
