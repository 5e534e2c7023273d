//! `_history` of one resource, of one type, or of the whole directory.

use super::{
    bundle::{BundleWriter, Paging},
    context::FhirContext,
    parameters::ParameterPairs,
};
use crate::{
    domain::{
        access::Permissions,
        fhir_search::{HistoryOf, Reader, Search, SearchError},
    },
    fhir::{ResourceType, Subset, TimeRange},
    http::support::Problem,
    storage::log::Seq,
};

pub struct HistoryQuery {
    kind: Option<ResourceType>,
    id: Option<String>,
    since: i64,
    /// The place in the log below which this page starts, since the newest version comes first.
    before: Seq,
    page_size: usize,
}

impl HistoryQuery {
    /// Reads the parameters. Under lenient handling, each unknown one is added to `ignored`, with
    /// its position and the reason.
    pub fn parse(
        context: &FhirContext,
        kind: Option<ResourceType>,
        id: Option<String>,
        parameters: &ParameterPairs,
        ignored: &mut Vec<(usize, String)>,
    ) -> Result<Self, Problem> {
        let mut query = Self {
            kind,
            id,
            since: i64::MIN,
            before: Seq::MAX,
            page_size: Search::page_size("")?,
        };
        for (position, (name, value)) in parameters.iter().enumerate() {
            let expected = |what| {
                Problem::bad_request(format!("{name}: expected {what}, and found {value:?}"))
            };
            match name.as_str() {
                "_count" => {
                    query.page_size =
                        Search::page_size(value).map_err(|_| expected("a whole number"))?;
                }
                "_since" => {
                    // The unescaped `+` of a time zone arrives as a space.
                    let range = TimeRange::parse(&value.replace(' ', "+"))
                        .ok_or_else(|| expected("a time such as 2026-03-01T12:00:00Z"))?;
                    query.since = range.start;
                }
                "_after" => {
                    query.before = value
                        .parse()
                        .map_err(|_| expected("the value from a next link"))?;
                }
                _ => {
                    let cause = format!("{name}: history takes only _since and _count");
                    if !context.is_lenient {
                        return Err(SearchError::Unknown(cause).into());
                    }
                    ignored.push((position, cause));
                }
            }
        }
        Ok(query)
    }

    /// Writes one page of versions. Without a type, it covers each type that the caller may search.
    pub fn run<'a>(
        &self,
        context: &'a FhirContext,
        reader: &Reader,
        parameters: &ParameterPairs,
        subset: Option<&'a Subset>,
    ) -> Result<BundleWriter<'a>, Problem> {
        let may_search = |kind: &ResourceType| {
            kind.is_in_directory()
                && context
                    .common
                    .caller
                    .may(Permissions::SEARCH, *kind)
                    .is_ok()
        };
        let subject = match (self.kind, &self.id) {
            (Some(kind), Some(id)) => HistoryOf::Resource(kind, id),
            (Some(kind), None) => HistoryOf::Types(vec![kind]),
            (None, _) => HistoryOf::Types(
                ResourceType::ALL
                    .iter()
                    .copied()
                    .filter(may_search)
                    .collect(),
            ),
        };
        let path = self.path();
        let page = reader
            .history(&subject, self.since, self.before, self.page_size)?
            .ok_or_else(|| Problem::not_found(format!("there is no {path}")))?;
        let paging = Paging {
            path: &path,
            parameters,
            total: page.total,
            next: page.next.map(|seq| seq.to_string()),
        };
        let mut bundle = BundleWriter::start("history", &context.base, subset, &paging, 0);
        for version in &page.versions {
            bundle.add_version(version)?;
        }
        Ok(bundle)
    }

    fn path(&self) -> String {
        match (self.kind, &self.id) {
            (Some(kind), Some(id)) => format!("{kind}/{id}/_history"),
            (Some(kind), None) => format!("{kind}/_history"),
            (None, _) => "_history".into(),
        }
    }
}
