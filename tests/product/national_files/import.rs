//! NPPES and the exclusion list.

use std::io::{Cursor, Write};

use crate::support::harness::*;

const MAIN: &str = "NPI,Entity Type Code,Provider Last Name (Legal Name),Provider Business \
                    Practice Location Address State Name,Last Update Date,NPI Deactivation \
                    Date,NPI Reactivation Date,Healthcare Provider Taxonomy Code_1,Provider \
                    License Number_1,Provider License Number State Code_1";
const PLACES: &str = "NPI,Provider Secondary Practice Location Address- Address Line 1,Provider \
                      Secondary Practice Location Address - State Name";

fn person(name: &str, updated: &str, reactivation: &str) -> String {
    format!("{MAIN}\n{NPI},1,{name},WV,{updated},{reactivation},207Q00000X,55501,OH\n")
}

fn zip(members: &[(&str, String)]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in members {
        archive
            .start_file(
                *name,
                zip::write::SimpleFileOptions::default().large_file(true),
            )
            .unwrap();
        archive.write_all(content.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn the_directory_follows_the_newest_download() {
    let office = Office::new();
    let server = office.serve();
    let monthly = zip(&[
        (
            "npidata_pfile_20050523-20260111.csv",
            person("LEE", "01/05/2026", ","),
        ),
        (
            "npidata_pfile_20050523-20260111_fileheader.csv",
            MAIN.into(),
        ),
        (
            "pl_pfile_20050523-20260111.csv",
            format!("{PLACES}\n{NPI},1 Oak St,KY\n{NPI},2 Elm St,KY\n"),
        ),
        (
            "endpoint_pfile_20050523-20260111.csv",
            format!("NPI,Endpoint Type,Endpoint\n{NPI},DIRECT,lee@direct.example\n"),
        ),
        ("Readme.pdf", "%PDF-1.7".into()),
    ]);
    assert_eq!(office.import(&monthly).counts(), [3, 0, 0, 0]);
    assert_eq!(
        server.find("Practitioner?_has:PractitionerRole:practitioner:location.address-state=KY"),
        format!("npi-{NPI}")
    );
    assert_eq!(
        server.get(&format!("/fhir/Endpoint/npi-{NPI}")).json["address"],
        "mailto:lee@direct.example"
    );
    let published = server.get(&format!("/fhir/Practitioner/npi-{NPI}")).text;
    assert!(
        !published.contains("55501")
            && server.status_of("OH/MDR/55501") == "404"
            && office.check(NPI)["standing"] == "unknown"
    );

    office.import(zip(&[(
        "npidata_pfile_20260202-20260208.csv",
        person("AMES", "02/03/2026", ","),
    )]));
    office.import(&monthly);
    assert_eq!(
        [
            server.find("Practitioner?family=ames"),
            server.find("Location"),
            server.find("Endpoint")
        ],
        [format!("npi-{NPI}"), format!("npi-{NPI}"), String::new()]
    );

    office.import(
        "Code,Grouping,Classification,Specialization\n207Q00000X,Physicians,Family Medicine,\n",
    );
    office.import_resources(&[practitioner("mine", "Ames", NPI)]);
    assert_eq!(server.find("Practitioner?_content=family+medicine"), "mine");
    let cut = office.import(&monthly[..monthly.len() / 2]);
    assert!(cut.code == 1 && cut.out.contains("cut short"));
}

#[test]
fn numbers_saved_with_a_decimal_point_read_the_same() {
    let office = Office::new();
    assert_eq!(
        office.import(person("LEE", "01/05/2026", ",")).counts(),
        [1, 0, 0, 0]
    );
    let resaved = format!("{MAIN}\n{NPI}.0,1.0,LEE,WV,20260105.0,0.0,,207Q00000X,55501.0,OH\n");
    assert_eq!(office.import(resaved).counts(), [0, 0, 1, 0]);
}

#[test]
fn deactivation_goes_by_dates_not_by_the_order_of_files() {
    let files = [
        person("LEE", "01/05/2020", ","),
        format!("NPPES Deactivated Records\nNPI,NPPES Deactivation Date\n{NPI},03/01/2021\n"),
        person("LEE", "06/01/2021", "03/01/2021,06/01/2021"),
        format!("{MAIN}\n{NPI},,,,,08/03/2022,,,,\n"),
    ];
    for (order, is_active) in [
        (&[1, 0][..], false),
        (&[0, 1, 2], true),
        (&[2, 1, 0], true),
        (&[3, 2, 1], false),
    ] {
        let office = Office::new();
        for &at in order {
            assert_eq!(office.import(&files[at]).code, 0);
        }
        assert_eq!(
            office.check(NPI)["standing"],
            if is_active { "unknown" } else { "barred" },
            "{order:?}"
        );
        assert_eq!(
            office
                .serve()
                .get(&format!("/fhir/Practitioner/npi-{NPI}"))
                .json["active"],
            is_active
        );
    }
}

#[test]
fn a_state_keeps_those_who_practice_or_are_licensed_there() {
    for (state, kept) in [("WV", 1), ("OH", 1), ("KY", 1), ("TX", 0)] {
        let office = Office::new();
        office.write(
            "in.zip",
            zip(&[
                ("main.csv", person("LEE", "01/05/2026", ",")),
                ("places.csv", format!("{PLACES}\n{NPI},1 Oak St,KY\n")),
            ]),
        );
        let report = office
            .run(&["import", "--json", "--state", state, "in.zip"])
            .json();
        assert_eq!(
            (&report["added"], &report["skipped"]),
            (&(2 * kept).into(), &(2 - 2 * kept).into()),
            "{state}"
        );
    }
}

#[test]
fn a_second_claimant_undoes_a_link() {
    let office = Office::new();
    office.import_rows(&["OH,MDR,MD055501,ACTIVE,Uma,Lee,"]);
    office.import(person("LEE", "01/05/2026", ","));
    assert_eq!(office.check("OH-MDR-MD055501")["npi"], NPI);
    office.import(person("LEE", "01/05/2026", ",").replace(NPI, OTHER_NPI));
    assert_eq!(
        office.serve().find("Practitioner?license=OH-MDR-MD055501"),
        "mlvs-OH-MDR-MD055501"
    );
}

#[test]
fn the_newest_whole_list_decides_who_is_excluded() {
    let office = Office::new();
    let list = std::fs::read_to_string(format!("{FIXTURES}/leie/UPDATED.csv")).unwrap();
    let newer: String = list
        .replace("20240220", "20250220")
        .lines()
        .filter(|line| !line.contains(NPI))
        .map(|line| format!("{line}\n"))
        .collect();
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(list.as_bytes()).unwrap();
    for (file, standing) in [
        (packed.finish().unwrap(), "barred"),
        (newer.clone().into(), "unknown"),
        (list.into(), "unknown"),
    ] {
        assert_eq!(
            (
                office.import(file).code,
                office.check(NPI)["standing"].take()
            ),
            (0, standing.into())
        );
    }
    let cut: Vec<_> = newer
        .lines()
        .filter(|line| {
            ["LASTNAME", "20250220", "SAMPLE CARE", "YARRUVANE"]
                .iter()
                .any(|kept| line.contains(kept))
        })
        .collect();
    assert!(office.import(cut.join("\n")).err.contains("unusually many"));
}
