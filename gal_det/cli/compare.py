"""`gal-det compare`."""

from argparse import Namespace

from gal_det.api import _set_limits, _start_study
from gal_det.engine.hardware import keep_freed_memory
from gal_det.runs.settings import settings


def run(args: Namespace) -> None:
    cfg = settings(args.config_file, args.data, args.overrides)
    _set_limits(cfg, *(getattr(args, name, None) for name in ("margin", "max_seeds", "minutes")))
    keep_freed_memory()
    _start_study(cfg, args.output, args.seeds, args.arm, args.sweep, args.jobs, args.num_gpus)
