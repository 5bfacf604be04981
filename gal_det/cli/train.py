"""`gal-det train`."""

from argparse import Namespace

from gal_det.api import start_run
from gal_det.config.written import pairs
from gal_det.engine.cores import keep_freed_memory
from gal_det.engine.launch import Cluster
from gal_det.runs.request import Request


def run(args: Namespace) -> None:
    cluster = Cluster(args.num_gpus, args.num_machines, args.machine_rank, args.dist_url)
    flags = args.engine, args.eval_only, args.resume, args.overwrite, getattr(args, "minutes", None)
    keep_freed_memory()
    given = pairs(args.overrides)
    folds = getattr(args, "folds", None)
    start_run(Request(args.config_file, args.data, given, *flags, folds=folds), cluster)
