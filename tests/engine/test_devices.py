"""Devices and cores, as far as a CPU can stand in for them."""

import os
import subprocess
import sys
from contextlib import nullcontext
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch
from support import assert_same_run, finish, load, start
from torch.overrides import TorchFunctionMode

from detr import DETR, Architecture, Targets
from detr.backbone import build_backbone
from gal_det.adapters.protocol import Batch
from gal_det.adapters.task import build_adapter
from gal_det.builders.build import build_learner, prepare
from gal_det.config.data_options import read_splits
from gal_det.config.written import load_config
from gal_det.engine import console, cuda, hardware, threads
from gal_det.engine.compiling import Compiled
from gal_det.engine.learner import Learner
from gal_det.engine.sampling import Order, _pinned
from gal_det.engine.scaling import LossScaler
from gal_det.engine.solver import Solver
from gal_det.engine.workers import worker_count
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.plan.context import Planned
from gal_det.plan.memory_budget import needs, within_memory

pytestmark = pytest.mark.no_curves


def test_gpus_that_torch_cannot_use_are_warned_of_with_the_cause(cli, tasks, monkeypatch):
    def old_driver():
        raise RuntimeError("The NVIDIA driver on your system is too old (found 11040). Please …")

    for name in ("nvidia0", "nvidia1", "nvidiactl"):
        Path(name).touch()
    monkeypatch.setattr(cuda, "DEVICE_FILES", Path())
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.cuda, "init", old_driver)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    words = ["train", *tasks["regression"], "--overwrite"]
    for printed in (cli(*words), cli("doctor"), cli(*words, "MODEL.DEVICE", "cuda", status=2)):
        assert "2 NVIDIA GPUs that PyTorch cannot use: The NVIDIA driver" in printed
    assert "NVIDIA" not in cli(*words, "MODEL.DEVICE", "cpu")


@pytest.mark.parametrize(
    ("own", "runs"), [((7, 0), False), ((8, 9), True), ((11, 0), False), ((13, 0), True)]
)
def test_a_gpu_that_the_build_has_no_code_for(monkeypatch, own, runs):
    built = ["sm_75", "sm_80", "sm_86", "sm_90a", "sm_100", "sm_120", "compute_120"]
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: built)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: own)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "a card")
    try:
        cuda.check_kernels(0)
    except UserError as error:
        assert not runs, error  # noqa: PT017
    else:
        assert runs


def test_the_doctor_checks_every_rank():
    printed = finish(start("doctor", "--num-gpus", 2))
    assert "gloo: 2 ranks added up" in printed
    assert "2 processes share the CPU" in printed
    assert printed.count(torch.__version__) >= 2


def test_clipping_works_where_there_are_no_foreach_kernels(cli, tasks, monkeypatch):
    for name in ("_has_foreach_support", "_device_has_foreach_support"):  # as on Apple's mps
        monkeypatch.setattr(f"torch.nn.utils.clip_grad.{name}", lambda *_: False)
    assert "Test results" in cli("train", *tasks["detection"])


@pytest.mark.parametrize(("asked", "device"), [(True, "cuda"), (False, "cuda"), (True, "cpu")])
def test_tf32_is_on_for_a_gpus_step_alone(monkeypatch, asked, device):
    """The world names a GPU, and the tensors stay here."""
    cfg = load_config("classification/demo.yaml", ["SOLVER.TF32", str(asked)])
    adapter, seen = build_adapter(cfg, {"class_names": ["a", "b"]}), []
    model, cpu = adapter.build_model(), torch.device("cpu")
    model.register_forward_hook(lambda *_: seen.append(torch.backends.cuda.matmul.allow_tf32))
    model[-1].weight.register_hook(lambda _: seen.append(torch.backends.cuda.matmul.allow_tf32))
    monkeypatch.setattr(torch.nn.Module, "to", lambda module, *_, **__: module)
    monkeypatch.setattr("gal_det.engine.learner.LossScaler", lambda *_: LossScaler(cpu, None))
    learner = build_learner(cfg, adapter, model, World(torch.device(device)))
    batch = Batch((torch.rand(2, 3, 8, 8),), torch.tensor([0, 1]), [1, 1])
    learner.step(0, [batch], [1, 1], 1.0)
    adapter.infer(model, batch)
    assert seen == [asked and device == "cuda"] * 2 + [False]


