//! Searching NPPES entries by the criteria of CMS's registry API.

use std::sync::Arc;

pub use super::nppes_terms::AddressPurpose;
use super::{
    Npi, Provider, Subject,
    nppes::{NppesProvider, SideFileRecord, Specialty},
    nppes_terms::{
        ADDRESS, ENTITY, FIRST, LAST, OFFICIAL_FIRST, OFFICIAL_LAST, ORGANIZATION, TAXONOMY,
    },
    plain,
};
use crate::storage::{
    Result,
    index::{Pattern, Query},
    ledger::{Record, Records, Snapshot},
    log::Space,
};

/// A text to match whole or by its start, ignoring case, accents and punctuation.
#[derive(Clone)]
pub struct TextOrPrefix {
    text: String,
    is_prefix: bool,
}

impl TextOrPrefix {
    pub fn new(text: &str, is_prefix: bool) -> Self {
        Self {
            text: plain(text),
            is_prefix,
        }
    }

    fn pattern(&self) -> Pattern {
        if self.is_prefix {
            Pattern::Prefix(self.text.clone().into())
        } else {
            Pattern::Equal(self.text.clone().into())
        }
    }
}

/// What an NPPES search asks for. An entry must meet every criterion that is set.
#[derive(Default)]
pub struct NppesCriteria {
    pub npi: Option<Npi>,
    pub is_organization: Option<bool>,
    pub first_name: Option<TextOrPrefix>,
    pub last_name: Option<TextOrPrefix>,
    /// Whether `first_name` and `last_name` are those of an organization's authorized official.
    pub names_official: bool,
    pub organization_name: Option<TextOrPrefix>,
    /// A part of a specialty's name, or its code.
    pub taxonomy: Option<String>,
    /// The state, city, postal code and country, in that order. One address must fit them all.
    pub address: [Option<TextOrPrefix>; 4],
    /// The kinds of address that `address` is compared with.
    pub purposes: Vec<AddressPurpose>,
}

impl NppesCriteria {
    fn query(&self, snapshot: &Snapshot) -> Result<Query> {
        let mut all = vec![Query::kind(NppesProvider::KIND)];
        if let Some(npi) = self.npi {
            all.push(Query::records(NppesProvider::KIND, [npi.as_str()]));
        }
        if let Some(is_organization) = self.is_organization {
            let entity = vec![u8::from(is_organization)];
            all.push(Query::Has(ENTITY, Pattern::Equal(entity)));
        }
        if let Some(name) = &self.first_name {
            let field = if self.names_official {
                OFFICIAL_FIRST
            } else {
                FIRST
            };
            all.push(Query::Has(field, name.pattern()));
        }
        if let Some(name) = &self.last_name {
            let field = if self.names_official {
                OFFICIAL_LAST
            } else {
                LAST
            };
            all.push(Query::Has(field, name.pattern()));
        }
        if let Some(name) = &self.organization_name {
            let has_name = Query::Has(ORGANIZATION, name.pattern());
            all.push(or_in_side_file(snapshot, has_name)?);
        }
        if self.address.iter().any(Option::is_some) {
            let by_purpose = self
                .purposes
                .iter()
                .map(|&purpose| self.address_query(purpose));
            all.push(or_in_side_file(snapshot, Query::Any(by_purpose.collect()))?);
        }
        if let Some(text) = &self.taxonomy {
            let mut codes = vec![text.to_ascii_uppercase()];
            for entry in snapshot.each(Space::Public, &Query::kind(Specialty::KIND))? {
                let Specialty { code, name } = entry?.parse()?;
                if plain(&name).contains(&plain(text)) {
                    codes.push(code);
                }
            }
            all.push(with_specialties(codes));
        }
        Ok(Query::All(all))
    }

    fn address_query(&self, purpose: AddressPurpose) -> Query {
        let patterns = self
            .address
            .each_ref()
            .map(|part| part.as_ref().map_or(Pattern::ANY, TextOrPrefix::pattern));
        let fits = move |term: &[u8]| {
            let parts = term[1..].split(|&byte| byte == b' ');
            parts
                .zip(&patterns)
                .all(|(part, pattern)| pattern.fits(part))
        };
        // Terms start with the purpose and the state, so only that range of them needs testing.
        let state = self.address[0].as_ref().map_or("", |state| &state.text);
        let start = [&[purpose as u8], state.as_bytes()].concat();
        let end = [&start[..], &[0xff]].concat();
        Query::Has(ADDRESS, Pattern::Passing(start..end, Arc::new(fits)))
    }

    /// Finds a page of the matching providers whose NPI is active, in the order in which they were
    /// first stored.
    pub fn find(&self, snapshot: &Snapshot, skip: usize, limit: usize) -> Result<Vec<Provider>> {
        let query = self.query(snapshot)?;
        let needed = skip + limit;
        let mut found = Vec::new();
        let mut after = 0;
        // The index does not know which NPIs are deactivated, so one page of hits may not be
        // enough.
        loop {
            let page = snapshot.search(Space::Public, &query, after, needed - found.len())?;
            for hit in &page.hits {
                let npi = snapshot.entry(hit.seq)?.parse::<NppesProvider>()?.npi;
                let provider = Provider::gather(snapshot, &[Subject::Npi(npi)])?;
                if provider.deactivations.is_empty() {
                    found.push(provider);
                }
                after = hit.first;
            }
            if found.len() == needed || page.remaining == page.hits.len() {
                return Ok(found.into_iter().skip(skip).collect());
            }
        }
    }
}

/// Builds a query for the entries that have one of these taxonomy codes.
pub fn with_specialties(codes: impl IntoIterator<Item = String>) -> Query {
    Query::Has(
        TAXONOMY,
        Pattern::OneOf(codes.into_iter().map(String::into_bytes).collect()),
    )
}

/// Widens a query to the entries whose rows in a side file match it.
fn or_in_side_file(snapshot: &Snapshot, query: Query) -> Result<Query> {
    let mut npis = Vec::new();
    let in_side_files = Query::All(vec![query.clone(), Query::kind(SideFileRecord::KIND)]);
    for entry in snapshot.each(Space::Public, &in_side_files)? {
        npis.push(String::from(entry?.parse::<SideFileRecord>()?.npi));
    }
    Ok(Query::Any(vec![
        query,
        Query::records(NppesProvider::KIND, npis),
    ]))
}
