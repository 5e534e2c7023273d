//! A parameter's modifier and value, as a clause.

use jiff::Timestamp;

use super::{
    SearchError,
    clause::{self, Clause, Parser, Subject, has},
    geo::{Circle, Point},
    reader::elements,
    terms, text,
};
use crate::{
    fhir::{Parameter, ParameterKind, ResourceType, TimeRange},
    storage::index::{Pattern, Query},
};

type Result<T> = std::result::Result<T, SearchError>;

fn expected<T>(what: &str, value: &str) -> Result<T> {
    Err(SearchError::Invalid(format!(
        "expected {what}, and found {value:?}"
    )))
}

impl Parser<'_> {
    /// The clause for `subject:modifier=values`, where commas mean "or".
    pub fn values(
        &self,
        subject: Subject,
        modifier: Option<&str>,
        values: &str,
        now: Timestamp,
    ) -> Result<Clause> {
        let is_token = matches!(
            subject,
            Subject::Id(_)
                | Subject::Defined(Parameter {
                    kind: ParameterKind::Token,
                    ..
                })
        );
        if modifier == Some("not") && is_token {
            return Ok(Clause::Not(self.values(subject, None, values, now)?.into()));
        }
        let values = split_unescaped(values, ',').filter(|value| !value.trim().is_empty());
        values
            .map(|value| self.value(subject, modifier, value, now))
            .collect::<Result<_>>()
            .map(Clause::Any)
    }

    pub fn value(
        &self,
        subject: Subject,
        modifier: Option<&str>,
        value: &str,
        now: Timestamp,
    ) -> Result<Clause> {
        self.count_value()?;
        match (subject, modifier) {
            (_, Some("missing")) => {
                let present = match subject {
                    Subject::Defined(parameter) => Clause::Indexed(has(parameter, &Pattern::ANY)),
                    _ => Clause::All(Vec::new()),
                };
                value.parse().map_or_else(
                    |_| expected("true or false", value),
                    |missing| {
                        Ok(if missing {
                            Clause::Not(present.into())
                        } else {
                            present
                        })
                    },
                )
            }
            (Subject::Id(kind), None) => Ok(Clause::Indexed(Query::records(
                kind.name(),
                [unescape(value)],
            ))),
            (Subject::LastUpdated, None) => {
                Ok(Clause::Indexed(DateTest::parse(value, now)?.written()))
            }
            (Subject::List, None) if !value.starts_with('$') => {
                Ok(Clause::InList(value.trim_start_matches("List/").into()))
            }
            (Subject::Defined(parameter), _) => self.defined(parameter, modifier, value, now),
            _ => Err(SearchError::Unknown(
                "this modifier or value is not supported".into(),
            )),
        }
    }

    fn defined(
        &self,
        parameter: &'static Parameter,
        modifier: Option<&str>,
        value: &str,
        now: Timestamp,
    ) -> Result<Clause> {
        use ParameterKind as Kind;
        let plain = unescape(value);
        let every_word = |pattern: fn(&str) -> Pattern| {
            let words: Vec<_> = text::words(&plain)
                .iter()
                .map(|word| self.count_value().map(|()| has(parameter, &pattern(word))))
                .collect::<Result<_>>()?;
            if words.is_empty() {
                expected("a word", value)
            } else {
                Ok(Clause::Indexed(Query::All(words)))
            }
        };
        let patterns = match (parameter.kind, modifier) {
            (Kind::String, None) => vec![terms::starting_with(&plain)],
            (Kind::String, Some("exact")) => vec![terms::exactly(&plain)],
            (Kind::String, Some("contains" | "text")) => {
                vec![terms::string_passing(&plain, contains)]
            }
            (Kind::Phonetic, None) => {
                return every_word(|word| Pattern::Equal(text::soundex(word)));
            }
            (Kind::Words, None) => return every_word(|word| Pattern::Prefix(word.into())),
            // A Practitioner of whom nothing is verified is stored just as it was given, with no mark.
            (Kind::Token, None) if parameter.code == "standing" && value == "unknown" => {
                return Ok(Clause::Not(
                    Clause::Indexed(has(parameter, &Pattern::ANY)).into(),
                ));
            }
            (Kind::Token | Kind::Reference, None) => {
                self.code_or_reference(parameter.kind, value)?
            }
            (Kind::Token, Some("text")) => vec![terms::token_text(&plain)],
            (Kind::Token, Some("of-type" | "ofType")) => match &parts(value, '|')[..] {
                [system, code, number] => vec![terms::typed_identifier(system, code, number)],
                _ => return expected("system|code|value", value),
            },
            (Kind::Reference, Some("identifier")) => {
                vec![terms::reference_identifier(token(value)?)]
            }
            (Kind::Reference, Some(direction @ ("above" | "below"))) => {
                return self.hierarchy(parameter, &plain, direction == "below");
            }
            (Kind::Reference, Some(name)) if name.starts_with(char::is_uppercase) => {
                ResourceType::from_name(name)
                    .map(|target| clause::check_target(parameter, target))
                    .transpose()?;
                match terms::split_reference(self.local(&plain)) {
                    (kind, id) if kind.is_empty() || kind == name => {
                        vec![Pattern::Equal(terms::target_term(name, id))]
                    }
                    _ => return expected(&format!("the id of a {name}"), value),
                }
            }
            (Kind::Date, None) => {
                let test = DateTest::parse(value, now)?;
                vec![terms::date(move |range| test.passes(range))]
            }
            (Kind::Uri, None) => vec![Pattern::Equal(plain.into())],
            (Kind::Uri, Some("below")) => vec![Pattern::Prefix(plain.into())],
            (Kind::Uri, Some("above")) => vec![Pattern::passing(move |uri| {
                plain.as_bytes().starts_with(uri)
            })],
            (Kind::Composite, None) => match (
                elements(parameter).next().map(|element| &element.parts[..]),
                &split_unescaped(value, '$').collect::<Vec<_>>()[..],
            ) {
                (Some([first, second]), [one, two]) => {
                    vec![terms::composite(
                        self.code_or_reference(first.kind, one)?,
                        self.code_or_reference(second.kind, two)?,
                    )]
                }
                _ => return expected("two values joined by $", value),
            },
            (Kind::Position, None) => {
                let shape = "latitude|longitude|distance|unit, with the unit km, m, mi or [mi_us]";
                return Circle::parse(value).map_or_else(
                    || expected(shape, value),
                    |circle| Ok(Clause::Near(parameter, circle)),
                );
            }
            (Kind::Boundary, None) => {
                let point = value
                    .split_once('|')
                    .and_then(|(latitude, longitude)| Point::parse(latitude, longitude));
                return point.map_or_else(
                    || expected("latitude|longitude", value),
                    |point| Ok(Clause::Contains(parameter, point)),
                );
            }
            (kind, Some(modifier)) => {
                return Err(SearchError::Unknown(format!(
                    "a {} parameter has no modifier :{modifier} here",
                    kind.name()
                )));
            }
        };
        Ok(Clause::Indexed(Query::Any(
            patterns
                .iter()
                .map(|pattern| has(parameter, pattern))
                .collect(),
        )))
    }

    fn code_or_reference(&self, kind: ParameterKind, value: &str) -> Result<Vec<Pattern>> {
        if kind == ParameterKind::Token {
            return Ok(vec![token(value)?]);
        }
        let reference = unescape(value);
        let mut spellings = vec![self.local(&reference), &reference];
        spellings.dedup();
        Ok(spellings.into_iter().map(terms::reference).collect())
    }

    fn hierarchy(
        &self,
        parameter: &'static Parameter,
        reference: &str,
        below: bool,
    ) -> Result<Clause> {
        let (named, id) = terms::split_reference(self.local(reference));
        let kinds = parameter.targets.iter().filter(|kind| {
            kind.parameter("partof").is_some() && ["", kind.name()].contains(&named)
        });
        let branches: Vec<_> = kinds
            .map(|&kind| Clause::Hierarchy {
                parameter,
                kind,
                id: id.into(),
                below,
            })
            .collect();
        if branches.is_empty() {
            expected(
                "a Location or an Organization, which have a hierarchy",
                reference,
            )
        } else {
            Ok(Clause::Any(branches))
        }
    }

    fn local<'r>(&self, reference: &'r str) -> &'r str {
        reference
            .strip_prefix(self.base)
            .and_then(|rest| rest.strip_prefix('/'))
            .unwrap_or(reference)
    }
}

