#!/usr/bin/env python3
"""Measure a release build on an invented directory, check its answers, and print a table.

With no arguments, this builds the executable and generates the directory. To keep a directory for
several runs, write it with generate.py and name its folder. Needs Linux and wrk.
"""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

import directory
import nppes
import sockets
import writes
from generate import generate
from harness import HERE, Site, expect, megabytes, new_office, row

PARTS = ["resources", "licenses", "writes"]


def measure_nppes(binary: Path, rows: int) -> None:
    with new_office(binary) as office:
        file = office.scratch / "npidata.csv"
        nppes.write(file, rows)
        row(f"Import of {rows:,} NPPES rows", office.timed_import(file)[2])
        row("Disk", megabytes(office.disk_use()))


def measure_staff(binary: Path, most: int, seconds: int) -> None:
    for count in (100, most):
        with new_office(binary) as office:
            file = office.scratch / "staff.json"
            names = [f"user{at}@clinic.example" for at in range(count)]
            org, token = office.add_organization("scim")
            file.write_text(
                json.dumps(
                    [
                        {"userName": name, "userType": "Employee", "emails": [{"value": name}]}
                        for name in names
                    ]
                )
            )
            row(f"Import of {count:,} Users", office.timed_import("--org", org, file)[2])
            paths = [
                f"/scim/v2/Users?filter=userName+eq+%22{name}%22"
                for name in sorted(names, key=hash)
            ]
            with office.serving(requests_per_minute="0") as server:
                site = Site(server.public.url, token)
                row(f"`userName eq` among {count:,}", str(site.load(paths, seconds)))
                for path in paths[:100]:
                    expect(f"the total of {path}", site.json(path)["totalResults"], 1)


def measure_group_additions(binary: Path, most: int) -> None:
    additions = 200
    for count in (10, min(most, 20_000)):
        with new_office(binary) as office:
            file = office.scratch / "group.json"
            org, token = office.add_organization("scim")
            users = [{"userName": f"u{at}", "userType": "Employee"} for at in range(count)]
            group = {"displayName": "All", "externalId": "all", "organizationType": "other-org"}
            file.write_text(json.dumps(group | {"members": users}))
            office.timed_import("--org", org, file)
            with office.serving(requests_per_minute="0") as server:
                site = Site(server.public.url, token)
                found = site.json("/scim/v2/Groups?attributes=id")["Resources"][0]
                path = f"/scim/v2/Groups/{found['id']}"
                times = []
                for at in range(additions):
                    newcomer = {"userName": f"new{at}", "userType": "Employee"}
                    member = {"value": site.json("/scim/v2/Users", "POST", newcomer)["id"]}
                    patch = {"Operations": [{"op": "add", "path": "members", "value": [member]}]}
                    start = time.perf_counter()
                    site.json(f"{path}?excludedAttributes=members", "PATCH", patch)
                    times.append(time.perf_counter() - start)
                median = statistics.median(times)
                row(f"Adding a member to a Group of {count:,}", f"{median * 1000:.1f} ms")
                members = site.json(f"{path}?embed=false")["members"]
                expect("the number of members", len(members), count + additions)


def measure_sockets(binary: Path, count: int) -> None:
    for work, is_topic in (("`ping`", False), ("`id-only` Bundle", True)):
        with new_office(binary) as office:
            _, token = office.add_organization("system/*.read")
            with office.serving() as server:
                delays = sockets.delays(
                    server.public.url, [server.operator.token, token], count, is_topic
                )
                p50, p99 = (delays[len(delays) * percent // 100] * 1000 for percent in (50, 99))
                row(
                    f"Write to {work}, {count:,} sockets",
                    f"p50 {p50:.1f} ms, p99 {p99:.1f} ms, peak memory {server.memory()}",
                )


def build_release() -> Path:
    """Build the executable, and give its path."""
    command = [
        "cargo",
        "build",
        "--release",
        "--locked",
        "--message-format=json-render-diagnostics",
    ]
    messages = subprocess.check_output(command, cwd=HERE.parent).splitlines()
    executables = (json.loads(message).get("executable") for message in messages)
    return Path(next(path for path in executables if path))


def measure_directory(binary: Path, args: argparse.Namespace) -> None:
    with new_office(binary) as office:
        folder = args.folder
        if folder is None:
            folder = office.scratch / "generated"
            generate(folder, args.practitioners, queries=5_000)
        generated = directory.Directory(folder)
        if args.soak:
            writes.soak(office, generated, args.soak)
            return
        directory.measure_resources(office, generated, args.seconds, args.peer)
        if args.until != "resources":
            directory.measure_licenses(office, generated, args.seconds, args.static)
        if args.until == "writes":
            writes.measure(office, generated, args.seconds)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    work = parser.add_mutually_exclusive_group()
    work.add_argument("folder", type=Path, nargs="?", help="a directory that generate.py wrote")
    work.add_argument(
        "--practitioners", type=int, default=20_000, help="the size of the directory to generate"
    )
    work.add_argument(
        "--nppes",
        type=int,
        metavar="ROWS",
        help="measure the import of invented NPPES rows instead",
    )
    work.add_argument(
        "--sockets",
        type=int,
        metavar="COUNT",
        help="measure notifications to bound websockets instead",
    )
    work.add_argument(
        "--staff",
        type=int,
        metavar="USERS",
        help="measure SCIM look-ups and additions among few and so many Users instead",
    )
    parser.add_argument("--binary", type=Path, help="measure this executable, and build none")
    parser.add_argument("--seconds", type=int, default=5, help="of load for each kind of request")
    parser.add_argument(
        "--until", choices=PARTS, default=PARTS[-1], help="the last part to measure"
    )
    parser.add_argument(
        "--peer",
        type=Site,
        metavar="URL",
        help="the base of an empty FHIR server of yours: it is loaded, and compared",
    )
    parser.add_argument(
        "--static",
        type=Site,
        metavar="URL",
        help="a web server with the roster's static tree, to compare",
    )
    parser.add_argument(
        "--soak",
        type=int,
        metavar="ROUNDS",
        help="watch memory and disk instead; needs PyJWT[crypto]",
    )
    return parser.parse_args()


def main() -> None:
    args = parse_arguments()
    needs_wrk = not (args.nppes or args.sockets or args.soak)
    if needs_wrk and not shutil.which("wrk"):
        sys.exit("wrk is not installed. On Debian, run: apt-get install wrk")
    binary = args.binary or build_release()

    columns = ["Work", "Bonafide"]
    if args.peer or args.static:
        columns += ["The other", "Ratio"]
    row(*columns)
    row(*("---" for _ in columns))
    if args.nppes:
        measure_nppes(binary, args.nppes)
    elif args.sockets:
        measure_sockets(binary, args.sockets)
    elif args.staff:
        measure_staff(binary, args.staff, args.seconds)
        measure_group_additions(binary, args.staff)
    else:
        measure_directory(binary, args)


if __name__ == "__main__":
    main()
