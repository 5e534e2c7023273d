//! What a file is, by its content.

use anyhow::Result;
use foldhash::HashMap;
use serde_json::Value;

use super::{
    dates::DateOrder,
    json::Layout,
    leie::LeieFile,
    nppes::{NppesFile, TaxonomyFile},
    roster::{Context, Roster, Undecided},
    table::{Header, Row},
    text,
    unpack::Part,
};

pub enum Format {
    Roster(Box<Roster>),
    Fhir { layout: Layout, urns: HashMap<String, String> },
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
            return Ok(Detected::Usable(Format::Fhir { layout, urns: HashMap::default() }));
        }
        ([b'{', ..], _) => return unknown("this is JSON, but not FHIR: it has no resourceType"),
        ([b'%', b'P', b'D', b'F', ..], _) => return unknown("this is a PDF"),
        _ if context.options.takes_only_fhir => return unknown("this is not FHIR JSON"),
        _ => {}
    }
    let headers = Header::candidates(&start);
    let sample = |header: &Header| header.rows(&start[..]).map_while(|row| Some(row.ok()?.1)).collect::<Vec<_>>();
    for header in &headers {
        let format =
            match (NppesFile::detect(header, &part.name), LeieFile::detect(header), TaxonomyFile::detect(header)) {
                (Some(mut file), ..) => {
                    file.date_order = federal_date_order(&sample(header));
                    Format::Nppes(file.into())
                }
                (_, Some(Ok(mut file)), _) => {
                    file.date_order = federal_date_order(&sample(header));
                    Format::Leie(file)
                }
                (_, Some(Err(cause)), _) => return Ok(Detected::Unusable(cause, None)),
                (.., Some(file)) => Format::Taxonomy(file),
                _ => continue,
            };
        return Ok(Detected::Usable(format));
    }

    let ranked =
        headers.into_iter().rev().map(|header| Ok((context.likeness(&header)?, header))).collect::<Result<Vec<_>>>()?;
    let neither = "neither FHIR JSON nor a roster, an NPPES file or an exclusion list";
    match ranked.into_iter().max_by_key(|(likeness, header)| (*likeness, header.cells.len())) {
        Some((likeness, header)) if likeness >= 2 || header.cells.len() >= 3 => {
            let rows = sample(&header);
            Ok(match Roster::new(&part.name, header, &rows, context)? {
                Ok(roster) => Detected::Usable(Format::Roster(roster.into())),
                Err((cause, undecided)) if likeness >= 2 => Detected::Unusable(cause, undecided),
                Err((_, undecided)) => Detected::Unknown(format!("{neither} with known headings"), undecided),
            })
        }
        _ => unknown(neither),
    }
}

/// CMS's national directory keys `files` by name. A Bulk Data manifest counts only if its URLs are plain names.
fn manifest(start: &[u8]) -> Option<Vec<String>> {
    let json: Value = serde_json::from_slice(start).ok().filter(|json: &Value| json["resourceType"].is_null())?;
    let exported = || {
        let urls = json["output"].as_array()?.iter().filter_map(|file| file["url"].as_str());
        Some(urls.filter(|url| !url.contains('/')).map(str::to_owned).collect())
    };
    json["files"].as_object().map(|files| files.keys().cloned().collect()).or_else(exported)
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
