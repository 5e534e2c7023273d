//! What a file is, by its content.

use anyhow::Result;
use foldhash::HashMap;
use serde_json::Value;

use super::{
    dates::DateOrder,
    formats::{
        json::Layout,
        leie::LeieFile,
        nppes::{NppesFile, TaxonomyFile},
        roster::{Context, Opening, Roster, Undecided, Unreadable},
    },
    table::{Header, Row},
    text,
    unpack::Part,
};

pub enum Format {
    Roster(Box<Roster>),
    Fhir {
        layout: Layout,
        urns: HashMap<String, String>,
    },
    Nppes(Box<NppesFile>),
    Taxonomy(TaxonomyFile),
    Leie(LeieFile),
}

pub enum Detected {
    Usable(Format),
    /// Lists the files of a directory's release or export, by name.
    Manifest(Vec<String>),
    /// Meant for Bonafide, by its looks, but not in order.
    Unusable(String, Option<Box<Undecided>>),
    Unknown(String, Option<Box<Undecided>>),
}

pub fn detect(part: &Part, context: Context) -> Result<Detected> {
    if let Some(cause) = &part.skip_because {
        return Ok(Detected::Unknown(cause.clone(), None));
    }
    let start = text::start(part)?;
    let unknown = |cause: &str| Ok(Detected::Unknown(cause.into(), None));
    if let Some(names) = manifest(&start) {
        return Ok(Detected::Manifest(names));
    }
    match (start.trim_ascii_start(), Layout::detect(&start)) {
        ([], _) => return unknown("the file is empty"),
        (_, Some(layout)) if memchr::memmem::find(&start, b"\"resourceType\"").is_some() => {
            return Ok(Detected::Usable(Format::Fhir {
                layout,
                urns: HashMap::default(),
            }));
        }
        ([b'{', ..], _) => return unknown("this is JSON, but not FHIR: it has no resourceType"),
        ([b'%', b'P', b'D', b'F', ..], _) => return unknown("this is a PDF"),
        _ if context.options.takes_only_fhir => return unknown("this is not FHIR JSON"),
        _ => {}
    }
    let headers = Header::candidates(&start);
    for header in &headers {
        let format = match (
            NppesFile::detect(header, &part.name),
            LeieFile::detect(header),
            TaxonomyFile::detect(header),
        ) {
            (Some(mut file), ..) => {
                file.date_order = federal_date_order(&first_rows(header, &start));
                Format::Nppes(file.into())
            }
            (_, Some(Ok(mut file)), _) => {
                file.date_order = federal_date_order(&first_rows(header, &start));
                Format::Leie(file)
            }
            (_, Some(Err(cause)), _) => return Ok(Detected::Unusable(cause, None)),
            (.., Some(file)) => Format::Taxonomy(file),
            _ => continue,
        };
        return Ok(Detected::Usable(format));
    }

    detect_roster(&part.name, &start, headers, context)
}

fn first_rows(header: &Header, start: &[u8]) -> Vec<Row> {
    header
        .rows(start)
        .map_while(|row| Some(row.ok()?.1))
        .collect()
}

/// Takes as the header the candidate that names the most columns, and among equals the first of the widest.
fn detect_roster(
    file: &str,
    start: &[u8],
    candidates: Vec<Header>,
    context: Context,
) -> Result<Detected> {
    const NEITHER: &str = "neither FHIR JSON nor a roster, an NPPES file or an exclusion list";
    let mut ranked = Vec::new();
    for header in candidates.iter().rev() {
        let filled_cells = header.cells.iter().filter(|cell| !cell.is_empty()).count();
        // One known word is as likely in a title or a license's row as in the header.
        let likeness = Some(context.likeness(header)?)
            .filter(|&likeness| likeness >= 2)
            .unwrap_or(0);
        ranked.push((likeness, filled_cells, header));
    }
    let best = ranked
        .into_iter()
        .max_by_key(|&(likeness, filled_cells, _)| (likeness, filled_cells));
    let Some((likeness, _, header)) =
        best.filter(|&(likeness, filled_cells, _)| likeness > 0 || filled_cells >= 3)
    else {
        return Ok(Detected::Unknown(NEITHER.into(), None));
    };
    let above = candidates
        .iter()
        .filter(|other| other.delimiter == header.delimiter && other.line < header.line);
    let titles = above.map(|title| title.cells.join(" ")).collect();
    let opening = Opening {
        file,
        titles,
        header: header.clone(),
        first_rows: &first_rows(header, start),
    };
    Ok(match Roster::new(opening, context)? {
        Ok(roster) => Detected::Usable(Format::Roster(roster.into())),
        Err(Unreadable { cause, undecided }) if likeness > 0 => {
            Detected::Unusable(cause, undecided)
        }
        Err(Unreadable {
            cause,
            undecided: None,
        }) => Detected::Unknown(format!("{NEITHER}: {cause}"), None),
        Err(Unreadable { undecided, .. }) => {
            Detected::Unknown(format!("{NEITHER} with known headings"), undecided)
        }
    })
}

/// CMS's national directory keys `files` by name. A Bulk Data manifest counts only if its URLs are plain names.
fn manifest(start: &[u8]) -> Option<Vec<String>> {
    let json: Value = serde_json::from_slice(start)
        .ok()
        .filter(|json: &Value| json["resourceType"].is_null())?;
    let exported = || {
        let urls = json["output"]
            .as_array()?
            .iter()
            .filter_map(|file| file["url"].as_str());
        Some(
            urls.filter(|url| !url.contains('/'))
                .map(str::to_owned)
                .collect(),
        )
    };
    json["files"]
        .as_object()
        .map(|files| files.keys().cloned().collect())
        .or_else(exported)
}

/// The month comes first in these files, unless their dates show that someone has saved them the other way.
fn federal_date_order(sample: &[Row]) -> DateOrder {
    let mut order = DateOrder::default();
    sample
        .iter()
        .flat_map(|row| &row.cells)
        .filter(|cell| cell.len() <= 10 && cell.contains(['/', '.', '-']))
        .for_each(|cell| order.observe(cell));
    order.or_month_first()
}
