"""Published sample directories, and a generated one whose totals were counted independently."""

import json

import pytest
from conftest import DATA, counts
from fhirpy import SyncFHIRClient


def exact(text):
    """Parse so that key order and decimal digits take part in comparisons."""
    return [
        (name, value)
        for name, value in json.loads(text, object_pairs_hook=list, parse_float=str)
        if name != "meta"
    ]


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("plannet-sample", 5215),
        ("ndh-examples.ndjson", 79),
        ("plannet-examples.ndjson", 49),
        ("vhdir-examples.ndjson", 23),
    ],
)
def test_a_sample_set_reads_back_whole_and_imports_again_unchanged(office, name, size):
    path = DATA / "directory" / name
    assert counts(office.run("import", path)) == [size, 0, 0, 0]
    server = office.serve("--open")
    assert counts(office.run("import", path)) == [0, 0, size, 0]

    files = sorted(path.iterdir()) if path.is_dir() else [path]
    lines = [line for file in files for line in file.read_text().splitlines()]
    # Each set's one Bundle only repeats resources that follow it.
    stated = [
        (line, json.loads(line)) for line in lines if json.loads(line)["resourceType"] != "Bundle"
    ]
    assert len(stated) == size
    for line, resource in stated:
        read = server.get(f"/fhir/{resource['resourceType']}/{resource['id']}")
        assert exact(read.text) == exact(line)
        assert read.json()["meta"].get("profile") == resource.get("meta", {}).get("profile")


def test_the_shelter_s_address_is_hidden_from_the_public(office):
    office.run("import", DATA / "directory/vhdir-examples.ndjson")
    server = office.serve()
    shown = server.get("/fhir/Location/loc-ws")
    assert (
        shown.json()["name"] == "The W Womens Shelter"
        and "Washtenaw" not in shown.text
        and "555" not in shown.json()["telecom"][0]["value"]
    )
    assert server.get("/fhir/Location?_id=loc-ws&address-city=Ann").json()["total"] == 0


@pytest.mark.parametrize("roster_first", [True, False])
def test_generated_queries_give_their_totals(office, synthetic, roster_first):
    steps = [[synthetic / "roster.csv"], sorted(synthetic.glob("*.ndjson"))]
    for files in steps if roster_first else reversed(steps):
        office.run("import", *files)
    server = office.serve()
    queries = [line.split("\t") for line in (synthetic / "queries.tsv").read_text().splitlines()]
    assert len({label for label, _, _ in queries}) == 6
    for label, url, total in queries:
        answer = server.get(f"/fhir/{url}")
        assert answer.status_code == 200, url
        if total == "-":
            assert len(answer.json()["qualification"]) == 2, url
        else:
            assert answer.json()["total"] == int(total), url
            assert len(answer.json()["entry"]) == min(int(total), 20) * (
                2 if label == "include" else 1
            ), url


def test_fhirpy_pages_resolves_references_and_writes(office):
    office.run("import", DATA / "directory/plannet-sample")
    server = office.serve()
    client = SyncFHIRClient(
        f"{server.http}/fhir", authorization=f"Bearer {(office.data / 'admin.token').read_text()}"
    )
    lines = (DATA / "directory/plannet-sample/Practitioner.ndjson").read_text().splitlines()
    expected = {
        r["id"]
        for r in map(json.loads, lines)
        if any(address["state"] == "MA" for address in r["address"])
    }
    found = (
        client.resources("Practitioner")
        .search(address_state="MA")
        .sort("family")
        .limit(97)
        .fetch_all()
    )
    assert len(found) == len(expected) > 97 and {person["id"] for person in found} == expected

    role = client.resources("PractitionerRole").search(practitioner=found[0].to_reference()).first()
    assert role["practitioner"].to_resource()["name"] == found[0]["name"]
    clinic = client.resource("Organization", name="Zzyzx Clinic")
    clinic.save()
    assert client.resources("Organization").search(name="zzyzx").get()["id"] == clinic["id"]
    clinic.delete()
    assert client.resources("Organization").search(name="zzyzx").count() == 0


@pytest.mark.parametrize(
    ("name", "point", "place"),
    [
        ("ndh-examples.ndjson", "41.76|-72.67", "StateOfCTLocation"),
        ("vhdir-examples.ndjson", "38.9|-77.03", "wash-dc-metro"),
    ],
)
def test_published_boundaries_contain_their_capitals(office, name, point, place):
    office.run("import", DATA / "directory" / name)
    server = office.serve()
    assert place in [
        entry["resource"]["id"]
        for entry in server.get(f"/fhir/Location?contains={point}").json()["entry"]
    ]
    assert server.get("/fhir/Location?contains=35|-90").json()["total"] == 0


def test_the_flaws_of_cms_s_early_api_are_forgiven(office):
    report = office.run("import", DATA / "directory/cms-npd-api-practitioner.json")
    assert counts(report) == [1, 0, 0, 0] and "untidy" in [
        group["kind"] for group in report["warnings"]
    ]
