//! Parses `_filter`, which is FHIR's expression form of a search, such as `name co "lee" and not
//! (address-state eq MA)`.

use jiff::Timestamp;

use super::{
    SearchError,
    clause::Clause,
    parser::{ClauseParser, SearchSubject},
    terms::{self, has},
};
use crate::fhir::{ParameterKind, ResourceType};

/// The limit on nesting. Clauses are parsed and compiled by recursion, so it protects the stack.
const MAX_DEPTH: usize = 20;

/// Parses a whole `_filter` on resources of one type.
pub fn parse(
    parser: &ClauseParser,
    kind: ResourceType,
    text: &str,
    now: Timestamp,
) -> Result<Clause, SearchError> {
    let mut filter = FilterParser {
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

struct FilterParser<'a> {
    parser: &'a ClauseParser<'a>,
    kind: ResourceType,
    now: Timestamp,
    text: &'a str,
    /// The end of `text` that has not been consumed yet.
    rest: &'a str,
}

impl<'a> FilterParser<'a> {
    /// Parses operands joined by `and` and `or`. FHIR gives neither precedence: they apply from
    /// left to right.
    fn expression(&mut self, mut depth: usize) -> Result<Clause, SearchError> {
        let mut clause = self.operand(depth)?;
        let mut last = "";
        while let Some(word) = ["and", "or"].into_iter().find(|word| self.take_word(word)) {
            // Each change between `and` and `or` nests the clause so far one level deeper.
            if word != last {
                depth += 1;
            }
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

    /// Parses a negation, an expression in brackets, or one comparison.
    fn operand(&mut self, depth: usize) -> Result<Clause, SearchError> {
        if depth > MAX_DEPTH {
            return Err(SearchError::TooCostly(format!(
                "a filter may nest at most {MAX_DEPTH} deep"
            )));
        }
        if self.take_word("not") {
            return Ok(self.operand(depth + 1)?.negated());
        }
        if self.take("(") {
            let inner = self.expression(depth + 1)?;
            return if self.take(")") {
                Ok(inner)
            } else {
                self.fail(")")
            };
        }
        let name = self.word("a parameter")?;
        let operator = self.word("an operator")?;
        let value = self.value()?;
        self.parser
            .follow(self.kind, name, &|subject, modifier| match modifier {
                Some(_) => Err(SearchError::Invalid(format!(
                    "{name}: a filter takes operators, not modifiers"
                ))),
                None => self.comparison(subject, &operator.to_ascii_lowercase(), &value),
            })
    }

    fn comparison(
        &self,
        subject: SearchSubject,
        operator: &str,
        text: &str,
    ) -> Result<Clause, SearchError> {
        // Most operators mean the same as an ordinary parameter, in whose value a backslash would
        // be an escape.
        let as_parameter = |modifier, value: &str| {
            self.parser
                .value(subject, modifier, &value.replace('\\', "\\\\"), self.now)
        };
        let kind = match subject {
            SearchSubject::Defined(parameter) => parameter.kind,
            SearchSubject::LastUpdated => ParameterKind::Date,
            SearchSubject::Id(_) | SearchSubject::List => ParameterKind::Token,
        };
        match (subject, kind, operator) {
            (_, _, "pr") => Ok(as_parameter(Some("missing"), text)?.negated()),
            (_, ParameterKind::Date, _) => {
                let prefix = if operator == "co" { "po" } else { operator };
                as_parameter(None, &[prefix, text].concat())
            }
            (SearchSubject::Defined(parameter), ParameterKind::String, _) => {
                self.parser.count_value()?;
                let pattern = match operator {
                    "eq" => terms::equal_but_for_case(text),
                    "sw" => terms::starting_with(text),
                    "co" => terms::containing(text),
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
                as_parameter(None, text)?.negated(),
            ])),
            _ => unsupported(operator, kind),
        }
    }

    /// Consumes a JSON string, or else a word.
    fn value(&mut self) -> Result<String, SearchError> {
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

    /// Consumes the text up to a space or a closing bracket. `what` names it in the error if there
    /// is none.
    fn word(&mut self, what: &str) -> Result<&'a str, SearchError> {
        let text = self.rest.trim_start();
        let end = text.find(|letter: char| letter.is_whitespace() || letter == ')');
        let (word, rest) = text.split_at(end.unwrap_or(text.len()));
        self.rest = rest;
        if word.is_empty() {
            self.fail(what)
        } else {
            Ok(word)
        }
    }

    /// Consumes `sign` if it comes next, and returns whether it did.
    fn take(&mut self, sign: &str) -> bool {
        let Some(rest) = self.rest.trim_start().strip_prefix(sign) else {
            return false;
        };
        self.rest = rest;
        true
    }

    /// Consumes `word` if it comes next, in any case and before a space or a bracket. Returns
    /// whether it did.
    fn take_word(&mut self, word: &str) -> bool {
        let Some((start, rest)) = self.rest.trim_start().split_at_checked(word.len()) else {
            return false;
        };
        let is_next = start.eq_ignore_ascii_case(word) && rest.starts_with([' ', '(']);
        if is_next {
            self.rest = rest;
        }
        is_next
    }

    fn fail<T>(&self, expected: &str) -> Result<T, SearchError> {
        let consumed = &self.text[..self.text.len() - self.rest.len()];
        let at = consumed.chars().count() + 1;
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

fn unsupported(operator: &str, kind: ParameterKind) -> Result<Clause, SearchError> {
    Err(SearchError::Invalid(format!(
        "the operator {operator} is not supported for a {} parameter",
        kind.name()
    )))
}
