//! Files that would take far more memory than their size.

use std::io::{Cursor, Write};

use serde_json::json;
use zip::{ZipWriter, write::SimpleFileOptions};

use crate::support::harness::*;

/// Builds an OpenDocument spreadsheet of one license, with more rows of XML after it.
fn spreadsheet(more_rows: &str) -> Vec<u8> {
    let row = |line: &str| {
        let cell = |text| {
            format!(
                "<table:table-cell office:value-type=\"string\"><text:p>{text}</text:p>\
                 </table:table-cell>"
            )
        };
        let cells: String = line.split(',').map(cell).collect();
        format!("<table:table-row>{cells}</table:table-row>")
    };
    let content = format!(
        "<office:document-content><office:body><office:spreadsheet>\
         <table:table table:name=\"Roster\">{}{}{more_rows}</table:table>\
         </office:spreadsheet></office:body></office:document-content>",
        row(HEADER),
        row("WV,MDR,1,ACTIVE,Ann,Lee,"),
    );
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in [
        ("mimetype", "application/vnd.oasis.opendocument.spreadsheet"),
        ("META-INF/manifest.xml", "<manifest:manifest/>"),
        ("content.xml", &content),
    ] {
        archive
            .start_file(name, SimpleFileOptions::default())
            .unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

#[test]
fn a_spreadsheet_with_one_distant_cell_is_refused_and_the_server_goes_on() {
    let office = Office::new();
    let server = office.serve();
    let ran = office.import(spreadsheet(
        "<table:table-row table:number-rows-repeated=\"6000\"><table:table-cell/></table:table-row>\
         <table:table-row><table:table-cell table:number-columns-repeated=\"16000\"/>\
         <table:table-cell office:value=\"1\"/></table:table-row>",
    ));
    let said = ran.out + &ran.err;
    assert!(said.contains("too much memory"), "{said}");
    assert_eq!(office.import(spreadsheet("")).counts(), [1, 0, 0, 0]);
    assert_eq!(server.status_of("WV/MDR/1"), "ACTIVE");
}

#[test]
fn a_resource_with_too_many_values_is_refused_alone() {
    let aliases = "\"\",".repeat(2_100_000);
    let huge = format!("{{\"resourceType\":\"Location\",\"id\":\"a\",\"alias\":[{aliases}\"\"]}}");
    let small = location("b", "WV");
    let lines = Office::new().import(format!("{small}\n{huge}\n{}\n", location("c", "WV")));
    assert_eq!(lines.counts(), [2, 0, 0, 1]);

    let entry = json!({"resource": small});
    let bundle = format!("{{\n\"entry\":[{entry},{{\"resource\":{huge}}}]}}");
    let document = Office::new().import(bundle);
    assert_eq!(document.counts(), [1, 0, 0, 1]);
    for ran in [lines, document] {
        assert!(ran.out.contains("more than 32 MB or 2000000 values"));
    }
}

#[test]
fn a_row_of_a_million_cells_is_refused() {
    let ran = Office::new().import_rows(&["WV,MDR,1,ACTIVE,Ann,Lee,", &",".repeat(1 << 21)]);
    let said = ran.out + &ran.err;
    assert!(said.contains("line 3 is longer than 1 MB"), "{said}");
}

#[test]
fn a_table_of_very_many_columns_is_refused_unless_they_are_empty() {
    let table = |more: &str| {
        let more = more.repeat(16_000);
        Office::new().import(format!("{HEADER}{more}\nWV,MDR,1,ACTIVE,Ann,Lee,\n"))
    };
    assert_eq!(table(",").counts(), [1, 0, 0, 0]);
    let ran = table(",note");
    let said = ran.out + &ran.err;
    assert!(said.contains("line 1 has more than 2000 columns"), "{said}");
}
