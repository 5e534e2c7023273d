//! Turns a search parameter's modifier and value into a clause.

use jiff::Timestamp;

use super::{
    SearchError,
    clause::{Clause, HierarchyDirection},
    date::DateTest,
    escape::{split_unescaped, unescape, unescaped_parts},
    geo::{Circle, Point},
    parser::{ClauseParser, SearchSubject, check_target},
    terms::{self, has},
    text,
};
use crate::{
    fhir::{Parameter, ParameterKind, ResourceType},
    storage::index::{Pattern, Query},
};

impl ClauseParser<'_> {
    /// Builds the clause for `subject:modifier=values`, where commas mean "or".
    pub fn values(
        &self,
        subject: SearchSubject,
        modifier: Option<&str>,
        values: &str,
        now: Timestamp,
    ) -> Result<Clause, SearchError> {
        let is_token = match subject {
            SearchSubject::Id(_) => true,
            SearchSubject::Defined(parameter) => parameter.kind == ParameterKind::Token,
            SearchSubject::LastUpdated | SearchSubject::List => false,
        };
        if modifier == Some("not") && is_token {
            return Ok(self.values(subject, None, values, now)?.negated());
        }
        let mut alternatives = Vec::new();
        for value in split_unescaped(values, ',') {
            if !value.trim().is_empty() {
                alternatives.push(self.value(subject, modifier, value, now)?);
            }
        }
        Ok(Clause::Any(alternatives))
    }

    /// Builds the clause for a single value, which still has its escapes.
    pub fn value(
        &self,
        subject: SearchSubject,
        modifier: Option<&str>,
        value: &str,
        now: Timestamp,
    ) -> Result<Clause, SearchError> {
        self.count_value()?;
        match (subject, modifier) {
            (_, Some("missing")) => missing(subject, value),
            (SearchSubject::Id(kind), None) => Ok(Clause::Indexed(Query::records(
                kind.name(),
                [unescape(value)],
            ))),
            (SearchSubject::LastUpdated, None) => Ok(Clause::Indexed(
                DateTest::parse(value, now)?.on_last_write(),
            )),
            (SearchSubject::List, None) if !value.starts_with('$') => {
                Ok(Clause::InList(value.trim_start_matches("List/").into()))
            }
            (SearchSubject::Defined(parameter), _) => self.defined(parameter, modifier, value, now),
            _ => Err(SearchError::Unknown(
                "this modifier or value is not supported".into(),
            )),
        }
    }

    /// Builds the clause for a value of one of a type's own parameters.
    fn defined(
        &self,
        parameter: &'static Parameter,
        modifier: Option<&str>,
        value: &str,
        now: Timestamp,
    ) -> Result<Clause, SearchError> {
        use ParameterKind as Kind;
        let plain = unescape(value);
        match (parameter.kind, modifier) {
            (Kind::Phonetic, None) => self.every_word(parameter, value, &plain, |word| {
                Pattern::Equal(text::soundex(word))
            }),
            (Kind::Words, None) => self.every_word(parameter, value, &plain, |word| {
                Pattern::Prefix(word.into())
            }),
            // A Practitioner of whom nothing is verified is stored as it was given, with no
            // standing.
            (Kind::Token, None) if parameter.code == "standing" && value == "unknown" => {
                Ok(Clause::Indexed(has(parameter, &Pattern::ANY)).negated())
            }
            (Kind::Reference, Some("above")) => {
                self.hierarchy(parameter, &plain, HierarchyDirection::Above)
            }
            (Kind::Reference, Some("below")) => {
                self.hierarchy(parameter, &plain, HierarchyDirection::Below)
            }
            (Kind::Position, None) => near(parameter, value),
            (Kind::Boundary, None) => contains_point(parameter, value),
            _ => {
                let patterns = self.patterns(parameter, modifier, value, plain, now)?;
                let queries = patterns.iter().map(|pattern| has(parameter, pattern));
                Ok(Clause::Indexed(Query::Any(queries.collect())))
            }
        }
    }

    /// Builds the patterns of which a resource's terms must fit one. `plain` is `value` without its
    /// escapes.
    fn patterns(
        &self,
        parameter: &Parameter,
        modifier: Option<&str>,
        value: &str,
        plain: String,
        now: Timestamp,
    ) -> Result<Vec<Pattern>, SearchError> {
        use ParameterKind as Kind;
        let pattern = match (parameter.kind, modifier) {
            (Kind::String, None) => terms::starting_with(&plain),
            (Kind::String, Some("exact")) => terms::exactly(&plain),
            (Kind::String, Some("contains" | "text")) => terms::containing(&plain),
            (Kind::Token | Kind::Reference, None) => {
                return self.token_or_reference(parameter.kind, value);
            }
            (Kind::Token, Some("text")) => terms::token_text(&plain),
            (Kind::Token, Some("of-type" | "ofType")) => match &unescaped_parts(value, '|')[..] {
                [system, code, number] => terms::typed_identifier(system, code, number),
                _ => return Err(SearchError::expected("system|code|value", value)),
            },
            (Kind::Reference, Some("identifier")) => terms::reference_identifier(token(value)?),
            (Kind::Reference, Some(type_name)) if type_name.starts_with(char::is_uppercase) => {
                if let Some(target) = ResourceType::from_name(type_name) {
                    check_target(parameter, target)?;
                }
                let (named, id) = terms::split_reference(self.without_base(&plain));
                if !named.is_empty() && named != type_name {
                    let what = format!("the id of a {type_name}");
                    return Err(SearchError::expected(&what, value));
                }
                Pattern::Equal(terms::target_term(type_name, id))
            }
            (Kind::Date, None) => {
                let test = DateTest::parse(value, now)?;
                terms::date(move |range| test.passes(range))
            }
            (Kind::Uri, None) => Pattern::Equal(plain.into()),
            (Kind::Uri, Some("below")) => Pattern::Prefix(plain.into()),
            (Kind::Uri, Some("above")) => {
                Pattern::passing(move |uri| plain.as_bytes().starts_with(uri))
            }
            (Kind::Composite, None) => self.composite(parameter, value)?,
            (kind, modifier) => {
                return Err(SearchError::Unknown(format!(
                    "a {} parameter has no modifier :{} here",
                    kind.name(),
                    modifier.unwrap_or_default()
                )));
            }
        };
        Ok(vec![pattern])
    }

    /// Builds a clause that needs a match for each word of `plain`, which is `value` without its
    /// escapes.
    fn every_word(
        &self,
        parameter: &Parameter,
        value: &str,
        plain: &str,
        pattern_for: fn(&str) -> Pattern,
    ) -> Result<Clause, SearchError> {
        let mut queries = Vec::new();
        for word in text::words(plain) {
            self.count_value()?;
            queries.push(has(parameter, &pattern_for(&word)));
        }
        if queries.is_empty() {
            return Err(SearchError::expected("a word", value));
        }
        Ok(Clause::Indexed(Query::All(queries)))
    }

    fn composite(&self, parameter: &Parameter, value: &str) -> Result<Pattern, SearchError> {
        let components = terms::elements(parameter)
            .next()
            .map(|element| &element.parts[..]);
        let values: Vec<_> = split_unescaped(value, '$').collect();
        match (components, &values[..]) {
            (Some([first, second]), [first_value, second_value]) => Ok(terms::composite(
                self.token_or_reference(first.kind, first_value)?,
                self.token_or_reference(second.kind, second_value)?,
            )),
            _ => Err(SearchError::expected("two values joined by $", value)),
        }
    }

    fn token_or_reference(
        &self,
        kind: ParameterKind,
        value: &str,
    ) -> Result<Vec<Pattern>, SearchError> {
        if kind == ParameterKind::Token {
            return Ok(vec![token(value)?]);
        }
        // A reference to this server may be stored with or without the base.
        let reference = unescape(value);
        let mut spellings = vec![self.without_base(&reference), &reference];
        spellings.dedup();
        Ok(spellings.into_iter().map(terms::reference).collect())
    }

    fn hierarchy(
        &self,
        parameter: &'static Parameter,
        reference: &str,
        direction: HierarchyDirection,
    ) -> Result<Clause, SearchError> {
        let (named, id) = terms::split_reference(self.without_base(reference));
        let mut branches = Vec::new();
        for &kind in parameter.targets.iter() {
            if kind.parameter("partof").is_some() && (named.is_empty() || named == kind.name()) {
                branches.push(Clause::Hierarchy {
                    parameter,
                    kind,
                    id: id.into(),
                    direction,
                });
            }
        }
        if branches.is_empty() {
            let what = "a Location or an Organization, which have a hierarchy";
            return Err(SearchError::expected(what, reference));
        }
        Ok(Clause::Any(branches))
    }

    /// Makes an absolute reference to this server relative, and leaves any other as it is.
    fn without_base<'r>(&self, reference: &'r str) -> &'r str {
        reference
            .strip_prefix(self.base)
            .and_then(|rest| rest.strip_prefix('/'))
            .unwrap_or(reference)
    }
}

