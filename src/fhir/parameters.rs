//! The table of search parameters, which drives indexing, searching and the CapabilityStatement alike.

use std::sync::LazyLock;

use super::{ResourceType, path::Path};

/// Tab-separated: resource (`*` for all), codes, type, paths joined by ` | `, and the system of a bare code.
pub const TABLES: [&str; 3] = [
    include_str!("../../assets/fhir/search-parameters-r4.tsv"),
    include_str!("../../assets/fhir/search-parameters-ndh.tsv"),
    include_str!("../../assets/fhir/search-parameters-extra.tsv"),
];

/// Short forms that the tables use in extension URLs.
const URL_PREFIXES: [(&str, &str); 3] = [
    ("'ndh:", "'http://hl7.org/fhir/us/ndh/StructureDefinition/base-ext-"),
    ("'plannet:", "'http://hl7.org/fhir/us/davinci-pdex-plan-net/StructureDefinition/"),
    ("'bonafide:", "'https://bonafide.invalid/fhir/StructureDefinition/"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParameterKind {
    String,
    Token,
    Reference,
    Date,
}

impl ParameterKind {
    const ALL: [Self; 4] = [Self::String, Self::Token, Self::Reference, Self::Date];

    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::Token => "token",
            Self::Reference => "reference",
            Self::Date => "date",
        }
    }
}

/// A searchable part of a resource. Parameters that read the same part share it, so it is indexed once.
#[derive(Debug)]
pub struct Element {
    /// Unique among the elements of all types.
    pub name: String,
    pub kind: ParameterKind,
    pub path: Path,
    /// The code system of a bare `code`; empty if it has none.
    pub implied_system: &'static str,
}

#[derive(Debug)]
pub struct Parameter {
    pub code: &'static str,
    pub kind: ParameterKind,
    /// Positions in [`ResourceType::elements`].
    pub elements: Vec<usize>,
}

#[derive(Default)]
struct Definitions {
    elements: Vec<Element>,
    parameters: Vec<Parameter>,
}

static DEFINITIONS: LazyLock<Vec<Definitions>> = LazyLock::new(|| ResourceType::ALL.iter().map(load).collect());

impl ResourceType {
    pub fn elements(self) -> &'static [Element] {
        &DEFINITIONS[self as usize].elements
    }

    pub fn parameters(self) -> &'static [Parameter] {
        &DEFINITIONS[self as usize].parameters
    }
}

/// The tables are compiled in and a test loads them, so a fault in one is a bug and may panic.
fn load(resource: &ResourceType) -> Definitions {
    let mut loaded = Definitions::default();
    for line in TABLES.iter().flat_map(|table| table.lines().skip(1)) {
        let cells: Vec<_> = line.split('\t').collect();
        if cells[0] != resource.name() && cells[0] != "*" {
            continue;
        }
        let kind = ParameterKind::ALL.into_iter().find(|kind| kind.name() == cells[2]).expect("a known type");
        let mut elements = Vec::new();
        for short in cells[3].split(" | ") {
            let name = format!("{resource}.{short} as {}", kind.name());
            elements.push(loaded.elements.iter().position(|known| known.name == name).unwrap_or_else(|| {
                let full = URL_PREFIXES.iter().fold(short.to_owned(), |path, (from, to)| path.replace(from, to));
                let path = Path::parse(&full).unwrap_or_else(|| panic!("unreadable path {full}"));
                loaded.elements.push(Element { name, kind, path, implied_system: cells.get(4).unwrap_or(&"") });
                loaded.elements.len() - 1
            }));
        }
        loaded.parameters.extend(cells[1].split(',').map(|code| Parameter { code, kind, elements: elements.clone() }));
    }
    loaded.parameters.sort_by_key(|parameter| parameter.code);
    loaded
}
