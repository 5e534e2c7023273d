//! The table of search parameters, which drives indexing, searching and the CapabilityStatement alike.

use std::sync::LazyLock;

use super::{Path, ResourceType};

/// Tab-separated: resource (`*` for all), codes, type, paths joined by ` | `, and a detail: a bare code's system, a
/// reference's target types, or a composite's two parts.
const PARAMETER_TABLES: [&str; 3] = [
    include_str!("../../assets/fhir/search-parameters-r4.tsv"),
    include_str!("../../assets/fhir/search-parameters-ndh.tsv"),
    include_str!("../../assets/fhir/search-parameters-extra.tsv"),
];

/// Short forms that the tables use in extension URLs.
const URL_PREFIXES: [(&str, &str); 3] = [
    (
        "'ndh:",
        "'http://hl7.org/fhir/us/ndh/StructureDefinition/base-ext-",
    ),
    (
        "'plannet:",
        "'http://hl7.org/fhir/us/davinci-pdex-plan-net/StructureDefinition/",
    ),
    (
        "'bonafide:",
        "'https://bonafide.invalid/fhir/StructureDefinition/",
    ),
];

/// Changes with any table that decides what is indexed.
pub fn tables_fingerprint(seed: u64) -> u64 {
    let tables = PARAMETER_TABLES.iter().chain([&super::elements::TABLE]);
    tables.fold(seed, |hash, table| {
        xxhash_rust::xxh3::xxh3_64_with_seed(table.as_bytes(), hash)
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParameterKind {
    String,
    Phonetic,
    Words,
    Token,
    Reference,
    Date,
    Uri,
    Composite,
    Position,
    Boundary,
}

impl ParameterKind {
    fn from_table(name: &str) -> Self {
        match name {
            "string" => Self::String,
            "phonetic" => Self::Phonetic,
            "words" => Self::Words,
            "token" => Self::Token,
            "reference" => Self::Reference,
            "date" => Self::Date,
            "uri" => Self::Uri,
            "composite" => Self::Composite,
            "position" => Self::Position,
            "boundary" => Self::Boundary,
            _ => panic!("unknown parameter type {name}"),
        }
    }

    /// FHIR's name for the type.
    pub fn name(self) -> &'static str {
        match self {
            Self::String | Self::Phonetic | Self::Words => "string",
            Self::Token => "token",
            Self::Reference => "reference",
            Self::Date => "date",
            Self::Uri => "uri",
            Self::Composite => "composite",
            Self::Position | Self::Boundary => "special",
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
    /// A composite's parts, with paths that start from this element.
    pub parts: Vec<Element>,
}

#[derive(Debug)]
pub struct Parameter {
    pub resource: ResourceType,
    /// One with a colon is for the server's own use, and cannot be asked for.
    pub code: &'static str,
    pub kind: ParameterKind,
    /// Positions in [`ResourceType::elements`].
    pub elements: Vec<usize>,
    /// The types served here that a reference may point to.
    pub targets: Vec<ResourceType>,
}

#[derive(Default)]
struct Definitions {
    elements: Vec<Element>,
    parameters: Vec<Parameter>,
}

static DEFINITIONS: LazyLock<Vec<Definitions>> =
    LazyLock::new(|| ResourceType::ALL.iter().copied().map(load).collect());

impl ResourceType {
    pub fn elements(self) -> &'static [Element] {
        &DEFINITIONS[self as usize].elements
    }

    /// In the order of their codes.
    pub fn parameters(self) -> &'static [Parameter] {
        &DEFINITIONS[self as usize].parameters
    }

    /// NDH's ballot puts the type's name before many codes, as in `practitioner-qualification-code`.
    pub fn parameter(self, code: &str) -> Option<&'static Parameter> {
        let find = |code| {
            Some(
                &self.parameters()[self
                    .parameters()
                    .binary_search_by_key(&code, |known| known.code)
                    .ok()?],
            )
        };
        find(code).or_else(|| {
            code.split_once('-')
                .filter(|(prefix, _)| prefix.eq_ignore_ascii_case(self.name()))
                .and_then(|(_, rest)| find(rest))
        })
    }
}

/// The tables are compiled in and a test loads them, so a fault in one is a bug and may panic.
fn load(resource: ResourceType) -> Definitions {
    let mut loaded = Definitions::default();
    for line in PARAMETER_TABLES
        .iter()
        .flat_map(|table| table.lines().skip(1))
    {
        let mut cells = line.split('\t');
        let [owner, codes, kind, paths, detail] =
            [(); 5].map(|()| cells.next().unwrap_or_default());
        if owner != resource.name() && owner != "*" {
            continue;
        }
        let (kind, mut elements) = (ParameterKind::from_table(kind), Vec::new());
        for short in paths.split(" | ") {
            let name = format!("{resource}.{short} as {kind:?}");
            elements.push(
                loaded
                    .elements
                    .iter()
                    .position(|known| known.name == name)
                    .unwrap_or_else(|| {
                        let full = URL_PREFIXES
                            .iter()
                            .fold(short.to_owned(), |path, (from, to)| path.replace(from, to));
                        let path = Path::parse(&full, resource.structure())
                            .unwrap_or_else(|fault| panic!("{name}: {fault}"));
                        loaded.elements.push(element(name, kind, path, detail));
                        loaded.elements.len() - 1
                    }),
            );
        }
        let targets: Vec<_> = detail
            .split(' ')
            .filter_map(ResourceType::from_name)
            .collect();
        let parameter = |code| Parameter {
            resource,
            code,
            kind,
            elements: elements.clone(),
            targets: targets.clone(),
        };
        loaded.parameters.extend(codes.split(',').map(parameter));
    }
    loaded.parameters.sort_by_key(|parameter| parameter.code);
    loaded
}

fn element(name: String, kind: ParameterKind, path: Path, detail: &'static str) -> Element {
    let part = |text: &str| {
        let (kind, below) = text.split_once(':').expect("a part has a type");
        let below = path
            .parse_below(below)
            .unwrap_or_else(|fault| panic!("{name}: {fault}"));
        element(String::new(), ParameterKind::from_table(kind), below, "")
    };
    let parts = if kind == ParameterKind::Composite {
        detail.split(" $ ").map(part).collect()
    } else {
        Vec::new()
    };
    Element {
        name,
        kind,
        path,
        implied_system: if kind == ParameterKind::Token {
            detail
        } else {
            ""
        },
        parts,
    }
}
