"""The routes of a Label Studio ML backend, and fetching its tasks' images."""

import asyncio
import json
import logging
import re
from functools import partial
from http import client
from typing import Annotated, Any, TypeVar
from urllib import request as web
from urllib.parse import quote, unquote, urljoin, urlsplit

from fastapi import APIRouter, Depends, HTTPException
from pydantic import BaseModel, Field, ValidationError

from gal_det.errors import UserError, printable
from gal_det.serving.guards import Gate, Limits
from gal_det.serving.labelling_config import LabellingConfig
from gal_det.serving.worker import Worker

log = logging.getLogger(__name__)

_FILE_ROUTES = re.compile(r"/(data/(upload|local-files)|storage-data/uploaded|tasks/\d+/resolve)/")
Message = TypeVar("Message", bound=BaseModel)


class _Setup(BaseModel):
    config: str = Field(alias="schema")
    access_token: str | None = None


class _Task(BaseModel):
    id: int | None = None
    data: dict[str, Any]


class _Tasks(BaseModel):
    tasks: list[_Task]
    label_config: str


def _parsed(kind: type[Message], body: bytes) -> Message:
    try:
        return kind.model_validate_json(body)
    except ValidationError as error:
        first = error.errors()[0]
        raise UserError(
            f"This is not Label Studio's request: {first['loc']} {first['msg']}."
        ) from error


class LabelStudio(web.HTTPRedirectHandler):
    """The one server from which images are fetched, and to which its key is sent."""

    def __init__(self, address: str, key: str | None, limits: Limits) -> None:
        self._home = urlsplit(address.rstrip("/"))
        if self._home.scheme not in ("http", "https") or not self._home.hostname:
            raise UserError(f"{address} is no address such as http://localhost:8080.")
        self._key, self._limits = key, limits
        self.offered_key: str | None = None  # by Label Studio itself, when a project connects
        self._opener = web.build_opener(web.ProxyHandler({}), self)

    def _check(self, address: str) -> None:
        place = urlsplit(address)
        home = self._home
        path = unquote(place.path)
        is_file = _FILE_ROUTES.match(path.removeprefix(home.path)) and ".." not in path.split("/")
        if place[:2] != home[:2] or not is_file:
            raise UserError(f"Only files of {home.geturl()} are fetched, and {address} is none.")

    def redirect_request(self, *details: Any) -> web.Request | None:
        self._check(details[-1])
        return super().redirect_request(*details)

    def _read(self, request: web.Request) -> bytes:
        try:
            with self._opener.open(request, timeout=self._limits.seconds) as answer:
                return answer.read(self._limits.body_bytes + 1)
        except (OSError, client.HTTPException) as error:
            is_refused = getattr(error, "code", 0) in (401, 403)
            advice = " Set LABEL_STUDIO_API_KEY to your access token there." if is_refused else ""
            raise UserError(f"Cannot fetch {request.full_url}: {error}.{advice}") from error

    def _credentials(self) -> dict[str, str]:
        """A personal access token, which has three parts, is exchanged for a short-lived one."""
        key = self._key or self.offered_key
        if not key or key.count(".") != 2:
            return {"Authorization": f"Token {key}"} if key else {}
        exchange = web.Request(
            f"{self._home.geturl()}/api/token/refresh/",
            json.dumps({"refresh": key}).encode(),
            {"Content-Type": "application/json"},
        )
        return {"Authorization": f"Bearer {json.loads(self._read(exchange))['access']}"}

    def fetch(self, link: object) -> bytes:
        try:
            address = urljoin(f"{self._home.geturl()}/", quote(str(link), safe="%/:?&=+@"))
            self._check(address)
            return self._read(web.Request(address, headers=self._credentials()))
        except ValueError as error:
            raise UserError(f"Cannot fetch {link}: {error}") from error


def label_studio_routes(
    gate: Gate, worker: Worker, version: str, given: LabelStudio | None
) -> APIRouter:
    routes = APIRouter(tags=["Label Studio"])
    predictor = worker.predictor

    def studio() -> LabelStudio:
        if not given:
            raise UserError("Start gal-det serve with --label-studio and Label Studio's address.")
        return given

    async def prediction(task: _Task, config: LabellingConfig) -> dict[str, object]:
        link = task.data.get(config.image_key, task.data.get("$undefined$"))
        content = await asyncio.to_thread(studio().fetch, link)
        gate.check_length(len(content))
        image = worker.checked(content, str(link))
        found = await worker.run(partial(predictor.objects, image, one_box=True))
        regions = await worker.run(lambda: list(config.regions(found)))
        score = float(found.confidence.min()) if len(found) else 0.0
        return {"model_version": version, "score": score, "result": regions}

    @routes.post("/setup")
    async def setup(body: Annotated[bytes, Depends(gate.body)]) -> dict[str, str]:
        """Check that the project's labels suit the model."""
        asked = _parsed(_Setup, body)
        studio().offered_key = asked.access_token
        LabellingConfig.of(asked.config).check(predictor.class_names)
        return {"model_version": version}

    @routes.post("/predict")
    async def predict(body: Annotated[bytes, Depends(gate.body)]) -> dict[str, list[object]]:
        """Predict for tasks. One whose image fails gets no prediction, rather than an empty one."""
        studio()
        asked = _parsed(_Tasks, body)
        config = LabellingConfig.of(asked.label_config)
        results: list[object] = []
        for task in asked.tasks:
            try:
                results.append(await prediction(task, config))
            except (UserError, HTTPException) as error:
                log.warning("Task %s gets no prediction. %s", task.id, printable(error))
                results.append([])
        return {"results": results}

    @routes.post("/webhook", dependencies=[Depends(gate.body)])
    async def webhook() -> dict[str, str]:
        """Label Studio tells of new annotations here. The model does not train on them."""
        return {"status": "ok"}

    return routes
