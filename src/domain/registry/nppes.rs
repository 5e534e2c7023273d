//! The records of NPPES, the federal registry of NPIs. All of it is what providers say of
//! themselves, and none of it is verified.

use std::collections::BTreeSet;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{
    Npi,
    code::claim,
    fields::{ABOUT, CLAIM},
    nppes_terms::{
        AddressPurpose, ENTITY, FIRST, LAST, OFFICIAL_FIRST, OFFICIAL_LAST, ORGANIZATION, TAXONOMY,
        add_address, add_name,
    },
};
use crate::storage::{index::Terms, ledger::Record, log::Origin};

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Declares a struct of texts, of which the empty ones take no room when stored.
macro_rules! texts {
    ($name:ident { $($field:ident),* }) => {
        #[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub struct $name {
            $(#[serde(default, skip_serializing_if = "String::is_empty")] pub $field: String),*
        }
    };
}

texts!(PersonName {
    last,
    first,
    middle,
    prefix,
    suffix,
    credential,
    type_code
});
texts!(OrganizationName { name, type_code });
texts!(Address {
    line_1,
    line_2,
    city,
    state,
    postal_code,
    country,
    phone,
    fax
});
texts!(Taxonomy {
    code,
    license,
    state,
    primary,
    group
});
texts!(OtherIdentifier {
    identifier,
    type_code,
    state,
    issuer
});
texts!(Details {
    sex,
    sole_proprietor,
    subpart,
    parent_name,
    official_title,
    official_phone
});
texts!(Endpoint {
    kind,
    kind_description,
    address,
    description,
    affiliation,
    affiliation_name,
    use_code,
    use_description,
    content_type,
    content_description
});

impl Address {
    fn searched_parts(&self) -> [&str; 4] {
        [&self.state, &self.city, &self.postal_code, &self.country]
    }
}

/// One provider's row in the main file of NPPES, also called its entry.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NppesProvider {
    pub npi: Npi,
    /// The legal name of an organization, or `None` for an individual.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub organization: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub name: PersonName,
    #[serde(default, skip_serializing_if = "is_default")]
    pub other_name: PersonName,
    #[serde(default, skip_serializing_if = "is_default")]
    pub other_organization: OrganizationName,
    /// The person who is authorized to speak for an organization.
    #[serde(default, skip_serializing_if = "is_default")]
    pub official: PersonName,
    pub details: Details,
    pub mailing: Address,
    pub practice: Address,
    pub taxonomies: Vec<Taxonomy>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub identifiers: Vec<OtherIdentifier>,
    pub enumerated_on: Option<Date>,
    pub updated_on: Date,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub certified_on: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reactivated_on: Option<Date>,
}

impl NppesProvider {
    /// Returns the keys of the licenses that an individual says they hold. An organization has
    /// none: it lists its staff's licenses, which must not be linked to it.
    pub fn claims(&self) -> BTreeSet<String> {
        if self.organization.is_some() {
            return BTreeSet::new();
        }
        self.taxonomies
            .iter()
            .filter_map(|taxonomy| claim(&taxonomy.state, &taxonomy.license))
            .collect()
    }

    /// Whether the provider practices in the state, or claims a license there.
    pub fn is_in(&self, state: &str) -> bool {
        self.practice.state == state
            || self
                .taxonomies
                .iter()
                .any(|taxonomy| taxonomy.state == state)
    }
}

impl Record for NppesProvider {
    const KIND: &str = "nppes";

    fn id(&self) -> String {
        self.npi.into()
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(ABOUT, self.npi.as_str());
        for claim in self.claims() {
            terms.link(CLAIM, &claim);
        }
        terms.add(ENTITY, &[&[u8::from(self.organization.is_some())]]);
        let names = [
            (FIRST, &self.name.first),
            (FIRST, &self.other_name.first),
            (LAST, &self.name.last),
            (LAST, &self.other_name.last),
            (OFFICIAL_FIRST, &self.official.first),
            (OFFICIAL_LAST, &self.official.last),
            (ORGANIZATION, &self.other_organization.name),
        ];
        let legal_name = self.organization.as_ref().map(|name| (ORGANIZATION, name));
        for (field, name) in names.into_iter().chain(legal_name) {
            if !name.is_empty() {
                add_name(terms, field, name);
            }
        }
        for taxonomy in &self.taxonomies {
            terms.add(TAXONOMY, &[taxonomy.code.as_bytes()]);
        }
        add_address(
            terms,
            AddressPurpose::Mailing,
            self.mailing.searched_parts(),
        );
        add_address(
            terms,
            AddressPurpose::Primary,
            self.practice.searched_parts(),
        );
    }
}

/// The deactivation of an NPI. It is stored apart from the entry, since a deactivated NPI's row
/// holds nothing else.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deactivation {
    pub npi: Npi,
    pub on: Date,
    pub origin: Origin,
}

impl Record for Deactivation {
    const KIND: &str = "nppes-deactivation";

    fn id(&self) -> String {
        self.npi.into()
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(ABOUT, self.npi.as_str());
    }
}

/// An NPI's rows in one of the side files that come with the main file. They are sorted, so the
/// file's order does not matter.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SideRows {
    Names(BTreeSet<OrganizationName>),
    Places(BTreeSet<Address>),
    Endpoints(BTreeSet<Endpoint>),
}

/// What one side file says about one NPI.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SideFileRecord {
    pub npi: Npi,
    /// The file's date, if its name gave one.
    pub as_of: Option<Date>,
    pub rows: SideRows,
}

impl SideFileRecord {
    /// Whether these rows still hold for the entry. A provider that changed after this file's date
    /// was in a later file, which gave all the rows that it still has.
    pub fn is_current_for(&self, entry: &NppesProvider) -> bool {
        self.as_of.is_none_or(|as_of| as_of >= entry.updated_on)
    }

    /// Adds the rows of `other`, if they are from the same kind of side file.
    pub fn absorb(&mut self, other: Self) {
        match (&mut self.rows, other.rows) {
            (SideRows::Names(own), SideRows::Names(more)) => own.extend(more),
            (SideRows::Places(own), SideRows::Places(more)) => own.extend(more),
            (SideRows::Endpoints(own), SideRows::Endpoints(more)) => own.extend(more),
            _ => {}
        }
    }
}

impl Record for SideFileRecord {
    const KIND: &str = "nppes-side";

    fn id(&self) -> String {
        let file = match self.rows {
            SideRows::Names(_) => "names",
            SideRows::Places(_) => "places",
            SideRows::Endpoints(_) => "endpoints",
        };
        format!("{file}/{}", self.npi)
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(ABOUT, self.npi.as_str());
        match &self.rows {
            SideRows::Names(names) => {
                for other in names {
                    add_name(terms, ORGANIZATION, &other.name);
                }
            }
            SideRows::Places(places) => {
                for place in places {
                    add_address(terms, AddressPurpose::Secondary, place.searched_parts());
                }
            }
            SideRows::Endpoints(_) => {}
        }
    }
}

/// The name of a NUCC taxonomy code. The list is the AMA's, so an operator imports it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Specialty {
    pub code: String,
    pub name: String,
}

impl Record for Specialty {
    const KIND: &str = "specialty";

    fn id(&self) -> String {
        self.code.clone()
    }
}
