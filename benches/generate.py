#!/usr/bin/env python3
"""Write an invented provider directory, and queries with their right answers.

All the files describe the same people:
  Practitioner.ndjson, PractitionerRole.ndjson   one of each for a practitioner
  Organization.ndjson, Location.ndjson           one of each for ten practitioners
  roster.csv     one license for each practitioner
  queries.tsv    a label, a URL below the FHIR base, and the right Bundle.total ("-" for a read)

The totals are counted here, without any server. The same seed gives the same files.
"""

import argparse
import csv
import json
import random
from collections import Counter
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple, TextIO

Json = dict[str, Any]


class State(NamedTuple):
    latitude: float
    longitude: float
    zip_prefix: str


NPI_SYSTEM = "http://hl7.org/fhir/sid/us-npi"
TAXONOMY_SYSTEM = "http://nucc.org/provider-taxonomy"
ORGANIZATION_TYPES = "http://terminology.hl7.org/CodeSystem/organization-type"
DEGREES = "http://terminology.hl7.org/CodeSystem/v2-0360"
STATES = {
    "CA": State(36.8, -119.4, "93"),
    "TX": State(31.0, -99.0, "76"),
    "NY": State(42.9, -75.5, "13"),
    "FL": State(28.6, -82.4, "34"),
    "IL": State(40.0, -89.2, "62"),
    "OH": State(40.3, -82.8, "43"),
    "WA": State(47.4, -120.5, "98"),
    "MA": State(42.3, -71.8, "01"),
    "CO": State(39.0, -105.5, "80"),
    "WV": State(38.6, -80.6, "26"),
}
SPECIALTIES = [
    "207Q00000X", "207R00000X", "208000000X", "207RC0000X", "207N00000X", "2084P0800X",
    "207X00000X", "207V00000X", "207P00000X", "207L00000X", "208600000X", "207W00000X",
]  # fmt: skip
SYLLABLES = [
    "ba", "ber", "bro", "ca", "chen", "cor", "da", "del", "do", "el", "fer", "gar", "gon", "ha",
    "hen", "is", "jo", "ka", "kin", "la", "lo", "ma", "mil", "mo", "na", "ne", "ol", "pa", "per",
    "qui", "ra", "ro", "sa", "son", "ta", "tor", "ul", "va", "wil", "ya", "zi",
]  # fmt: skip
STATUSES = ["ACTIVE"] * 16 + ["EXPIRED"] * 2 + ["ACTIVE_WITH_RESTRICTIONS", "REVOKED"]
ROSTER_HEADINGS = ["first_name", "last_name", "state", "license_type", "number", "npi", "status"]
# A search by name gives this many letters of the family name.
PREFIX_LENGTH = 4


@dataclass
class Names:
    families: list[str]
    givens: list[str]
    towns: list[str]


@dataclass
class Person:
    """What the queries need to know of one practitioner."""

    npi: str
    family_prefix: str
    state: str
    specialty: str
    site: int


def npi(body: int) -> str:
    """Append the Luhn check digit, which is computed over the prefix 80840 and nine digits."""
    digits = [int(digit) for digit in reversed(f"80840{body}")]
    doubled = sum(sum(divmod(digit * 2, 10)) for digit in digits[::2])
    total = doubled + sum(digits[1::2])
    return f"{body}{-total % 10}"


def distinct_words(rng: random.Random, count: int) -> list[str]:
    # A dict keeps the order of insertion, which a set does not.
    found: dict[str, None] = {}
    while len(found) < count:
        syllables = rng.choices(SYLLABLES, k=rng.randint(2, 4))
        found["".join(syllables).title()] = None
    return list(found)


def concept(system: str, code: str) -> Json:
    return {"coding": [{"system": system, "code": code}]}


def write_line(file: TextIO, resource: Json) -> None:
    file.write(json.dumps(resource, separators=(",", ":")) + "\n")


def write_sites(folder: Path, rng: random.Random, names: Names, count: int) -> list[Json]:
    """Write an Organization and a Location for each site, and give the sites' addresses."""
    addresses = []
    with (
        open(folder / "Organization.ndjson", "w") as organizations,
        open(folder / "Location.ndjson", "w") as locations,
    ):
        for site in range(count):
            state_code = rng.choice(list(STATES))
            state = STATES[state_code]
            address = {
                "line": [f"{rng.randint(1, 9999)} {rng.choice(names.families)} Street"],
                "city": rng.choice(names.towns),
                "state": state_code,
                "postalCode": f"{state.zip_prefix}{rng.randint(0, 999):03}",
                "country": "US",
            }
            addresses.append(address)
            founder = rng.choice(names.families)
            name = f"{founder} {rng.choice(['Clinic', 'Medical Group', 'Hospital'])}"
            organization = {
                "resourceType": "Organization",
                "id": f"o{site}",
                "active": True,
                "name": name,
                "identifier": [{"system": NPI_SYSTEM, "value": npi(200_000_000 + site)}],
                "type": [concept(ORGANIZATION_TYPES, "prov")],
                "address": [address],
            }
            location = {
                "resourceType": "Location",
                "id": f"l{site}",
                "status": "active",
                "name": name,
                "address": address,
                "managingOrganization": {"reference": f"Organization/o{site}"},
                "position": {
                    "latitude": round(state.latitude + rng.uniform(-1.5, 1.5), 5),
                    "longitude": round(state.longitude + rng.uniform(-1.5, 1.5), 5),
                },
            }
            write_line(organizations, organization)
            write_line(locations, location)
    return addresses


