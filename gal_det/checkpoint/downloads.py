"""Getting a model's files from the Hugging Face hub, or from its cache."""

import logging
import re
import threading
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

from gal_det.data.reading.text import read_json
from gal_det.errors import UserError, first_line

log = logging.getLogger(__name__)

T = TypeVar("T")

CONFIG, WEIGHTS, INDEX = "config.json", "model.safetensors", "model.safetensors.index.json"
PROCESSORS = ("preprocessor_config.json", "processor_config.json")
_WAITS = (1, 2, 4, 8, 8)  # seconds between tries, as the hub's own client waits
_LONGEST_WAIT = 301  # seconds that the hub may ask for; it renews its quotas every five minutes
_QUOTA_USED_UP = re.compile(r";\s*r\s*=\s*0\s*;\s*t\s*=\s*(?P<seconds>\d+)")  # "api";r=0;t=55
_BUSY = (408, 429, 500, 502, 503, 504)
_silent: set[str] = set()  # endpoints that let this process wait in vain


class NoWeightsError(UserError):
    """The argument after the message is the cause alone."""

    def __str__(self) -> str:
        return str(self.args[0])


def _response(error: BaseException | None) -> Any:
    """Return the hub's answer, if there was one. The client may wrap it in another error."""
    found = getattr(error, "response", None)
    return found if found is not None or not error else _response(error.__cause__)


def _status(error: BaseException) -> int:
    return getattr(_response(error), "status_code", 0)


def _asked_wait(error: Exception) -> int | None:
    """Return the seconds that the hub asks us to wait, if it does."""
    headers = getattr(_response(error), "headers", {})
    used_up = _QUOTA_USED_UP.search(headers.get("RateLimit", ""))
    if used_up and _status(error) == 429:
        return int(used_up["seconds"]) + 1  # the hub rounds them down
    retry_after = headers.get("Retry-After", "")
    return int(retry_after) if retry_after.isdecimal() else None


def _retried(call: Callable[[], T], codes: tuple[int, ...]) -> T:
    """Call again after each of these status codes, of which 0 stands for a broken line."""
    for usual_wait in _WAITS:
        try:
            return call()
        except Exception as error:  # the client's errors differ between its versions
            if _status(error) not in codes or getattr(error, "filename", None):
                raise
            asked = _asked_wait(error)
            wait = usual_wait if asked is None else min(asked, _LONGEST_WAIT)
            log.info("The Hugging Face hub is busy, or the line broke. Trying again in %d s.", wait)
            time.sleep(wait)
    return call()


def ask_hub(repository: str, revision: str = "main") -> str:
    """Return the revision's commit. It raises at once without a network, and after
    HF_HUB_ETAG_TIMEOUT where nothing answers."""
    from huggingface_hub import constants, get_hf_file_metadata, hf_hub_url

    outcome: list[str | Exception] = []
    url = hf_hub_url(repository, CONFIG, revision=revision)
    patience = constants.HF_HUB_ETAG_TIMEOUT

    def ask() -> None:
        try:
            outcome.append(get_hf_file_metadata(url, timeout=patience + 1).commit_hash or "")
        except Exception as error:
            outcome.append(error)

    if constants.ENDPOINT not in _silent:
        thread = threading.Thread(target=ask, daemon=True)  # looking a host up obeys no timeout
        thread.start()
        thread.join(patience)
    if not outcome:
        _silent.add(constants.ENDPOINT)
        raise TimeoutError(f"it does not answer within HF_HUB_ETAG_TIMEOUT, {patience} s")
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    if not outcome[0]:
        raise OSError(f"what answers at {constants.ENDPOINT} is not the hub")
    return outcome[0]


def shards_in(folder: Path) -> list[str]:
    """Return the names of its weight files, whether or not they are there."""
    if (folder / WEIGHTS).is_file() or not (folder / INDEX).is_file():
        return [WEIGHTS]
    index = read_json(folder / INDEX)
    names = index.get("weight_map") if isinstance(index, dict) else None
    is_plain = re.compile(r"\w[\w.-]*\.safetensors").fullmatch
    if not (isinstance(names, dict) and all(is_plain(str(name)) for name in names.values())):
        raise UserError(f"{folder / INDEX} does not list the safetensors files beside it.")
    return sorted(set(names.values()))


def in_cache(repository: str, revision: str = "main") -> Path | None:
    """Return the snapshot, if all its weights are there."""
    from huggingface_hub import try_to_load_from_cache

    for name in (WEIGHTS, INDEX):
        if isinstance(file := try_to_load_from_cache(repository, name, revision=revision), str):
            folder = Path(file).parent
            return folder if all((folder / each).is_file() for each in shards_in(folder)) else None
    return None


def _download(repository: str, revision: str, commit: str) -> Path:
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    def get(name: str, at: str = commit) -> Path:
        call = partial(hf_hub_download, repository, name, revision=at)
        return Path(_retried(call, (0, *_BUSY)))

    def has(name: str) -> bool:
        known = try_to_load_from_cache(repository, name, revision=commit)
        try:
            return isinstance(known, str) or (known is None and bool(get(name)))
        except Exception as error:
            if _status(error) != 404:
                raise
            return False

    folder = get(CONFIG).parent
    any(map(has, PROCESSORS))
    for name in shards_in(folder) if not has(WEIGHTS) and has(INDEX) else ():
        get(name)
    get(CONFIG, revision)  # only now may the revision's name lead to this snapshot
    return folder


def _cause(error: Exception) -> str:
    login = "log in with `hf auth login`, or set HF_TOKEN"
    if "Gated" in type(error).__name__:
        return f"it is gated, so accept its terms on its page, and {login}"
    if "Revision" in type(error).__name__:
        return "it has no such revision"
    if _status(error) in (401, 403, 404):
        return f"it has no such model that you may see; for a private one, {login}"
    return first_line(error)


def unobtainable(name: str, cause: str) -> NoWeightsError:
    return NoWeightsError(
        f"{name} is no folder here, and cannot be had from the Hugging Face hub: {cause}."
        " Check the name, or give a folder from save_pretrained.",
        cause,
    )


def check_reachable(name: str) -> None:
    """Raise if the model is known to be out of reach, without asking the hub."""
    from huggingface_hub import constants

    if constants.HF_HUB_OFFLINE and not in_cache(*name.split("@", 1)):
        raise unobtainable(name, "it is not in the cache, and HF_HUB_OFFLINE is set")


@cache
def _fresh(name: str, _endpoint: str, _cache: str) -> Path:
    """Return the latest snapshot. The hub is asked once in a process, so that all its runs get the
    same."""
    repository, _, revision = name.partition("@")
    revision = revision or "main"
    cached = in_cache(repository, revision)
    if cached and cached.name == revision:
        return cached
    try:
        commit = _retried(partial(ask_hub, repository, revision), () if cached else _BUSY)
        return _download(repository, revision, commit)
    except Exception as error:  # the client's errors differ between its versions
        if not cached:
            raise unobtainable(name, _cause(error)) from error
        log.info("Taking %s from the cache, as the hub cannot say if it is the latest", name)
        return cached


def snapshot(name: str) -> Path:
    """Return the folder of `id` or `id@revision`. It is named after the commit."""
    from huggingface_hub import constants

    check_reachable(name)
    if constants.HF_HUB_OFFLINE and (cached := in_cache(*name.split("@", 1))):
        return cached
    return _fresh(name, constants.ENDPOINT, str(constants.HF_HUB_CACHE))
