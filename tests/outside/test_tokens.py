"""Assertions signed by PyJWT, and the manual's own walk from no key to an authorized call."""

import json
import os
import re
import subprocess
import sys
import time
import uuid
from pathlib import Path

import jwt
import pytest
from conftest import BINARY
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

KEYS = {
    "RS384": rsa.generate_private_key(65537, 4096),
    "ES384": ec.generate_private_key(ec.SECP384R1()),
}


@pytest.mark.parametrize("algorithm", KEYS)
@pytest.mark.parametrize("form", ["jwks", "pem", "registered"])
def test_pyjwt_earns_a_token_once(office, algorithm, form):
    server = office.serve(require_token_for_public_data="true", registration="automatic")
    public = KEYS[algorithm].public_key()
    kid = "one"
    jwks = {
        "keys": [jwt.get_algorithm_by_name(algorithm).to_jwk(public, as_dict=True) | {"kid": kid}]
    }
    if form == "registered":
        client = server.post(
            "/auth/register",
            json={"organization_name": "A", "organization_contact": "b", "jwks": jwks},
        ).json()
    else:
        pem = public.public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        (office.folder / "key").write_bytes(pem if form == "pem" else json.dumps(jwks).encode())
        org = office.run("org", "add", "Acme")["id"]
        client = office.run(
            "client", "add", "--org", org, "--jwks", "key", "--scope", "system/*.read"
        )
        [kid] = client["kids"]

    url = server.get("/fhir/.well-known/smart-configuration").json()["token_endpoint"]
    name = client["client_id"]
    claims = {
        "iss": name,
        "sub": name,
        "aud": url,
        "exp": int(time.time()) + 350,
        "jti": str(uuid.uuid4()),
    }

    def ask(key, signed_with):
        return server.post(
            url,
            data={
                "grant_type": "client_credentials",
                "scope": "system/*.read offline_access",
                "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
                "client_assertion": jwt.encode(claims, key, signed_with, headers={"kid": kid}),
            },
        ).json()

    assert ask(None, "none")["error"] == ask("s" * 48, "HS384")["error"] == "invalid_client"
    bearer = {"Authorization": f"Bearer {ask(KEYS[algorithm], algorithm)['access_token']}"}
    assert [
        server.get("/fhir/Location", headers=headers).status_code for headers in ({}, bearer)
    ] == [401, 200]
    assert "jti" in ask(KEYS[algorithm], algorithm)["error_description"]


def test_the_manual_leads_from_no_key_to_an_authorized_call(office):
    server = office.serve(require_token_for_public_data="true")
    page = (Path(__file__).parents[2] / "docs/access.md").read_text()
    section = page.split("## From no key to an authorized call")[1].split("\n## ")[0]
    script = "\n".join(re.findall(r"```sh\n(.*?)```", section, re.DOTALL))
    script = script.replace("https://localhost:9443", server.https).replace(
        "bonafide-data/", f"{office.data}/"
    )
    path = os.pathsep.join(
        [str(Path(BINARY).parent), str(Path(sys.executable).parent), os.environ["PATH"]]
    )
    variables = {"PATH": path, "BONAFIDE_DATA": str(office.data)}
    ran = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        cwd=office.folder,
        env=variables,
        capture_output=True,
        text=True,
        check=False,
    )
    assert ran.returncode == 0, ran.stderr
    assert json.loads(ran.stdout)["type"] == "searchset"