def test_no_copy_of_a_detectors_batch_to_a_gpu_blocks(scenes):
    class Copies(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func is not torch.Tensor.to:
                return func(*args, **(kwargs or {}))
            return args[0].new_empty(args[0].shape, device="meta") if kwargs["non_blocking"] else 0

    cfg = load_config("detection/detr_r50.yaml")
    data = load(scenes).train
    adapter = build_adapter(cfg, {"class_names": data.class_names, "class_ids": data.class_ids})
    batch = adapter.dataset(data, training=True).load([0, 1, 2], [0, 1, 2])
    with Copies():
        moved = batch.to(torch.device("cuda"))
    tensors = [*moved.inputs, moved.targets.labels, moved.targets.boxes]
    assert [tensor.device.type for tensor in tensors] == ["meta"] * 4


def test_threads_follow_the_allowed_cores_unless_the_user_chose(monkeypatch):
    cores = 3
    monkeypatch.setattr("joblib.cpu_count", lambda: cores)
    chosen = []
    monkeypatch.setattr(torch, "get_num_threads", lambda: 128)
    monkeypatch.setattr(torch, "set_num_threads", chosen.append)
    hardware.share_cores(1)
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    hardware.share_cores(1)
    assert chosen == [cores]


def test_threads_follow_the_free_cores_unless_the_user_chose(monkeypatch):
    state = {"threads": 6, "now": 0.0, "others": 0.0}
    monkeypatch.setattr(torch, "get_num_threads", lambda: state["threads"])
    monkeypatch.setattr(torch, "set_num_threads", lambda n: state.update(threads=n))
    monkeypatch.setattr(threads, "time", SimpleNamespace(monotonic=lambda: state["now"]))
    process = SimpleNamespace(cpu_affinity=lambda: [*range(8)], children=list, cpu_times=tuple)
    monkeypatch.setattr("psutil.Process", lambda: process)
    monkeypatch.setattr(
        "psutil.cpu_times", lambda percpu: [SimpleNamespace(user=state["others"] / 8, system=0)] * 8
    )

    def threads_beside(loads, wanted=True):
        with threads.giving_way(wanted) as give_way:
            for busy in loads:
                state.update(now=state["now"] + 3, others=state["others"] + 3 * busy)
                give_way()
                yield state["threads"]

    assert list(threads_beside([7])) == [6]
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    assert list(threads_beside([7], wanted=False)) == [6]
    assert list(threads_beside([0.2, 2.3, 3.8, 8, 0, 5])) == [6, 6, 4, 1, 6, 3]
    assert state["threads"] == 6


def test_a_runs_own_work_is_not_taken_for_a_neighbours(monkeypatch):
    still = psutil.cpu_times(percpu=True)
    monkeypatch.setattr(psutil, "cpu_times", lambda percpu: still)
    before, started = threads._others_seconds([0]), sum(os.times()[:4])
    subprocess.run([sys.executable, "-c", "sum(range(10**7))"], check=True)
    spent = sum(os.times()[:4]) - started
    assert before - threads._others_seconds([0]) == pytest.approx(spent, abs=0.04)


def test_batches_are_pinned_for_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device", lambda _: nullcontext())
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda tensor: tensor + 1)
    targets = Targets(torch.zeros(1, 1), torch.zeros(1, 1, 4), [1])
    loaded = [(Order([0]), Batch((torch.zeros(1), None), targets, [1]))]
    ((order, batch),) = _pinned(torch.device("cuda"), loaded)
    assert (order, batch.targets.counts, batch.inputs[1]) == (Order([0]), [1], None)
    assert all(x.all() for x in (batch.inputs[0], *batch.targets[:2]))


@pytest.mark.parametrize("proposals", [False, True])
def test_new_image_sizes_are_not_compiled_anew(monkeypatch, proposals):
    graphs, compile = [], torch.compile
    torch.compiler.reset()
    monkeypatch.setattr(
        torch, "compile", lambda m: compile(m, backend=lambda g, _: (graphs.append(g), g)[1])
    )
    shape = Architecture(16, 2, 16, 1, 1, 4, 0.0, proposals)
    model = DETR(build_backbone("tiny" if proposals else "resnet18"), 2, shape)
    compiled = Compiled(model)
    for height, width in ((96, 128), (130, 100), (160, 250), (257, 161), (300, 300), (400, 333)):
        images, padding = torch.randn(2, 3, height, width), torch.zeros(2, height, width).bool()
        torch.testing.assert_close(
            compiled(images, padding)[:2], model(images, padding)[:2], atol=1e-4, rtol=1e-4
        )
    assert len(graphs) == 2


