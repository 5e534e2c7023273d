"""The published prior-authorization samples, the guide's profiles, and a STOMP client."""

import json
import re
import subprocess
from pathlib import Path

import pytest
from conftest import DATA
from pas_profiles import FILES, response_faults

SAMPLES = DATA / "prior-auth"
HERE = Path(__file__).parent
STRICT = "/pas/2.2/fhir"
MEMBER = "12345678901"
MEDICARE = "98765400001AZ"


def sample(name, **swaps):
    text = (
        json.dumps(FILES[f"package/example/{name}"])
        if "/" not in name
        else (SAMPLES / name).read_text()
    )
    return json.loads(text.replace("0000000000", swaps.get("id", "0000000000")))


def summary(bundle):
    response = bundle["entry"][0]["resource"]
    actions = [
        item["adjudication"][0]["extension"][0]["extension"][0]["valueCodeableConcept"]["coding"][
            0
        ]["code"]
        for item in response.get("item", [])
    ]
    return " ".join([response["disposition"], *actions])


@pytest.fixture
def server(office):
    return office.serve("--open", "--debug")


def submit(server, bundle, base="/fhir"):
    answer = server.post(f"{base}/Claim/$submit", json=bundle)
    assert answer.status_code == 201, answer.text
    return answer.json()


@pytest.mark.parametrize(
    ("name", "patient", "expected", "is_strict"),
    [
        ("ri/bundle-prior-auth.json", "pat013", "Pending", False),
        ("ri/bundle-items.json", MEDICARE, "Pending A4 A4", False),
        ("ri-collection/new.json", MEDICARE, "Pending", False),
        ("ri-collection/new-items.json", MEDICARE, "Pending A4 A4", False),
        ("ig-2.2.1/Bundle-ReferralAuthorizationBundleExample.json", MEMBER, "Pending A4", True),
        ("ig-2.2.1/Bundle-HomecareAuthorizationBundleExample.json", MEMBER, "Pending A4 A4", True),
        ("inferno/conformant_pas_bundle_v110.json", MEMBER, "Pending A4", False),
        ("inferno/submit_v221.json", MEMBER, "Pending A4 A4", True),
        ("Bundle-MedicalServicesAuthorizationBundleExample.json", MEMBER, "Pending A4", False),
        ("Bundle-SurgicalRequestBundleExample.json", MEMBER, "Pending A4", False),
        ("Bundle-ReferralAuthorizationBundleExample.json", MEMBER, "Pending A4", False),
    ],
)
def test_a_sample_request_pends_under_its_patient_key_in_a_valid_response(
    server, name, patient, expected, is_strict
):
    answer = server.post("/fhir/Claim/$submit", json=sample(name))
    assert (answer.status_code, summary(answer.json()), response_faults(answer.json())) == (
        201,
        expected,
        [],
    )
    assert (
        answer.headers["Location"].endswith(f"patient.identifier={patient}")
        and server.get(answer.headers["Location"]).json() == answer.json()
    )
    if is_strict:
        assert summary(submit(server, sample(name), STRICT)) == expected


@pytest.mark.parametrize(
    "name",
    [
        "ri/bundle-minimal.json",
        "ri/claim-minimal.json",
        "inferno/nonconformant_pas_bundle_v110.json",
    ],
)
def test_a_sample_that_is_no_request_is_400(server, name):
    for url in [
        f"{base}/Claim/${operation}"
        for base in ("/fhir", STRICT)
        for operation in ("submit", "inquire")
    ]:
        answer = server.post(url, json=sample(name))
        assert (answer.status_code, answer.json()["resourceType"]) == (400, "OperationOutcome")


def test_the_reference_server_s_updates_and_cancellation(server):
    first = submit(server, sample("ri-collection/new-items.json"))
    assert all(
        item["decision"]["by"]["rules"]["rule"]
        for item in server.get(f"/pas/review/{first['id']}").json()["items"]
    )
    for name, expected in [
        ("update", "Pending C C"),
        ("update-items", "Pending C A4 A4"),
        ("cancel", "Cancelled C C C"),
    ]:
        assert (
            server.post(
                "/fhir/Claim/$submit", json=sample(f"ri-collection/{name}.json")
            ).status_code
            == 400
        )
        response = submit(server, sample(f"ri-collection/{name}.json", id=first["id"]))
        assert summary(response) == expected and response["id"] != first["id"]
    assert (
        server.post(
            "/fhir/Claim/$submit", json=sample("ri-collection/cancel.json", id=first["id"])
        ).status_code
        == 400
    )


def test_the_xml_referral_is_answered_in_xml(server):
    answer = server.post(
        "/fhir/Claim/$submit",
        data=(SAMPLES / "ri-collection/referral.xml").read_bytes(),
        headers={"Content-Type": "application/fhir+xml"},
    )
    assert (
        answer.status_code == 201
        and answer.headers["Location"].endswith(MEMBER)
        and '<disposition value="Pending"/>' in answer.text
    )


