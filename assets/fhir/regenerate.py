#!/usr/bin/env python3
"""Rewrite elements.tsv and search-parameters-r4.tsv from FHIR R4 (4.0.1), which HL7 publishes under CC0.

npm pack @medplum/definitions@4.5.2 && tar xzf medplum-definitions-4.5.2.tgz
assets/fhir/regenerate.py package/dist/fhir/r4
"""

import json
import re
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

Json = dict[str, Any]
Row = list[str]

SERVED_TYPES = [
    "AuditEvent", "CareTeam", "Consent", "Endpoint", "Group", "HealthcareService", "InsurancePlan",
    "List", "Location", "Organization", "OrganizationAffiliation", "Practitioner",
    "PractitionerRole", "VerificationResult",
]  # fmt: skip
# Spelling these out lets `name` and `family` share one set of index terms.
TEXT_PARTS = {
    "HumanName": ["family", "given", "prefix", "suffix", "text"],
    "Address": ["line", "city", "district", "state", "postalCode", "country", "text"],
}
LONGEST_CODE_LIST = 40

# The package's publisher has changed R4 in a few places. These are its additions,
ADDED = re.compile(
    r"""(SubscriptionStatus|Binary\.url|ObservationDefinition\.publisher|DeviceDefinition\.(classification|bodySite)
    |Meta\.(project|author|onBehalfOf|accounts?|compartment)|EvidenceVariable\.characteristic\.\w+
    |ResearchStudy\.(name|label|studyDesign|region|descriptionSummary|classifier|associatedParty|progressStatus
        |whyStopped|recruitment|comparisonGroup|objective\.description|outcomeMeasure|result))\b""",
    re.VERBOSE,
)
# and these are R4's own elements where it changed or replaced them.
RESTORED = {
    "Bundle.entry.response": ["outcome 0..1 Resource s"],
    "EvidenceVariable": ["characteristic 1..* EvidenceVariable.characteristic s"],
    "EvidenceVariable.characteristic": [
        "id 0..1 string",
        "extension 0..* Extension",
        "modifierExtension 0..* Extension s",
        "description 0..1 string",
        "definition[x] 1..1 Reference|canonical|CodeableConcept|Expression|DataRequirement|TriggerDefinition s",
        "usageContext 0..* UsageContext",
        "exclude 0..1 boolean",
        "participantEffective[x] 0..1 dateTime|Period|Duration|Timing",
        "timeFromStart 0..1 Duration",
        "groupMeasure 0..1 code",
    ],
}


def resources(path: Path) -> list[Json]:
    return [entry["resource"] for entry in json.loads(path.read_text())["entry"]]


def codes_in(concepts: list[Json]) -> list[str]:
    return [
        code
        for concept in concepts
        for code in [concept["code"], *codes_in(concept.get("concept", []))]
    ]


