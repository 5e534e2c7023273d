//! The sample rosters with their columns reordered, abbreviated and renamed. Each must give the
//! same licenses as the original, or else say what it could not read.

use std::collections::BTreeSet;

use proptest::{collection::vec, option, prelude::*, sample::select};
use serde_json::{Value, json};

use crate::support::{harness::*, random::check_random_cases};

const SEED: u64 = 18;
const SCRAMBLES_PER_ROSTER: u32 = 4;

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
    for row in &mut table {
        row.resize(header_width, String::new());
    }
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
        for row in table {
            writer.write_record(row).unwrap();
        }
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

/// Words that occur in headings, each with the ways in which databases shorten it.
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
const SEPARATORS: &[&str] = &["", "_", " ", "."];
/// Half of the headings get no prefix.
const PREFIXES: &[&str] = &["", "", "tbl_", "Provider "];

/// How another database might spell a heading: abbreviated, run together, in capitals, or after a
/// prefix.
#[derive(Debug)]
struct Spelling {
    /// What replaces each word of [`SHORT_FORMS`], if anything does.
    short_forms: [Option<&'static str>; SHORT_FORMS.len()],
    separator: &'static str,
    is_upper_case: bool,
    prefix: &'static str,
}

impl Spelling {
    fn strategy() -> impl Strategy<Value = Self> {
        let short_forms = SHORT_FORMS.map(|(_, forms)| option::of(select(forms)));
        let parts = (
            short_forms,
            select(SEPARATORS),
            any::<bool>(),
            select(PREFIXES),
        );
        parts.prop_map(|(short_forms, separator, is_upper_case, prefix)| Self {
            short_forms,
            separator,
            is_upper_case,
            prefix,
        })
    }

    fn apply(&self, heading: &str) -> String {
        let mut heading = heading.to_lowercase();
        for ((word, _), short_form) in SHORT_FORMS.iter().zip(self.short_forms) {
            if let Some(short_form) = short_form {
                heading = heading.replace(word, short_form);
            }
        }
        heading = heading.replace([' ', '_', '-'], self.separator);
        if self.is_upper_case {
            heading = heading.to_uppercase();
        }
        format!("{}{heading}", self.prefix)
    }
}

/// A new order for a table's columns, and a new spelling for each heading.
#[derive(Debug)]
struct Scramble {
    /// The original position of each column.
    order: Vec<usize>,
    spellings: Vec<Spelling>,
}

impl Scramble {
    /// Generates scrambles that shrink toward the original order and unabbreviated words.
    fn strategy(columns: usize) -> impl Strategy<Value = Self> {
        let order = Just(Vec::from_iter(0..columns)).prop_shuffle();
        let spellings = vec(Spelling::strategy(), columns);
        (order, spellings).prop_map(|(order, spellings)| Self { order, spellings })
    }

    fn apply(&self, table: &Table) -> Table {
        let reorder = |row: &Vec<String>| self.order.iter().map(|&at| row[at].clone()).collect();
        let mut scrambled: Table = table.iter().map(reorder).collect();
        for (heading, spelling) in scrambled[0].iter_mut().zip(&self.spellings) {
            *heading = spelling.apply(heading);
        }
        scrambled
    }
}

#[test]
fn reordered_and_respelled_columns_give_the_same_licenses() {
    let office = Office::new();
    for (seed, (file, delimiter, flags)) in (SEED..).zip(ROSTERS) {
        let table = read_table(file, delimiter);
        let original = Reading::of(&office, &table, flags);
        assert!(
            original.licenses.len() >= 3 && !original.asks(),
            "{file}: {}",
            original.report
        );
        let scrambles = Scramble::strategy(table[0].len());
        check_random_cases(seed, SCRAMBLES_PER_ROSTER, &scrambles, |scramble| {
            let scrambled = scramble.apply(&table);
            let reading = Reading::of(&office, &scrambled, flags);
            let context = format!("{file}: {:?}\n{}", scrambled[0], reading.report["files"]);
            // Three of the rosters also have an internal id, such as `lic_id`. When the number's
            // heading gets an unknown prefix, nothing tells which of the two is meant.
            let has_id = table[0]
                .iter()
                .any(|name| name.to_lowercase().ends_with("id"));
            if has_id && reading.report["undecided"][0]["columns"] == json!(["number"]) {
                prop_assert!(reading.licenses.is_empty(), "{}", context);
                return Ok(());
            }
            prop_assert_eq!(&reading.licenses, &original.licenses, "{}", context);
            prop_assert!(!reading.warns_of("no_expiry"), "{}", context);
            Ok(())
        });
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
