"""`gal-det train`."""

from argparse import Namespace

from gal_det.api import start_run
from gal_det.config.written import pairs
from gal_det.engine.cores import keep_freed_memory
from gal_det.engine.launch import Cluster
from gal_det.runs.request import Request


def run(args: Namespace) -> None:
    cluster = Cluster(args.num_gpus, args.num_machines, args.machine_rank, args.dist_url)
    request = Request(
        config_file=args.config_file,
        data=args.data,
        given=pairs(args.overrides),
        engine=args.engine,
        eval_only=args.eval_only,
        resume=args.resume,
        overwrite=args.overwrite,
        minutes=args.minutes,
        folds=args.folds,
        add_classes=args.add_classes,
        dry_run=args.dry_run,
    )
    keep_freed_memory()
    start_run(request, cluster)
