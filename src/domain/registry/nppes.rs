//! CMS's registry of NPIs. All of it is what providers say of themselves.

use std::collections::BTreeSet;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{ABOUT, Npi, code::claim, linking::CLAIM, nppes_search};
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NppesProvider {
    pub npi: Npi,
    /// `None` for an individual.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub organization: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub name: PersonName,
    #[serde(default, skip_serializing_if = "is_default")]
    pub other_name: PersonName,
    #[serde(default, skip_serializing_if = "is_default")]
    pub other_organization: OrganizationName,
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
    /// The licenses that an individual says they hold. Organizations list their staff's, which must not link.
    pub fn claims(&self) -> BTreeSet<String> {
        self.taxonomies
            .iter()
            .filter(|_| self.organization.is_none())
            .filter_map(|taxonomy| claim(&taxonomy.state, &taxonomy.license))
            .collect()
    }

    /// Whether it practices or is licensed there.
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
        self.claims()
            .iter()
            .for_each(|claim| terms.link(CLAIM, claim));
        nppes_search::describe_entry(self, terms);
    }
}

/// Kept apart from the entry, since a deactivated NPI's row holds nothing else.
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

/// An NPI's rows in one side file, in their own order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SideRows {
    Names(BTreeSet<OrganizationName>),
    Places(BTreeSet<Address>),
    Endpoints(BTreeSet<Endpoint>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Attached {
    pub npi: Npi,
    /// The file's date, if its name gave one.
    pub as_of: Option<Date>,
    pub rows: SideRows,
}

impl Attached {
    /// A provider that changed after this file was in a later one, with whatever rows it still has.
    pub fn is_current_for(&self, entry: &NppesProvider) -> bool {
        self.as_of.is_none_or(|as_of| as_of >= entry.updated_on)
    }

    pub fn absorb(&mut self, other: Self) {
        match (&mut self.rows, other.rows) {
            (SideRows::Names(own), SideRows::Names(more)) => own.extend(more),
            (SideRows::Places(own), SideRows::Places(more)) => own.extend(more),
            (SideRows::Endpoints(own), SideRows::Endpoints(more)) => own.extend(more),
            _ => {}
        }
    }
}

impl Record for Attached {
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
        nppes_search::describe_rows(&self.rows, terms);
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
