"""Published sample directories, and a generated one whose totals were counted independently."""

import json

import pytest
from conftest import DATA, counts


def exact(text):
    """Parse so that key order and decimal digits take part in comparisons."""
    return [(name, value) for name, value in json.loads(text, object_pairs_hook=list, parse_float=str) if name != "meta"]


@pytest.mark.parametrize(
    ("name", "size"),
    [("plannet-sample", 5215), ("ndh-examples.ndjson", 79), ("plannet-examples.ndjson", 49), ("vhdir-examples.ndjson", 23)],
)
def test_a_sample_set_reads_back_whole_and_imports_again_unchanged(office, name, size):
    path = DATA / "directory" / name
    assert counts(office.run("import", path)) == [size, 0, 0, 0]
    server = office.serve("--open")
    assert counts(office.run("import", path)) == [0, 0, size, 0]

    files = sorted(path.iterdir()) if path.is_dir() else [path]
    lines = [line for file in files for line in file.read_text().splitlines()]
    # Each set's one Bundle only repeats resources that follow it.
    stated = [(line, json.loads(line)) for line in lines if json.loads(line)["resourceType"] != "Bundle"]
    assert len(stated) == size
    for line, resource in stated:
        read = server.get(f"/fhir/{resource['resourceType']}/{resource['id']}")
        assert exact(read.text) == exact(line)
        assert read.json()["meta"].get("profile") == resource.get("meta", {}).get("profile")


def test_the_shelter_is_hidden_from_the_public(office):
    office.run("import", DATA / "directory/vhdir-examples.ndjson")
    server = office.serve()
    assert server.get("/fhir/Location/loc-ws").status_code == 404
    assert server.get("/fhir/Location").json()["total"] == 3


@pytest.mark.parametrize("roster_first", [True, False])
def test_generated_queries_give_their_totals(office, synthetic, roster_first):
    steps = [[synthetic / "roster.csv"], sorted(synthetic.glob("*.ndjson"))]
    for files in steps if roster_first else reversed(steps):
        office.run("import", *files)
    server = office.serve()
    queries = [line.split("\t") for line in (synthetic / "queries.tsv").read_text().splitlines()]
    queries = [query for query in queries if query[0] in ("read", "npi", "name", "name-state")]
    assert len(queries) == 800
    for _, url, total in queries:
        answer = server.get(f"/fhir/{url}")
        assert answer.status_code == 200, url
        if total == "-":
            assert len(answer.json()["qualification"]) == 2, url
        else:
            assert answer.json()["total"] == int(total), url
