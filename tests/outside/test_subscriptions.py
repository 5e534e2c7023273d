"""Notifications over TLS, to Python's own web server and to the websockets library."""

import json
import queue
import re
import ssl
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest
from websockets.sync.client import connect

NPI = "2900009012"


@pytest.fixture
def hook(office):
    """An HTTPS endpoint, with its certificate and a queue of the headers and bodies that it was sent."""
    key, certificate, calls = office.folder / "hook.key", office.folder / "hook.pem", queue.Queue()
    subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost", "-addext", "basicConstraints=CA:FALSE"]
    subprocess.run(["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-keyout", key, "-out", certificate, *subject], check=True, capture_output=True)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            calls.put((self.headers, json.loads(self.rfile.read(int(self.headers["Content-Length"])))))
            self.send_response(204)
            self.end_headers()

    server, context = HTTPServer(("127.0.0.1", 0), Handler), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    yield f"https://localhost:{server.server_port}/fhir-events", str(certificate), calls
    server.shutdown()


def values(parameters):
    return {part["name"]: part.get("part") or next(value for key, value in part.items() if key != "name") for part in parameters}


def status(bundle):
    return values(bundle["entry"][0]["resource"]["parameter"])


def test_a_revocation_reaches_the_manual_s_subscription_by_hook_and_by_websocket(office, hook):
    def roster(word):
        (office.folder / "roster.csv").write_text(f"state,license_type,number,status,last_name,npi\nWV,MDR,1,{word},Cole,{NPI}\n")
        office.run("import", "roster.csv")

    endpoint, certificate, calls = hook
    roster("ACTIVE")
    token = office.run("token", "add", "--org", office.run("org", "add", "Acme")["id"], "--scope", "system/*.read")["token"]
    server = office.serve(outbound_allow="localhost", outbound_ca_certificates=certificate)
    server.headers["Authorization"] = f"Bearer {token}"
    page = (Path(__file__).parents[2] / "docs/subscriptions.md").read_text()
    resource = json.loads(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1])
    resource["channel"]["endpoint"] = endpoint
    assert server.post("/fhir/Subscription", json=resource).status_code == 201
    assert status(calls.get(timeout=60)[1])["type"] == "handshake"

    created = server.post("/fhir/Subscription", json={**resource, "channel": {"type": "websocket"}}).json()
    binding = values(server.get(f"/fhir/Subscription/{created['id']}/$get-ws-binding-token").json()["parameter"])
    assert binding["websocket-url"].startswith("wss://")
    with connect(binding["websocket-url"], ssl=ssl.create_default_context(cafile=server.verify), proxy=None) as socket:
        socket.send(f"bind-with-token {binding['token']}")
        assert status(json.loads(socket.recv(60)))["type"] == "handshake"
        assert socket.ping().wait(60)
        roster("ACTIVE")
        roster("REVOKED")
        (headers, by_hook), by_socket = calls.get(timeout=60), json.loads(socket.recv(60))
    assert socket.close_code == 1000 and headers["Authorization"] == "Bearer SECRET"
    for bundle in (by_hook, by_socket):
        event = values(status(bundle)["notification-event"])
        assert [event[name] for name in ("event-number", "npi", "standing")] == ["1", NPI, "barred"]
    assert "REVOKED" in json.dumps(by_hook["entry"][1]["resource"])
