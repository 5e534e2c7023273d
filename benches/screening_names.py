"""Invents people and businesses, and writes their names as a second source might."""

import datetime
import importlib.resources
import itertools
import random
import string
from collections.abc import Callable
from dataclasses import dataclass, replace

# These pairs were written apart from the product's own table, and some are not in it.
NICKNAMES = """
William=Bill Robert=Bob Richard=Rick James=Jim Michael=Mike Thomas=Tom Joseph=Joe Charles=Chuck
Christopher=Chris Daniel=Dan Anthony=Tony Steven=Steve Kenneth=Ken Timothy=Tim Gregory=Greg
Elizabeth=Beth Patricia=Pat Deborah=Debbie Margaret=Peggy Katherine=Kathy Susan=Sue Cynthia=Cindy
Kimberly=Kim Rebecca=Becky Jennifer=Jenny Pamela=Pam Carolyn=Lyn Evelyn=Evie Calvin=Cal
Curtis=Curt Marvin=Marv Yolanda=Yoli
"""
SHORT_FORMS = dict(pair.split("=") for pair in NICKNAMES.split())
TRADES = """Home Health Care,Medical Supply,Pharmacy,Ambulance Service,Family Dental Center,
Diagnostic Laboratories,Physical Therapy & Rehabilitation,Transportation,Medical Associates,Shoes"""
ENDINGS = ["", " Inc", ", Inc.", " LLC", ", L.L.C.", " Corp", " PC", " Incorporated"]


@dataclass(frozen=True)
class Person:
    first: str
    middle: str
    last: str
    born: datetime.date


class NameTable:
    def __init__(self, file_name: str) -> None:
        text = importlib.resources.files("names").joinpath(file_name).read_text()
        rows = [line.split() for line in text.splitlines()]
        self.names = [row[0].title() for row in rows]
        # The file rounds the share of a rare name to nothing.
        self.totals = list(itertools.accumulate(max(float(row[1]), 0.00016) for row in rows))

    def draw(self, rng: random.Random) -> str:
        # The files cover nine people in ten. The tenth has a rarer name, which is made up.
        if rng.random() < 0.1:
            start, end = rng.choice(self.names), rng.choice(self.names)
            return start[: len(start) // 2 + 1] + end[len(end) // 2 :]
        return rng.choices(self.names, cum_weights=self.totals)[0]


class Census:
    def __init__(self) -> None:
        self.surnames = NameTable("dist.all.last")
        self.given = [NameTable("dist.female.first"), NameTable("dist.male.first")]

    def person(self, rng: random.Random) -> Person:
        given = rng.choice(self.given)
        middle = given.draw(rng)
        last = self.surnames.draw(rng)
        if rng.random() < 0.04:
            last += rng.choice("- ") + self.surnames.draw(rng)
        born = datetime.date(1940, 1, 1) + datetime.timedelta(days=rng.randrange(60 * 365))
        return Person(given.draw(rng), rng.choice([middle, middle, middle[0], ""]), last, born)


def slip(word: str, rng: random.Random) -> str:
    """Adds, drops or changes one letter, or swaps two, anywhere in the word."""
    at = rng.randrange(len(word) - 1)
    letter = rng.choice(string.ascii_lowercase)
    start, own, following, rest = word[:at], word[at], word[at + 1], word[at + 2 :]
    middle = rng.choice([letter + own + following, following, letter + following, following + own])
    return start + middle + rest


Variation = Callable[[Person, Census, random.Random], Person | None]


def with_suffix(person: Person, _: Census, rng: random.Random) -> Person:
    return replace(person, last=person.last + rng.choice([" Jr", ", Jr.", " III", ", M.D.", " RN"]))


def with_middle(person: Person, _: Census, __: random.Random) -> Person | None:
    return replace(person, first=f"{person.first} {person.middle}") if person.middle else None


def married(person: Person, census: Census, rng: random.Random) -> Person:
    return replace(person, last=f"{person.last}-{census.surnames.draw(rng)}")


def half_surname(person: Person, _: Census, rng: random.Random) -> Person | None:
    parts = person.last.replace("-", " ").split()
    return replace(person, last=rng.choice(parts)) if len(parts) > 1 else None


def nicknamed(person: Person, _: Census, __: random.Random) -> Person | None:
    short = SHORT_FORMS.get(person.first)
    return replace(person, first=short) if short else None


def by_middle_name(person: Person, _: Census, __: random.Random) -> Person | None:
    return replace(person, first=person.middle) if len(person.middle) > 1 else None


# The share of each variation, in percent. They are an assumption: 92% of real excluded people were
# found by the exact name, so 88% here leaves some room. A wholly new surname cannot be found.
VARIATIONS: dict[str, tuple[float, Variation]] = {
    "as listed": (88, lambda own, _, __: own),
    "suffix or degree": (1.5, with_suffix),
    "middle name in the first": (1, with_middle),
    "surname added": (1.5, married),
    "half of a double surname": (1, half_surname),
    "nickname": (1.5, nicknamed),
    "middle name as the first": (1, by_middle_name),
    "slip in the first name": (1.5, lambda own, _, rng: replace(own, first=slip(own.first, rng))),
    "slip in the surname": (1.5, lambda own, _, rng: replace(own, last=slip(own.last, rng))),
    "swapped": (0.5, lambda own, _, __: replace(own, first=own.last, last=own.first)),
    "new surname": (1, lambda own, census, rng: replace(own, last=census.surnames.draw(rng))),
}


def business_name(census: Census, rng: random.Random) -> str:
    words = [census.surnames.draw(rng) for _ in range(rng.choice([1, 1, 2]))]
    return " ".join([*words, rng.choice(TRADES.split(",")).strip()]) + rng.choice(ENDINGS)


def with_other_ending(name: str, rng: random.Random) -> str:
    ending = max((ending for ending in ENDINGS if name.endswith(ending)), key=len)
    return name.removesuffix(ending) + rng.choice(ENDINGS)


def shortened(name: str, _: random.Random) -> str:
    for long, short in [("Center", "Ctr"), ("Service", "Svcs"), ("&", "and"), ("Medical", "Med.")]:
        name = name.replace(long, short)
    return name


BUSINESS_VARIATIONS: dict[str, Callable[[str, random.Random], str]] = {
    "as listed, but whole": lambda name, _: name,
    "another legal ending": with_other_ending,
    "abbreviated": shortened,
    "as a trade name": lambda name, _: f"Brightmoss Holdings LLC d/b/a {name}",
    "with The": lambda name, _: f"The {name}",
}
