"""`gal-det serve`, against a mock of Label Studio."""

import io
import json
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx
import numpy as np
import pytest
import torch
from fastapi.testclient import TestClient
from PIL import Image
from support import checkpoint, houses, make_image, start

from gal_det import Predictor
from gal_det.serving.app import build_app
from gal_det.serving.guards import Limits
from gal_det.serving.label_studio import LabelStudio

ALL = "/v1/predict?threshold=0"


@pytest.fixture(scope="module")
def detector(trained):
    return Predictor(trained("detection"))


@pytest.fixture
def photo():
    return make_image(Path("a.png")).read_bytes()


def client_of(predictor, token=None, studio=None, **limits):
    app = build_app(predictor, "v", Limits(**limits), token, studio)
    return TestClient(app, "http://localhost")


@pytest.mark.parametrize("task", ["detection", "classification"])
def test_bytes_and_forms_get_the_records_of_the_files(trained, task):
    exif = Image.Exif()
    exif[0x0112] = 6
    paths = [make_image(Path("a.jpg"), (900, 700), exif=exif), make_image(Path("b.png"))]
    predictor = Predictor(trained(task))
    client = client_of(predictor)
    unnamed = [record | {"file_name": None} for record in predictor(paths[0], 0)]
    assert unnamed
    assert predictor(paths[0].read_bytes(), 0) == unnamed
    assert client.post(ALL, content=paths[0].read_bytes()).json() == unnamed
    form = [("files", (path.name, path.read_bytes())) for path in paths]
    assert client.post(ALL, files=form).json() == predictor(paths, 0)


def test_options_and_the_description(detector, photo):
    client = client_of(detector)
    name = detector(photo, 0)[0]["category"]
    answer = client.post(f"{ALL}&classes={name}&one_box=true", content=photo)
    assert answer.json() == detector(photo, 0, classes=[name], one_box=True)
    assert client.get("/health").json() == {"status": "UP"}
    assert client.get("/docs").is_success
    described = client.get("/openapi.json").json()["paths"]["/v1/predict"]["post"]
    assert {each["name"] for each in described["parameters"]} >= {"threshold", "classes"}


def test_rows(trained):
    predictor = Predictor(trained("regression"))
    table = houses(12).drop(columns="price")
    client = client_of(predictor)
    answer = client.post("/v1/predict", json=json.loads(table.to_json(orient="records")))
    assert answer.json() == predictor(table)
    for body in ("{", "[]", '"houses.csv"', '[{"area": [1]}]', '[{"area": 1}]'):
        assert client.post("/v1/predict", content=body).status_code == 400


def test_bad_requests_get_their_status_and_harm_no_other(detector, photo):
    client = client_of(detector, body_bytes=20_000, pixels=10_000, files=2)
    large = io.BytesIO()
    Image.new("L", (101, 100)).save(large, "png")
    cut = make_image(Path("a.jpg"), quality=100).read_bytes()[:900]
    form = {"content-type": "multipart/form-data; boundary=x"}
    for status, cause, request in (
        (400, "none of JPEG", {"content": b""}),
        (400, "none of JPEG", {"content": b"a.png"}),
        (400, "none of JPEG", {"content": b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 9 9\n"}),
        (400, "truncated", {"content": cut}),
        (400, "a.png", {"files": {"file": ("a.png", b"")}}),
        (400, "in the address", {"files": {"file": photo}, "data": {"threshold": "0.5"}}),
        (400, "form", {"content": photo, "headers": form}),
        (400, "from 0 to 1", {"content": photo, "params": {"threshold": "nan"}}),
        (400, "no class", {"content": photo, "params": {"classes": "unicorn"}}),
        (422, "treshold", {"content": photo, "params": {"treshold": 1}}),
        (413, "20,000 bytes", {"content": bytes(20_001)}),
        (413, "20,000 bytes", {"content": iter([bytes(20_001)])}),
        (413, "101x100", {"content": large.getvalue()}),
        (413, "3 files", {"files": [("file", b"")] * 3}),
        (403, "this machine", {"content": photo, "headers": {"host": "example.org"}}),
        (403, "this machine", {"content": photo, "headers": {"origin": "https://example.org"}}),
    ):
        answer = client.post("/v1/predict", **request)
        assert (answer.status_code, cause in answer.text) == (status, True), answer.text
    named = client.post(ALL, files={"file": ("a.npz", photo)}).json()
    assert named == [record | {"file_name": "a.npz"} for record in detector(photo, 0)]


def test_a_token(cli, detector, photo):
    client = client_of(detector, "secret")
    for route in ("/v1/predict", "/setup", "/predict", "/webhook"):
        for offered in ("", "Bearer wrong", "Basic !"):
            assert client.post(route, headers={"authorization": offered}).status_code == 401
    assert client.post(ALL, content=photo, headers={"authorization": "Bearer secret"}).is_success
    assert client.post(ALL, content=photo, auth=("anyone", "secret")).is_success
    assert "needs a token" in cli("serve", "run", "--host", "0.0.0.0", status=2)


def test_a_full_queue_refuses_at_once_and_sigterm_finishes_those_inside(trained, photo):
    with start("serve", trained("detection"), "--port", 0, "--max-queue", 1) as process:
        try:
            address = httpx.URL(process.stdout.readline().split()[1].rstrip(","))
            with socket.create_connection((address.host, address.port), 30) as slow:
                head = f"POST {ALL} HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\n"
                slow.sendall(f"{head}Content-Length: {len(photo)}\r\n\r\n".encode())
                assert b"100 Continue" in slow.recv(100)
                refused = httpx.post(address, content=photo, trust_env=False)
                assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
                process.send_signal(signal.SIGTERM)
                slow.sendall(photo)
                answer = slow.makefile("rb").read()
            assert answer.startswith(b"HTTP/1.1 200")
            assert json.loads(answer.partition(b"\r\n\r\n")[2])[0]["bbox"]
            assert process.wait(30) == 0
        finally:
            process.kill()


def test_many_clients_each_get_their_own_answer(detector):
    photos = [make_image(Path(f"{seed}.png"), seed=seed).read_bytes() for seed in range(8)]
    with client_of(detector) as client, ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda each: client.post(ALL, content=each).json(), photos))
    assert answers == [detector(each, 0) for each in photos]