@pytest.mark.parametrize(
    ("folder", "update", "base"),
    [
        ("ig-2.2.1/", "Update", "/fhir"),
        ("ig-2.2.1/", "Update", STRICT),
        ("", "Update", "/fhir"),
        ("", "Differential", "/fhir"),
    ],
)
def test_the_guide_s_update_replaces_its_request_and_its_inquiry_finds_it(
    server, folder, update, base
):
    first = submit(server, sample(f"{folder}Bundle-HomecareAuthorizationBundleExample.json"), base)
    submit(server, sample(f"{folder}Bundle-ReferralAuthorizationBundleExample.json"), base)
    updated = submit(
        server, sample(f"{folder}Bundle-HomecareAuthorization{update}BundleExample.json"), base
    )
    assert (summary(updated), updated["entry"][0]["resource"]["preAuthRef"]) == (
        "Pending A4 C A4",
        first["id"],
    )
    found = server.post(
        f"{base}/Claim/$inquire", json=sample(f"{folder}Bundle-PASClaimInquiryBundleExample.json")
    ).json()
    [bundle] = (
        [parameter["resource"] for parameter in found["parameter"]] if base == STRICT else [found]
    )
    assert (
        bundle["entry"][0]["resource"]["id"] == updated["id"]
        and response_faults(bundle, is_inquiry=True) == []
    )


@pytest.mark.parametrize("base", ["/fhir", STRICT])
def test_inferno_s_inquiry_finds_its_request(server, base):
    response = submit(server, sample("inferno/conformant_pas_bundle_v110.json"))
    found = server.post(
        f"{base}/Claim/$inquire", json=sample("inferno/conformant_pas_inquire_bundle_v110.json")
    )
    assert found.status_code == 200 and response["id"] in found.text


@pytest.mark.parametrize(
    "ruling",
    [
        {"action": "approve", "quantity": 2},
        {"action": "modify", "service": {"system": "urn:x", "code": "1"}, "reason": "This one."},
        {"action": "deny", "reason": "No.", "reason_code": "0F"},
        {"action": "request-documents", "documents": ["11506-3", "OZ"]},
    ],
)
def test_each_decision_meets_the_profiles(server, ruling):
    number = submit(server, sample("inferno/conformant_pas_bundle_v110.json"))["id"]
    assert server.post(f"/pas/review/{number}", json={"version": 1, **ruling}).status_code == 200
    bundle = server.get(
        f"/fhir/ClaimResponse?identifier={number}&patient.identifier={MEMBER}"
    ).json()
    assert response_faults(bundle) == []
    del bundle["entry"][0]["resource"]["item"][0]["adjudication"][0]["category"]
    assert response_faults(bundle) == ["ClaimResponse.item.adjudication.category occurs 0 times"]


@pytest.mark.parametrize(
    ("name", "base"),
    [
        ("ig-2.2.1/Subscription-PASSubscriptionExample.json", STRICT),
        ("inferno/PAS_Subscription_example_v221_good.json", STRICT),
        ("inferno/PAS_Subscription_example_id_only.json", "/fhir"),
    ],
)
def test_a_topic_subscription_is_requested_and_gets_a_handshake(office, hook, name, base):
    (endpoint, certificate, calls) = hook
    resource = sample(name)
    resource["channel"]["endpoint"] = endpoint
    answer = office.serve("--open", outbound_ca_certificates=certificate).post(
        f"{base}/Subscription", json=resource
    )
    assert (answer.status_code, answer.json()["status"]) == (201, "requested")
    assert {"name": "type", "valueCode": "handshake"} in calls.get(timeout=60)[1]["entry"][0][
        "resource"
    ]["parameter"]


def test_submit_pend_subscribe_decide_ping_and_poll_over_stomp_and_a_hook(office, hook):
    def token(scope):
        return office.run(
            "token", "add", "--org", office.run("org", "add", "Acme")["id"], "--scope", scope
        )["token"]

    (endpoint, certificate, calls) = hook
    clinic = token("system/*.read")
    reviewer = token("review")
    server = office.serve(outbound_allow="localhost", outbound_ca_certificates=certificate)
    server.headers["Authorization"] = f"Bearer {clinic}"
    number = submit(server, sample("ri/bundle-prior-auth.json"))["id"]

    def subscribe(name, **channel):
        resource = sample(f"ri/subscription-{name}.json")
        resource["criteria"] = re.sub(
            "^identifier=[a-z]+", f"identifier={number}", resource["criteria"]
        )
        return server.post(
            "/fhir/Subscription", json={**resource, "channel": resource["channel"] | channel}
        )

    by_hook = subscribe("resthook", endpoint=endpoint)
    by_socket = subscribe("websocket").json()["id"]
    assert (by_hook.status_code, by_hook.json()["status"]) == (201, "active")
    command = [
        "node",
        HERE / "stomp.js",
        server.https.replace("https", "wss") + "/fhir/connect",
        server.verify,
        clinic,
        by_socket,
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as client:
        assert client.stdout.readline() == f"bound: {by_socket}\n"
        server.post(
            f"/pas/review/{number}",
            json={"version": 1, "action": "approve"},
            headers={"Authorization": f"Bearer {reviewer}"},
        )
        assert (client.stdout.readline(), client.wait(60)) == (f"ping: {by_socket}\n", 0)
    polled = server.get(f"/fhir/ClaimResponse?identifier={number}&patient.identifier=pat013").json()
    assert (
        summary(polled) == "Granted" and calls.get(timeout=60)[1]["entry"][1]["resource"] == polled
    )
    assert subscribe("websocket").status_code == 400


def test_the_manual_s_rules_load(office):
    page = (HERE.parents[1] / "docs/decisions.md").read_text()
    (office.folder / "rules.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert (
        "Home oxygen"
        in office.serve("--open", "--debug", prior_auth_rules=str(office.folder / "rules.toml"))
        .get("/debug/Rules")
        .text
    )
