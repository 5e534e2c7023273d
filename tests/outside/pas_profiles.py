"""Checks a resource against the StructureDefinitions of the PAS 2.0.1 package: cardinalities, fixed values and extensions."""

import json
import tarfile

from conftest import DATA

PAS = "http://hl7.org/fhir/us/davinci-pas/StructureDefinition/"
with tarfile.open(DATA / "prior-auth/davinci_pas_2.0.1.tgz") as archive:
    FILES = {
        member.name: json.load(archive.extractfile(member))
        for member in archive
        if member.name.endswith(".json") and "/." not in member.name
    }
DEFINITIONS = {
    file["url"]: file["snapshot"]["element"]
    for file in FILES.values()
    if file.get("resourceType") == "StructureDefinition"
}
PROFILES = {
    "Bundle": "pas-response-bundle",
    "ClaimResponse": "claimresponse",
    "CommunicationRequest": "communicationrequest",
    "Task": "task",
}


def contains(value, pattern):
    if isinstance(pattern, dict):
        return isinstance(value, dict) and all(
            contains(value.get(name), part) for name, part in pattern.items()
        )
    if isinstance(pattern, list):
        return all(any(contains(item, part) for item in value or []) for part in pattern)
    return value == pattern


def required_value(element):
    return next(
        (value for key, value in element.items() if key.startswith(("fixed", "pattern"))), None
    )


def members(node, name, element):
    keys = (
        [name]
        if not name.endswith("[x]")
        else [name[:-3] + kind["code"][0].upper() + kind["code"][1:] for kind in element["type"]]
    )
    return [
        item
        for key in keys
        if key in node
        for item in (node[key] if isinstance(node[key], list) else [node[key]])
    ]


def faults(node, url, at=None):
    elements = DEFINITIONS[url]
    at = at or elements[0]["id"]
    by_id = {element["id"]: element for element in elements}
    for element in elements:
        if element["id"].rpartition(".")[0] != at:
            continue
        name, _, slice_name = element["id"].rpartition(".")[2].partition(":")
        found = members(node, name, element)
        profile = element.get("type", [{}])[0].get("profile", [None])[0]
        if slice_name and name.lower().endswith("extension"):
            found = [
                item
                for item in found
                if item["url"] == (profile or required_value(by_id[f"{element['id']}.url"]))
            ]
        elif slice_name and name == "entry":
            found = [item for item in found if item["resource"]["resourceType"] == slice_name]
        elif slice_name and name == "input":
            found = [
                item
                for item in found
                if contains(item["type"], required_value(by_id[f"{element['id']}.type"]))
            ]
        if (
            len(found) < element["min"]
            or element["max"] != "*"
            and len(found) > int(element["max"])
        ):
            yield f"{element['id']} occurs {len(found)} times"
        for item in found:
            if required_value(element) is not None and not contains(item, required_value(element)):
                yield f"{element['id']} is {item}"
            if isinstance(item, dict):
                yield from faults(item, url, element["id"])
            if name == "extension" and not slice_name and item["url"].startswith(PAS):
                yield from (
                    faults(item, item["url"])
                    if item["url"] in DEFINITIONS
                    else [f"{item['url']} is not defined"]
                )


def response_faults(bundle, is_inquiry=False):
    names = PROFILES | (
        {"Bundle": "pas-inquiry-response-bundle", "ClaimResponse": "claiminquiryresponse"}
        if is_inquiry
        else {}
    )
    resources = [bundle, *(entry["resource"] for entry in bundle["entry"])]
    return [
        fault
        for one in resources
        if one["resourceType"] in names
        for fault in faults(one, f"{PAS}profile-{names[one['resourceType']]}")
    ]
