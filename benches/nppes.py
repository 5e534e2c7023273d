"""Invented rows in the shape of NPPES's main file: 330 quoted columns, of which about 30 are filled."""

import random
from pathlib import Path

from generate import npi

ADDRESS = [
    "City Name",
    "State Name",
    "Postal Code",
    "Country Code (If outside U.S.)",
    "Telephone Number",
    "Fax Number",
]
SYLLABLES = [
    "AL", "BER", "CO", "DA", "EL", "FIN", "GAR", "HO", "IS", "JO", "KA", "LEM", "MI", "NOR", "OS",
    "PE", "RU", "SAN", "TO", "VI", "WEN", "ZA",
]  # fmt: skip
STATES = [
    "CA", "TX", "NY", "FL", "IL", "OH", "WA", "MA", "CO", "WV",
]  # fmt: skip


def address_headings(kind: str) -> list[str]:
    lines = [f"Provider {line} Line Business {kind} Address" for line in ("First", "Second")]
    return lines + [f"Provider Business {kind} Address {part}" for part in ADDRESS]


def headings() -> list[str]:
    taxonomy = [
        "Healthcare Provider Taxonomy Code",
        "Provider License Number",
        "Provider License Number State Code",
    ]
    named = [
        *[
            "NPI",
            "Entity Type Code",
            "Provider Organization Name (Legal Business Name)",
            "Provider Last Name (Legal Name)",
        ],
        *[
            "Provider First Name",
            "Provider Enumeration Date",
            "Last Update Date",
            "Provider Sex Code",
        ],
        *address_headings("Mailing"),
        *address_headings("Practice Location"),
        *[
            f"{name}_{slot}"
            for slot in range(1, 16)
            for name in [*taxonomy, "Healthcare Provider Primary Taxonomy Switch"]
        ],
        *[
            f"Other Provider Identifier{part}_{slot}"
            for slot in range(1, 51)
            for part in ("", " Type Code", " State", " Issuer")
        ],
    ]
    return named + [f"Unused {number}" for number in range(330 - len(named))]


def write(path: Path, count: int) -> None:
    rng = random.Random(1)
    words = ["".join(rng.choices(SYLLABLES, k=rng.randint(2, 4))) for _ in range(50_000)]
    with path.open("w") as file:
        file.write('"' + '","'.join(headings()) + '"\n')
        for at in range(count):
            state = rng.choice(STATES)
            name = rng.choice(words)
            who = (
                ["2", f"{name} CLINIC LLC", "", ""]
                if at % 5 == 0
                else ["1", "", name, words[rng.randrange(2_000)]]
            )
            place = [
                f"{rng.randrange(1, 9999)} {rng.choice(words)} ST",
                "",
                words[rng.randrange(5_000)],
                state,
            ]
            place += [
                f"{rng.randrange(10**9):09}",
                "US",
                f"{rng.randrange(200, 999)}55501{at % 100:02}",
                "",
            ]
            # The real file is not in the order of its NPIs either.
            cells = [
                npi(290_000_000 + at * 7_919 % 10_000_000),
                *who,
                "06/14/2007",
                "10/16/2025",
                "F",
                *place,
                *place,
            ]
            cells += [f"2{rng.randrange(200):04}0000X", str(rng.randrange(10**6)), state, "Y"]
            file.write('"' + '","'.join(cells + [""] * (330 - len(cells))) + '"\n')
