"""Import, export, searches and license look-ups on a generated directory, perhaps beside other servers."""

import csv
import itertools
import json
import time
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from harness import MEGABYTE, Office, Site, expect, megabytes, row

BUNDLE_ENTRIES = 1_000
# Named, since another server may hold resources of its own.
TYPES = "Location,Organization,Practitioner,PractitionerRole"


@dataclass
class Directory:
    folder: Path

    @property
    def resources(self) -> list[Path]:
        return sorted(self.folder.glob("*.ndjson"))

    @property
    def roster(self) -> Path:
        return self.folder / "roster.csv"

    def queries(self) -> dict[str, dict[str, str]]:
        """By label, each path below the FHIR base with its total."""
        queries: dict[str, dict[str, str]] = defaultdict(dict)
        for line in (self.folder / "queries.tsv").read_text().splitlines():
            label, url, total = line.split("\t")
            queries[label][f"/{url}"] = total
        return queries

    def licenses(self) -> dict[str, dict[str, str]]:
        """Up to 100,000 rows by their paths, spread over the whole roster and in no order."""
        with self.roster.open() as file:
            rows = {
                f"/license/{r['state']}/{r['license_type']}/{r['number']}.json": r
                for r in csv.DictReader(file)
            }
        return {path: rows[path] for path in sorted(rows, key=hash)[:100_000]}


def compare(work: str, own: object, rate: float, other: tuple[object, float] | None) -> None:
    row(work, str(own), *([str(other[0]), f"{rate / other[1]:,.1f}×"] if other else []))


def load_peer(peer: Site, files: Sequence[Path]) -> tuple[str, float]:
    """By transactions, two at a time, since FHIR has no standard import."""

    def bundle(resources: Sequence[dict[str, str]]) -> object:
        entries = [
            {
                "resource": one,
                "request": {"method": "PUT", "url": f"{one['resourceType']}/{one['id']}"},
            }
            for one in resources
        ]
        return {"resourceType": "Bundle", "type": "transaction", "entry": entries}

    resources = [json.loads(line) for file in files for line in file.read_text().splitlines()]
    bundles = [
        bundle(resources[at : at + BUNDLE_ENTRIES])
        for at in range(0, len(resources), BUNDLE_ENTRIES)
    ]
    started = time.monotonic()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda one: peer.ask("/", "POST", one).read(), bundles))
    rate = len(resources) / (time.monotonic() - started)
    return f"{rate:,.0f}/s", rate


def export(fhir: Site, expected: int) -> tuple[str, float]:
    """From the kick-off to the last byte downloaded."""
    started = time.monotonic()
    lines = 0
    job = fhir.ask(
        f"/$export?_type={TYPES}", Accept="application/fhir+json", Prefer="respond-async"
    ).headers["Content-Location"]
    while (status := fhir.ask(job)).status == 202:
        time.sleep(0.02)
    for file in json.load(status)["output"]:
        with fhir.ask(file["url"]) as response:
            lines += sum(chunk.count(b"\n") for chunk in iter(lambda: response.read(MEGABYTE), b""))
    seconds = time.monotonic() - started
    fhir.ask(job, "DELETE")
    expect(f"the number of lines from {fhir.url}", lines, expected)
    return f"{seconds:.2f} s", 1 / seconds


def search(fhir: Site, totals: dict[str, str], seconds: int) -> tuple[object, float]:
    """The answers are checked afterwards, so that each is timed the first time it is asked for."""
    result = fhir.load(list(totals), seconds)
    for path, total in itertools.islice(totals.items(), 200):
        member, expected = ("id", path.rsplit("/", 1)[1]) if total == "-" else ("total", int(total))
        expect(f"{member} of {fhir.url}{path}", fhir.json(path).get(member), expected)
    return result, result.rate


def look_up(site: Site, licenses: dict[str, dict[str, str]], seconds: int) -> tuple[object, float]:
    result = site.load(list(licenses), seconds)
    for path, stated in itertools.islice(licenses.items(), 100):
        expect(f"status of {site.url}{path}", site.json(path)["status"], stated["status"])
    return result, result.rate


def search_with_typos(fhir: Site, licenses: dict[str, dict[str, str]], seconds: int) -> object:
    """Each is a whole name, with two letters of the surname swapped."""
    names = (
        (one["first_name"], one["last_name"], one["npi"])
        for one in licenses.values()
        if len(one["last_name"]) > 4
    )
    npis = {
        f"/Practitioner?_content={first}+{last[:2]}{last[3]}{last[2]}{last[4:]}&_count=20": npi
        for first, last, npi in names
    }
    result = fhir.load(list(npis), seconds)
    for path, npi in itertools.islice(npis.items(), 50):
        expect(
            f"whether {path} finds {npi}",
            npi in json.dumps(fhir.json(path.replace("_count=20", "_count=1000"))),
            True,
        )
    return result


def measure_resources(
    office: Office, directory: Directory, seconds: int, peer: Site | None
) -> None:
    count, rate, summary = office.timed_import(*directory.resources)
    compare(
        f"Import of {count:,} resources",
        summary,
        rate,
        load_peer(peer, directory.resources) if peer else None,
    )
    size = sum(file.stat().st_size for file in directory.resources)
    row("Disk", f"{megabytes(office.disk_use())}, {office.disk_use() / size:.2f} times the NDJSON")
    with office.serving() as server:
        row("Ready after", f"{server.seconds_to_ready:.2f} s")
        row("Memory, idle", server.memory("VmRSS"))
        for label, totals in directory.queries().items():
            compare(
                f"`{label}`",
                *search(Site(f"{server.public.url}/fhir"), totals, seconds),
                search(peer, totals, seconds) if peer else None,
            )
        row("Memory, peak under search", server.memory())
        compare(
            "Export with its download",
            *export(Site(f"{server.public.url}/fhir", server.operator.token), count),
            export(peer, count) if peer else None,
        )


def measure_licenses(
    office: Office, directory: Directory, seconds: int, static: Site | None
) -> None:
    count, _, summary = office.timed_import(directory.roster)
    row(f"Import of {count:,} licenses", summary)
    row("Disk with the licenses", megabytes(office.disk_use()))
    licenses = directory.licenses()
    if static:
        # Our files were just written, and so are in the system's cache. Its files must be too.
        static.load(list(licenses), 6 * seconds)
    with office.serving() as server:
        compare(
            "License look-up over TLS",
            *look_up(server.secure, licenses, seconds),
            look_up(static, licenses, seconds) if static else None,
        )
        row(
            "Name with a typo",
            str(search_with_typos(Site(f"{server.public.url}/fhir"), licenses, seconds)),
        )
