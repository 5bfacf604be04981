"""What the ranks of `test_distributed` run."""

import torch
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook
from torch.nn.parallel import DistributedDataParallel

from gal_det import GAL
from gal_det.adapters.protocol import Batch
from gal_det.adapters.task import build_adapter
from gal_det.builders.build import build_learner
from gal_det.config.written import load_config


def check_trainer(world):
    cfg = load_config(
        "classification/demo.yaml", ["SOLVER.ACCUMULATE", "2", "GAL.OBJECTIVE", "relative"]
    )
    adapter = build_adapter(cfg, {"class_names": list("abc")})
    learner = build_learner(cfg, adapter, adapter.build_model(), world)
    reductions = []

    def count(state, bucket):
        reductions.append(bucket.index())
        return allreduce_hook(state, bucket)

    learner._losses.register_comm_hook(None, count)
    torch.manual_seed(world.rank)
    for step in range(3):
        batches = [
            Batch((torch.rand(2, 3, 8, 8) * 255,), torch.randint(3, (2,)), [1, 1]) for _ in "ab"
        ]
        learner.step(step, batches, [1] * 8, 1.0)
    head = learner.gal.head.state_dict()
    return {
        "head": head,
        "reductions": reductions.count(0),
        "movement": learner.gal.head_movement(),
    }


def check_own_ddp_loop(world):
    """The loop of docs/distributed.md."""
    model = DistributedDataParallel(nn.Linear(4, 3))
    gal = GAL(nn.CrossEntropyLoss(), dim=3, objective="relative", parts=world.size, sync=True)
    gal.head = DistributedDataParallel(gal.head)
    optimizer = torch.optim.SGD([*model.parameters(), *gal.parameters()], lr=0.1)
    gal.bind(optimizer)
    for _ in range(3):
        optimizer.zero_grad()
        gal(model(torch.randn(5, 4)), torch.randint(3, (5,))).backward()
        optimizer.step()
    assert gal.head_movement() > 0
    return {"own head": gal.head.state_dict()}


def fail_on_rank_one(world):
    world.add_up([0])
    if world.rank == 1:
        raise ZeroDivisionError("planted")
    world.add_up([0])
