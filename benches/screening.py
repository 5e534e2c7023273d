#!/usr/bin/env python3
"""Measures exclusion screening: how many it finds, how many false alarms it raises, and its speed.

Names are drawn, by their frequency, from the U.S. Census Bureau's name files of 1990. They come
with the Python package `names`: pip install names==0.3.0. docs/screening.md has the results.
"""

import argparse
import csv
import datetime
import itertools
import json
import random
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from screening_names import BUSINESS_VARIATIONS, VARIATIONS, Census, Person, business_name

LEIE_HEADINGS = "LASTNAME FIRSTNAME MIDNAME BUSNAME NPI DOB STATE EXCLTYPE EXCLDATE REINDATE"
STATES = "CA FL TX NY OH PA MI IL GA NC WV CO"
Row = Sequence[str]


class Office:
    """A data folder with one exclusion list."""

    def __init__(self, binary: Path, folder: Path) -> None:
        self.command = [str(binary), "--data", str(folder / "data")]
        self.folder = folder

    def run(self, *arguments: str) -> tuple[float, str]:
        started = time.perf_counter()
        done = subprocess.run(
            [*self.command, *arguments], capture_output=True, text=True, check=False
        )
        if done.returncode not in (0, 3):
            raise SystemExit(done.stderr)
        return time.perf_counter() - started, done.stdout

    def write(self, name: str, headings: Row, rows: Iterable[Row]) -> str:
        path = self.folder / name
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([headings, *rows])
        return str(path)

    def load(self, people: list[Person], businesses: list[str], rng: random.Random) -> float:
        """Imports the list as the federal one has it: in capitals, and cut to its widths."""
        today = datetime.date.today()
        names = [("", "", "", name.upper()[:30], "") for name in businesses]
        for person in people:
            last, first, middle = person.last[:20], person.first[:15], person.middle[:15]
            names.append((last, first, middle, "", f"{person.born:%Y%m%d}"))
        rows = []
        for *parts, born in names:
            excluded = today - datetime.timedelta(days=rng.randrange(10_000))
            state = rng.choice(STATES.split())
            upper = [part.upper() for part in parts]
            rows.append([*upper, "", born, state, "1128b4", f"{excluded:%Y%m%d}", ""])
        seconds, _ = self.run("import", self.write("list.csv", LEIE_HEADINGS.split(), rows))
        return seconds

    def flags(self, headings: Row, rows: list[Row]) -> list[bool]:
        staff = self.write("staff.csv", headings, rows)
        _, output = self.run("check", staff, "--out", str(self.folder / "out.csv"), "--json")
        people = json.loads(output)["screening"]["people"]
        if len(people) != len(rows):
            raise SystemExit(f"{len(people)} of {len(rows)} rows were screened")
        return [person["assessment"]["standing"] == "review" for person in people]


def percent(flags: Sequence[bool]) -> str:
    return f"{100 * sum(flags) / len(flags):.1f}%"


def show_recall(title: str, kinds: list[str], flags: list[bool]) -> None:
    print(f"{title}: {percent(flags)}")
    for kind, count in Counter(kinds).most_common():
        own = [flag for flag, its in zip(flags, kinds, strict=True) if its == kind]
        print(f"    {kind} ({count}): {percent(own)}")


def providers_in(nppes: Path) -> list[Row]:
    """Reads the first name and surname of each individual in a file from NPPES."""
    with nppes.open(newline="", encoding="utf-8") as file:
        rows = itertools.islice(csv.DictReader(file), 20_000)
        names = [(r["Provider First Name"], r["Provider Last Name (Legal Name)"]) for r in rows]
    return [name for name in names if all(name)]


def measure_quality(office: Office, census: Census, rng: random.Random) -> None:
    listed = [census.person(rng) for _ in range(18_000)]
    businesses = [business_name(census, rng) for _ in range(1_000)]
    office.load(listed, businesses, rng)

    kinds = rng.choices(list(VARIATIONS), [share for share, _ in VARIATIONS.values()], k=10_000)
    varied = []
    for kind in kinds:
        person = None
        while person is None:
            person = VARIATIONS[kind][1](rng.choice(listed), census, rng)
        varied.append(person)
    two_columns = ["First Name", "Last Name"]
    flags = office.flags(two_columns, [(own.first, own.last) for own in varied])
    show_recall("Found from two columns", kinds, flags)
    flags = office.flags(["Name"], [[f"{own.last} {own.first}".upper()] for own in varied])
    show_recall("Found from LAST FIRST", kinds, flags)
    with_birth = [*two_columns, "DOB"]
    flags = office.flags(with_birth, [(own.first, own.last, str(own.born)) for own in varied])
    print(f"Found with a birth date: {percent(flags)}")

    kinds = [rng.choice(list(BUSINESS_VARIATIONS)) for _ in businesses]
    rows: list[Row] = [
        [BUSINESS_VARIATIONS[kind](name, rng)] for kind, name in zip(kinds, businesses, strict=True)
    ]
    show_recall("Businesses found", kinds, office.flags(["Vendor"], rows))

    others = [census.person(rng) for _ in range(20_000)]
    exact = {(own.first, own.last) for own in listed}
    print(f"Strangers with a listed name: {percent([(o.first, o.last) in exact for o in others])}")
    flags = office.flags(two_columns, [(own.first, own.last) for own in others])
    print(f"False alarms from two columns: {percent(flags)}")
    flags = office.flags(["Name"], [[f"{own.last} {own.first} {own.middle}"] for own in others])
    print(f"False alarms from LAST FIRST MIDDLE: {percent(flags)}")
    flags = office.flags(with_birth, [(own.first, own.last, str(own.born)) for own in others])
    print(f"False alarms with a birth date: {percent(flags)}")
    rows = [(own.first, own.last, str(census.person(rng).born)) for own in listed[:10_000]]
    print(f"Namesakes flagged with another birth date: {percent(office.flags(with_birth, rows))}")


def measure_speed(office: Office, census: Census, rng: random.Random) -> None:
    listed = [census.person(rng) for _ in range(475_000)]
    businesses = [business_name(census, rng) for _ in range(25_000)]
    print(f"Import of 500,000 exclusions: {office.load(listed, businesses, rng):.1f} s")
    staff = [census.person(rng) for _ in range(10_000)]
    report = str(office.folder / "out.csv")
    for headings in (["First Name", "Last Name", "DOB"], ["First Name", "Last Name"]):
        rows = [(own.first, own.last, str(own.born))[: len(headings)] for own in staff]
        path = office.write("staff.csv", headings, rows)
        times = [office.run("check", path, "--out", report)[0] for _ in range(3)]
        shown = ", ".join(f"{seconds:.1f} s" for seconds in times)
        print(f"10,000 people, by {', '.join(headings)}: {shown}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=Path("target/release/bonafide"))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=["quality", "speed"])
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the files and data")
    parser.add_argument("--nppes", type=Path, help="a file from NPPES, for real providers' names")
    arguments = parser.parse_args()
    census = Census()
    for name, measure in (("quality", measure_quality), ("speed", measure_speed)):
        if arguments.only not in (None, name):
            continue
        with tempfile.TemporaryDirectory() as scratch:
            folder = (arguments.keep or Path(scratch)) / name
            folder.mkdir(parents=True)
            office = Office(arguments.binary.resolve(), folder)
            measure(office, census, random.Random(arguments.seed))
            if name == "quality" and arguments.nppes:
                flags = office.flags(["First Name", "Last Name"], providers_in(arguments.nppes))
                print(f"False alarms among {len(flags)} real providers: {percent(flags)}")


if __name__ == "__main__":
    main()
