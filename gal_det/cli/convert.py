"""`gal-det convert`."""

from argparse import Namespace

from gal_det.config.data_options import read_options
from gal_det.config.layers import get_cfg
from gal_det.config.written import pairs, with_written
from gal_det.data.writers.convert import convert


def run(args: Namespace) -> None:
    cfg = with_written(get_cfg(), None, pairs(args.overrides))
    convert(args.path, read_options(cfg), args.output, args.format)
