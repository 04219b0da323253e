"""A real S3 server on loopback, behind a relay that counts requests and can spoil them."""

import contextlib
import http.client
import http.server
import os
import re
import shutil
import subprocess
import sys
import threading
import time
import uuid
from pathlib import Path
from typing import NamedTuple

KEY, SECRET = "dummy-key-id", "dummy/secret+value"
DUMMY_ACCOUNT = {
    "AWS_ACCESS_KEY_ID": KEY,
    "AWS_SECRET_ACCESS_KEY": SECRET,
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_MAX_ATTEMPTS": "4",
    # Not a usable address, so a client that was not given the test's endpoint connects nowhere.
    "AWS_ENDPOINT_URL": "http://127.0.0.1:0",
}


class Request(NamedTuple):
    method: str
    key: str
    size: int


class Relay(http.server.BaseHTTPRequestHandler):
    """Adds the conditional writes that S3 has and rclone lacks."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def forward(self, method, body=None):
        connection = http.client.HTTPConnection("127.0.0.1", self.server.behind, timeout=20)
        headers = {name: value for name, value in self.headers.items() if name != "Expect"}
        with contextlib.closing(connection):
            connection.request(method, self.path, body, headers)
            response = connection.getresponse()
            return response.status, response.getheaders(), response.read()

    def answer(self):
        server, key = self.server, self.path.partition("?")[0]
        size = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(size)
        if len(body) < size:  # The client was killed, and rclone would wait for the rest for ever.
            raise ConnectionResetError
        if server.refuses(self.command, key):
            status, headers, reply = refusal(400, "IncompleteBody")
        elif self.command == "PUT" and not self.condition_holds(key):
            status, headers, reply = refusal(412, "PreconditionFailed")
        else:
            status, headers, reply = self.forward(self.command, body)
            if self.command == "PUT":
                server.tags[key] = dict(headers).get("Etag")
            if status < 500:  # The client tries again after those.
                server.requests.append(Request(self.command, key, len(body or reply)))
        self.send_response_only(status)
        for name, value in headers:
            if name not in ("Transfer-Encoding", "Content-Length") or self.command == "HEAD":
                self.send_header(name, value)
        if self.command != "HEAD":
            self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = answer

    def condition_holds(self, key):
        tag = self.server.tags.get(key)
        exists = (self.server.folder / key.lstrip("/")).exists()
        clashes = "If-None-Match" in self.headers and exists
        return not clashes and self.headers.get("If-Match", tag) == tag

    def log_message(self, *arguments):
        pass


def refusal(status, code):
    return status, [], f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, folder, behind):
        super().__init__(("127.0.0.1", 0), Relay)
        self.folder, self.behind = folder, behind
        self.requests, self.tags = [], {}
        self.refuses = lambda method, key: False

    def handle_error(self, request, address):
        if not isinstance(sys.exception(), ConnectionError):  # Tests kill clients.
            super().handle_error(request, address)


@contextlib.contextmanager
def running_s3(scratch):
    folder, log = scratch / "objects", scratch / "log"
    (folder / "bucket").mkdir(parents=True)
    program = shutil.which("rclone", path=Path(sys.executable).parent) or "rclone"
    options = ["--addr=127.0.0.1:0", f"--auth-key={KEY},{SECRET}"]
    options += [f"--config={os.devnull}", f"--cache-dir={scratch}", f"--log-file={log}"]
    with contextlib.ExitStack() as cleanup:
        rclone = subprocess.Popen([program, "serve", "s3", folder, *options])
        cleanup.callback(rclone.wait)
        cleanup.callback(rclone.terminate)
        server = cleanup.enter_context(Server(folder, _port_in(log)))
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        cleanup.callback(server.shutdown)
        yield server


def _port_in(log):
    for _ in range(1_200):
        if found := re.search(r"127\.0\.0\.1:(\d+)", log.read_text() if log.exists() else ""):
            return int(found[1])
        time.sleep(0.05)
    raise TimeoutError(f"rclone did not start. See {log}.")


class S3:
    """One test's place in the bucket. `folder` shows its objects as files."""

    def __init__(self, server):
        self.server, name = server, uuid.uuid4().hex
        self.url, self.folder = f"s3://bucket/{name}", server.folder / "bucket" / name
        self.endpoint = f"http://127.0.0.1:{server.server_port}"
        self.options = {
            "key": KEY,
            "secret": SECRET,
            "endpoint_url": self.endpoint,
            "client_kwargs": {"region_name": "us-east-1"},
        }
        self.refuse(lambda method, key: False)
        server.requests.clear()

    def put(self, name, data):
        """Store an object, or remove it if `data` is None. The server would miss a new file."""
        import s3fs

        files = s3fs.S3FileSystem(**self.options)
        key = f"bucket/{(self.folder / name).relative_to(self.folder.parent)}"
        files.rm_file(key) if data is None else files.pipe_file(key, data)

    def refuse(self, which):
        """`which(method, key)` sees each request first, and says whether it is to fail."""
        self.server.refuses = which

    def take(self, method):
        """The requests of that kind for objects since the last call."""
        requests, self.server.requests = self.server.requests, []
        return [r for r in requests if r.method == method and r.key.count("/") > 2]
