//! `_filter`: R4's expression form of a search, such as `name co "lee" and not (address-state eq MA)`.

use jiff::Timestamp;

use super::{
    SearchError,
    clause::{Clause, Parser, Subject, has},
    terms, value,
};
use crate::fhir::{ParameterKind, ResourceType};

const DEEPEST: usize = 20;

type Result<T> = std::result::Result<T, SearchError>;

pub fn parse(parser: &Parser, kind: ResourceType, text: &str, now: Timestamp) -> Result<Clause> {
    let mut filter = Filter {
        parser,
        kind,
        now,
        text,
        rest: text,
    };
    let clause = filter.expression(0)?;
    if filter.rest.trim().is_empty() {
        Ok(clause)
    } else {
        filter.fail("and or or")
    }
}

struct Filter<'a> {
    parser: &'a Parser<'a>,
    kind: ResourceType,
    now: Timestamp,
    text: &'a str,
    rest: &'a str,
}

impl<'a> Filter<'a> {
    /// R4 gives `and` no precedence over `or`: they apply from left to right.
    fn expression(&mut self, mut depth: usize) -> Result<Clause> {
        let (mut clause, mut last) = (self.operand(depth)?, "");
        while let Some(word) = ["and", "or"].into_iter().find(|word| self.take_word(word)) {
            depth += usize::from(word != last);
            let next = self.operand(depth)?;
            clause = match clause {
                Clause::All(mut parts) | Clause::Any(mut parts) if word == last => {
                    parts.push(next);
                    joined(word, parts)
                }
                first => joined(word, vec![first, next]),
            };
            last = word;
        }
        Ok(clause)
    }

    fn operand(&mut self, depth: usize) -> Result<Clause> {
        if depth > DEEPEST {
            return Err(SearchError::TooCostly(format!(
                "a filter may nest at most {DEEPEST} deep"
            )));
        }
        if self.take_word("not") {
            return Ok(Clause::Not(self.operand(depth + 1)?.into()));
        }
        if self.take("(") {
            let inner = self.expression(depth + 1)?;
            return if self.take(")") {
                Ok(inner)
            } else {
                self.fail(")")
            };
        }
        let (name, operator) = (self.word("a parameter")?, self.word("an operator")?);
        let value = self.value()?;
        self.parser
            .follow(self.kind, name, &|subject, modifier| match modifier {
                Some(_) => Err(SearchError::Invalid(format!(
                    "{name}: a filter takes operators, not modifiers"
                ))),
                None => self.comparison(subject, &operator.to_ascii_lowercase(), &value),
            })
    }

    fn comparison(&self, subject: Subject, operator: &str, text: &str) -> Result<Clause> {
        let as_parameter = |modifier, value: &str| {
            self.parser
                .value(subject, modifier, &value.replace('\\', "\\\\"), self.now)
        };
        let kind = match subject {
            Subject::Defined(parameter) => parameter.kind,
            Subject::LastUpdated => ParameterKind::Date,
            Subject::Id(_) | Subject::List => ParameterKind::Token,
        };
        match (subject, kind, operator) {
            (_, _, "pr") => Ok(Clause::Not(as_parameter(Some("missing"), text)?.into())),
            (_, ParameterKind::Date, _) => as_parameter(
                None,
                &[if operator == "co" { "po" } else { operator }, text].concat(),
            ),
            (Subject::Defined(parameter), ParameterKind::String, _) => {
                self.parser.count_value()?;
                let pattern = match operator {
                    "eq" => terms::equal_but_for_case(text),
                    "sw" => terms::starting_with(text),
                    "co" => terms::string_passing(text, value::contains),
                    "ew" => terms::string_passing(text, <[u8]>::ends_with),
                    "ne" => terms::string_passing(text, <[u8]>::ne),
                    "gt" => terms::string_passing(text, <[u8]>::gt),
                    "lt" => terms::string_passing(text, <[u8]>::lt),
                    "ge" => terms::string_passing(text, <[u8]>::ge),
                    "le" => terms::string_passing(text, <[u8]>::le),
                    _ => return unsupported(operator, kind),
                };
                Ok(Clause::Indexed(has(parameter, &pattern)))
            }
            (_, _, "eq") | (_, ParameterKind::Reference, "re") => as_parameter(None, text),
            (_, _, "ne") => Ok(Clause::All(vec![
                as_parameter(Some("missing"), "false")?,
                Clause::Not(as_parameter(None, text)?.into()),
            ])),
            _ => unsupported(operator, kind),
        }
    }

    /// A JSON string, or a run of text up to a space or a closing bracket.
    fn value(&mut self) -> Result<String> {
        if !self.rest.trim_start().starts_with('"') {
            return self.word("a value").map(str::to_owned);
        }
        let mut strings = serde_json::Deserializer::from_str(self.rest).into_iter::<String>();
        let Some(Ok(text)) = strings.next() else {
            return self.fail("a closing quote");
        };
        self.rest = &self.rest[strings.byte_offset()..];
        Ok(text)
    }

    fn word(&mut self, what: &str) -> Result<&'a str> {
        let text = self.rest.trim_start();
        let (word, rest) = text.split_at(
            text.find(|c: char| c.is_whitespace() || c == ')')
                .unwrap_or(text.len()),
        );
        self.rest = rest;
        if word.is_empty() {
            self.fail(what)
        } else {
            Ok(word)
        }
    }

    fn take(&mut self, sign: &str) -> bool {
        self.rest
            .trim_start()
            .strip_prefix(sign)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn take_word(&mut self, word: &str) -> bool {
        let ends_there = |(start, rest): &(&str, &str)| {
            start.eq_ignore_ascii_case(word) && rest.starts_with([' ', '('])
        };
        self.rest
            .trim_start()
            .split_at_checked(word.len())
            .filter(ends_there)
            .map(|(_, rest)| self.rest = rest)
            .is_some()
    }

    fn fail<T>(&self, expected: &str) -> Result<T> {
        let at = self.text[..self.text.len() - self.rest.len()]
            .chars()
            .count()
            + 1;
        Err(SearchError::Invalid(format!(
            "expected {expected} at character {at}"
        )))
    }
}

fn joined(word: &str, parts: Vec<Clause>) -> Clause {
    if word == "and" {
        Clause::All(parts)
    } else {
        Clause::Any(parts)
    }
}

fn unsupported(operator: &str, kind: ParameterKind) -> Result<Clause> {
    Err(SearchError::Invalid(format!(
        "the operator {operator} is not supported for a {} parameter",
        kind.name()
    )))
}
