"""MLVS's own table and sample, and the roster with its expected results."""

import csv
import json
import subprocess

from conftest import DATA, FIXTURES, counts

LICENSES = DATA / "licenses"


def test_the_native_roster_gives_its_expected_results_to_curl(office):
    report = office.run("import", FIXTURES / "rosters/mlvs_native.csv", code=3)
    server = office.serve()
    with open(FIXTURES / "expected.tsv") as file:
        rows = [
            row for row in csv.DictReader(file, delimiter="\t") if row["file"] == "mlvs_native.csv"
        ]
    assert len(rows) == 18
    refused = [int(row["row"]) for row in rows if row["result"].startswith(("refuse", "unclear"))]
    # MLVS has no document for a suspension.
    undocumented = refused + [int(row["row"]) for row in rows if row["result"] == "SUSPENDED"]
    assert [refusal["place"]["row"] for refusal in report["refusals"]] == refused
    for row in (row for row in rows if row["code"]):
        url = f"{server.https}/license/{row['code'].replace('-', '/', 2)}.json"
        command = [
            "curl",
            "-sS",
            "--noproxy",
            "*",
            "--cacert",
            server.verify,
            "-w",
            "\n%{http_code} %{http_version}",
            url,
        ]
        body, status = subprocess.run(
            command, capture_output=True, text=True, check=True
        ).stdout.rsplit("\n", 1)
        if int(row["row"]) in undocumented:
            assert status == "404 2"
        else:
            found = json.loads(body)
            assert (status, found["status"], found["last_name"]) == (
                "200 2",
                row["result"],
                row["last_name"],
            )


def test_the_license_types_are_those_of_mlvs(office):
    with open(LICENSES / "USProviderLicenseTypesFeb2014.csv") as file:
        table = {
            (row["state"].strip(), row["license_type"].strip()): row["credential"].strip()
            for row in csv.DictReader(file)
        }
    states, types = ({pair[part] for pair in table} for part in (0, 1))
    rows = [f"{state},{kind},1,ACTIVE,Lee" for state in states for kind in types]
    (office.folder / "all.csv").write_text(
        "\n".join(["state,license_type,number,status,last_name", *rows])
    )
    office.run("csv2mlvs", "all.csv", "out", code=3)
    documents = [json.loads(file.read_text()) for file in (office.folder / "out").rglob("*.json")]
    assert {(d["state"], d["license_type"]): d["credential"] for d in documents} == table


def test_the_csv2mlvs_sample_converts_and_imports(office):
    sample = LICENSES / "csv2mlvs_sample.csv"
    assert office.run("csv2mlvs", sample, "out") == {
        "num_files_created": 3,
        "code": 200,
        "message": "Completed without errors.",
    }
    assert (
        json.loads((office.folder / "out/ND/DOS/23456.json").read_text())["credential"]
        == "Osteopath"
    )
    assert counts(office.run("import", sample)) == [3, 0, 0, 0]
