"""`gal-det doctor`."""

import importlib.util
import os
import platform
import socket
import time
from argparse import Namespace
from datetime import timedelta
from importlib import metadata

import torch
import torch.distributed as dist
from tabulate import tabulate

from gal_det import __version__
from gal_det.engine import cuda, hardware
from gal_det.engine.launch import Cluster, launch
from gal_det.engine.world import World
from gal_det.errors import RankError, printable

_NEEDED = ("torch", "torchvision", "timm", "numpy")
_OPTIONAL = {
    "onnxruntime": "ONNX export",
    "transformers": "MODEL.PRETRAINED",
    "detectron2": "--engine detectron2",
    "pillow_heif": "HEIC images",
}
_VARIABLES = ("CUDA_VISIBLE_DEVICES", "GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME", "OMP_NUM_THREADS")


def _version(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "on the path" if importlib.util.find_spec(name) else "not installed"


def _software() -> list[tuple[str, str]]:
    return [
        ("gal-det", __version__),
        ("Python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"),
        *((name, _version(name)) for name in _NEEDED),
        *((name, f"{_version(name)} (for {use})") for name, use in _OPTIONAL.items()),
        ("CUDA build", torch.version.cuda or "none"),
        ("GPUs", cuda.why_no_cuda() or str(torch.accelerator.device_count())),
        *((name, os.environ[name]) for name in _VARIABLES if name in os.environ),
    ]


def _own_row(world: World) -> dict[str, object]:
    """Try this rank's device with a convolution and its gradient, in the precision of training."""
    device = world.device
    precision = hardware.autocast_dtype("auto", world.device)
    layer = torch.nn.Conv2d(3, 8, 3, device=device)
    with torch.autocast(device.type, precision, enabled=precision is not None):
        layer(torch.ones(1, 3, 8, 8, device=device)).float().sum().backward()
    about = f"{torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}"
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        about = f"{card.name}, {card.total_memory >> 30} GiB"
    return {
        "rank": world.rank,
        "machine": socket.gethostname(),
        "torch": torch.__version__,
        "device": f"{device} ({about})",
        "mixed precision": str(precision or "none").removeprefix("torch."),
    }


def _collective(world: World, group: dist.ProcessGroup | None, device: torch.device) -> str:
    started = time.perf_counter()
    backend = dist.get_backend(group)
    total = torch.full((1 << 18,), world.rank + 1.0, device=device)
    dist.all_reduce(total, group=group)
    if not (total == world.size * (world.size + 1) // 2).all():
        raise RankError(f"A sum over {backend} came out wrong on rank {world.rank}.")
    return f"{backend}: {world.size} ranks added up 1 MiB in {time.perf_counter() - started:.2f} s"


def _examine(world: World) -> None:
    rows = world.gather(_own_row(world))
    lines = []
    if world.size > 1:
        lines.append(_collective(world, None, world.device))
    if world.group is not None:
        lines.append(_collective(world, world.group, torch.device("cpu")))
    if len({row["torch"] for row in rows}) > 1:
        lines.append("Warning: the machines have different versions of torch.")
    if world.local_rank == 0:
        table = tabulate(rows, "keys", disable_numparse=True)
        print(printable("\n".join(["", table, "", *lines, "Ready to train."])))


def run(args: Namespace) -> None:
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(printable(tabulate(_software(), tablefmt="plain", disable_numparse=True)), flush=True)
    where = args.num_gpus, args.num_machines, args.machine_rank, args.dist_url
    launch(_examine, Cluster(*where, timedelta(seconds=args.timeout)), args.device)
