"""A server on a small disk of its own, in a mount namespace."""

import contextlib
import os
import shutil
import subprocess
from pathlib import Path

from conftest import BINARY


def test_a_full_disk_refuses_writes_and_nothing_is_lost_once_there_is_room(office, hook):
    office.data.mkdir()
    mount = f'{shutil.which("mount")} -t tmpfs -o size=48m none "$0" && exec "$@"'
    url, certificate, calls = hook
    server = office.serve(
        within=[
            shutil.which("unshare"),
            "-m" if os.geteuid() == 0 else "-rm",
            "/bin/sh",
            "-c",
            mount,
            office.data,
        ],
        outbound_allow="localhost",
        outbound_ca_certificates=certificate,
    )
    inside = Path(f"/proc/{office.servers[0].pid}/root{office.data}")
    server.headers["Authorization"] = "Bearer " + (inside / "admin.token").read_text()
    server.verify = str(inside / "tls/cert.pem")
    channel = {"type": "rest-hook", "endpoint": url, "payload": "application/fhir+json"}
    server.post(
        "/fhir/Subscription",
        json={
            "resourceType": "Subscription",
            "status": "requested",
            "reason": "x",
            "criteria": "Location?name=last",
            "channel": channel,
        },
    ).raise_for_status()

    def put(name):
        return server.put(
            f"/fhir/Location/{name}",
            json={"resourceType": "Location", "id": name, "name": name},
            timeout=60,
        ).status_code

    def fill():
        with contextlib.suppress(OSError), open(inside / ".filler", "wb", buffering=0) as filler:
            while filler.write(bytes(1 << 20)):
                pass

    def free():
        (inside / ".filler").unlink()
        # The index, if it failed to save meanwhile, tries again each second.
        assert any("\nbonafide_writable 1" in server.get("/metrics").text for _ in range(50_000))

    stored = []
    for round in range(3):
        assert put(f"before{round}") == 201
        stored.append(f"before{round}")
        fill()
        assert put("refused") == server.get("/fhir/$export").status_code == 507
        assert (
            server.post(
                "/scim/v2/Users", json={"userName": "a", "userType": "Employee"}
            ).status_code
            == 507
        )
        assert server.get("/fhir/Location").json()["total"] == len(stored)
        assert "bonafide_writable 0" in server.get("/metrics").text
        free()

    fill()
    assert (
        subprocess.run(
            [BINARY, "--data", inside, "verify", "--rebuild-index"],
            capture_output=True,
            check=False,
        ).returncode
        == 1
    )
    free()
    assert put("last") == 201
    assert calls.get(timeout=60)[1]["id"] == "last"
    assert [entry["resource"]["id"] for entry in server.get("/fhir/Location").json()["entry"]] == [
        *stored,
        "last",
    ]
    office.data = inside
    assert office.run("verify")["findings"] == []
