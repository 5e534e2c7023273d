"""Every search parameter and include of the NDH and Plan-Net guides, each with a case that matches and one that does not.

search-parameters.tsv lists them as HL7 publishes them (CC0-1.0). The resources are built from the
guides' own expressions, so nothing here relies on the server's tables.
"""

import base64
import csv
import json
import re
from pathlib import Path

with open(Path(__file__).with_name("search-parameters.tsv")) as file:
    ROWS = list(csv.DictReader(file, delimiter="\t"))

# R4's cardinalities and types, for the elements that the expressions name.
SINGLE = {
    "provision", "reference", "scope", "status", "active", "connectionType", "managingOrganization",
    "managingEntity", "entity", "member", "providedBy", "ownedBy", "administeredBy", "gender",
    "family", "issuer", "organization", "participatingOrganization", "period", "practitioner",
    "partOf", "position", "attestation", "communicationMethod", "onBehalfOf", "who",
    "validationDate", "validationStatus", "statusDate", "city", "country", "postalCode", "state",
    "use", "name", "code", "assigner", "valueReference", "Location.address", "contact.address",
    "coverage.type", "benefit.type", "plan.type", "Group.type", "InsurancePlan.status",
}  # fmt: skip
REPEATED = {
    "Practitioner.name",
    "Group.member",
    "CareTeam.managingOrganization",
    "PractitionerRole.code",
    "OrganizationAffiliation.code",
}
BARE_CODES = {"status", "gender", "use", "Group.type"}
STRINGS = {"Practitioner.name": "family", "address": "city"}
# Includes that no guide defines a parameter for, as their names suggest them.
UNDEFINED = {
    "insuranceplan-plan-coverage-area": ("plan.coverageArea", "Location"),
    "identifier-assigner": ("identifier.assigner", "Organization"),
    "practitione-via-intermediary": (
        "telecom.extension('http://hl7.org/fhir/us/ndh/StructureDefinition/base-ext-via-intermediary').value",
        "Organization",
    ),
}


def listed(names, parent, name):
    return name in names or f"{parent}.{name}" in names


def build(kind, expression, leaf):
    """A resource whose element at the expression's first path is leaf(parent, name)."""
    path = re.sub(
        r"\.where\(url ?= ?('[^']*')\)",
        r"(\1)",
        expression.split("|")[0].strip().removeprefix(f"{kind}."),
    )
    steps = re.findall(
        r"extension\('[^']*'\)|\w+",
        re.sub(r"(\.value)?(\.ofType\(\w+\)| as \w+)$|\.value(Reference.*)?$", "", path),
    )

    def nest(parent, steps):
        name, *rest = steps
        if name.startswith("extension("):
            return {
                "extension": [
                    {"url": name[11:-2], **(nest("", rest) if rest else leaf("", "value[x]"))}
                ]
            }
        value = nest(name, rest) if rest else leaf(parent, name)
        return {
            name: value
            if listed(SINGLE, parent, name) and not listed(REPEATED, parent, name)
            else [value]
        }

    return {"resourceType": kind, **nest(kind, steps)}


def case(row):
    """A resource, a value that finds it, and one that does not."""
    kind = row["resource"]
    code = row["code"]
    concept = {"coding": [{"code": "yes"}]}
    target = {"reference": "Organization/yes"}
    if code in ("_id", "_lastUpdated", "_filter"):
        return {"resourceType": kind}, *{
            "_id": ("ID", "no"),
            "_lastUpdated": ("gt2020", "lt2020"),
            "_filter": ("_id eq ID", "_id eq no"),
        }[code]
    if row["type"] == "composite":
        parts = [
            {"url": "acceptingPatients", "valueCodeableConcept": concept},
            {"url": "fromNetwork", "valueReference": target},
        ]
        resource = build(kind, row["expression"], lambda *_: {"extension": parts})
        resource["extension"].append(
            {
                "url": resource["extension"][0]["url"],
                "extension": [parts[0] | {"valueCodeableConcept": {"coding": [{"code": "no"}]}}],
            }
        )
        return resource, "yes$Organization/yes", "no$Organization/yes"

    def leaf(parent, name):
        if code == "near":
            return {"latitude": 1, "longitude": 1}
        if row["type"] == "special":
            square = {"type": "Polygon", "coordinates": [[[0, 0], [2, 0], [2, 2], [0, 2], [0, 0]]]}
            return {
                "valueAttachment": {"data": base64.b64encode(json.dumps(square).encode()).decode()}
            }
        if row["type"] == "string":
            return next(
                ({part: "yes"} for whole, part in STRINGS.items() if listed({whole}, parent, name)),
                "yes",
            )
        if row["type"] == "date":
            return (
                "2020-05-01"
                if name.endswith("Date")
                else {"valuePeriod": {"start": "2020", "end": "2020"}}
                if name == "value[x]"
                else {"start": "2020", "end": "2020"}
            )
        if row["type"] == "reference":
            return {"valueReference": target} if name == "value[x]" else target
        if primitive := re.search(r"ofType\((code|boolean)\)$", row["expression"]):
            return {"valueCode": "yes"} if primitive[1] == "code" else {"valueBoolean": True}
        by_name = {
            "value[x]": {"valueCodeableConcept": concept},
            "identifier": {"value": "yes"},
            "active": True,
        }
        codings = {own: {"code": "yes"} for own in ["connectionType", "purpose", "securityLabel"]}
        return "yes" if listed(BARE_CODES, parent, name) else (by_name | codings).get(name, concept)

    values = {
        "special": ("1|1", "9|9"),
        "date": ("2020", "2021"),
        "reference": ("Organization/yes", "Organization/no"),
    }
    return build(kind, row["expression"], leaf), *(
        ("true", "false")
        if code == "active" or row["expression"].endswith("(boolean)")
        else values.get(row["type"], ("yes", "no"))
    )


