#!/usr/bin/env python3
"""Measure import and search on a generated directory, after checking that the answers are right.

The folder holds NDJSON files, roster.csv and queries.tsv, whose lines are a label, a URL below the FHIR base and
the expected Bundle.total ("-" for a read). Needs Linux, wrk and a release build.
"""

import argparse
import csv
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from http.client import HTTPResponse
from pathlib import Path

import nppes
import sockets

HERE = Path(__file__).resolve().parent
MEGABYTE = 1_000_000
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@dataclass
class Server:
    pid: int
    http: str
    https: str
    seconds_to_ready: float

    def memory(self, field: str) -> str:
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        kilobytes = next(int(line.split()[1]) for line in lines if line.startswith(f"{field}:"))
        return f"{kilobytes * 1024 / MEGABYTE:,.0f} MB"


def row(work: str, result: str) -> None:
    print(f"| {work} | {result} |", flush=True)


def disk_use(folder: Path) -> int:
    return sum(file.stat().st_blocks * 512 for file in folder.rglob("*"))


def measure_import(binary: Path, data: Path, what: str, files: Sequence[Path | str]) -> int:
    """Time the whole command, which ends once everything is durable and indexed."""
    started = time.monotonic()
    process = subprocess.Popen([binary, "import", "--json", "--data", data, *files], stdout=subprocess.PIPE)
    assert process.stdout
    report = json.load(process.stdout)
    _, status, usage = os.wait4(process.pid, 0)
    seconds, rows = time.monotonic() - started, report["added"] + report["unchanged"]
    if status != 0:
        sys.exit(f"the import failed: {report['refusals'][:3]}")
    row(f"{what}, {rows:,} rows", f"{rows / seconds:,.0f}/s, peak memory {usage.ru_maxrss * 1024 / MEGABYTE:,.0f} MB")
    return rows


@contextmanager
def serving(binary: Path, data: Path) -> Iterator[Server]:
    started = time.monotonic()
    command = [str(binary), "serve", "--json", "--data", str(data), "--http", "127.0.0.1:0", "--https", "127.0.0.1:0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            assert process.stdout
            ready = json.loads(process.stdout.readline())
            http, https = (ready[name].replace("localhost", "127.0.0.1") for name in ("http", "https"))
            yield Server(process.pid, http, https, time.monotonic() - started)
        finally:
            process.terminate()


def check(url: str, member: str, expected: object, token: str = "") -> None:
    with DIRECT.open(urllib.request.Request(url, headers={"Authorization": f"Bearer {token}"} if token else {})) as response:
        found = json.load(response).get(member)
    if found != expected:
        sys.exit(f"{url}: {member} is {found}, expected {expected}")


def measure_load(work: str, site: str, paths: list[str], seconds: int, token: str = "") -> None:
    with tempfile.NamedTemporaryFile("w") as listing:
        listing.write("\n".join(paths) + "\n")
        listing.flush()
        command = ["wrk", "-t1", "-c16", f"-d{seconds}s", "-s", str(HERE / "rotate.lua"), site, "--", listing.name]
        command[1:1] = ["-H", f"Authorization: Bearer {token}"] if token else []
        result = json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()[-1])
    if result["errors"]:
        sys.exit(f"{work}: {result['errors']} requests failed")
    row(work, f"{result['rate']:,.0f}/s, p50 {result['p50'] / 1000:.1f} ms, p99 {result['p99'] / 1000:.1f} ms")


def measure_queries(server: Server, folder: Path, labels: list[str], seconds: int) -> None:
    queries: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for line in (folder / "queries.tsv").read_text().splitlines():
        label, url, total = line.split("\t")
        queries[label].append((f"/fhir/{url}", total))
    for label in labels:
        for path, total in queries[label]:
            member, expected = ("id", path.rsplit("/", 1)[1]) if total == "-" else ("total", int(total))
            check(server.http + path, member, expected)
        measure_load(f"`{label}`", server.http, [path for path, _ in queries[label]], seconds)


def measure_licenses(server: Server, roster: Path, seconds: int) -> None:
    with roster.open() as file:
        statuses = {f"/license/{r['state']}/{r['license_type']}/{r['number']}.json": r["status"] for r in csv.DictReader(file)}
    # Sorting by a hash spreads the requests over the whole roster, as real look-ups would be.
    paths = sorted(statuses, key=hash)[:100_000]
    for path in paths[:500]:
        check(server.http + path, "status", statuses[path])
    measure_load(f"License look-up over TLS, among {len(statuses):,}", server.https, paths, seconds)


def measure_export(server: Server, data: Path, expected: int) -> None:
    """Time from the kick-off to the manifest, and on to the last byte downloaded."""

    def ask(url: str, method: str = "GET") -> HTTPResponse:
        token = (data / "admin.token").read_text()
        return DIRECT.open(urllib.request.Request(url, method=method, headers={"Authorization": f"Bearer {token}"}))

    started, lines = time.monotonic(), 0
    job = ask(f"{server.http}/fhir/$export").headers["Content-Location"]
    while (status := ask(job)).status == 202:
        pass
    exported = time.monotonic() - started
    for file in json.load(status)["output"]:
        with ask(file["url"]) as response:
            lines += sum(chunk.count(b"\n") for chunk in iter(lambda: response.read(MEGABYTE), b""))
    downloaded = time.monotonic() - started
    ask(job, "DELETE")
    if lines != expected:
        sys.exit(f"the export has {lines} lines, expected {expected}")
    row(f"`$export`, {lines:,} resources", f"{lines / exported:,.0f}/s, peak memory {server.memory('VmHWM')}")
    row("`$export` with its download", f"{lines / downloaded:,.0f}/s, {downloaded:.2f} s")


