"""The web pages in real Chromium, with axe."""

import json
import shutil
import subprocess
from pathlib import Path

HERE = Path(__file__).parent


def request(code):
    claim = {
        "resourceType": "Claim",
        "patient": {"reference": "Patient/p"},
        "provider": {"identifier": {"value": "2900009012"}},
    }
    claim["item"] = [{"sequence": 1, "productOrService": {"coding": [{"code": code}]}}]
    patient = {
        "resourceType": "Patient",
        "id": "p",
        "identifier": [{"value": "M-1"}],
        "name": [{"family": "<b>Doe</b>"}],
    }
    return {
        "resourceType": "Bundle",
        "type": "collection",
        "entry": [{"resource": claim}, {"resource": patient}],
    }


def test_a_provider_is_found_a_roster_imported_and_a_request_decided_on_accessible_pages_where_markup_stays_text(
    office, hook
):
    rows = [
        "WV,MDR,1,ACTIVE,<b>Ann</b>,Okafor,2900009012,<b>Board</b>",
        "WV,MDR,2,REVOKED,Bo,Lind,,",
        "WV,MDR,3,EXPIRED,Cy,Marsh,,",
    ]
    (office.folder / "roster.csv").write_text(
        "\n".join(["state,license_type,number,status,first_name,last_name,npi,issued_by", *rows])
    )
    office.run("import", "roster.csv")
    (office.folder / "no-rules.toml").touch()
    url, certificate, calls = hook
    server = office.serve(
        "--debug",
        prior_auth_rules=office.folder / "no-rules.toml",
        outbound_allow="localhost",
        outbound_ca_certificates=certificate,
    )
    server.headers["Authorization"] = "Bearer " + (office.data / "admin.token").read_text()
    number = [
        server.post("/fhir/Claim/$submit", json=request(code)).json()["entry"][0]["resource"]["id"]
        for code in ("E0250", "E0424")
    ][1]
    channel = {"type": "rest-hook", "endpoint": url, "payload": "application/fhir+json"}
    subscription = {
        "resourceType": "Subscription",
        "status": "requested",
        "reason": "x",
        "criteria": f"identifier={number}&patient.identifier=M-1",
        "channel": channel,
    }
    assert server.post("/fhir/Subscription", json=subscription).status_code == 201
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not installed"
    ran = subprocess.run(
        ["node", HERE / "pages.js", chromium, server.http, office.folder, server.set_up],
        capture_output=True,
        text=True,
        timeout=400,
        check=False,
    )
    assert ran.returncode == 0, ran.stderr
    name = "<b>Ann</b> Okafor"
    assert json.loads(ran.stdout) == {
        "errors": [],
        "violations": [],
        "overflowing": [],
        "found": name,
        "provider": [name, "In good standing"],
        "printed": [True, False],
        "imported": "ACTIVE_WITH_RESTRICTIONS",
        "screened": True,
        "tokens": 1,
    }
    assert (
        calls.get(timeout=30)[1]["entry"][1]["resource"]["entry"][0]["resource"]["disposition"]
        == "Denied"
    )
