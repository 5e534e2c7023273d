"""A data folder with its commands, and a server on it."""

import json
import os
import queue
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
import requests

REPOSITORY = Path(__file__).resolve().parents[2]
# The project's own invented files are in FIXTURES, and other people's samples are in DATA.
FIXTURES = REPOSITORY / "tests/fixtures"
DATA = Path(os.environ["SAMPLES"]) / "data"
BINARY = os.environ["BINARY"]


class Office:
    def __init__(self, folder):
        self.folder = folder
        self.data = folder / "data"
        self.servers = []

    def run(self, *arguments, code=0):
        command = [BINARY, "--data", self.data, "--json", *arguments]
        ran = subprocess.run(command, capture_output=True, text=True, cwd=self.folder, check=False)
        assert ran.returncode == code, ran.stdout[:2000] + ran.stderr
        return json.loads(ran.stdout)

    def serve(self, *flags, within=(), **settings):
        """`within` is a command that runs the server's."""
        command = [
            *within,
            BINARY,
            "--data",
            self.data,
            "serve",
            "--json",
            "--http",
            "127.0.0.1:0",
            "--https",
            "127.0.0.1:0",
        ]
        variables = {f"BONAFIDE_{name.upper()}": value for name, value in settings.items()}
        process = subprocess.Popen(
            [*command, *flags], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=variables
        )
        self.servers.append(process)
        return Server(json.loads(process.stdout.readline()))


class Server(requests.Session):
    def __init__(self, ready):
        super().__init__()
        self.set_up = ready["set_up"]
        self.https = ready["https"]
        self.http = ready["http"]
        self.verify = ready["certificate"]
        self.trust_env = False

    def request(self, method, url, **options):
        return super().request(method, self.https + url if url.startswith("/") else url, **options)


@pytest.fixture
def office(tmp_path):
    office = Office(tmp_path)
    yield office
    for process in office.servers:
        process.kill()
        process.wait()


@pytest.fixture
def hook(office):
    """An HTTPS endpoint, with its certificate and a queue of the headers and bodies that it was sent."""
    key = office.folder / "hook.key"
    certificate = office.folder / "hook.pem"
    calls = queue.Queue()
    subject = [
        "-subj",
        "/CN=localhost",
        "-addext",
        "subjectAltName=DNS:localhost",
        "-addext",
        "basicConstraints=CA:FALSE",
    ]
    subprocess.run(
        [
            "openssl",
            "req",
            "-x509",
            "-newkey",
            "rsa:2048",
            "-nodes",
            "-keyout",
            key,
            "-out",
            certificate,
            *subject,
        ],
        check=True,
        capture_output=True,
    )

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            calls.put(
                (self.headers, json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            )
            self.send_response(204)
            self.end_headers()

        do_PUT = do_POST

    server = HTTPServer(("127.0.0.1", 0), Handler)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"https://localhost:{server.server_port}/fhir-events", str(certificate), calls
    server.shutdown()


def counts(report):
    return [report[name] for name in ("added", "changed", "unchanged", "refused")]


@pytest.fixture(scope="session")
def synthetic(tmp_path_factory):
    folder = tmp_path_factory.mktemp("synthetic")
    subprocess.run(
        [REPOSITORY / "benches/generate.py", folder, "--practitioners", "4000", "--queries", "200"],
        check=True,
    )
    return folder