def test_a_failed_compilation_leaves_the_run_as_it_is(cli, tasks, trained, monkeypatch):
    compile = torch.compile
    monkeypatch.setattr(torch, "compile", lambda m: compile(m, backend=lambda *_: 1 / 0))
    printed = cli("train", *tasks["regression"], "SOLVER.COMPILE", True, "OUTPUT_DIR", "out")
    assert printed.count("SOLVER.COMPILE failed") == 1
    assert_same_run("out", trained("regression"))


@pytest.mark.parametrize("name", ["sgd", "adam", "adamw", "rmsprop", "adabound", "muon"])
def test_a_resumed_optimizers_state_is_on_the_models_device(name):
    """PyTorch's fused kernels refuse a `step` on the CPU; the others never hand it to a kernel."""
    model = torch.nn.Linear(32, 32)
    optimizer = Solver(name, 0.1, momentum=0.9).build(model.named_parameters())
    model(torch.ones(32)).sum().backward()
    optimizer.step()
    resumed = Solver(name, 0.1, momentum=0.9).build(model.to("meta").named_parameters())
    resumed.load_state_dict(optimizer.state_dict())
    pairs = (pair for state in resumed.state.values() for pair in state.items())
    handed = (x for key, x in pairs if key != "step" or name in ("adam", "adamw", "muon"))
    assert {x.device.type for x in handed} == {"meta"}


def test_a_planned_batch_is_cut_to_fit_the_card(scenes, monkeypatch):
    keys = ["DATASETS.TRAIN", str(scenes), "SOLVER.IMS_PER_BATCH", "12", "INPUT.FRAME", "128,128"]
    cfg = load_config("detection/demo.yaml", [*keys, "SOLVER.AMP.ENABLED", "False"])
    run, world = prepare(cfg, read_splits(cfg)), World(torch.device("cpu"))
    weights, each = needs(cfg, run)
    first_layer = 4 * cfg.MODEL.BACKBONE.WIDTHS[0] * 64 * 64
    assert 2 * first_layer < each < 100 * first_layer

    def parts(samples, ranks=1):
        card = SimpleNamespace(total_memory=(weights + 1.3 * each * samples) / 0.85)
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
        fitted = within_memory(Planned(cfg, None), run, world, ranks).cfg
        assert fitted.SOLVER.IMS_PER_BATCH == 12
        return fitted.SOLVER.ACCUMULATE

    assert [parts(13), parts(11), parts(5), parts(0), parts(5, ranks=2)] == [1, 2, 3, 12, 2]


@pytest.mark.no_curves
def test_running_out_of_memory_loses_nothing_and_names_the_key(cli, tasks, monkeypatch):
    words, step = ["train", *tasks["regression"], "OUTPUT_DIR", "out"], Learner.step

    def tight(learner, number, batches, *args):
        if number == 2 and len(batches) == 1:
            raise torch.OutOfMemoryError
        return step(learner, number, batches, *args)

    monkeypatch.setattr(Learner, "step", tight)
    assert "saved after step 2. Add SOLVER.ACCUMULATE 2" in cli(*words, status=2)
    assert "Resuming after step 2" in cli(*words, "SOLVER.ACCUMULATE", 2, "--resume")


def test_the_machines_memory_running_out_is_no_traceback(cli, tasks, monkeypatch):
    monkeypatch.setattr(Learner, "__init__", lambda *_, **__: torch.empty(2**60, dtype=torch.int8))
    assert "machine's memory ran out" in cli("train", *tasks["regression"], status=2)


def test_long_scoring_shows_its_progress(cli, tasks, monkeypatch):
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=count(0, 20).__next__))
    assert "Scoring 7 samples: 42%, ETA 0:01:20" in cli("train", *tasks["detection"])


@pytest.mark.parametrize(
    ("device", "cores", "ranks", "gigabytes", "workers"),
    [
        ("cuda", 16, 1, 100, 8),
        ("cuda", 16, 4, 100, 3),
        ("cuda", 64, 4, 17, 2),
        ("cuda", 2, 4, 100, 1),
        ("cpu", 16, 1, 100, 2),
    ],
)
def test_workers_follow_the_cores_and_the_memory(
    monkeypatch, device, cores, ranks, gigabytes, workers
):
    monkeypatch.setattr("gal_det.engine.workers.core_count", lambda: cores)
    monkeypatch.setattr("gal_det.engine.workers.free_bytes", lambda: gigabytes << 30)
    world = World(torch.device(device), size=2 * ranks, local_size=ranks)
    assert [worker_count(asked, world) for asked in (-1, 0, 20)] == [workers, 0, 20]