/// Builds the clause for `:missing`. A value that is hidden from the caller counts as missing.
fn missing(subject: SearchSubject, value: &str) -> Result<Clause, SearchError> {
    let present = match subject {
        SearchSubject::Defined(parameter) => Clause::Indexed(has(parameter, &Pattern::ANY)),
        _ => Clause::everything(),
    };
    match value {
        "true" => Ok(present.negated()),
        "false" => Ok(present),
        _ => Err(SearchError::expected("true or false", value)),
    }
}

fn near(parameter: &'static Parameter, value: &str) -> Result<Clause, SearchError> {
    let Some(circle) = Circle::parse(value) else {
        let form = "latitude|longitude|distance|unit, with the unit km, m, mi or [mi_us]";
        return Err(SearchError::expected(form, value));
    };
    Ok(Clause::Near(parameter, circle))
}

fn contains_point(parameter: &'static Parameter, value: &str) -> Result<Clause, SearchError> {
    let point = value
        .split_once('|')
        .and_then(|(latitude, longitude)| Point::parse(latitude, longitude));
    match point {
        Some(point) => Ok(Clause::Contains(parameter, point)),
        None => Err(SearchError::expected("latitude|longitude", value)),
    }
}

fn token(value: &str) -> Result<Pattern, SearchError> {
    match &unescaped_parts(value, '|')[..] {
        [code] => Ok(terms::token(None, code)),
        [system, code] if value != "|" => Ok(terms::token(Some(system), code)),
        _ => Err(SearchError::expected(
            "code, system|code, |code or system|",
            value,
        )),
    }
}
