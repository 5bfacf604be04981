"""Getting a model's files from the Hugging Face hub, or from its cache."""

import logging
import re
from functools import cache, partial
from pathlib import Path

from gal_det.data.reading.text import read_json
from gal_det.errors import UserError, first_line

log = logging.getLogger(__name__)

CONFIG, WEIGHTS, INDEX = "config.json", "model.safetensors", "model.safetensors.index.json"
PROCESSORS = ("preprocessor_config.json", "processor_config.json")
VOCABULARIES = ("tokenizer.json", "vocab.json", "vocab.txt")
_TOKENIZER = (*VOCABULARIES, "tokenizer_config.json", "merges.txt", "special_tokens_map.json")
_BUSY = (408, 429, 500, 502, 503, 504)
_silent: set[str] = set()  # endpoints that let this process wait in vain


class NoWeightsError(UserError):
    """The argument after the message is the cause alone."""

    def __str__(self) -> str:
        return str(self.args[0])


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


def _status(error: Exception) -> int:
    return getattr(getattr(error, "response", None), "status_code", 0)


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


def _latest_commit(repository: str, revision: str, waits: bool) -> str | None:
    """Ask the hub. Without a network this fails at once, where a download would try for minutes.
    If it `waits`, a busy hub is asked again."""
    from huggingface_hub import constants, get_hf_file_metadata, hf_hub_url

    patience = constants.HF_HUB_ETAG_TIMEOUT
    ask = partial(
        get_hf_file_metadata, hf_hub_url(repository, CONFIG, revision=revision), timeout=patience
    )
    try:
        if constants.ENDPOINT not in _silent:
            return ask().commit_hash
    except Exception as error:  # the client's errors differ between its versions
        if waits and _status(error) in _BUSY:
            return ask(retry_on_errors=True).commit_hash
        if "Timeout" not in type(error).__name__:
            raise
    _silent.add(constants.ENDPOINT)
    raise TimeoutError(f"it does not answer within HF_HUB_ETAG_TIMEOUT, {patience} s")


@cache
def latest_snapshot(name: str, _endpoint: str, _cache: str) -> Path:
    """Download the model, unless the cache has its latest commit. The hub is asked once in a
    process, so that all its runs get the same."""
    from huggingface_hub import hf_hub_download, snapshot_download

    repository, _, revision = name.partition("@")
    revision = revision or "main"
    cached = in_cache(repository, revision)
    if cached and cached.name == revision:
        return cached
    try:
        commit = _latest_commit(repository, revision, waits=not cached)
        download = partial(snapshot_download, repository, revision=commit)
        folder = Path(download(allow_patterns=[CONFIG, INDEX, *PROCESSORS, *_TOKENIZER]))
        download(allow_patterns=shards_in(folder))
        hf_hub_download(repository, CONFIG, revision=revision)  # now its name may lead there
        return folder
    except Exception as error:  # the client's errors differ between its versions
        if not cached:
            raise unobtainable(name, _cause(error)) from error
        log.info("Taking %s from the cache, since its latest version could not be downloaded", name)
        return cached


def snapshot(name: str) -> Path:
    """Return the folder of `id` or `id@revision`. It is named after the commit."""
    from huggingface_hub import constants

    check_reachable(name)
    if constants.HF_HUB_OFFLINE and (cached := in_cache(*name.split("@", 1))):
        return cached
    return latest_snapshot(name, constants.ENDPOINT, str(constants.HF_HUB_CACHE))
