"""`gal-det serve`."""

import logging
import os
import socket
import time
from argparse import Namespace
from importlib.util import find_spec
from pathlib import Path

from gal_det.cli.model import open_predictor
from gal_det.engine.cores import keep_freed_memory
from gal_det.engine.signals import on_stop_signal
from gal_det.errors import UserError
from gal_det.inference.backends.opening import model_in


def _socket(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listening = socket.create_server((host, port), family=family, backlog=1024)
    except (OSError, OverflowError) as error:
        raise UserError(f"Cannot listen on {host}, port {port}: {error}.") from error
    listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # else an answer waits 40 ms
    return listening


def _version(source: str) -> str:
    """Name the model, so that Label Studio asks again once it has been trained again."""
    file = Path(model_in(source)).expanduser()
    if not file.exists():
        return source
    written = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(file.stat().st_mtime))
    return f"{Path(source).resolve().name} {written}"


def run(args: Namespace) -> None:
    if not all(map(find_spec, ("fastapi", "uvicorn", "python_multipart"))):
        raise UserError("Serving needs FastAPI. In a gal-det checkout, run: pip install '.[serve]'")
    import uvicorn

    from gal_det.serving.app import build_app
    from gal_det.serving.guards import Limits, is_loopback
    from gal_det.serving.label_studio import LabelStudio

    token = args.token or os.environ.get("GAL_DET_TOKEN")
    if not (token or is_loopback(args.host)):
        raise UserError(
            f"Other machines could reach {args.host or 'every address'}, so the service needs a"
            " token. Set GAL_DET_TOKEN to a long secret."
        )
    if min(args.max_megabytes, args.max_megapixels, args.max_queue) <= 0:
        raise UserError("--max-megabytes, --max-megapixels and --max-queue must be over 0.")
    limits = Limits(int(args.max_megabytes * 2**20), int(args.max_megapixels * 1e6), args.max_queue)
    key = os.environ.get("LABEL_STUDIO_API_KEY")
    studio = LabelStudio(args.label_studio, key, limits) if args.label_studio else None
    keep_freed_memory()
    predictor = open_predictor(args, keeps_some=False)[0]
    if studio and predictor.task != "detection":
        raise UserError(f"Label Studio gets boxes, and this is a {predictor.task} model.")
    app = build_app(predictor, _version(args.checkpoint), limits, token, studio)
    logging.getLogger("gal_det.inference").setLevel(logging.ERROR)  # its advice is for one command
    with _socket(args.host, args.port) as listening:
        host = f"[{args.host}]" if ":" in args.host else args.host
        address = f"http://{host}:{listening.getsockname()[1]}"
        server = uvicorn.Server(uvicorn.Config(app, log_level="warning", proxy_headers=False))
        with on_stop_signal(lambda _: setattr(server, "should_exit", True)):
            print(f"Serving {address}/v1/predict, which {address}/docs describes", flush=True)
            server.run([listening])
