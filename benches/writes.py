"""Durable writes, and reads while other work goes on. The directory and its licenses are there already."""

import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode

import nppes
from directory import Directory
from harness import DIRECT, Office, Server, Site, expect, megabytes, row

RULES = "[[rule]]\nname = 'Beds'\nsystem = 'HCPCS'\ncodes = ['E0250']\naction = 'approve'"


def location(name: str) -> dict[str, str]:
    return {"resourceType": "Location", "id": name, "name": name}


def request(holder: dict[str, str]) -> object:
    """A request with all that an approval needs, from the holder of a license."""
    service = {
        "coding": [
            {"system": "http://www.cms.gov/Medicare/Coding/HCPCSReleaseCodeSets", "code": "E0250"}
        ]
    }
    insurer = {"identifier": {"system": "urn:plans", "value": "P-1"}}
    claim = {
        "resourceType": "Claim",
        "id": "cNUMBER",
        "status": "active",
        "use": "preauthorization",
        "insurer": insurer,
        "patient": {"reference": "Patient/p"},
        "provider": {"reference": "Practitioner/d"},
        "insurance": [{"sequence": 1, "focal": True, "coverage": {"reference": "Coverage/c"}}],
        "item": [{"sequence": 1, "productOrService": service}],
    }
    patient = {"resourceType": "Patient", "id": "p", "identifier": [{"value": "M-NUMBER"}]}
    provider = {
        "resourceType": "Practitioner",
        "id": "d",
        "identifier": [{"system": "http://hl7.org/fhir/sid/us-npi", "value": holder["npi"]}],
        "name": [{"family": holder["last_name"], "given": [holder["first_name"]]}],
    }
    coverage = {
        "resourceType": "Coverage",
        "id": "c",
        "status": "active",
        "beneficiary": {"reference": "Patient/p"},
        "payor": [insurer],
    }
    return {
        "resourceType": "Bundle",
        "type": "collection",
        "entry": [{"resource": resource} for resource in (claim, patient, provider, coverage)],
    }


def write_steadily(server: Server, seconds: int) -> None:
    """Fifty a second, each looked for at once."""

    def write(number: int) -> None:
        server.operator.json(f"/fhir/Location/steady{number}", "PUT", location(f"steady{number}"))
        expect(
            "the total after a write",
            server.public.json(f"/fhir/Location?name:exact=steady{number}")["total"],
            1,
        )

    started = time.monotonic()
    writes = []
    with ThreadPoolExecutor(16) as pool:
        for number in range(50 * seconds):
            time.sleep(max(0, started + number / 50 - time.monotonic()))
            writes.append(pool.submit(write, number))
    for done in writes:
        done.result()


def measure(office: Office, directory: Directory, seconds: int) -> None:
    rules = office.scratch / "rules.toml"
    rules.write_text(RULES)
    national = office.scratch / "npidata.csv"
    nppes.write(national, 20_000 * seconds)
    licenses = directory.licenses()
    token = office.add_organization("system/*.*")[1]
    with office.serving(prior_auth_rules=str(rules)) as server, ThreadPoolExecutor(1) as beside:
        writing = beside.submit(write_steadily, server, seconds)
        row(
            "`name`, during 50 writes a second",
            str(
                server.public.load(
                    [f"/fhir{path}" for path in directory.queries()["name"]], seconds
                )
            ),
        )
        writing.result()

        costly = beside.submit(
            server.public.load, ["/fhir/Practitioner?_sort=name&_count=1000"], seconds
        )
        row(
            "License look-up, during 16 costly searches",
            str(server.secure.load(list(licenses), seconds)),
        )
        costly.result()
        server.public.json("/fhir/Practitioner?_sort=name")

        result = server.operator.load(
            ["/fhir/Location/newNUMBER"], seconds, 64, ["PUT", json.dumps(location("newNUMBER"))]
        )
        expect(
            "whether every write is found",
            server.public.json("/fhir/Location?name=new&_count=0")["total"] >= result.count,
            True,
        )
        row("Durable writes, 64 clients", str(result))

        clinic = Site(server.public.url, token)
        holder = next(one for one in licenses.values() if one["status"] == "ACTIVE")
        result = clinic.load(
            ["/fhir/Claim/$submit"], seconds, 64, ["POST", json.dumps(request(holder))]
        )
        answer = clinic.json(f"/fhir/ClaimResponse?patient.identifier=M-{result.count // 2}")
        expect("a submission's result", answer["entry"][0]["resource"]["disposition"], "Granted")
        row("Prior authorizations, 64 clients", str(result))

        with subprocess.Popen(
            office.command("import", national), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as importing:
            row(
                "License look-up, during an import of NPPES",
                str(server.secure.load(list(licenses), 2 * seconds)),
            )
            expect("the import's status at the end of the look-ups", importing.poll(), None)
            importing.terminate()


def soak(office: Office, directory: Directory, rounds: int) -> None:
    """The same import, an export and 200 token requests, again and again."""
    import jwt
    from cryptography.hazmat.primitives.asymmetric import ec

    key = ec.generate_private_key(ec.SECP384R1())
    keys = office.scratch / "jwks.json"
    keys.write_text(
        json.dumps(
            {
                "keys": [
                    jwt.get_algorithm_by_name("ES384").to_jwk(key.public_key(), as_dict=True)
                    | {"kid": "k"}
                ]
            }
        )
    )
    client = office.run(
        "client",
        "add",
        "--org",
        office.add_organization("scim")[0],
        "--jwks",
        keys,
        "--scope",
        "system/*.read",
    )["client_id"]
    with office.serving() as server:
        for done in range(1, rounds + 1):
            office.run("import", *directory.resources, directory.roster)
            job = server.operator.ask("/fhir/$export?_type=Location").headers["Content-Location"]
            while server.operator.ask(job).status == 202:
                pass
            for number in range(200):
                claims = {
                    "iss": client,
                    "sub": client,
                    "aud": f"{server.public.url}/auth/token",
                    "exp": int(time.time()) + 60,
                    "jti": f"{done}-{number}",
                }
                form = {
                    "grant_type": "client_credentials",
                    "client_assertion_type": "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
                }
                assertion = {"client_assertion": jwt.encode(claims, key, "ES384", {"kid": "k"})}
                DIRECT.open(claims["aud"], urlencode(form | assertion).encode()).read()
            if done % max(1, rounds // 5) == 0:
                row(
                    f"After {done} rounds",
                    f"memory {server.memory('VmRSS')}, disk {megabytes(office.disk_use())}",
                )
