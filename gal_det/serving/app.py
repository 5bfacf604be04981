"""The service's routes."""

import json
import logging
from collections.abc import AsyncGenerator
from functools import partial
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException, Query, Request
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer
from pydantic import BaseModel, Field
from starlette.formparsers import MultiPartException, MultiPartParser

from gal_det import __version__
from gal_det.data.images.decoding import InMemory
from gal_det.data.images.files import TooManyPixelsError
from gal_det.errors import UserError, printable
from gal_det.inference.predictor import Predictor
from gal_det.serving.guards import Gate, Limits
from gal_det.serving.label_studio import LabelStudio, label_studio_routes
from gal_det.serving.worker import Worker

log = logging.getLogger(__name__)

_FILE = {"type": "string", "format": "binary"}
_FILES = {"type": "object", "properties": {"files": {"type": "array", "items": _FILE}}}
_IMAGE_BODIES = {"multipart/form-data": {"schema": _FILES}, "image/*": {"schema": _FILE}}
_ROW_BODIES = {"application/json": {"schema": {"type": "array", "items": {"type": "object"}}}}


class Asked(BaseModel, extra="forbid"):
    threshold: float | None = Field(None, description="A detection's least score.")
    classes: list[str] = Field([], description="Keep only these classes.")
    one_box: bool = Field(False, description="Give an object only its best box, of any class.")
    track: bool = Field(False, description="Follow objects through a form's files, in their order.")
    line: list[str] = Field([], description="Track, and note crossings of [NAME=]X1,Y1,X2,Y2.")


async def _files_in(request: Request, body: bytes, most: int) -> list[tuple[bytes, str | None]]:
    """Return the content and the name of each file of a form, or else the body itself."""
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        return [(body, None)]

    async def chunks() -> AsyncGenerator[bytes, None]:
        yield body

    try:
        form = await MultiPartParser(request.headers, chunks()).parse()
    except (MultiPartException, ValueError) as error:
        raise UserError(f"The form cannot be read: {error}") from error
    try:
        files = []
        for field, value in form.multi_items():
            if isinstance(value, str):
                raise UserError(f"'{field}' is no file. Options go in the address: ?{field}=...")
            files.append((await value.read(), value.filename))
    finally:
        await form.close()
    if not files:
        raise UserError("The form has no files.")
    if len(files) > most:
        raise HTTPException(413, f"The form has {len(files)} files. The limit is {most}.")
    return files


def _table(body: bytes) -> object:
    import pandas as pd  # the install for images lacks it

    try:
        rows = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise UserError(f"This model takes rows as JSON, and the body is none: {error}.") from error
    if not (isinstance(rows, list) and rows and all(isinstance(row, dict) for row in rows)):
        raise UserError('Send a list with an object for each row, such as [{"age": 41}].')
    if any(isinstance(cell, list | dict) for row in rows for cell in row.values()):
        raise UserError("A row's values must be numbers, texts or null.")
    return pd.DataFrame(rows)


def _answer(predictor: Predictor, inputs: list[InMemory] | bytes, asked: Asked) -> JSONResponse:
    records = predictor(
        _table(inputs) if isinstance(inputs, bytes) else inputs,
        asked.threshold,
        classes=asked.classes or None,
        one_box=asked.one_box,
        track=asked.track,
        lines=asked.line,
    )
    return JSONResponse(records)


async def _refusal(request: Request, error: Exception) -> JSONResponse:
    if not request.url.path.startswith("/v1/"):  # Label Studio shows its user only the status
        log.warning("%s", printable(error))
    status = 413 if isinstance(error, TooManyPixelsError) else 400
    return JSONResponse({"detail": str(error)}, status)


def build_app(
    predictor: Predictor,
    version: str,
    limits: Limits,
    token: str | None = None,
    studio: LabelStudio | None = None,
) -> FastAPI:
    """Return the service of a model, which `version` names."""
    app = FastAPI(title="gal-det", version=__version__, redoc_url=None)
    app.add_exception_handler(UserError, _refusal)
    gate = Gate(limits, token)
    worker = Worker(predictor, limits)
    bodies = _IMAGE_BODIES if predictor.takes_images else _ROW_BODIES

    @app.get("/health")
    async def health() -> dict[str, str]:
        return {"status": "UP"}

    @app.post(
        "/v1/predict",
        dependencies=[Depends(HTTPBearer(auto_error=False))] if token else [],  # for the page
        openapi_extra={"requestBody": {"required": True, "content": bodies}},
    )
    async def predict(
        request: Request,
        asked: Annotated[Asked, Query()],
        body: Annotated[bytes, Depends(gate.body)],
    ) -> JSONResponse:
        """Return a record for each detection, classified image or row."""
        if not predictor.takes_images:
            return await worker.run(partial(_answer, predictor, body, asked))
        files = await _files_in(request, body, limits.files)
        images = [worker.checked(*each) for each in files]
        return await worker.run(partial(_answer, predictor, images, asked))

    app.include_router(label_studio_routes(gate, worker, version, studio))
    return app
