"""`gal-det train`."""

import math
from argparse import Namespace
from functools import partial

from fvcore.common.config import CfgNode

from gal_det.cli.settings import settings
from gal_det.engine.console import log_to_terminal
from gal_det.engine.hardware import keep_freed_memory
from gal_det.engine.launch import Cluster, launch
from gal_det.engine.world import World
from gal_det.errors import UserError
from gal_det.runs.configs import pairs
from gal_det.runs.train import evaluate_only, train


def _work(cfg: CfgNode, args: Namespace, world: World) -> None:
    log_to_terminal(world.is_main)
    if args.engine == "detectron2":
        from gal_det.d2.run import run_on_detectron2

        run_on_detectron2(cfg, world, args.eval_only, args.resume, args.overwrite)
    elif args.eval_only:
        evaluate_only(cfg, world, resume=args.resume)
    else:
        train(cfg, world, resume=args.resume, overwrite=args.overwrite)


def run(args: Namespace) -> None:
    cluster = Cluster(args.num_gpus, args.num_machines, args.machine_rank, args.dist_url)
    defaults = None
    if args.engine == "detectron2":
        from gal_det.d2.run import default_config

        defaults = default_config()
    cfg = settings(
        args.config_file,
        args.data,
        args.overrides,
        resume=args.resume,
        eval_only=args.eval_only,
        defaults=defaults,
    )
    if args.minutes is not None:
        if not 0 < args.minutes < math.inf:
            raise UserError(f"--minutes must be a positive number, not {args.minutes:g}.")
        if lengths := {"SOLVER.MAX_ITER", "SOLVER.EPOCHS"} & pairs(args.overrides).keys():
            raise UserError(f"--minutes and {min(lengths)} both set the length. Give one.")
        cfg.PLAN.MINUTES = args.minutes
    keep_freed_memory()
    launch(partial(_work, cfg, args), cluster, cfg.MODEL.DEVICE)