class Definitions:
    def __init__(self, folder: Path) -> None:
        self.structures = [
            structure
            for structure in resources(folder / "profiles-types.json")
            + resources(folder / "profiles-resources.json")
            if structure["resourceType"] == "StructureDefinition"
            and structure["kind"] in ("complex-type", "resource")
            and structure.get("derivation") != "constraint"
            and (not structure["abstract"] or structure["name"] == "Element")
        ]
        self.elements = {
            e["path"]: e for structure in self.structures for e in structure["snapshot"]["element"]
        }
        self.terminology = {
            resource["url"]: resource for resource in resources(folder / "valuesets.json")
        }
        self.parameters = resources(folder / "search-parameters.json")

    def includes(self, element: Json) -> list[Json]:
        """The parts of the value set that a bare `code` must come from."""
        binding = element.get("binding", {})
        if self.types(element) != ["code"] or binding.get("strength") != "required":
            return []
        return list(
            self.terminology.get(binding["valueSet"].split("|")[0], {})
            .get("compose", {})
            .get("include", [])
        )

    def required_codes(self, element: Json) -> list[str]:
        codes: list[str] = []
        for part in self.includes(element):
            concepts = part.get("concept") or self.terminology.get(part.get("system"), {}).get(
                "concept"
            )
            if not concepts or "filter" in part:
                return []
            codes += codes_in(concepts)
        return (
            codes
            if len(codes) <= LONGEST_CODE_LIST and not any(" " in code for code in codes)
            else []
        )

    def types(self, element: Json) -> list[str]:
        if "contentReference" in element:
            return [element["contentReference"].split("#")[1]]
        codes = [choice["code"] for choice in element["type"]]
        if codes[0] in ("BackboneElement", "Element"):
            return [element["path"]]
        return ["string"] if codes[0].startswith("http://hl7.org/fhirpath/") else codes

    def element_rows(self) -> Iterator[Row]:
        members: dict[str, dict[str, Row]] = defaultdict(dict)
        for path, element in self.elements.items():
            if "." in path and not ADDED.match(path):
                parent, name = path.rsplit(".", 1)
                shape = [f"{element['min']}..{element['max']}", "|".join(self.types(element))]
                summary = "s" if element.get("isSummary") else ""
                members[parent][name] = [
                    name,
                    *shape,
                    summary,
                    " ".join(self.required_codes(element)),
                ]
        for parent, lines in RESTORED.items():
            members[parent].update((line.split()[0], line.split()) for line in lines)
        resource_names = {
            structure["name"] for structure in self.structures if structure["kind"] == "resource"
        }
        for parent, rows in members.items():
            yield [parent, "resource" if parent in resource_names else ""]
            yield from (["", *row] for row in rows.values())

    def element(self, path: str) -> Json:
        """Find the definition at the end of a dotted path, stepping into data types on the way."""
        parent, *names = re.sub(r"\.where\(.*\)", "", path).split(".")
        for name in names:
            element = self.elements.get(f"{parent}.{name}") or self.elements[f"{parent}.{name}[x]"]
            parent = self.types(element)[0]
        return element

    def paths(self, expression: str, kind: str) -> Iterator[tuple[str, str]]:
        """Yield plain paths, each with the code system that only its binding states."""
        if cast := re.fullmatch(r"\((.+) as (\w+)\)", expression):
            yield f"{cast[1]}.ofType({cast[2]})", ""
            return
        element = self.element(expression)
        parts = TEXT_PARTS.get(self.types(element)[0])
        if parts and kind in ("string", "phonetic"):
            yield from (
                (f"{expression}.{part}", "") for part in (parts if kind == "string" else parts[:2])
            )
        else:
            includes = self.includes(element)
            yield (
                expression,
                includes[0]["system"] if kind == "token" and len(includes) == 1 else "",
            )

    def parameter_rows(self) -> Iterator[Row]:
        for parameter in self.parameters:
            # Composite and special parameters need more than a path, and are in the other tables.
            if "hl7.org/fhir/SearchParameter/" not in parameter["url"] or parameter["type"] in (
                "composite",
                "special",
            ):
                continue
            kind = "phonetic" if parameter["code"] == "phonetic" else parameter["type"]
            for base in set(parameter["base"]) & set(SERVED_TYPES):
                parts = [part.strip() for part in parameter["expression"].split("|")]
                rooted = [f"{base}.{part}" if part[0].islower() else part for part in parts]
                own = [part for part in rooted if part.lstrip("(").startswith(f"{base}.")]
                found = [path for part in own for path in self.paths(part, kind)]
                expression = " | ".join(path.removeprefix(f"{base}.") for path, _ in found)
                targets = sorted(set(parameter.get("target", [])) & set(SERVED_TYPES))
                yield [base, parameter["code"], kind, expression, found[0][1] or " ".join(targets)]


def write(name: str, header: str, rows: Iterable[Row]) -> None:
    lines = [header, *("\t".join(row).rstrip() for row in rows)]
    Path(__file__).with_name(name).write_text("\n".join(lines) + "\n")


def main() -> None:
    definitions = Definitions(Path(sys.argv[1]))
    write(
        "elements.tsv",
        "structure\tmember\tcardinality\ttypes\tsummary\tcodes",
        definitions.element_rows(),
    )
    header = "resource\tcodes\ttype\texpression\tsystem or targets"
    write("search-parameters-r4.tsv", header, sorted(definitions.parameter_rows()))


if __name__ == "__main__":
    main()
