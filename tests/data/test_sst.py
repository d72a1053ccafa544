import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import gibbsmith as gs
from gibbsmith.data import sst
from tests.support import outside_data

SIMULATED = b"id lat lon temp n type\n1  30.0 20.0 18.5  2\tbucket\n2  31.0 21.0 19.5  1\teri\n"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(self.server.status)
        self.end_headers()
        self.wfile.write(self.server.content)

    def log_message(self, *args):
        pass


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(sst, "cache_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


@pytest.fixture
def server(cache, monkeypatch):
    """A loopback server that stands in for the publisher, with a simulated file pinned."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.content = 0, 200, SIMULATED
        monkeypatch.setattr(sst, "URL", f"http://127.0.0.1:{server.server_port}/sst.dat")
        monkeypatch.setattr(sst, "SHA256", hashlib.sha256(SIMULATED).hexdigest())
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("GIBBSMITH_DATA", raising=False)
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_the_published_file_has_the_pinned_hash_and_86_devices(cache, monkeypatch):
    monkeypatch.setenv("GIBBSMITH_DATA", str(outside_data("sst.dat").parent))
    table = gs.data.load("sst")
    assert list(table) == ["id", "lat", "lon", "temp", "n", "type"]
    assert (len(table), table["type"].nunique()) == (86, 4)


def test_nothing_is_fetched_unless_asked(server):
    with pytest.raises(gs.InputError, match=r"download=True.*GIBBSMITH_DATA"):
        gs.data.load("sst")
    assert server.requests == 0


def test_one_download_serves_every_later_call(server):
    for download in (True, True, False):
        assert gs.data.load("sst", download=download)["temp"].tolist() == [18.5, 19.5]
    assert server.requests == 1


def test_the_named_folder_comes_before_the_cache(server, cache, tmp_path, monkeypatch):
    gs.data.load("sst", download=True)
    monkeypatch.setenv("GIBBSMITH_DATA", str(tmp_path))
    assert sst.find() == cache / "sst.dat"
    (tmp_path / "sst.dat").write_bytes(SIMULATED)
    assert sst.find() == tmp_path / "sst.dat"


@pytest.mark.parametrize(
    ("status", "message"), [(200, "expected SHA-256"), (404, "Could not download")]
)
def test_a_bad_download_is_reported_and_not_kept(server, cache, status, message):
    server.status, server.content = status, b"<html>Sign in</html>"
    with pytest.raises(gs.InputError, match=message):
        gs.data.load("sst", download=True)
    assert not list(cache.iterdir())


def test_an_altered_copy_is_refused_until_it_is_fetched_again(server, cache):
    cache.mkdir()
    (cache / "sst.dat").write_bytes(SIMULATED.replace(b"18.5", b"28.5"))
    with pytest.raises(gs.InputError, match="SHA-256 differs"):
        gs.data.load("sst")
    assert gs.data.load("sst", download=True)["temp"][0] == 18.5
