"""Notifications over TLS, to Python's own web server and to the websockets library."""

import json
import re
import ssl
from pathlib import Path

from websockets.sync.client import connect

NPI = "2900009012"


def values(parameters):
    return {
        part["name"]: part.get("part")
        or next(value for key, value in part.items() if key != "name")
        for part in parameters
    }


def status(bundle):
    return values(bundle["entry"][0]["resource"]["parameter"])


def test_a_revocation_reaches_the_manual_s_subscription_by_hook_and_by_websocket(office, hook):
    def roster(word):
        (office.folder / "roster.csv").write_text(
            f"state,license_type,number,status,last_name,npi\nWV,MDR,1,{word},Cole,{NPI}\n"
        )
        office.run("import", "roster.csv")

    endpoint, certificate, calls = hook
    roster("ACTIVE")
    token = office.run(
        "token", "add", "--org", office.run("org", "add", "Acme")["id"], "--scope", "system/*.read"
    )["token"]
    server = office.serve(outbound_allow="localhost", outbound_ca_certificates=certificate)
    server.headers["Authorization"] = f"Bearer {token}"
    page = (Path(__file__).parents[2] / "docs/subscriptions.md").read_text()
    resource = json.loads(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1])
    resource["channel"]["endpoint"] = endpoint
    assert server.post("/fhir/Subscription", json=resource).status_code == 201
    assert status(calls.get(timeout=60)[1])["type"] == "handshake"

    created = server.post(
        "/fhir/Subscription", json={**resource, "channel": {"type": "websocket"}}
    ).json()
    binding = values(
        server.get(f"/fhir/Subscription/{created['id']}/$get-ws-binding-token").json()["parameter"]
    )
    assert binding["websocket-url"].startswith("wss://")
    with connect(
        binding["websocket-url"], ssl=ssl.create_default_context(cafile=server.verify), proxy=None
    ) as socket:
        socket.send(f"bind-with-token {binding['token']}")
        assert status(json.loads(socket.recv(60)))["type"] == "handshake"
        assert socket.ping().wait(60)
        roster("ACTIVE")
        roster("REVOKED")
        (headers, by_hook) = calls.get(timeout=60)
        by_socket = json.loads(socket.recv(60))
    assert socket.close_code == 1000 and headers["Authorization"] == "Bearer SECRET"
    for bundle in (by_hook, by_socket):
        event = values(status(bundle)["notification-event"])
        assert [event[name] for name in ("event-number", "npi", "standing")] == ["1", NPI, "barred"]
    assert "REVOKED" in json.dumps(by_hook["entry"][1]["resource"])