def write_people(
    folder: Path, rng: random.Random, names: Names, addresses: list[Json], count: int
) -> list[Person]:
    """Write a Practitioner, a PractitionerRole and a roster row for each person."""
    # As with real family names, a few are common and most are rare.
    weights = list(accumulate(1 / (rank + 20) for rank in range(len(names.families))))
    people = []
    with (
        open(folder / "Practitioner.ndjson", "w") as practitioners,
        open(folder / "PractitionerRole.ndjson", "w") as roles,
        open(folder / "roster.csv", "w", newline="") as roster_file,
    ):
        roster = csv.writer(roster_file)
        roster.writerow(ROSTER_HEADINGS)
        for index in range(count):
            [family] = rng.choices(names.families, cum_weights=weights)
            given = rng.choice(names.givens)
            site = rng.randrange(len(addresses))
            specialty = rng.choice(SPECIALTIES)
            state = addresses[site]["state"]
            own_npi = npi(100_000_000 + index)
            license_number = str(100_000 + index)
            phone = f"{rng.randint(201, 989)}-555-01{index % 100:02}"
            telecom = [{"system": "phone", "value": phone, "use": "work"}]
            practitioner = {
                "resourceType": "Practitioner",
                "id": f"p{index}",
                "active": True,
                "identifier": [{"system": NPI_SYSTEM, "value": own_npi}],
                "name": [{"family": family, "given": [given], "prefix": ["Dr."]}],
                "gender": rng.choice(["female", "male"]),
                "telecom": telecom,
                "address": [addresses[site]],
                "qualification": [
                    {"identifier": [{"value": license_number}], "code": concept(DEGREES, "MD")}
                ],
            }
            role = {
                "resourceType": "PractitionerRole",
                "id": f"r{index}",
                "active": True,
                "practitioner": {"reference": f"Practitioner/p{index}"},
                "organization": {"reference": f"Organization/o{site}"},
                "location": [{"reference": f"Location/l{site}"}],
                "specialty": [concept(TAXONOMY_SYSTEM, specialty)],
                "telecom": telecom,
            }
            write_line(practitioners, practitioner)
            write_line(roles, role)

            # MLVS's table has no MDR for New York.
            license_type = "MDU" if state == "NY" else "MDR"
            status = rng.choice(STATUSES)
            roster.writerow([given, family, state, license_type, license_number, own_npi, status])
            people.append(Person(own_npi, family.lower()[:PREFIX_LENGTH], state, specialty, site))
    return people


def write_queries(folder: Path, rng: random.Random, people: list[Person], count: int) -> None:
    """Write six queries about each of `count` people, who are chosen at random."""
    by_name = Counter(one.family_prefix for one in people)
    by_name_and_state = Counter((one.family_prefix, one.state) for one in people)
    by_specialty_and_state = Counter((one.specialty, one.state) for one in people)
    by_site = Counter(one.site for one in people)
    with open(folder / "queries.tsv", "w") as file:

        def search(label: str, url: str, total: int) -> None:
            print(label, f"{url}&_count=20&_total=accurate", total, sep="\t", file=file)

        for _ in range(count):
            index = rng.randrange(len(people))
            one = people[index]
            print("read", f"Practitioner/p{index}", "-", sep="\t", file=file)
            search("npi", f"Practitioner?identifier={NPI_SYSTEM}%7C{one.npi}", 1)
            search("name", f"Practitioner?family={one.family_prefix}", by_name[one.family_prefix])
            search(
                "name-state",
                f"Practitioner?family={one.family_prefix}&address-state={one.state}",
                by_name_and_state[one.family_prefix, one.state],
            )
            search(
                "include",
                f"PractitionerRole?organization=Organization/o{one.site}"
                "&_include=PractitionerRole:practitioner",
                by_site[one.site],
            )
            search(
                "chain",
                f"PractitionerRole?specialty={one.specialty}&location.address-state={one.state}",
                by_specialty_and_state[one.specialty, one.state],
            )


def generate(folder: Path, practitioners: int, queries: int, seed: int = 1) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rng = random.Random(seed)
    names = Names(
        families=distinct_words(rng, 30_000),
        givens=distinct_words(rng, 1_500),
        towns=distinct_words(rng, 400),
    )
    addresses = write_sites(folder, rng, names, max(1, practitioners // 10))
    people = write_people(folder, rng, names, addresses, practitioners)
    write_queries(folder, rng, people, queries)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--practitioners", type=int, default=20_000)
    parser.add_argument("--queries", type=int, default=500, help="of each label")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    generate(args.folder, args.practitioners, args.queries, args.seed)


if __name__ == "__main__":
    main()
