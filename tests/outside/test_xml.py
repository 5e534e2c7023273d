"""The samples' XML round trip, against the npm package fhir."""

import json
import subprocess
from pathlib import Path
from xml.etree.ElementTree import canonicalize

import pytest
from conftest import DATA


def comparable(value, name=""):
    """Drop what the two sides may spell differently: meta, empty values, a decimal's type, a narrative's spacing."""
    if isinstance(value, dict):
        members = {key: comparable(inner, key) for key, inner in value.items() if key != "meta"}
        return {key: inner for key, inner in members.items() if inner not in ("", [], {}, None)}
    if isinstance(value, list):
        return [
            item
            for item in (comparable(inner, name) for inner in value)
            if item not in ("", {}, None)
        ]
    if name == "div":
        return "".join(canonicalize(value).split())
    try:
        return float(value)
    except (TypeError, ValueError):
        return value


@pytest.mark.parametrize(
    "name",
    ["plannet-sample", "ndh-examples.ndjson", "plannet-examples.ndjson", "vhdir-examples.ndjson"],
)
def test_xml_agrees_in_both_directions(office, name):
    path = DATA / "directory" / name
    office.run("import", path)
    server = office.serve("--open")
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    stated = [json.loads(line) for file in files for line in file.read_text().splitlines()[:80]]
    urls = [
        f"/fhir/{resource['resourceType']}/{resource['id']}"
        for resource in stated
        if resource["resourceType"] != "Bundle"
    ]
    served = [
        {"json": server.get(url).json(), "xml": server.get(f"{url}?_format=xml").text}
        for url in urls
    ]
    command = ["node", Path(__file__).with_name("convert.js")]
    converted = subprocess.run(
        command,
        input="\n".join(map(json.dumps, served)),
        capture_output=True,
        text=True,
        check=True,
    )

    written = 0
    for url, ours, theirs in zip(
        urls, served, map(json.loads, converted.stdout.splitlines()), strict=True
    ):
        assert comparable(theirs["fromOurs"]) == comparable(ours["json"]), url
        if "error" in [
            issue["severity"]
            for issue in server.post(
                f"{url.rsplit('/', 1)[0]}/$validate", json=ours["json"]
            ).json()["issue"]
        ]:
            continue  # Only an import forgives this resource's flaws.
        # The package leaves some primitive extensions out of its own XML, so that is held to what it reads back.
        for xml, meant in ((ours["xml"], ours["json"]), (theirs["xml"], theirs["fromTheirs"])):
            answer = server.put(
                url,
                data=xml.encode(),
                headers={"Content-Type": "application/fhir+xml", "Accept": "application/fhir+json"},
            )
            assert comparable(answer.json()) == comparable(meant), url
        written += 1
    assert written > len(urls) * 0.7
