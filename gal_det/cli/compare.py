"""`gal-det compare`."""

from argparse import Namespace

from gal_det.api import study_config
from gal_det.config.written import pairs
from gal_det.engine.cores import keep_freed_memory
from gal_det.runs.request import Request
from gal_det.study.compare import compare, with_flags


def run(args: Namespace) -> None:
    engine = getattr(args, "engine", "native")
    cfg = study_config(Request(args.config_file, args.data, pairs(args.overrides), engine))
    limits = (getattr(args, name, None) for name in ("margin", "max_seeds", "minutes"))
    cfg = with_flags(cfg, args.seeds, args.arm, args.sweep, *limits)
    keep_freed_memory()
    compare(cfg, args.output, args.jobs, args.num_gpus)
