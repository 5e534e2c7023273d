//! Searching NPPES entries by the criteria of CMS's registry API.

use super::{
    Npi, Provider, Subject,
    nppes::{Address, Attached, NppesProvider, SideRows, Specialty},
    plain,
};
use crate::storage::{
    Result,
    index::{Field, Pattern, Query, Terms},
    ledger::{Record, Records, Snapshot},
    log::Space,
};

const ENTITY: Field = Field::named("nppes.entity");
const FIRST: Field = Field::named("nppes.first");
const LAST: Field = Field::named("nppes.last");
const OFFICIAL_FIRST: Field = Field::named("nppes.official.first");
const OFFICIAL_LAST: Field = Field::named("nppes.official.last");
const ORGANIZATION: Field = Field::named("nppes.organization");
const TAXONOMY: Field = Field::named("nppes.taxonomy");
/// An address's purpose, country, state, city and postal code in one term, so that all must be of the same address.
const ADDRESS: Field = Field::named("nppes.address");

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Mailing = b'm' as isize,
    Primary = b'p' as isize,
    Secondary = b's' as isize,
}

pub(super) fn describe_entry(entry: &NppesProvider, terms: &mut Terms) {
    terms.add(ENTITY, &[&[u8::from(entry.organization.is_some())]]);
    let names = [
        (FIRST, &entry.name.first),
        (FIRST, &entry.other_name.first),
        (LAST, &entry.name.last),
        (LAST, &entry.other_name.last),
        (OFFICIAL_FIRST, &entry.official.first),
        (OFFICIAL_LAST, &entry.official.last),
        (ORGANIZATION, &entry.other_organization.name),
    ];
    for (field, name) in names
        .into_iter()
        .chain(entry.organization.iter().map(|name| (ORGANIZATION, name)))
        .filter(|(_, name)| !name.is_empty())
    {
        terms.add(field, &[plain(name).as_bytes()]);
    }
    entry
        .taxonomies
        .iter()
        .for_each(|taxonomy| terms.add(TAXONOMY, &[taxonomy.code.as_bytes()]));
    describe_address(Purpose::Mailing, &entry.mailing, terms);
    describe_address(Purpose::Primary, &entry.practice, terms);
}

pub(super) fn describe_rows(rows: &SideRows, terms: &mut Terms) {
    match rows {
        SideRows::Names(names) => names
            .iter()
            .for_each(|other| terms.add(ORGANIZATION, &[plain(&other.name).as_bytes()])),
        SideRows::Places(places) => places
            .iter()
            .for_each(|place| describe_address(Purpose::Secondary, place, terms)),
        SideRows::Endpoints(_) => {}
    }
}

fn describe_address(purpose: Purpose, address: &Address, terms: &mut Terms) {
    let parts = [
        &address.state,
        &address.city,
        &address.postal_code,
        &address.country,
    ]
    .map(|part| plain(part));
    terms.add(ADDRESS, &[&[purpose as u8], parts.join(" ").as_bytes()]);
}

/// A value to match whole, or by its start.
#[derive(Clone)]
pub struct Wanted {
    text: String,
    is_start: bool,
}

impl Wanted {
    pub fn new(text: &str, is_start: bool) -> Self {
        Self {
            text: plain(text),
            is_start,
        }
    }

    fn pattern(&self) -> Pattern {
        if self.is_start {
            Pattern::Prefix(self.text.clone().into())
        } else {
            Pattern::Equal(self.text.clone().into())
        }
    }
}

#[derive(Default)]
pub struct Criteria {
    pub npi: Option<Npi>,
    pub is_organization: Option<bool>,
    pub first_name: Option<Wanted>,
    pub last_name: Option<Wanted>,
    /// Whether the two names are an organization's authorized official's.
    pub names_official: bool,
    pub organization_name: Option<Wanted>,
    /// A part of a specialty's name, or its code.
    pub taxonomy: Option<String>,
    /// State, city, postal code and country.
    pub address: [Option<Wanted>; 4],
    pub purposes: Vec<Purpose>,
}