pub fn contains(value: &[u8], part: &[u8]) -> bool {
    memchr::memmem::find(value, part).is_some()
}

fn token(value: &str) -> Result<Pattern> {
    match &parts(value, '|')[..] {
        [code] => Ok(terms::token(None, code)),
        [system, code] if value != "|" => Ok(terms::token(Some(system), code)),
        _ => expected("code, system|code, |code or system|", value),
    }
}

#[derive(Clone, Copy)]
enum Comparison {
    Equal,
    NotEqual,
    Greater,
    Less,
    AtLeast,
    AtMost,
    StartsAfter,
    EndsBefore,
    Overlaps,
}

#[derive(Clone, Copy)]
struct DateTest(Comparison, TimeRange);

impl DateTest {
    fn parse(value: &str, now: Timestamp) -> Result<Self> {
        use Comparison::*;
        let (prefix, date) = value.split_at(if value.starts_with(|c: char| c.is_ascii_digit()) {
            0
        } else {
            value.char_indices().nth(2).map_or(0, |(at, _)| at)
        });
        let shape =
            "a date such as 2026-03-01, alone or after eq, ne, gt, lt, ge, le, sa, eb or ap";
        // A zone's unescaped `+` arrives as a space.
        let Some(mut range) = TimeRange::parse(&date.replace(' ', "+")) else {
            return expected(shape, value);
        };
        let comparison = match prefix {
            "" | "eq" => Equal,
            "ne" => NotEqual,
            "gt" => Greater,
            "lt" => Less,
            "ge" => AtLeast,
            "le" => AtMost,
            "sa" => StartsAfter,
            "eb" => EndsBefore,
            "po" => Overlaps,
            "ap" => {
                // R4 suggests a tenth of the gap between now and the date.
                let margin = (now.as_microsecond().abs_diff(range.start) / 10) as i64;
                range = TimeRange {
                    start: range.start.saturating_sub(margin),
                    end: range.end.saturating_add(margin),
                };
                Overlaps
            }
            _ => return expected(shape, value),
        };
        Ok(Self(comparison, range))
    }

