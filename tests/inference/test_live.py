"""Cameras and addresses, tried on servers of our own on loopback."""

import io
import signal
import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import av
import pytest
from PIL import Image
from support import free_port, is_among, read_json

from gal_det import Predictor, UserError
from gal_det.data.images.live import live_frames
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

    def do_GET(self):
        self.server.asked.append(self.path)
        if self.path.startswith("/camera"):
            self.answer("multipart/x-mixed-replace; boundary=b")
            with suppress(OSError):
                for number in range(60):
                    head = b"--b\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n"
                    self.wfile.write(head % len(picture(number)) + picture(number) + b"\r\n")
                    time.sleep(0.01)
            if "cut" in self.path:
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
    assert is_among(own[0] | {"file_name": f"{site.address}/still"}, served)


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
    address = site.address.replace("//", "//me:secret@") + f"/camera-{ending}?token=secret"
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
