"""DPC's own sample files and Blue Button's claims, with openssl, PyJWT and smart-fetch as the client."""

import base64
import csv
import hashlib
import json
import subprocess
import sys
import time
import uuid
from pathlib import Path

import jwt
import pytest
from conftest import DATA, FIXTURES, counts

SAMPLES = DATA / "attribution"
FHIR = {"Accept": "application/fhir+json", "Content-Type": "application/fhir+json"}


def sample(name, **values):
    """Read one of DPC's files, or one of our own requests, and fill in its placeholders."""
    folder = FIXTURES if name.startswith("dpc-requests/") else SAMPLES
    text = (folder / name).read_text()
    for key, value in values.items():
        text = text.replace("{{" + key + "}}", value)
    return json.loads(text)


def openssl(*arguments):
    return subprocess.run(["openssl", *arguments], check=True, capture_output=True).stdout


class Clinic:
    def __init__(self, office, server):
        self.server = server
        self.key = office.folder / "key.pem"
        self.org = office.run("org", "add", "Marlow Clinic")["id"]
        office.run("org", "grant", self.org, "claims", "no-look-back")
        server.headers["Authorization"] = (
            "Bearer "
            + office.run("token", "add", "--org", self.org, "--scope", "system/*.*")["token"]
        )
        openssl("genrsa", "-out", self.key, "4096")
        signature = base64.encodebytes(
            openssl("dgst", "-sha256", "-sign", self.key, SAMPLES / "dpc/snippet.txt")
        )
        upload = {
            "key": openssl("rsa", "-in", self.key, "-pubout").decode(),
            "signature": signature.decode(),
        }
        kid = server.post("/api/v1/Key?label=ours", json=upload).json()["id"]
        self.secret = server.post("/api/v1/Token").json()["token"]
        url = server.https + "/api/v1/Token/auth"
        claims = {
            "iss": self.secret,
            "sub": self.secret,
            "aud": url,
            "exp": int(time.time()) + 300,
            "jti": str(uuid.uuid4()),
        }
        form = {
            "grant_type": "client_credentials",
            "scope": "system/*.*",
            "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
            "client_assertion": jwt.encode(
                claims, self.key.read_text(), "RS384", headers={"kid": kid}
            ),
        }
        del server.headers["Authorization"]
        server.headers["Authorization"] = (
            "Bearer " + server.post(url, data=form).json()["access_token"]
        )
        self.providers = self.submit("Practitioner", "dpc/provider_bundle.json")

    def post(self, path, body, **headers):
        answer = self.server.post("/api/v1/" + path, json=body, headers=FHIR | headers)
        assert answer.ok, answer.text
        return answer.json()

    def submit(self, kind, name):
        entries = self.post(kind + "/$submit", sample(name))["entry"]
        return {
            entry["resource"]["identifier"][0]["value"]: entry["resource"]["id"]
            for entry in entries
        }

    def roster(self, npi, patients):
        group = sample("dpc-requests/group.json")
        group["characteristic"][0]["valueCodeableConcept"]["coding"][0]["code"] = npi
        group["member"] = [{"entity": {"reference": "Patient/" + id}} for id in patients]
        provenance = sample(
            "dpc-requests/x-provenance.json",
            ORGANIZATION_ID=self.org,
            PRACTITIONER_ID=self.providers[npi],
        )
        return self.post("Group", group, **{"X-Provenance": json.dumps(provenance)})["id"]

    def export(self, group):
        job = self.server.get(
            f"/api/v1/Group/{group}/$export", headers=FHIR | {"Prefer": "respond-async"}
        ).headers["Content-Location"]
        manifest = next(
            answer
            for answer in (self.server.get(job) for _ in range(200))
            if answer.status_code != 202
        ).json()
        assert manifest.keys() >= sample("dpc/JobCompletionModel.json").keys()
        return [
            [line for file in manifest[name] for line in self.download(file)]
            for name in ("output", "error")
        ]

    def download(self, file):
        content = self.server.get(file["url"]).content
        checksum, length = file["extension"]
        assert (checksum["valueString"], length["valueDecimal"]) == (
            "sha256:" + hashlib.sha256(content).hexdigest(),
            len(content),
        )
        return [json.loads(line) for line in content.splitlines()]


def by_path(resources):
    return {(resource["resourceType"], resource["id"]): resource for resource in resources}


def resources_in(path):
    content = json.loads(path.read_text())
    return (
        [entry["resource"] for entry in content["entry"]]
        if content["resourceType"] == "Bundle"
        else [content]
    )


def test_the_sample_rosters_under_todays_rules(office):
    clinic = Clinic(office, office.serve(dpc_strict="true"))
    patients = clinic.submit("Patient", "dpc/patient_bundle-dpr.json")
    sizes = {}
    rows = list(csv.reader((SAMPLES / "dpc/test_associations-dpr.csv").open()))
    for npi in clinic.providers:
        mbis = {mbi for mbi, own in rows if own == npi and mbi in patients}
        output, errors = clinic.export(clinic.roster(npi, [patients[mbi] for mbi in mbis]))
        assert (output, {error["issue"][0]["location"][2] for error in errors}) == ([], mbis)
        sizes[npi] = len(errors)
    assert sizes == {"1232125215": 44, "2323232225": 28, "1234329724": 25, "1232131239": 3}


@pytest.mark.parametrize("version", ["stu3", "r4"])
def test_the_sample_claims_come_back_as_they_were_stored(office, version):
    files = [
        path
        for path in sorted((SAMPLES / "claims" / version).iterdir())
        if not path.name.startswith("patient")
    ]
    files.append(SAMPLES / "claims/stu3/patient_with_mbi.json")
    stored = {}
    for path in files:
        assert counts(office.run("import", path))[3] == 0
        stored |= by_path(resources_in(path))
    clinic = Clinic(office, office.serve())
    output, errors = clinic.export(
        clinic.roster(
            "1232131239",
            [clinic.post("Patient", sample("dpc-requests/patient_with_claims.json"))["id"]],
        )
    )
    assert (by_path(output), len(output), errors) == (stored, len(stored), [])
    assert len(stored) >= 15


def test_smart_fetch_completes_a_group_export(office):
    office.run("import", SAMPLES / "claims/stu3/patient_with_mbi.json")
    server = office.serve()
    clinic = Clinic(office, server)
    group = clinic.roster(
        "1232131239",
        [clinic.post("Patient", sample("dpc-requests/patient_with_claims.json"))["id"]],
    )
    flags = [
        "--fhir-url",
        server.https + "/api/v1",
        "--group",
        group,
        "--smart-client-id",
        clinic.secret,
        "--smart-key",
        clinic.key,
    ]
    command = [
        Path(sys.executable).with_name("smart-fetch"),
        "bulk",
        office.folder / "out",
        *flags,
        "--type",
        "Patient",
        "--no-compression",
    ]
    ran = subprocess.run(
        command,
        capture_output=True,
        text=True,
        env={"SSL_CERT_FILE": server.verify},
        timeout=120,
        check=False,
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert [json.loads((office.folder / "out/Patient.001.ndjson").read_text())] == resources_in(
        SAMPLES / "claims/stu3/patient_with_mbi.json"
    )
