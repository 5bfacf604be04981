"""`gal-det compare`."""

from argparse import Namespace

from gal_det.cli.settings import settings
from gal_det.engine.hardware import keep_freed_memory
from gal_det.errors import UserError
from gal_det.study.compare import compare


def run(args: Namespace) -> None:
    if min(args.num_gpus, 1 if args.jobs is None else args.jobs) < 1:
        raise UserError("--jobs and --num-gpus must be at least 1.")
    cfg = settings(args.config_file, args.data, args.overrides)
    cfg.COMPARE.SEEDS = cfg.COMPARE.SEEDS if args.seeds is None else args.seeds
    cfg.COMPARE.ARMS += tuple(args.arm)
    cfg.COMPARE.SWEEPS += tuple(args.sweep)
    keep_freed_memory()
    compare(cfg, args.output, args.jobs, args.num_gpus)
