#!/usr/bin/env python3
"""The same as `gal-det train`."""

import importlib.util
import os
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    # After `make install`, the script works without activating the environment.
    python = ROOT / ".venv/bin/python"
    if (
        not importlib.util.find_spec("fvcore")
        and python.exists()
        and sys.prefix != str(ROOT / ".venv")
    ):
        os.execv(python, [str(python), *sys.argv])
    sys.path.insert(0, str(ROOT))
    from gal_det.cli import main

    raise SystemExit(main(["train", *sys.argv[1:]]))