def load(office, resources):
    (office.folder / "cases.ndjson").write_text("\n".join(map(json.dumps, resources)))
    office.run("import", "cases.ndjson")
    return office.serve()


def ids(server, kind, parameters):
    answer = server.get(f"/fhir/{kind}", params=parameters)
    assert answer.status_code == 200, answer.text
    return [entry["resource"]["id"] for entry in answer.json().get("entry", [])]


def test_every_parameter_matches_and_fails_to_match(office):
    rows = [row for row in ROWS if row["kind"] == "param"]
    cases = [case(row) for row in rows]
    server = load(
        office, [resource | {"id": f"c{at}"} for at, (resource, _, _) in enumerate(cases)]
    )
    assert len(rows) > 250
    for at, (row, (_, *values)) in enumerate(zip(rows, cases)):
        found = [
            ids(
                server,
                row["resource"],
                [("_id", f"c{at}"), (row["code"], value.replace("ID", f"c{at}"))],
            )
            for value in values
        ]
        assert found == [[f"c{at}"], []], row["resource"] + " " + row["code"]
        for modifier in filter(None, row["modifiers"].split(",")):
            value = {"ofType": "a|b|c", "above": "no", "below": "no"}.get(modifier, "no")
            name = (
                f"{row['code']}:{row['targets'].split(',')[0] if modifier == 'type' else modifier}"
            )
            assert ids(server, row["resource"], [("_id", f"c{at}"), (name, value)]) == [], name
        for chained in filter(None, row["chains"].split(",")):
            assert ids(server, row["resource"], [(f"{row['code']}.{chained}", "9|9")]) == []


def test_every_include_brings_the_linked_resource_and_no_other(office):
    rows = [row for row in ROWS if row["kind"] != "param"]
    resources = []
    checks = []
    for at, row in enumerate(rows):
        source, code = row["code"].split(":")[:2]
        expression, target = next(
            (known for name, known in UNDEFINED.items() if code.endswith(name)),
            (row["expression"], row["targets"].split(",")[0]),
        )
        is_reverse = row["kind"] == "_revinclude"
        if code == "verification-attestation-who":
            source = "VerificationResult"
            expression = "attestation.who"
            is_reverse = True
        declared = (
            other["targets"]
            for other in ROWS
            if other["kind"] == "param" and (other["resource"], other["code"]) == (source, code)
        )
        target = (
            row["resource"]
            if is_reverse
            else (target or next(declared, "Endpoint").split(",")[0]).replace(
                "Resource", "Practitioner"
            )
        )
        reference = {"reference": f"{target}/t{at}"}
        linked = build(
            source,
            expression,
            lambda _, name, reference=reference: (
                {"valueReference": reference} if name == "value[x]" else reference
            ),
        )
        resources += [
            linked | {"id": f"s{at}"},
            {"resourceType": target, "id": f"t{at}"},
            {"resourceType": row["resource"], "id": f"alone{at}"},
        ]
        checks.append([f"t{at}", f"s{at}"] if is_reverse else [f"s{at}", f"t{at}"])
    server = load(office, resources)
    assert len(rows) > 100
    for at, (row, expected) in enumerate(zip(rows, checks)):
        found = [
            ids(server, row["resource"], {"_id": start, row["kind"]: row["code"]})
            for start in (expected[0], f"alone{at}")
        ]
        assert found == [expected, [f"alone{at}"]], row["code"]
