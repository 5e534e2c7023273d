//! The sample rosters with their columns reordered, abbreviated and renamed. Each must give the
//! same licenses as the original, or else say what it could not read.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::Value;

use crate::support::harness::*;

/// Each file with its delimiter and the flags that it needs.
const ROSTERS: [(&str, u8, &str); 11] = [
    ("rosters/wa_doh.csv", b',', "--state WA"),
    ("rosters/co_dora.csv", b',', "--state CO"),
    ("rosters/tx_dental.csv", b',', "--state TX"),
    ("rosters/fl_mqa.txt", b'|', "--state FL"),
    ("rosters/il_idfpr.csv", b',', "--state IL"),
    ("rosters/ct_elicense.csv", b',', "--state CT"),
    ("rosters/de_dpr.csv", b',', "--state DE"),
    (
        "roster-cases/reason_column.txt",
        b'\t',
        "--state CT --type DVM",
    ),
    ("roster-cases/do_as_md.csv", b',', "--state RI"),
    ("roster-cases/status_words.csv", b',', "--state NV"),
    (
        "roster-cases/md_podiatry.csv",
        b',',
        "--state MD --type DPM --status A=active --status N=expired",
    ),
];

type Table = Vec<Vec<String>>;

/// The header and the rows, without any row whose columns have shifted.
fn read_table(file: &str, delimiter: u8) -> Table {
    let mut builder = csv::ReaderBuilder::new();
    builder
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .quoting(delimiter == b',');
    let records = builder
        .from_path(format!("{FIXTURES}/{file}"))
        .unwrap()
        .into_records();
    let mut table: Table = records
        .map(|record| record.unwrap().iter().map(str::to_owned).collect())
        .collect();
    let usual_width = table[1].len();
    let header_width = table[0].len();
    table.retain(|row| row.len() <= usual_width);
    table
        .iter_mut()
        .for_each(|row| row.resize(header_width, String::new()));
    table
}

/// What a dry run makes of a table.
struct Reading {
    /// Such as `WV-MDR-1 Uma Lee ACTIVE`.
    licenses: BTreeSet<String>,
    report: Value,
}

impl Reading {
    fn of(office: &Office, table: &Table, flags: &str) -> Self {
        let mut writer = csv::Writer::from_path(office.path("roster.csv")).unwrap();
        table
            .iter()
            .for_each(|row| writer.write_record(row).unwrap());
        writer.flush().unwrap();
        let arguments: Vec<_> = "import --json --dry-run roster.csv"
            .split(' ')
            .chain(flags.split(' '))
            .collect();
        let report = office.run(&arguments).json();
        let without_board_word = |change: &String| {
            change
                .split(" (\"")
                .next()
                .unwrap()
                .replace(": not on file ->", "")
        };
        Self {
            licenses: texts(&report["changes"], "")
                .iter()
                .map(without_board_word)
                .collect(),
            report,
        }
    }

    fn asks(&self) -> bool {
        !self.report["undecided"].as_array().unwrap().is_empty()
    }

    fn warns_of(&self, kind: &str) -> bool {
        texts(&self.report["warnings"], "/kind")
            .iter()
            .any(|own| own == kind)
    }

    /// The numbers, without their letters, and the statuses of the licenses under which someone may
    /// practice.
    fn active(&self) -> BTreeSet<(String, &str)> {
        let digits = |line: &str| line.chars().filter(char::is_ascii_digit).collect();
        let parts = self
            .licenses
            .iter()
            .map(|line| (digits(line), line.rsplit(' ').next().unwrap()));
        parts
            .filter(|(_, status)| status.starts_with("ACTIVE") || *status == "PROBATION")
            .collect()
    }
}

fn shuffle_columns(table: &Table, random: &mut Rng) -> Table {
    let mut order: Vec<_> = (0..table[0].len()).collect();
    random.shuffle(&mut order);
    table
        .iter()
        .map(|row| order.iter().map(|&at| row[at].clone()).collect())
        .collect()
}

/// Spells a heading as another database might: abbreviated, run together, in capitals, or after a
/// prefix.
fn respell(heading: &str, random: &mut Rng) -> String {
    const SHORT_FORMS: [(&str, &[&str]); 9] = [
        ("license", &["lic", "licence", "lcns"]),
        ("number", &["no", "num", "nbr", "nmbr"]),
        ("expiration", &["exp", "expiry", "expir"]),
        ("description", &["desc", "descr"]),
        ("credential", &["cred"]),
        ("profession", &["prof"]),
        ("status", &["stat", "sts"]),
        ("date", &["dt", "dte"]),
        ("name", &["nm", "nme"]),
    ];
    let mut heading = heading.to_lowercase();
    for (word, short_forms) in SHORT_FORMS {
        if random.bool() {
            heading = heading.replace(word, random.choice(short_forms).unwrap());
        }
    }
    let separator = random.choice(["", "_", " ", "."]).unwrap();
    heading = heading.replace([' ', '_', '-'], separator);
    if random.bool() {
        heading = heading.to_uppercase();
    }
    [
        random.choice(["", "", "tbl_", "Provider "]).unwrap(),
        &heading,
    ]
    .concat()
}

#[test]
fn reordered_and_respelled_columns_give_the_same_licenses() {
    let office = Office::new();
    let mut random = Rng::with_seed(18);
    for (file, delimiter, flags) in ROSTERS {
        let table = read_table(file, delimiter);
        let original = Reading::of(&office, &table, flags);
        assert!(
            original.licenses.len() >= 3 && !original.asks(),
            "{file}: {}",
            original.report
        );
        for _ in 0..4 {
            let mut scrambled = shuffle_columns(&table, &mut random);
            scrambled[0] = scrambled[0]
                .iter()
                .map(|heading| respell(heading, &mut random))
                .collect();
            let reading = Reading::of(&office, &scrambled, flags);
            assert_eq!(
                reading.licenses, original.licenses,
                "{file}: {:?}\n{}",
                scrambled[0], reading.report["files"]
            );
            assert!(!reading.warns_of("no_expiry"), "{file}: {:?}", scrambled[0]);
        }
    }
}

#[test]
fn a_column_with_a_meaningless_heading_gives_the_same_licenses_or_a_question() {
    let office = Office::new();
    for (file, delimiter, flags) in ROSTERS {
        let table = read_table(file, delimiter);
        let original = Reading::of(&office, &table, flags);
        let unused = texts(&original.report["files"][0]["unused_columns"], "");
        for position in
            (0..table[0].len()).filter(|&position| !unused.contains(&table[0][position]))
        {
            let mut renamed = table.clone();
            renamed[0][position] = "Xq".into();
            let reading = Reading::of(&office, &renamed, flags);
            let change = format!(
                "{file}, {:?}: {}",
                table[0][position], reading.report["files"]
            );
            assert!(
                reading.licenses == original.licenses || reading.asks(),
                "{change}\n{:?}",
                reading.licenses
            );
            assert!(
                reading.active().is_subset(&original.active()),
                "{change}\n{:?}",
                reading.licenses
            );
        }
    }
}
