"""What the tests on CUDA share. As a program, it is `gal-det` with the graphs of `recorder`."""

import os
import sys
from pathlib import Path

from support import finish, free_port, start

from gal_det.cli import main
from gal_det.engine import graphs
from gal_det.engine.folder import read_metrics

EACH_STEP = ["SOLVER.LOG_PERIOD", 1]
# Adam and Muon turn a gradient's rounding into a whole step, so runs are compared under SGD.
STEADY = ["SOLVER.OPTIMIZER", "sgd", "MODEL.CLASSIFIER.DROPOUT", 0, "MODEL.REGRESSOR.DROPOUT", 0]
PLAIN_DETR = """MODEL.BACKBONE.NAME resnet18 MODEL.DETR.PROPOSALS False
    MODEL.DETR.CLASS_LOSS softmax INPUT.MIN_SIZE_TRAIN 48,64,80 INPUT.MIN_SIZE_TEST 64
    MODEL.DETR.DEC_LAYERS 2"""
LOOK = "MODEL.SECOND_LOOK.ENABLED True SOLVER.SECOND_LOOK.CROPS 2 SOLVER.SECOND_LOOK.LR 1e-6"
MASKS = (
    f"{LOOK} MODEL.MASK_ON True MODEL.MASK_SIZE 96 SOLVER.MASK_CROPS 1 TEST.DETECTIONS_PER_IMAGE 4"
)


def recorder():
    """Real graphs on a real card. A simulated one has none, and runs the function again."""
    return (lambda work, pool: work) if "standin" in sys.modules else graphs.record


def losses(folder, key="total_loss"):
    return [row[key] for row in read_metrics(Path(folder))]


def train(cli, words, folder, device="cuda", status=0):
    printed = cli("train", *words, "MODEL.DEVICE", device, "OUTPUT_DIR", folder, status=status)
    assert f" x {device}" in printed
    return printed


def train_two_ranks_on_one_card(words):
    """NCCL allows that only if each rank thinks that it is on a machine of its own."""
    meeting = ["--num-machines", 2, "--dist-url", f"tcp://127.0.0.1:{free_port()}"]
    loopback = {"NCCL_IB_DISABLE": "1", "NCCL_SOCKET_IFNAME": "lo", "GLOO_SOCKET_IFNAME": "lo"}
    ranks = []
    for rank in range(2):
        variables = os.environ | loopback | {"NCCL_HOSTID": f"host{rank}"}
        own = ["train", *meeting, "--machine-rank", rank, *words]
        ranks.append(start(*own, program=(__file__,), env=variables))
    for process in ranks:
        finish(process)


if __name__ in ("__main__", "__mp_main__"):  # the second is a rank
    graphs.record = recorder()
if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
