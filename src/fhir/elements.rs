//! R4's resources and data types, element by element. XML, validation, summaries and paths are driven by this.

use std::sync::LazyLock;

use foldhash::HashMap;

pub(super) const TABLE: &str = include_str!("../../assets/fhir/elements.tsv");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    /// By its name, such as `dateTime`.
    Primitive(&'static str),
    Complex(StructureId),
    /// Any resource, which names its own type.
    Resource,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StructureId(usize);

/// A resource, a data type, or a nested part of one.
pub struct Structure {
    pub id: StructureId,
    pub name: &'static str,
    pub is_resource: bool,
    /// In the order that XML requires.
    pub members: Vec<Member>,
    by_key: HashMap<String, (usize, Type)>,
}

pub struct Member {
    /// Without the `[x]` of a choice.
    pub name: &'static str,
    pub is_required: bool,
    pub repeats: bool,
    pub is_summary: bool,
    /// Whether XML writes it as an attribute.
    pub is_attribute: bool,
    /// Each JSON key that it may have, with the type that goes with it.
    pub spellings: Vec<(String, Type)>,
    /// The only codes allowed, separated by spaces; empty for any.
    pub codes: &'static str,
}

struct Table {
    structures: Vec<Structure>,
    by_name: HashMap<&'static str, StructureId>,
}

static LOADED: LazyLock<Table> = LazyLock::new(load);

impl StructureId {
    pub fn get(self) -> &'static Structure {
        &LOADED.structures[self.0]
    }
}

impl Type {
    pub fn name(self) -> &'static str {
        match self {
            Self::Primitive(name) => name,
            Self::Complex(id) => id.get().name,
            Self::Resource => "Resource",
        }
    }
}

impl Structure {
    pub fn of_resource(name: &str) -> Option<&'static Self> {
        LOADED
            .by_name
            .get(name)
            .map(|id| id.get())
            .filter(|structure| structure.is_resource)
    }

    /// What the `_name` beside a primitive holds: an id and extensions.
    pub fn of_primitive_extras() -> &'static Self {
        LOADED.by_name["Element"].get()
    }

    /// The member with this JSON key, and its position among the members.
    pub fn member(&self, key: &str) -> Option<(usize, &Member, Type)> {
        self.by_key
            .get(key)
            .map(|&(at, kind)| (at, &self.members[at], kind))
    }
}

/// The table is compiled in and tests load it, so a fault in it is a bug and may panic.
fn load() -> Table {
    let names = TABLE
        .lines()
        .skip(1)
        .filter_map(|line| line.split('\t').next())
        .filter(|name| !name.is_empty());
    let by_name: HashMap<_, _> = names
        .enumerate()
        .map(|(at, name)| (name, StructureId(at)))
        .collect();
    let mut structures: Vec<Structure> = Vec::with_capacity(by_name.len());
    for line in TABLE.lines().skip(1) {
        let mut cells = line.split('\t');
        let [parent, name, cardinality, types, summary, codes] =
            [(); 6].map(|()| cells.next().unwrap_or_default());
        if !parent.is_empty() {
            let (id, is_resource) = (by_name[parent], name == "resource");
            structures.push(Structure {
                id,
                name: parent,
                is_resource,
                members: Vec::new(),
                by_key: HashMap::default(),
            });
            continue;
        }
        let structure = structures
            .last_mut()
            .expect("a structure comes before its members");
        let spell = |type_name: &'static str| {
            let kind = match by_name.get(type_name) {
                Some(&id) => Type::Complex(id),
                None if type_name == "Resource" => Type::Resource,
                None => Type::Primitive(type_name),
            };
            let choice = name
                .strip_suffix("[x]")
                .map(|stem| [stem, &type_name[..1].to_uppercase(), &type_name[1..]].concat());
            (choice.unwrap_or_else(|| name.into()), kind)
        };
        let member = Member {
            name: name.trim_end_matches("[x]"),
            is_required: !cardinality.starts_with('0'),
            repeats: !cardinality.ends_with("..1"),
            is_summary: !summary.is_empty(),
            is_attribute: name == "id" && !structure.is_resource
                || name == "url" && structure.name == "Extension",
            spellings: types.split('|').map(spell).collect(),
            codes,
        };
        let at = structure.members.len();
        structure.by_key.extend(
            member
                .spellings
                .iter()
                .map(|(key, kind)| (key.clone(), (at, *kind))),
        );
        structure.members.push(member);
    }
    Table {
        structures,
        by_name,
    }
}
