//! The table of search parameters, which drives indexing, searching and the CapabilityStatement
//! alike.

use std::sync::LazyLock;

use super::{FhirPath, ResourceType};

/// The search parameters. The tab-separated columns are the resource type (`*` for all), the codes,
/// the kind, the paths joined by ` | `, and a detail. The detail is a bare code's system, a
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

/// Returns a hash of `seed` and of every table that decides what is indexed.
pub fn tables_fingerprint(seed: u64) -> u64 {
    let tables = PARAMETER_TABLES.iter().chain([&super::elements::TABLE]);
    tables.fold(seed, |hash, table| {
        xxhash_rust::xxh3::xxh3_64_with_seed(table.as_bytes(), hash)
    })
}

/// How a parameter's values are indexed and matched. The variants' names are part of
/// [`SearchElement::name`], and so of the index's field names.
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

/// A searchable part of a resource. Parameters that read the same part share it, so it is indexed
/// once.
#[derive(Debug)]
pub struct SearchElement {
    /// A name that is unique among the elements of all types. A composite's parts have none.
    pub name: String,
    pub kind: ParameterKind,
    pub path: FhirPath,
    /// The code system of a bare `code`, or empty if there is none.
    pub implied_system: &'static str,
    /// A composite's parts, with paths that start from this element.
    pub parts: Vec<SearchElement>,
}

/// One search parameter of one resource type.
#[derive(Debug)]
pub struct Parameter {
    pub resource: ResourceType,
    /// The name used in a query. A code with a colon is for the server's own use, and cannot be
    /// asked for.
    pub code: &'static str,
    pub kind: ParameterKind,
    /// The elements that it searches, as positions in [`ResourceType::elements`].
    pub elements: Vec<usize>,
    /// The types served here that a reference may point to.
    pub targets: Vec<ResourceType>,
}

#[derive(Default)]
struct SearchDefinitions {
    elements: Vec<SearchElement>,
    parameters: Vec<Parameter>,
}

/// The definitions of each resource type, in the order of [`ResourceType::ALL`].
static DEFINITIONS: LazyLock<Vec<SearchDefinitions>> =
    LazyLock::new(|| ResourceType::ALL.iter().copied().map(load).collect());

impl ResourceType {
    /// Returns the type's searchable parts.
    pub fn elements(self) -> &'static [SearchElement] {
        &DEFINITIONS[self as usize].elements
    }

    /// Returns the type's search parameters, sorted by code.
    pub fn parameters(self) -> &'static [Parameter] {
        &DEFINITIONS[self as usize].parameters
    }

    /// Finds a search parameter by its code. The code may start with the type's name, as many do in
    /// NDH's ballot: `practitioner-qualification-code`.
    pub fn parameter(self, code: &str) -> Option<&'static Parameter> {
        if let Some(parameter) = self.exact_parameter(code) {
            return Some(parameter);
        }
        let (prefix, rest) = code.split_once('-')?;
        if !prefix.eq_ignore_ascii_case(self.name()) {
            return None;
        }
        self.exact_parameter(rest)
    }

    fn exact_parameter(self, code: &str) -> Option<&'static Parameter> {
        let parameters = self.parameters();
        let at = parameters
            .binary_search_by_key(&code, |known| known.code)
            .ok()?;
        Some(&parameters[at])
    }
}

/// Reads one type's rows. The tables are compiled in and a test loads them, so a fault in one is a
/// bug and may panic.
fn load(resource: ResourceType) -> SearchDefinitions {
    let mut loaded = SearchDefinitions::default();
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
        let kind = ParameterKind::from_table(kind);
        let elements: Vec<_> = paths
            .split(" | ")
            .map(|path| loaded.find_or_add_element(resource, path, kind, detail))
            .collect();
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

impl SearchDefinitions {
    /// Returns the position of the element with this path and kind, and adds it if it is new.
    fn find_or_add_element(
        &mut self,
        resource: ResourceType,
        short_path: &str,
        kind: ParameterKind,
        detail: &'static str,
    ) -> usize {
        let name = format!("{resource}.{short_path} as {kind:?}");
        if let Some(position) = self.elements.iter().position(|known| known.name == name) {
            return position;
        }
        let mut full_path = short_path.to_owned();
        for (short, full) in URL_PREFIXES {
            full_path = full_path.replace(short, full);
        }
        let path = FhirPath::parse(&full_path, resource.structure())
            .unwrap_or_else(|fault| panic!("{name}: {fault}"));
        self.elements.push(element(name, kind, path, detail));
        self.elements.len() - 1
    }
}

fn element(
    name: String,
    kind: ParameterKind,
    path: FhirPath,
    detail: &'static str,
) -> SearchElement {
    let mut parts = Vec::new();
    if kind == ParameterKind::Composite {
        for part in detail.split(" $ ") {
            let (part_kind, part_path) = part.split_once(':').expect("a part has a type");
            let part_path = path
                .parse_below(part_path)
                .unwrap_or_else(|fault| panic!("{name}: {fault}"));
            let part_kind = ParameterKind::from_table(part_kind);
            parts.push(element(String::new(), part_kind, part_path, ""));
        }
    }
    let implied_system = if kind == ParameterKind::Token {
        detail
    } else {
        ""
    };
    SearchElement {
        name,
        kind,
        path,
        implied_system,
        parts,
    }
}