    fn passes(self, found: TimeRange) -> bool {
        let Self(comparison, asked) = self;
        let within = asked.start <= found.start && found.end <= asked.end;
        match comparison {
            Comparison::Equal => within,
            Comparison::NotEqual => !within,
            Comparison::Greater => found.end > asked.end,
            Comparison::Less => found.start < asked.start,
            Comparison::AtLeast => within || found.end > asked.end,
            Comparison::AtMost => within || found.start < asked.start,
            Comparison::StartsAfter => found.start >= asked.end,
            Comparison::EndsBefore => found.end <= asked.start,
            Comparison::Overlaps => found.start < asked.end && asked.start < found.end,
        }
    }

    /// The same test on the instant of a record's last write.
    fn written(self) -> Query {
        let Self(comparison, TimeRange { start, end }) = self;
        match comparison {
            Comparison::Equal | Comparison::Overlaps => Query::Written(start..end),
            Comparison::NotEqual => Query::Any(vec![
                Query::Written(i64::MIN..start),
                Query::Written(end..i64::MAX),
            ]),
            Comparison::Greater | Comparison::StartsAfter => Query::Written(end..i64::MAX),
            Comparison::Less | Comparison::EndsBefore => Query::Written(i64::MIN..start),
            Comparison::AtLeast => Query::Written(start..i64::MAX),
            Comparison::AtMost => Query::Written(i64::MIN..end),
        }
    }
}

fn parts(value: &str, separator: char) -> Vec<String> {
    split_unescaped(value, separator).map(unescape).collect()
}

/// Splits at each separator that no backslash escapes, and leaves the escapes in.
pub fn split_unescaped(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut escaped = false;
    text.split(move |letter| {
        let splits = letter == separator && !escaped;
        escaped = letter == '\\' && !escaped;
        splits
    })
}

fn unescape(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    let mut letters = text.chars().peekable();
    while let Some(letter) = letters.next() {
        let escaped = (letter == '\\')
            .then(|| letters.next_if(|next| ",|$\\".contains(*next)))
            .flatten();
        plain.push(escaped.unwrap_or(letter));
    }
    plain
}
