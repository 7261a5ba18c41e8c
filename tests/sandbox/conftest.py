import http.server
import shutil
import threading

import pytest

from tests.runner.conftest import rig, shop  # noqa: F401


@pytest.fixture(autouse=True)
def _needs_bubblewrap():
    if not shutil.which("bwrap"):
        pytest.skip("bubblewrap is not installed")


class Echo(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.seen.append(f"{self.headers['Host']} {self.path}")
        self.send_response(200)
        self.end_headers()
        self.wfile.write(body or b"hello")

    do_GET = do_POST

    def log_message(self, *_):
        pass


@pytest.fixture
def servers():
    """Two on loopback, each with its `address` and the requests that it has `seen`."""
    both = [http.server.ThreadingHTTPServer(("127.0.0.1", 0), Echo) for _ in range(2)]
    for server in both:
        server.seen, server.address = [], f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
    yield both
    for server in both:
        server.shutdown()
        server.server_close()
