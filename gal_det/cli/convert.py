"""`gal-det convert`."""

from argparse import Namespace

from gal_det.config import get_cfg
from gal_det.data.convert import convert
from gal_det.runs.configs import pairs, set_values
from gal_det.runs.tasks import read_options


def run(args: Namespace) -> None:
    cfg = get_cfg()
    set_values(cfg, pairs(args.overrides))
    convert(args.path, read_options(cfg), args.output)
