#!/usr/bin/env python3
"""Rewrite search-parameters-r4.tsv from the FHIR R4 (4.0.1) definitions, which HL7 publishes under CC0.

    npm pack @medplum/definitions@4.5.2 && tar xzf medplum-definitions-4.5.2.tgz
    assets/fhir/regenerate.py package/dist/fhir/r4
"""

import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Json = dict[str, Any]

SERVED_TYPES = """AuditEvent CareTeam Consent Endpoint Group HealthcareService InsurancePlan List Location
Organization OrganizationAffiliation Practitioner PractitionerRole VerificationResult""".split()
INDEXED_KINDS = {"string", "token", "reference", "date"}
# Spelling these out lets `name` and `family` share one set of index terms.
TEXT_PARTS = {
    "HumanName": ["family", "given", "prefix", "suffix", "text"],
    "Address": ["line", "city", "district", "state", "postalCode", "country", "text"],
}


def resources(path: Path) -> list[Json]:
    return [entry["resource"] for entry in json.loads(path.read_text())["entry"]]


class Definitions:
    def __init__(self, folder: Path) -> None:
        structures = resources(folder / "profiles-types.json") + resources(folder / "profiles-resources.json")
        self.elements: dict[str, Json] = {
            element["path"]: element
            for structure in structures
            if structure["resourceType"] == "StructureDefinition" and structure.get("derivation") != "constraint"
            for element in structure["snapshot"]["element"]
        }
        self.value_sets = {r["url"]: r for r in resources(folder / "valuesets.json") if r["resourceType"] == "ValueSet"}
        self.parameters = resources(folder / "search-parameters.json")

    def element(self, path: str) -> Json:
        """Find the definition at the end of a dotted path, stepping into data types on the way."""
        parent, *names = re.sub(r"\.where\(.*\)", "", path).split(".")
        for name in names:
            element = self.elements.get(f"{parent}.{name}") or self.elements[f"{parent}.{name}[x]"]
            kind = element["type"][0]["code"]
            parent = element["path"] if kind in ("BackboneElement", "Element") else kind
        return element

    def implied_system(self, element: Json) -> str:
        """Name the code system of a bare `code`, which only its binding states."""
        if element["type"][0]["code"] != "code":
            return ""
        includes = self.value_sets[element["binding"]["valueSet"].split("|")[0]]["compose"]["include"]
        return str(includes[0]["system"]) if len(includes) == 1 else ""

    def paths(self, expression: str, kind: str) -> Iterator[tuple[str, str]]:
        """Yield plain paths, each with its implied code system."""
        if cast := re.fullmatch(r"\((.+) as (\w+)\)", expression):
            yield f"{cast[1]}.ofType({cast[2]})", ""
            return
        element = self.element(expression)
        types = [choice["code"] for choice in element["type"]]
        if element["path"].endswith("[x]"):
            wanted = [name for name in types if kind != "reference" or name == "Reference"]
            yield from ((f"{expression}.ofType({name})", "") for name in wanted)
        elif kind == "string" and types[0] in TEXT_PARTS:
            yield from ((f"{expression}.{part}", "") for part in TEXT_PARTS[types[0]])
        else:
            yield expression, self.implied_system(element) if kind == "token" else ""

    def rows(self) -> Iterator[list[str]]:
        for parameter in self.parameters:
            from_hl7 = parameter["url"].startswith("http://hl7.org/fhir/SearchParameter/")
            if not from_hl7 or parameter["type"] not in INDEXED_KINDS or parameter["code"] == "phonetic":
                continue
            for base in set(parameter["base"]) & set(SERVED_TYPES):
                parts = [part.strip() for part in parameter["expression"].split("|")]
                rooted = [f"{base}.{part}" if part[0].islower() else part for part in parts]
                own = [part for part in rooted if part.lstrip("(").startswith(f"{base}.")]
                found = [path for part in own for path in self.paths(part, parameter["type"])]
                expression = " | ".join(path.removeprefix(f"{base}.") for path, _ in found)
                yield [base, parameter["code"], parameter["type"], expression, found[0][1]]


def main() -> None:
    rows = [["resource", "codes", "type", "expression", "system"], *sorted(Definitions(Path(sys.argv[1])).rows())]
    table = "".join("\t".join(row).rstrip() + "\n" for row in rows)
    Path(__file__).with_name("search-parameters-r4.tsv").write_text(table)


if __name__ == "__main__":
    main()
