"""Cameras and addresses, tried on servers of our own on loopback."""

import csv
import errno
import hashlib
import io
import signal
import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.request import parse_http_list, parse_keqv_list

import av
import pytest
from PIL import Image
from support import free_port, is_among, read_json

from gal_det import Predictor, UserError
from gal_det.data.images.connections import _packets
from gal_det.data.images.live import live_frames, name_of
from gal_det.inference.answer_files import AnswerFiles


def picture(number=0):
    Image.new("RGB", (64, 48), (number, 0, 0)).save(file := io.BytesIO(), "JPEG")
    return file.getvalue()


def transport_stream(frames):
    with av.open(file := io.BytesIO(), "w", format="mpegts") as container:
        stream = container.add_stream("mpeg2video", 25, width=64, height=48)
        for number in range(frames):
            container.mux(
                stream.encode(av.VideoFrame.from_image(Image.open(io.BytesIO(picture(number)))))
            )
        container.mux(stream.encode())
    return file.getvalue()


BAD_PARTS = {
    10: b"--b\r\nContent-Type: image/jpeg\r\nContent-Length: 99999\r\n\r\n"
    + picture()[:100]
    + b"\r\n",
    20: b"--b\r\nnonsense\r\n",
}


class Site(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, kind, content=None):
        self.send_response(200)
        self.send_header("Content-Type", kind)
        if content:
            self.send_header("Content-Length", len(content))
        self.end_headers()
        self.wfile.write(content or b"")

    def answer_if_known(self):
        """Asks for a digest by SHA-256, as RFC 7616 defines it."""

        def digest(*texts):
            return hashlib.sha256(":".join(texts).encode()).hexdigest()

        given = parse_keqv_list(
            parse_http_list(self.headers.get("Authorization", "").partition(" ")[2])
        )
        middle = (given.get(key, "") for key in ("nonce", "nc", "cnonce", "qop"))
        if given.get("response") == digest(
            digest("me", "cam", "secret"), *middle, digest("GET", self.path)
        ):
            self.answer("image/jpeg", picture())
            return
        self.send_response(401)
        self.send_header(
            "WWW-Authenticate", 'Digest realm="cam", qop="auth", nonce="n", algorithm=SHA-256'
        )
        self.end_headers()

    def do_GET(self):
        self.server.asked.append(self.path)
        visits = self.server.asked.count(self.path)
        if visits > 1 and "for-good" in self.path:
            self.send_error(503)
        elif self.path == "/locked":
            self.answer_if_known()
        elif self.path.startswith("/camera"):
            self.answer("multipart/x-mixed-replace; boundary=b")
            with suppress(OSError):
                for number in range(60):
                    head = b"--b\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n"
                    part = head % len(picture(number)) + picture(number) + b"\r\n"
                    self.wfile.write(BAD_PARTS.get(number, part) if "bad" in self.path else part)
                    time.sleep(0.01)
            if "cut" not in self.path or visits == 2:
                with suppress(OSError):
                    self.wfile.write(b"--b--\r\n")
            else:
                self.connection.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
                self.rfile.close()
                self.connection.close()
        elif self.path == "/still":
            self.answer("image/jpeg", picture())
        elif self.path == "/clip.ts":
            self.answer("video/mp2t", transport_stream(12))
        elif self.path.startswith("/list"):
            clip = f"http://127.0.0.1:{self.server.server_port}/clip.ts"
            text = (
                f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{clip}\n#EXT-X-ENDLIST\n".encode()
            )
            self.answer("application/x-mpegurl", text if "sized" in self.path else None)
            self.wfile.write(b"" if "sized" in self.path else text)
        else:
            self.send_error(404)


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr("gal_det.data.images.live.PAUSES", (0.2, 0.01))
    monkeypatch.setattr("gal_det.data.images.connections.PATIENCE", 1)


@pytest.fixture
def site(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Site) as server:
        server.asked = []
        server.address = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@contextmanager
def rtsp_camera(content):
    """Serves a transport stream once, in RTP packets within the RTSP connection."""
    sdp = "v=0\r\ns=a\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=video 0 RTP/AVP 33\r\na=control:a\r\n"
    more = {
        "DESCRIBE": f"Content-Type: application/sdp\r\nContent-Length: {len(sdp)}\r\n\r\n{sdp}",
        "SETUP": "Session: 1\r\nTransport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n\r\n",
    }

    def serve():
        with suppress(OSError), listener.accept()[0] as connection:
            method = ""
            while method != "PLAY":
                words = connection.recv(4096).decode().split()
                method, number = words[0], words[words.index("CSeq:") + 1]
                reply = f"RTSP/1.0 200 OK\r\nCSeq: {number}\r\n" + more.get(method, "\r\n")
                connection.sendall(reply.encode())
            for count, start in enumerate(range(0, len(content), 188)):
                packet = struct.pack(">BBHII", 128, 33, count, 0, 1) + content[start : start + 188]
                connection.sendall(struct.pack(">cBH", b"$", 0, len(packet)) + packet)
                time.sleep(0.001)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"rtsp://127.0.0.1:{listener.getsockname()[1]}/a"


