"""Bulk data with published samples, curl, and keys that other people's tools made."""

import json
import re
import subprocess
from pathlib import Path

import pytest
from conftest import DATA, Office, counts
from cryptography.hazmat.primitives import serialization
from jwt import algorithms

KEY_COMMANDS = {
    "sec1": "openssl ecparam -name secp384r1 -genkey",
    "ec-pkcs8": "openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384",
    "pkcs1": "openssl genrsa -traditional 2048",
    "rsa-pkcs8": "openssl genrsa 2048",
}


@pytest.fixture
def copy(office):
    (office.folder / "copy").mkdir()
    copy = Office(office.folder / "copy")
    copy.servers = office.servers
    return copy


@pytest.mark.parametrize("as_jwks", [False, True])
@pytest.mark.parametrize("form", KEY_COMMANDS)
def test_sync_signs_with_any_usual_key_file(office, copy, form, as_jwks):
    pem = subprocess.run(KEY_COMMANDS[form].split(), check=True, capture_output=True).stdout
    key = serialization.load_pem_private_key(pem, None)
    to_jwk = (algorithms.ECAlgorithm if "ec" in form else algorithms.RSAAlgorithm).to_jwk
    public, private = (
        {**to_jwk(half, as_dict=True), **({"kid": "k"} if as_jwks else {})}
        for half in (key.public_key(), key)
    )
    (office.folder / "public").write_text(json.dumps(public))
    (copy.folder / "key").write_bytes(
        json.dumps({"keys": [public, private]}).encode() if as_jwks else pem
    )
    office.run("import", DATA / "directory/plannet-examples.ndjson")
    org = office.run("org", "add", "Acme")["id"]
    client = office.run(
        "client", "add", "--org", org, "--jwks", "public", "--scope", "system/*.read"
    )["client_id"]
    source = office.serve()
    synced = copy.run(
        "sync",
        f"{source.https}/fhir",
        "--cacert",
        source.verify,
        "--client-id",
        client,
        "--key",
        "key",
    )
    assert counts(synced["report"]) == [49, 0, 0, 0]


def test_a_copy_of_plan_net_answers_joins_as_its_source_does(office, copy):
    office.run("import", DATA / "directory/plannet-sample")
    source = office.serve("--open")
    assert counts(copy.run("sync", f"{source.http}/fhir")["report"]) == [5215, 0, 0, 0]
    assert counts(copy.run("sync", f"{source.http}/fhir", "--full")["report"]) == [0, 0, 5215, 0]
    local = copy.serve()
    for query in [
        "PractitionerRole?location.address-state=CT",
        "Practitioner?_has:PractitionerRole:practitioner:organization.name=a",
    ]:
        totals = [server.get(f"/fhir/{query}").json()["total"] for server in (source, local)]
        assert totals[0] == totals[1] > 0


def test_the_manual_s_export_gives_every_practitioner(office):
    office.run("import", DATA / "directory/plannet-examples.ndjson")
    server = office.serve()
    page = (Path(__file__).parents[2] / "docs/bulk-data.md").read_text()
    script = re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1]
    script = script.replace("http://localhost:9000", server.http).replace(
        "bonafide-data/", f"{office.data}/"
    )
    # The manual says that the manifest is empty until the job has ended.
    script = re.sub(
        r"(?m)^(curl .* > manifest.json).*", r"until [ -s manifest.json ]; do \1; done", script
    )
    ran = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        cwd=office.folder,
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )
    assert [json.loads(line)["resourceType"] for line in ran.stdout.splitlines()] == [
        "Practitioner"
    ] * 3, ran.stderr
