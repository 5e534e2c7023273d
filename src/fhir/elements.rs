//! The definitions of R4's resources and data types, element by element. They drive XML,
//! validation, summaries and paths.

use std::sync::LazyLock;

use foldhash::HashMap;

/// The definitions, tab-separated. A line that starts with a name begins a structure, and has
/// `resource` in its second cell if it is one. Each line after it that starts with a tab is a
/// member.
pub(super) const TABLE: &str = include_str!("../../assets/fhir/elements.tsv");

/// The type of an element.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ElementType {
    /// A primitive type, by its name, such as `dateTime`.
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
    /// The members, in the order that XML requires.
    pub members: Vec<StructureMember>,
    /// The position and type of the member that has each JSON key.
    by_key: HashMap<String, (usize, ElementType)>,
}

/// One element of a [`Structure`].
pub struct StructureMember {
    /// The name, without the `[x]` of a choice.
    pub name: &'static str,
    pub is_required: bool,
    pub repeats: bool,
    pub is_summary: bool,
    /// Whether XML writes it as an attribute.
    pub is_attribute: bool,
    /// Each JSON key that the member may have, with the type that goes with it. Only a choice has
    /// several, such as `valueString` and `valueCode`.
    pub spellings: Vec<(String, ElementType)>,
    /// The only codes allowed, separated by spaces, or empty if any is.
    pub codes: &'static str,
}

/// A member, as found by one of its JSON keys.
#[derive(Clone, Copy)]
pub struct KeyedMember<'a> {
    /// The position in [`Structure::members`].
    pub position: usize,
    pub member: &'a StructureMember,
    /// The type that goes with the key.
    pub kind: ElementType,
}

struct StructureTable {
    structures: Vec<Structure>,
    by_name: HashMap<&'static str, StructureId>,
}

static STRUCTURES: LazyLock<StructureTable> = LazyLock::new(load);

impl StructureId {
    pub fn get(self) -> &'static Structure {
        &STRUCTURES.structures[self.0]
    }
}

impl ElementType {
    pub fn name(self) -> &'static str {
        match self {
            Self::Primitive(name) => name,
            Self::Complex(id) => id.get().name,
            Self::Resource => "Resource",
        }
    }
}

impl Structure {
    /// Returns the structure of the R4 resource type with this name.
    pub fn of_resource(name: &str) -> Option<&'static Self> {
        Self::named(name).filter(|structure| structure.is_resource)
    }

    /// Returns the structure of the resource or complex data type with this name.
    pub fn named(name: &str) -> Option<&'static Self> {
        STRUCTURES.by_name.get(name).map(|id| id.get())
    }

    /// Returns the structure of a primitive's *extras*: the id and extensions that JSON puts in
    /// `_name`, beside the value in `name`.
    pub fn of_primitive_extras() -> &'static Self {
        STRUCTURES.by_name["Element"].get()
    }

    /// Returns the member that has this JSON key.
    pub fn member(&self, key: &str) -> Option<KeyedMember<'_>> {
        let &(position, kind) = self.by_key.get(key)?;
        Some(KeyedMember {
            position,
            member: &self.members[position],
            kind,
        })
    }

    fn add_member(&mut self, member: StructureMember) {
        let position = self.members.len();
        for (key, kind) in &member.spellings {
            self.by_key.insert(key.clone(), (position, *kind));
        }
        self.members.push(member);
    }
}

/// Reads the table. It is compiled in and tests load it, so a fault in it is a bug and may panic.
fn load() -> StructureTable {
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
            structures.push(Structure {
                id: by_name[parent],
                name: parent,
                is_resource: name == "resource",
                members: Vec::new(),
                by_key: HashMap::default(),
            });
            continue;
        }
        let structure = structures
            .last_mut()
            .expect("a structure comes before its members");
        let is_attribute = (name == "id" && !structure.is_resource)
            || (name == "url" && structure.name == "Extension");
        let spellings = types
            .split('|')
            .map(|type_name| (json_key(name, type_name), type_named(type_name, &by_name)))
            .collect();
        structure.add_member(StructureMember {
            name: name.trim_end_matches("[x]"),
            is_required: !cardinality.starts_with('0'),
            repeats: !cardinality.ends_with("..1"),
            is_summary: !summary.is_empty(),
            is_attribute,
            spellings,
            codes,
        });
    }
    StructureTable {
        structures,
        by_name,
    }
}

fn type_named(name: &'static str, structures: &HashMap<&'static str, StructureId>) -> ElementType {
    match structures.get(name) {
        Some(&id) => ElementType::Complex(id),
        None if name == "Resource" => ElementType::Resource,
        None => ElementType::Primitive(name),
    }
}

/// Returns a member's JSON key. A choice takes its type's name: `value[x]` becomes `valueString`.
fn json_key(member_name: &str, type_name: &str) -> String {
    match member_name.strip_suffix("[x]") {
        Some(stem) => [stem, &type_name[..1].to_uppercase(), &type_name[1..]].concat(),
        None => member_name.into(),
    }
}
