"""`gal-det convert`."""

from argparse import Namespace

from gal_det.config.data_options import read_options
from gal_det.config.layers import get_cfg
from gal_det.config.written import pairs, with_written
from gal_det.data.writers.convert import convert
from gal_det.errors import UserError


def run(args: Namespace) -> None:
    cfg = with_written(get_cfg(), None, pairs(args.overrides))
    outline = None
    if args.outlines or args.segmenter:
        from gal_det.inference.outliner import Outliner

        if args.format == "voc":
            raise UserError("Pascal VOC has no outlines. Choose another --format.")
        outline = Outliner.of(args.segmenter or True, cfg.MODEL.DEVICE).with_outlines
    convert(args.path, read_options(cfg), args.output, args.format, outline)
