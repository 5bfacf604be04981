"""`gal-det audit`."""

from argparse import Namespace

from gal_det.audit.auditing import audit
from gal_det.config.written import pairs
from gal_det.runs.reopening import Reopened


def run(args: Namespace) -> None:
    audit(Reopened(args.run, pairs(args.overrides)), args.output)
