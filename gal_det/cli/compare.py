"""`gal-det compare`."""

from argparse import Namespace
from pathlib import Path

from gal_det.api import study_config
from gal_det.config.written import pairs
from gal_det.engine.cores import keep_freed_memory
from gal_det.errors import UserError
from gal_det.runs.reopening import Reopened
from gal_det.runs.request import Request
from gal_det.study.compare import compare, dry_run, with_flags
from gal_det.study.two_runs import compare_runs

_OF_A_STUDY = ("config_file", "seeds", "margin", "max_seeds", "minutes", "arm", "sweep", "jobs")


def _two_runs(args: Namespace) -> None:
    for name in (*_OF_A_STUDY, "dry_run", "no_noise"):
        if getattr(args, name):
            raise UserError(f"--runs trains nothing, so it takes no --{name.replace('_', '-')}.")
    keys = dict[str, object](pairs(args.overrides))
    if args.data:
        keys |= {"DATASETS.TEST": (args.data,), "DATASETS.FOLDS": 0}
    first, second = (Reopened(run, keys) for run in args.runs)
    compare_runs(first, second, args.output or Path("output/compare"))


def run(args: Namespace) -> None:
    if args.runs:
        return _two_runs(args)
    if not (args.output or args.dry_run):
        raise UserError("A study needs a folder. Add --output DIR.")
    given = pairs(args.overrides) | ({"COMPARE.NOISE": "False"} if args.no_noise else {})
    request = Request(args.config_file, args.data, given, args.engine, dry_run=args.dry_run)
    cfg = study_config(request)
    cfg = with_flags(
        cfg, args.seeds, args.arm, args.sweep, args.margin, args.max_seeds, args.minutes
    )
    keep_freed_memory()
    carry_out = dry_run if args.dry_run else compare
    carry_out(cfg, args.output or Path(), args.jobs, args.num_gpus)
