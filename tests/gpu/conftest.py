"""These tests run on any CUDA device, and some on Apple's. With GAL_DET_NEEDS_GPU set, they fail
without a GPU."""

import gc
import os

import pytest
import torch


@pytest.fixture(scope="session")
def accelerator():
    if torch.cuda.is_available():
        return "cuda"
    if not torch.backends.mps.is_available():
        (pytest.fail if os.environ.get("GAL_DET_NEEDS_GPU") else pytest.skip)("No GPU")
    return "mps"


@pytest.fixture(scope="module", autouse=True)
def _has_gpu(request, accelerator):
    if accelerator != "cuda" and request.path.name != "test_any_accelerator.py":
        pytest.skip("No CUDA device")


@pytest.fixture(params=["float16", "bfloat16"])
def half(request):
    """The keys for training in 16 bits."""
    if request.param == "bfloat16" and not torch.cuda.is_bf16_supported(including_emulation=False):
        pytest.skip("This device has no bfloat16")
    return ["SOLVER.AMP.ENABLED", True, "SOLVER.AMP.DTYPE", request.param]


@pytest.fixture
def exact(monkeypatch):
    """Keeps the device's convolutions in float32, so that it can be held to the CPU."""
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)


@pytest.fixture
def limit_memory():
    """Gives a function that leaves this process so many more megabytes of the device."""

    def limit(megabytes):
        gc.collect()
        torch.cuda.empty_cache()
        allowed = torch.cuda.memory_reserved() + megabytes * 2**20
        total = torch.cuda.get_device_properties().total_memory
        torch.cuda.set_per_process_memory_fraction(min(allowed / total, 1.0))

    yield limit
    torch.cuda.set_per_process_memory_fraction(1.0)
