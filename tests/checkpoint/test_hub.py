"""Downloads, from a mock of the Hugging Face hub on this machine."""

import hashlib
import json
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import torch
from huggingface_hub import constants, file_download
from safetensors.torch import save
from support import checkpoint

from gal_det import UserError
from gal_det.checkpoint import downloads
from gal_det.checkpoint.sources import read_pretrained, read_weights

OLD, NEW = "1" * 40, "2" * 40
CONFIG = json.dumps({"architecture": "test_vit"}).encode()


class Answers(BaseHTTPRequestHandler):
    def do_HEAD(self):
        hub, (revision, name) = self.server, self.path.split("/")[-2:]
        hub.asked.append(self.path)
        hub.over.wait(hub.delay)
        commit = hub.main if revision == "main" else revision
        content, code = hub.files.get(commit, {}).get(name), "EntryNotFound"
        status, code = (
            (200, "") if content else (404, code if commit in hub.files else "RevisionNotFound")
        )
        if hub.troubles.get(name):
            status, code = hub.troubles[name].pop()
        self.send_response(status)
        headers = {"X-Repo-Commit": commit, "X-Error-Code": code, **hub.waits}
        content = content if status == 200 else b""
        headers |= {"ETag": hashlib.sha256(content).hexdigest(), "Content-Length": len(content)}
        for header in headers.items():
            self.send_header(*header)
        with suppress(OSError):
            self.end_headers()
        return content

    def list_files(self):
        files = self.server.files[self.path.partition("?")[0].rpartition("/")[2]]
        tree = [{"type": "file", "path": k, "size": len(x), "oid": "0"} for k, x in files.items()]
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(tree).encode())

    def do_GET(self):
        if "/tree/" in self.path:
            return self.list_files()
        self.wfile.write(self.do_HEAD())

    def log_message(self, *_):
        pass


def model(value):
    return {"config.json": CONFIG, "model.safetensors": save({"x": torch.tensor(value)})}


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Answers) as hub:
        hub.files, hub.main = {OLD: model(1), NEW: model(2)}, OLD
        hub.asked, hub.troubles, hub.delay, hub.over = [], {}, 0, threading.Event()
        hub.waits = {"Retry-After": 0}
        address = f"http://127.0.0.1:{hub.server_port}"
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, address)
        own = {
            "ENDPOINT": address,
            "HUGGINGFACE_CO_URL_TEMPLATE": template,
            "HF_HUB_OFFLINE": False,
        }
        own |= {"HF_HUB_CACHE": str(Path("cache").absolute()), "HF_HUB_DISABLE_TELEMETRY": True}
        for name, value in own.items():
            monkeypatch.setattr(constants, name, value)
        # Older clients copy it when they are imported.
        monkeypatch.setattr(file_download, "HUGGINGFACE_CO_URL_TEMPLATE", template, raising=False)
        assert file_download.hf_hub_url("some/model", "file").startswith(address)
        threading.Thread(target=hub.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        monkeypatch.setattr(time, "sleep", lambda _: None)
        yield hub
        hub.over.set()
        hub.shutdown()


def value_of(name="some/model"):
    downloads.latest_snapshot.cache_clear()  # as in a new process
    return int(read_weights(name).tensors["x"])


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_hub_is_asked_again(server, status):
    server.troubles = {name: [(status, "")] * 2 for name in model(0)}
    assert value_of() == 1


def test_it_waits_as_long_as_the_hub_asks(server, monkeypatch):
    waits = []
    monkeypatch.setattr(time, "sleep", waits.append)
    server.waits = {"RateLimit": '"resolvers";r=0;t=155'}
    server.troubles = {"config.json": [(429, "")] * 2}
    assert (value_of(), waits) == (1, [156])


def test_a_slow_hub_gets_the_clients_patience_and_a_silent_one_gets_it_once(server, monkeypatch):
    server.delay = 0.2
    assert value_of() == 1
    monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 0.1)
    server.asked, server.delay = [], 60
    for name in ("some/other", "some/third"):
        with pytest.raises(UserError, match="does not answer within HF_HUB_ETAG_TIMEOUT"):
            value_of(name)
    assert value_of() == 1
    assert len(server.asked) <= 1


def test_the_cache_is_refreshed_unless_a_revision_is_named(server):
    assert value_of() == 1
    server.main = NEW
    assert (value_of(), read_weights("some/model").revision) == (2, f"some/model@{NEW}")
    server.asked = []
    assert (value_of(f"some/model@{OLD}"), server.asked) == (1, [])
    with pytest.raises(UserError, match="no such revision"):
        value_of("some/model@v9")


def test_half_a_download_is_never_taken_for_whole(server, monkeypatch):
    index = json.dumps({"weight_map": {"x": "b.safetensors", "y": "a.safetensors"}}).encode()
    shards = {f"{n}.safetensors": save({k: torch.tensor(2)}) for n, k in ("ay", "bx")}
    server.files[NEW] = {"config.json": CONFIG, downloads.INDEX: index, **shards}
    assert value_of() == 1
    server.main, server.troubles = NEW, {"b.safetensors": [(500, "")] * 500}
    assert value_of() == 1
    with monkeypatch.context() as patch:
        patch.setattr(constants, "HF_HUB_OFFLINE", True)
        assert value_of() == 1
        with pytest.raises(UserError, match="not in the cache"):
            value_of(f"some/model@{NEW}")
    server.troubles = {}
    assert value_of() == 2


def test_refusals_say_what_to_do(server):
    server.troubles = {"config.json": [(401, "GatedRepo")]}
    with pytest.raises(UserError, match=r"gated.*hf auth login"):
        value_of()
    with pytest.raises(UserError, match="It is a backbone"):
        read_pretrained("some/model")
    Path("models").mkdir()
    server.asked = []
    with pytest.raises(UserError, match="neither a folder"):
        read_pretrained("models/mistyped")
    assert not server.asked


@pytest.mark.no_curves
def test_a_run_downloads_and_records_its_start_and_check_data_does_not(cli, scenes, server, lite0):
    server.files[OLD]["model.safetensors"] = lite0.read_bytes()
    assert "training will try" in cli("check-data", scenes)
    assert not server.asked
    cli(
        "train", "--data", scenes, "PLAN.START", "imagenet", "SOLVER.MAX_ITER", 1, "OUTPUT_DIR", "r"
    )
    assert (
        checkpoint("r")["config"]["MODEL"]["REVISION"] == f"timm/tf_efficientnet_lite0.in1k@{OLD}"
    )
