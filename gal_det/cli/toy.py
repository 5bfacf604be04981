"""`gal-det toy`."""

from argparse import Namespace

import numpy as np
from tabulate import tabulate

from gal_det.errors import UserError
from gal_det.study.toy import run_toy


def run(args: Namespace) -> None:
    if args.seeds < 1:
        raise UserError("--seeds must be at least 1.")
    rows = []
    for name, result in run_toy(args.output, args.seeds).items():
        finals = [each["final"] for each in result["gal"]]
        faster = sum(each["mean"] < result["plain"]["mean"] for each in result["gal"])
        spread = min(finals), np.median(finals), max(finals)
        rows.append([name, result["plain"]["final"], *spread, f"{faster} of {args.seeds}"])
    headers = ["optimizer", "final loss", "GAL: best", "median", "worst", "lower mean loss"]
    print(
        f"{tabulate(rows, headers, floatfmt='.3f')}\n\nPaths and curves: {args.output / 'toy.png'}"
    )