def test_a_slow_reader_gets_the_newest_frames_and_not_a_queue(site):
    frames = live_frames(f"{site.address}/camera")
    first = next(frames)
    while "fill" in " ".join(thread.name for thread in threading.enumerate()):
        time.sleep(0.05)
    (last,) = frames
    assert (first.number, last.number) == (0, 59)
    assert last.image.getpixel((0, 0))[0] == pytest.approx(59, abs=3)


def test_an_rtsp_camera_is_read():
    frames = []
    with rtsp_camera(transport_stream(80)) as address, suppress(UserError):
        frames += live_frames(address)
    assert frames[0].image.size == (64, 48)
    assert frames[-1].number > 70


def test_files_at_an_address_are_read_whole(site, trained):
    assert [frame.number for frame in live_frames(f"{site.address}/clip.ts")] == [*range(12)]
    predictor = Predictor(trained("detection"))
    own = predictor(Image.open(io.BytesIO(picture())), 0)
    served = predictor(f"{site.address}/still", 0)
    assert is_among(own[0] | {"file_name": f"127.0.0.1:{site.server_port}/input_1"}, served)


def test_an_address_inside_a_file_is_never_opened(cli, site, trained):
    Path("clip.mp4").write_text(f"#EXTM3U\n#EXTINF:1,\n{site.address}/clip.ts\n")
    Path("list.txt").write_text(f"{site.address}/still\n")
    typed = [f"{site.address}/list", f"{site.address}/list-sized"]
    assert "4 of the inputs" in cli(
        "predict", trained("detection"), "clip.mp4", "list.txt", *typed, status=2
    )
    assert site.asked == ["/list", "/list-sized"]


@pytest.mark.parametrize(("ending", "status"), [("cut", 2), ("signal", 130)])
def test_files_are_whole_all_along_and_at_a_sudden_end(
    cli, site, trained, monkeypatch, ending, status
):
    add, seen = AnswerFiles.add, []

    def watched(files, prediction):
        add(files, prediction)
        seen.append(len(read_json("out/predictions.json")))
        if ending == "signal" and len(seen) == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(AnswerFiles, "add", watched)
    address = (
        site.address.replace("//", "//me:secret@")
        + f"/camera-{ending}-for-good/password=secret?token=secret"
    )
    said = cli(
        "predict", trained("detection"), address, "--threshold", 0, "--output", "out", status=status
    )
    assert ("was lost" in said) == (ending == "cut")
    assert 0 < seen[0] < seen[-1] == len(read_json("out/predictions.json"))
    assert len(Path("out/counts.csv").read_text().splitlines()) == 1 + len(seen)
    with av.open(str(next(Path("out").glob("*.mp4")))) as drawn:
        assert len([*drawn.decode(video=0)]) == len(seen)
    assert "secret" not in said + Path("out/predictions.json").read_text()


def test_a_source_that_is_not_there_gets_its_true_cause(cli, site, trained):
    closed = f"127.0.0.1:{free_port()}"
    causes = {"987": "no camera 987", f"{site.address}/x": "Not Found"}
    causes |= {f"rtsp://{closed}/": "refused", f"http://{closed}/": "refused"}
    for source, cause in causes.items():
        said = cli("predict", trained("detection"), source, status=2)
        assert cause in said
        assert "--threshold" not in said


def test_a_camera_is_followed_through_bad_parts_and_a_lost_connection(cli, site, trained):
    said = cli(
        "predict",
        trained("detection"),
        f"{site.address}/camera-bad-cut",
        "--no-draw",
        "--output",
        "out",
    )
    assert len(site.asked) == 2
    assert "of its 120 frames were used" in said
    assert "were dropped" in said
    (gap,) = csv.DictReader(Path("out/gaps.csv").read_text().splitlines())
    assert float(gap["last_time"]) - float(gap["first_time"]) >= 0.2
    assert int(Path("out/counts.csv").read_text().splitlines()[-1].split(",")[1]) == 119


def test_a_camera_that_asks_for_a_sha_256_digest_is_answered(site):
    (frame,) = live_frames(site.address.replace("//", "//me:secret@") + "/locked")
    assert frame.image.size == (64, 48)
    with pytest.raises(UserError, match="digest auth failed"):
        next(live_frames(site.address.replace("//", "//me:wrong@") + "/locked"))


def test_a_camera_that_has_no_frame_yet_is_asked_again():
    turns = iter([[1], [], [2]])

    def demux(_):
        yield from (packets := next(turns))
        if packets != [2]:
            raise av.error.BlockingIOError(errno.EAGAIN, "Resource temporarily unavailable")

    assert [*_packets(SimpleNamespace(container=SimpleNamespace(demux=demux)))] == [1, 2]


@pytest.mark.parametrize(
    "address",
    [
        "rtsp://10.0.0.5:554/user=admin_password=hunter2_channel=1.sdp",
        "rtsp://admin:hunter2@10.0.0.5/live",
        "rtsp://admin:hun/ter2@10.0.0.5/live",
        "rtsp://admin:hun@ter2@10.0.0.5/live",
        "http://10.0.0.5/password=hun@ter2",
        "http://10.0.0.5#hunter2",
    ],
)
def test_no_part_of_a_password_is_in_a_streams_name(address):
    assert name_of(address, 2) in ("input_2", "10.0.0.5/input_2", "10.0.0.5:554/input_2")
