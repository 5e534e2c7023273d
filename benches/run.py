#!/usr/bin/env python3
"""Measure a release build on a generated directory, check its answers, and print a table.

The folder holds NDJSON files, roster.csv and queries.tsv, whose lines are a label, a URL below the FHIR base and
the expected Bundle.total ("-" for a read). Needs Linux and wrk.
"""

import argparse
import json
from pathlib import Path

import directory
import nppes
import sockets
import writes
from harness import HERE, Site, expect, megabytes, new_office, row

PARTS = ["resources", "licenses", "writes"]


def measure_nppes(binary: Path, rows: int) -> None:
    with new_office(binary) as office:
        nppes.write(file := office.scratch / "npidata.csv", rows)
        row(f"Import of {rows:,} NPPES rows", office.timed_import(file)[2])
        row("Disk", megabytes(office.disk_use()))


def measure_staff(binary: Path, most: int, seconds: int) -> None:
    for count in (100, most):
        with new_office(binary) as office:
            file, names = office.scratch / "staff.json", [f"user{at}@clinic.example" for at in range(count)]
            org, token = office.add_organization("scim")
            file.write_text(json.dumps([{"userName": name, "userType": "Employee", "emails": [{"value": name}]} for name in names]))
            row(f"Import of {count:,} Users", office.timed_import("--org", org, file)[2])
            paths = [f"/scim/v2/Users?filter=userName+eq+%22{name}%22" for name in sorted(names, key=hash)]
            with office.serving(requests_per_minute="0") as server:
                site = Site(server.public.url, token)
                row(f"`userName eq` among {count:,}", str(site.load(paths, seconds)))
                for path in paths[:100]:
                    expect(f"the total of {path}", site.json(path)["totalResults"], 1)


def measure_sockets(binary: Path, count: int) -> None:
    for work, is_topic in (("`ping`", False), ("`id-only` Bundle", True)):
        with new_office(binary) as office:
            _, token = office.add_organization("system/*.read")
            with office.serving() as server:
                delays = sockets.delays(server.public.url, [server.operator.token, token], count, is_topic)
                p50, p99 = (delays[len(delays) * percent // 100] * 1000 for percent in (50, 99))
                row(f"Write to {work}, {count:,} sockets", f"p50 {p50:.1f} ms, p99 {p99:.1f} ms, peak memory {server.memory()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    work = parser.add_mutually_exclusive_group(required=True)
    work.add_argument("folder", type=Path, nargs="?")
    work.add_argument("--nppes", type=int, metavar="ROWS", help="measure the import of invented NPPES rows instead")
    work.add_argument("--sockets", type=int, metavar="COUNT", help="measure notifications to bound websockets instead")
    work.add_argument("--staff", type=int, metavar="USERS", help="measure SCIM look-ups among 100 and so many Users instead")
    parser.add_argument("--binary", type=Path, default=HERE.parent / "target/release/bonafide")
    parser.add_argument("--seconds", type=int, default=5, help="of load for each kind of request")
    parser.add_argument("--until", choices=PARTS, default=PARTS[-1], help="the last part to measure")
    parser.add_argument("--peer", type=Site, metavar="URL", help="the base of an empty FHIR server of yours: it is loaded, and compared")
    parser.add_argument("--static", type=Site, metavar="URL", help="a web server with the roster's static tree, to compare")
    parser.add_argument("--soak", type=int, metavar="ROUNDS", help="watch memory and disk instead; needs PyJWT[crypto]")
    args = parser.parse_args()
    columns = ["Work", "Bonafide", *(["The other", "Ratio"] if args.peer or args.static else [])]
    row(*columns)
    row(*("---" for _ in columns))
    if args.nppes:
        return measure_nppes(args.binary, args.nppes)
    if args.sockets:
        return measure_sockets(args.binary, args.sockets)
    if args.staff:
        return measure_staff(args.binary, args.staff, args.seconds)
    with new_office(args.binary) as office:
        generated = directory.Directory(args.folder)
        if args.soak:
            return writes.soak(office, generated, args.soak)
        directory.measure_resources(office, generated, args.seconds, args.peer)
        if args.until != "resources":
            directory.measure_licenses(office, generated, args.seconds, args.static)
        if args.until == "writes":
            writes.measure(office, generated, args.seconds)


if __name__ == "__main__":
    main()