@pytest.fixture
def mock(photo):
    """It gives its address, and a list of the requests that it has had."""
    requests = []

    class Studio(BaseHTTPRequestHandler):
        def answer(self, status, content=b"", **headers):
            requests.append((self.headers["host"], self.path, self.headers["authorization"]))
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        def do_POST(self):
            sent = json.loads(self.rfile.read(int(self.headers["content-length"])))
            self.answer(200, json.dumps({"access": f"for {sent['refresh']}"}).encode())

        def do_GET(self):
            if "away" in self.path:  # to itself, under a name that the service was not told
                self.answer(302, location=f"http://localhost:{server.server_port}/data/upload/a")
            else:
                self.answer(200, photo if "png" in self.path else b"<html>")

    with ThreadingHTTPServer(("127.0.0.1", 0), Studio) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}", requests
        server.shutdown()


def config_for(label):
    labels = f'<RectangleLabels name="box" toName="img">{label}</RectangleLabels>'
    return f'<View><Image name="img" value="$url"/>{labels}</View>'


def ask(client, config, *links):
    tasks = [{"id": key, "data": {"url": link}} for key, link in enumerate(links)]
    return client.post("/predict", json={"tasks": tasks, "label_config": config}).json()["results"]


def test_label_studio_gets_its_own_tags_and_labels(trained, mock, photo):
    address, requests = mock
    all_shown = {"threshold": 0.0, "class_thresholds": {}}
    torch.save(checkpoint(trained("detection")) | all_shown, "model.pth")
    detector = Predictor("model.pth")
    found = detector.objects(photo, one_box=True)
    name = found.names[0]
    config = config_for(f'<Label value="Mine" predicted_values="{name.upper()}"/>')
    client = client_of(detector, studio=LabelStudio(address, None, Limits()))
    refused = client.post("/setup", json={"schema": config_for('<Label value="unicorn"/>')})
    assert "no such label" in refused.text
    setup = client.post("/setup", json={"schema": config, "access_token": "key"})
    assert setup.json() == {"model_version": "v"}
    good, bad = ask(client, config, "/data/upload/1/ä b.png", "/data/upload/1/page")
    assert bad == []
    assert requests[0][1:] == ("/data/upload/1/%C3%A4%20b.png", "Token key")
    assert {
        (x["from_name"], x["to_name"], *x["value"]["rectanglelabels"]) for x in good["result"]
    } == {("box", "img", "Mine")}
    corners = [[x["value"]["x"] * 0.64, x["value"]["y"] * 0.48] for x in good["result"]]
    assert np.allclose(corners, found.boxes[np.array(found.names) == name, :2], atol=1e-3)


def test_only_the_files_of_the_named_label_studio_are_fetched(detector, mock, photo):
    address, requests = mock
    other = address.replace("127.0.0.1", "localhost")
    client = client_of(detector, studio=LabelStudio(address, "a.b.c", Limits()))
    links = [f"{other}/data/upload/a.png", f"{other[5:]}/data/upload/a.png", "/api/a.png", None]
    links += [Path("a.png").resolve().as_uri(), str(Path("a.png").resolve()), "http://["]
    links += ["/data/upload/%2e%2e/%2e%2e/api/a.png"]
    assert ask(client, config_for(""), *links) == [[]] * len(links)
    assert not requests
    assert ask(client, config_for(""), "/data/upload/away") == [[]]
    assert [each[1:] for each in requests] == [
        ("/api/token/refresh/", None),
        ("/data/upload/away", "Bearer for a.b.c"),
    ]
    assert "--label-studio" in client_of(detector).post("/predict", json={}).text
