"""The `gal-det` command. Each subcommand's module is imported only when it runs."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from gal_det.cli.arguments import parse
from gal_det.errors import RankError, StoppedError, UserError, printable


@cache
def _module_of(command: str) -> ModuleType:
    """Import a subcommand, out of the garbage collector's sight. Searching PyTorch's modules for
    garbage, as they load and as Python ends, would take a quarter of a short command's time."""
    atexit.register(gc.freeze)  # for those that are imported later
    gc.disable()
    try:
        return import_module(f"gal_det.cli.{command.replace('-', '_')}")
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 2 for a user's mistake, 128 plus its number after
    a signal."""
    args = parse(sys.argv[1:] if argv is None else argv)
    from gal_det.engine.console import log_to_terminal

    log_to_terminal()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not crash an ASCII terminal
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _module_of(args.command).run(args)
    except (UserError, RankError) as error:
        print(f"gal-det: error: {printable(error)}", file=sys.stderr)
        return 2 if isinstance(error, UserError) else 1
    except OSError as error:
        if error.filename is None:
            raise
        print(f"gal-det: error: {printable(error.filename)}: {error.strerror}.", file=sys.stderr)
        return 2
    except ModuleNotFoundError as error:
        if find_spec("torch"):
            raise
        print(
            f"gal-det: error: this needs {error.name}, and the install for prediction runs only"
            " ONNX files of images. In a gal-det checkout, install all with: pip install .",
            file=sys.stderr,
        )
        return 2
    except StoppedError as stop:
        return 128 + int(stop.args[0])
    except KeyboardInterrupt:
        return 130
    return 0
