"""Real NPPES rows and NUCC's taxonomy, and archives and spreadsheets as other programs write them."""

import csv
import shutil
import subprocess

import pytest
import xlwt
from conftest import DATA, FIXTURES, counts

NPPES = DATA / "nppes"
MAIN = NPPES / "npidata_2016_499rows.csv"
SIDES = [
    NPPES / name
    for name in (
        "othername_pfile_sample.csv",
        "pl_pfile_sample.csv",
        "endpoint_pfile_20250407-20250413_300rows.csv",
    )
]


def test_the_real_rows_and_their_side_files_load(office):
    report = office.run("import", MAIN, *SIDES)
    assert report["refused"] == 0 and report["added"] + report["repeated"] == 499 + 9 + 9 + 300
    server = office.serve()
    totals = [
        server.get(f"/fhir/{kind}?_summary=count").json()["total"]
        for kind in ("Practitioner", "PractitionerRole", "Organization", "Location")
    ]
    assert totals == [388, 388, 98, 388 + 98 + 9]
    for kind in ("Practitioner", "PractitionerRole", "Organization", "Location"):
        for entry in server.get(f"/fhir/{kind}?_count=40").json()["entry"]:
            assert all(
                issue["severity"] != "error"
                for issue in server.post(f"/fhir/{kind}/$validate", json=entry["resource"]).json()[
                    "issue"
                ]
            )

    with open(MAIN) as file:
        for row in csv.DictReader(file):
            results = server.get("/api/", params={"version": "2.1", "number": row["NPI"]}).json()[
                "results"
            ]
            expected = [
                (
                    row["Provider Last Name (Legal Name)"],
                    row["Provider Business Practice Location Address City Name"],
                )
            ]
            assert [
                (r["basic"].get("last_name", ""), r["addresses"][0]["city"]) for r in results
            ] == (expected if row["Entity Type Code"] else [])
    assert (
        server.get("/api/?version=2.1&organization_name=vine+discount*").json()["results"][0][
            "number"
        ]
        == "1023011053"
    )
    assert (
        server.get("/api/?version=2.1&city=pembroke+pines&address_purpose=SECONDARY").json()[
            "results"
        ][0]["number"]
        == "1154324382"
    )


@pytest.mark.parametrize("name", ["nucc_taxonomy_160.csv", "nucc_taxonomy_251.csv"])
def test_the_taxonomy_names_specialties_already_on_file(office, name):
    office.run("import", MAIN)
    with open(NPPES / name, encoding="latin-1") as file:
        assert counts(office.run("import", NPPES / name)) == [
            len(list(csv.DictReader(file))),
            0,
            0,
            0,
        ]
    server = office.serve()
    by_name, by_code = (
        server.get(f"/fhir/PractitionerRole?{query}").json()["total"]
        for query in ("specialty:text=dermatology&specialty=207N00000X", "specialty=207N00000X")
    )
    assert by_name == by_code > 0


def test_a_deflate64_archive_reads_as_its_csv_does(office):
    shutil.copy(MAIN, office.folder / "npidata.csv")
    subprocess.run(
        ["7z", "a", "-tzip", "-mm=Deflate64", "nppes.zip", "npidata.csv"],
        cwd=office.folder,
        check=True,
        capture_output=True,
    )
    assert counts(office.run("import", "nppes.zip")) == [499, 0, 0, 0]
    assert counts(office.run("import", MAIN)) == [0, 0, 499, 0]


def test_an_old_excel_workbook_reads_as_its_csv_does(office):
    roster = FIXTURES / "rosters/tx_dental.csv"
    book = xlwt.Workbook()
    sheet = book.add_sheet("Dentists")
    with open(roster) as file:
        for line, row in enumerate(csv.reader(file)):
            for column, cell in enumerate(row):
                sheet.write(line + 2, column, int(cell) if cell.isdigit() else cell)
    book.save(office.folder / "roster.txt")
    first = office.run("import", "--state", "TX", roster)
    assert (
        counts(office.run("import", "--state", "TX", "roster.txt")) == [0, 0, 16, 0]
        and first["added"] == 16
    )
