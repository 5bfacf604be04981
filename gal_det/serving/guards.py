"""Who may ask, and how much."""

import asyncio
import base64
import secrets
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import ip_address
from urllib.parse import urlsplit

from fastapi import HTTPException, Request
from starlette.requests import ClientDisconnect


@dataclass(frozen=True)
class Limits:
    body_bytes: int = 32 << 20
    pixels: int = 50_000_000  # of one image
    queue: int = 64  # requests that are under way or waiting
    files: int = 64  # in one form
    tiles: int = 1024  # of one image, for a tiled model
    seconds: float = 30  # for a body to arrive


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ip_address(host).is_loopback
    return host == "localhost"


def _offered_token(request: Request) -> bytes:
    """Return a bearer token, or the password of basic authentication, which Label Studio sends."""
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            return base64.b64decode(value).partition(b":")[2]
    return value.encode("latin-1")


def _is_from_this_machine(request: Request) -> bool:
    """A web page can reach loopback too, but its browser then names the page's own site."""
    places = f"//{request.headers.get('host', '')}", request.headers.get("origin", "//localhost")
    with suppress(ValueError):
        return all(is_loopback(urlsplit(place).hostname or "") for place in places)
    return False


class Gate:
    """It lets a request in, or refuses it before its body is read."""

    def __init__(self, limits: Limits, token: str | None) -> None:
        self.limits, self._token = limits, token
        self._inside = 0

    def _check_caller(self, request: Request) -> None:
        if not self._token:
            if not _is_from_this_machine(request):
                raise HTTPException(403, "Without a token, only this machine's programs may ask.")
        elif not secrets.compare_digest(_offered_token(request), self._token.encode()):
            raise HTTPException(
                401,
                "Send the service's token, in the header 'Authorization: Bearer TOKEN'.",
                {"WWW-Authenticate": "Bearer"},
            )

    def check_length(self, length: int) -> None:
        if length > self.limits.body_bytes:
            raise HTTPException(413, f"The limit is {self.limits.body_bytes:,} bytes.")

    async def _read(self, request: Request) -> bytes:
        self.check_length(int(request.headers.get("content-length", 0)))
        content = bytearray()
        try:
            async with asyncio.timeout(self.limits.seconds):
                async for chunk in request.stream():
                    content += chunk
                    self.check_length(len(content))
        except (TimeoutError, ClientDisconnect) as error:
            seconds = self.limits.seconds
            raise HTTPException(408, f"The body did not arrive within {seconds:g} s.") from error
        return bytes(content)

    async def body(self, request: Request) -> AsyncIterator[bytes]:
        """Give the body, and hold the request's place in the queue until it is answered."""
        self._check_caller(request)
        if self._inside >= self.limits.queue:
            message = f"{self._inside} requests are waiting already. Try again shortly."
            raise HTTPException(503, message, {"Retry-After": "1"})
        self._inside += 1
        try:
            yield await self._read(request)
        finally:
            self._inside -= 1