impl Criteria {
    fn query(&self, snapshot: &Snapshot) -> Result<Query> {
        let mut all = vec![Query::kind(NppesProvider::KIND)];
        all.extend(
            self.npi
                .map(|npi| Query::records(NppesProvider::KIND, [npi.as_str()])),
        );
        all.extend(
            self.is_organization
                .map(|flag| Query::Has(ENTITY, Pattern::Equal(vec![u8::from(flag)]))),
        );
        let fields = if self.names_official {
            [OFFICIAL_FIRST, OFFICIAL_LAST]
        } else {
            [FIRST, LAST]
        };
        all.extend(
            fields
                .into_iter()
                .zip([&self.first_name, &self.last_name])
                .filter_map(|(field, name)| Some(Query::Has(field, name.as_ref()?.pattern()))),
        );
        if let Some(name) = &self.organization_name {
            all.push(or_in_side_file(
                snapshot,
                Query::Has(ORGANIZATION, name.pattern()),
            )?);
        }
        if self.address.iter().any(Option::is_some) {
            all.push(or_in_side_file(
                snapshot,
                Query::Any(
                    self.purposes
                        .iter()
                        .map(|&purpose| self.address_query(purpose))
                        .collect(),
                ),
            )?);
        }
        if let Some(text) = &self.taxonomy {
            let mut codes = vec![text.to_ascii_uppercase()];
            for entry in snapshot.each(Space::Public, &Query::kind(Specialty::KIND))? {
                let Specialty { code, name } = entry?.parse()?;
                codes.extend(plain(&name).contains(&plain(text)).then_some(code));
            }
            all.push(with_specialties(codes));
        }
        Ok(Query::All(all))
    }

    fn address_query(&self, purpose: Purpose) -> Query {
        let patterns = self
            .address
            .clone()
            .map(|part| part.as_ref().map_or(Pattern::ANY, Wanted::pattern));
        let start = [
            &[purpose as u8],
            self.address[0]
                .as_ref()
                .map_or("", |state| &state.text)
                .as_bytes(),
        ]
        .concat();
        let fits = move |term: &[u8]| {
            term[1..]
                .split(|&byte| byte == b' ')
                .zip(&patterns)
                .all(|(part, pattern)| pattern.fits(part))
        };
        Query::Has(
            ADDRESS,
            Pattern::Passing(
                start.clone()..[&start[..], &[0xff]].concat(),
                std::sync::Arc::new(fits),
            ),
        )
    }

    /// Providers whose NPI is active, in the order they were first stored.
    pub fn find(&self, snapshot: &Snapshot, skip: usize, limit: usize) -> Result<Vec<Provider>> {
        let (query, mut found, mut after) = (self.query(snapshot)?, Vec::new(), 0);
        loop {
            let page = snapshot.search(Space::Public, &query, after, skip + limit - found.len())?;
            for hit in &page.hits {
                let npi = snapshot.entry(hit.seq)?.parse::<NppesProvider>()?.npi;
                found.extend(
                    Some(Provider::gather(snapshot, &[Subject::Npi(npi)])?)
                        .filter(|provider| provider.deactivations.is_empty()),
                );
                after = hit.first;
            }
            if found.len() == skip + limit || page.remaining == page.hits.len() {
                return Ok(found.into_iter().skip(skip).collect());
            }
        }
    }
}

/// The entries that have one of these taxonomy codes.
pub fn with_specialties(codes: impl IntoIterator<Item = String>) -> Query {
    Query::Has(
        TAXONOMY,
        Pattern::OneOf(codes.into_iter().map(String::into_bytes).collect()),
    )
}

fn or_in_side_file(snapshot: &Snapshot, query: Query) -> Result<Query> {
    let mut npis = Vec::new();
    for entry in snapshot.each(
        Space::Public,
        &Query::All(vec![query.clone(), Query::kind(Attached::KIND)]),
    )? {
        npis.push(String::from(entry?.parse::<Attached>()?.npi));
    }
    Ok(Query::Any(vec![
        query,
        Query::records(NppesProvider::KIND, npis),
    ]))
}