def measure_nppes(binary: Path, rows: int) -> None:
    """Import a quarter, a half and all of the rows, each into a new folder, to show how memory grows."""
    for count in (rows // 4, rows // 2, rows):
        with tempfile.TemporaryDirectory() as scratch:
            file, data = Path(scratch) / "npidata.csv", Path(scratch) / "data"
            nppes.write(file, count)
            measure_import(binary, data, "Import NPPES", [file])
            row("Disk", f"{disk_use(data) / MEGABYTE:,.0f} MB")


def add_organization(binary: Path, data: Path, scope: str) -> tuple[str, str]:
    """Give its id and a bearer token."""

    def add(*arguments: str) -> dict[str, str]:
        return json.loads(subprocess.check_output([binary, "--json", "--data", data, *arguments]))

    org = add("org", "add", "Bench")["id"]
    return org, add("token", "add", "--org", org, "--scope", scope)["token"]


def measure_staff(binary: Path, most: int, seconds: int) -> None:
    for count in (100, most):
        with tempfile.TemporaryDirectory() as scratch:
            data, file, names = Path(scratch) / "data", Path(scratch) / "staff.json", [f"user{at}@clinic.example" for at in range(count)]
            org, token = add_organization(binary, data, "scim")
            file.write_text(json.dumps([{"userName": name, "userType": "Employee", "emails": [{"value": name}]} for name in names]))
            measure_import(binary, data, "Import Users", ["--org", org, file])
            paths = [f"/scim/v2/Users?filter=userName+eq+%22{name}%22" for name in sorted(names, key=hash)]
            with serving(binary, data) as server:
                for path in paths[:100]:
                    check(server.http + path, "totalResults", 1, token)
                for names_asked in sorted({100, count}):
                    measure_load(f"`userName eq` among {count:,}, for {names_asked:,} names", server.http, paths[:names_asked], seconds, token)


def measure_sockets(binary: Path, count: int) -> None:
    for work, is_topic in (("`ping`", False), ("`id-only` Bundle", True)):
        with tempfile.TemporaryDirectory() as scratch:
            data = Path(scratch) / "data"
            _, token = add_organization(binary, data, "system/*.read")
            with serving(binary, data) as server:
                delays = sockets.delays(server.http, [(data / "admin.token").read_text(), token], count, is_topic)
                p50, p99 = (delays[len(delays) * percent // 100] * 1000 for percent in (50, 99))
                row(f"Write to {work}, {count:,} sockets", f"p50 {p50:.1f} ms, p99 {p99:.1f} ms, peak memory {server.memory('VmHWM')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    work = parser.add_mutually_exclusive_group(required=True)
    work.add_argument("folder", type=Path, nargs="?")
    work.add_argument("--nppes", type=int, metavar="ROWS", help="measure the import of invented NPPES rows instead")
    work.add_argument("--sockets", type=int, metavar="COUNT", help="measure notifications to bound websockets instead")
    work.add_argument("--staff", type=int, metavar="USERS", help="measure SCIM look-ups among 100 and so many Users instead")
    parser.add_argument("--binary", type=Path, default=HERE.parent / "target/release/bonafide")
    parser.add_argument("--seconds", type=int, default=5, help="of load for each kind of request")
    parser.add_argument("--queries", nargs="*", default=["read", "npi", "name", "name-state", "include", "chain"], metavar="LABEL")
    args = parser.parse_args()
    print("| Work | Result |\n|---|---|")
    if args.nppes:
        return measure_nppes(args.binary, args.nppes)
    if args.sockets:
        return measure_sockets(args.binary, args.sockets)
    if not shutil.which("wrk"):
        sys.exit("wrk is not installed")
    if args.staff:
        return measure_staff(args.binary, args.staff, args.seconds)

    resources, roster = sorted(args.folder.glob("*.ndjson")), args.folder / "roster.csv"
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(scratch) / "data"
        count = measure_import(args.binary, data, "Import the directory", resources)
        size = sum(file.stat().st_size for file in resources)
        row("Disk", f"{disk_use(data) / MEGABYTE:,.0f} MB, {disk_use(data) / size:.2f} times the NDJSON")
        with serving(args.binary, data) as server:
            measure_export(server, data, count)
        measure_import(args.binary, data, "Import it again, unchanged", resources)
        measure_import(args.binary, data, "Import the roster", [roster])
        row("Disk with the roster", f"{disk_use(data) / MEGABYTE:,.0f} MB")
        with serving(args.binary, data) as server:
            row("Ready after", f"{server.seconds_to_ready:.2f} s")
            row("Memory, idle", server.memory("VmRSS"))
            measure_queries(server, args.folder, args.queries, args.seconds)
            measure_licenses(server, roster, args.seconds)
            row("Memory, peak while serving", server.memory("VmHWM"))


if __name__ == "__main__":
    main()
