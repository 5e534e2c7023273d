//! `export mlvs` and `csv2mlvs`.

use serde_json::{Value, json};

use crate::support::harness::*;

#[test]
fn the_exported_tree_follows_what_is_served() {
    let office = Office::new();
    office.run(&["import", ROSTER]);
    office.write("site/license/WV/MDR/mine.json", "kept");
    assert_eq!(
        office.run(&["export", "mlvs", "site", "--json"]).json(),
        json!({"written": 10, "unchanged": 0, "removed": 0})
    );
    let server = office.serve();
    let documents: Vec<_> = office
        .files_in("site")
        .into_iter()
        .filter(|file| file.contains('9'))
        .collect();
    assert_eq!(documents.len(), 10);
    for file in &documents {
        assert_eq!(
            office.read(&format!("site/{file}")),
            server.get(&format!("/{file}")).text
        );
    }

    office.import_rows(&[
        "WV,MDR,99901,SUSPENDED,Uma,Garrumber,",
        "WV,PAS,99904,REVOKED,Rosa,Ruskenby,",
    ]);
    assert_eq!(
        office.run(&["export", "mlvs", "site", "--json"]).json(),
        json!({"written": 1, "unchanged": 8, "removed": 1})
    );
    assert!(!office.path("site/license/WV/MDR/99901.json").exists());
    assert_eq!(office.read("site/license/WV/MDR/mine.json"), "kept");
}

#[test]
fn a_mistyped_data_folder_does_not_empty_the_site() {
    let office = Office::new();
    office.run(&["import", ROSTER]);
    office.run(&["export", "mlvs", "site", "--layout", "csv2mlvs"]);
    assert_eq!(
        office
            .run(&["export", "mlvs", "site", "--data", "dtaa"])
            .code,
        1
    );
    assert!(office.path("site/WV/MDR/99901.json").exists());
}

#[test]
fn csv2mlvs_works_like_the_original_tool() {
    let office = Office::new();
    office.write(
        "in.csv",
        "number,last_name,state,license_type,status,Fee ($) paid.\n12345,Lee,WV,MDR,ACTIVE,yes\n",
    );
    let ran = office.run(&["csv2mlvs", "in.csv", "out"]);
    assert_eq!(
        (ran.code, ran.json()),
        (
            0,
            json!({"num_files_created": 1, "code": 200, "message": "Completed without errors."})
        )
    );
    let document: Value = serde_json::from_str(&office.read("out/WV/MDR/12345.json")).unwrap();
    assert_eq!(
        (&document["code"], &document["Fee_-_paid"]),
        (&json!("WV-MDR-12345"), &json!("yes"))
    );
    assert!(!office.path("data").exists());

    office.write(
        "in.csv",
        format!("{HEADER}\nWV,MDR,12345,SUSPENDED,Uma,Lee,\n"),
    );
    assert_eq!(office.run(&["csv2mlvs", "in.csv", "out"]).code, 0);
    assert!(!office.path("out/WV/MDR/12345.json").exists());
}

#[test]
fn nothing_is_written_or_removed_outside_the_output_folder() {
    let office = Office::new();
    office.write(
        "in.csv",
        format!(
            "{HEADER}\nWV,MDR,../../../1,ACTIVE,A,B,\n..,..,2,ACTIVE,A,B,\nWV,MDR,3,ACTIVE,A,B,\n"
        ),
    );
    assert_eq!(
        office.run(&["csv2mlvs", "in.csv", "top/out"]).json()["errors"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    assert_eq!(
        office.files_in(""),
        ["in.csv", "top/out/.bonafide-files", "top/out/WV/MDR/3.json"]
    );

    office.write("elsewhere/keep.json", "kept");
    office.write("linked/.bonafide-files", "../elsewhere/keep.json\n");
    office.import_rows(&["OH,MDR,1,ACTIVE,A,B,"]);
    assert_eq!(office.run(&["export", "mlvs", "linked"]).code, 0);
    std::os::unix::fs::symlink(office.path("elsewhere"), office.path("linked/WV")).unwrap();
    assert_eq!(office.run(&["csv2mlvs", "in.csv", "linked"]).code, 1);
    assert_eq!(office.files_in("elsewhere"), ["keep.json"]);
}
