"""`gal-det train`."""

from argparse import Namespace

from gal_det.api import _Request
from gal_det.engine.hardware import keep_freed_memory
from gal_det.engine.launch import Cluster
from gal_det.runs.configs import pairs


def run(args: Namespace) -> None:
    cluster = Cluster(args.num_gpus, args.num_machines, args.machine_rank, args.dist_url)
    minutes = getattr(args, "minutes", None)
    request = _Request(args.engine, args.eval_only, args.resume, args.overwrite, minutes)
    cfg = request.config(args.config_file, args.data, pairs(args.overrides))
    keep_freed_memory()
    request.start(cfg, cluster)
