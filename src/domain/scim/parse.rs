//! Parses filters and PATCH paths by recursive descent, looking attributes up as it reads them.

use serde_json::Value;

use super::{
    AttributePath, AttributeType, Cause, Result, ScimError, ScimKind,
    filter::{Operator, ScimFilter},
    schemas::STANDING,
};

const MAX_DEPTH: usize = 32;
const MAX_TESTS: usize = 500;
const OPERATORS: [(&str, Operator); 9] = [
    ("eq", Operator::Equal),
    ("ne", Operator::Equal),
    ("co", Operator::Contains),
    ("sw", Operator::Starts),
    ("ew", Operator::Ends),
    ("gt", Operator::Greater),
    ("ge", Operator::GreaterOrEqual),
    ("lt", Operator::Less),
    ("le", Operator::LessOrEqual),
];

/// What a PATCH operation changes.
pub struct PatchTarget {
    pub path: AttributePath,
    /// Selects among the elements of the one list on the path.
    pub filter: Option<ScimFilter>,
}

/// The state of a parse. In its methods, `within` is the attribute whose square brackets are open,
/// to which names are then relative.
struct ScimParser<'a> {
    kind: ScimKind,
    text: &'a str,
    /// The part of `text` that is not read yet.
    rest: &'a str,
    /// The cause that errors are given.
    cause: Cause,
    /// The second kind in a search of both kinds.
    other: Option<ScimKind>,
    /// The number of brackets that are open.
    depth: usize,
    /// The number of tests read so far.
    tests: usize,
}

/// Parses a filter on resources of `kind`.
///
/// In a search of both kinds, `other` is the second one. A test of an attribute that only `other`
/// has is then false, instead of an error.
pub fn filter(kind: ScimKind, other: Option<ScimKind>, text: &str) -> Result<ScimFilter> {
    let mut parser = ScimParser::new(kind, other, text, Cause::InvalidFilter);
    let filter = parser.expression(None)?;
    parser.expect_end()?;
    Ok(filter)
}

/// Parses the path of a PATCH operation, such as `emails[type eq "work"].value`.
pub fn target(kind: ScimKind, text: &str) -> Result<PatchTarget> {
    let mut parser = ScimParser::new(kind, None, text, Cause::InvalidPath);
    let mut path = parser.path(None)?;
    let mut filter = None;
    if parser.take('[') {
        if !path.last().is_list {
            return Err(parser.fault("only a list takes a filter"));
        }
        filter = Some(parser.enclosed(Some(&path), ']')?);
        if let Some(part) = parser.part_of(&path)? {
            path = part;
        }
    }
    parser.expect_end()?;
    Ok(PatchTarget { path, filter })
}

impl<'a> ScimParser<'a> {
    fn new(kind: ScimKind, other: Option<ScimKind>, text: &'a str, cause: Cause) -> Self {
        Self {
            kind,
            text,
            rest: text,
            cause,
            other,
            depth: 0,
            tests: 0,
        }
    }

    /// Makes an error that says how far the text was read.
    fn fault(&self, what: &str) -> ScimError {
        let read = self.text[..self.text.len() - self.rest.len()]
            .chars()
            .count();
        self.cause
            .because(format!("{what}, near character {}", read + 1))
    }

    fn expect_end(&self) -> Result<()> {
        if self.rest.trim().is_empty() {
            Ok(())
        } else {
            Err(self.fault("expected and, or, or the end"))
        }
    }

    /// Consumes `sign` if it comes next, and tells whether it did.
    fn take(&mut self, sign: char) -> bool {
        let Some(rest) = self.rest.trim_start().strip_prefix(sign) else {
            return false;
        };
        self.rest = rest;
        true
    }

    /// Consumes the text up to the next space, bracket or quote.
    fn word(&mut self) -> &'a str {
        let text = self.rest.trim_start();
        let ends_word = |sign: char| sign.is_whitespace() || "()[]\"".contains(sign);
        let (word, rest) = text.split_at(text.find(ends_word).unwrap_or(text.len()));
        self.rest = rest;
        word
    }

    /// Consumes `wanted` if it is the next word, in any letter case, and tells whether it did.
    fn take_word(&mut self, wanted: &str) -> bool {
        let before = self.rest;
        let is_next = self.word().eq_ignore_ascii_case(wanted);
        if !is_next {
            self.rest = before;
        }
        is_next
    }

    /// Parses terms joined by `and` and `or`, where `and` binds tighter.
    fn expression(&mut self, within: Option<&AttributePath>) -> Result<ScimFilter> {
        self.joined("or", ScimFilter::Any, |parser| {
            parser.joined("and", ScimFilter::All, |parser| parser.term(within))
        })
    }

    /// Parses one or more parts with `word` between them.
    fn joined(
        &mut self,
        word: &str,
        join: fn(Vec<ScimFilter>) -> ScimFilter,
        part: impl Fn(&mut Self) -> Result<ScimFilter>,
    ) -> Result<ScimFilter> {
        let mut parts = vec![part(self)?];
        while self.take_word(word) {
            parts.push(part(self)?);
        }
        Ok(if parts.len() == 1 {
            parts.remove(0)
        } else {
            join(parts)
        })
    }

    /// Parses an expression and its closing bracket. The opening one is already consumed.
    fn enclosed(&mut self, within: Option<&AttributePath>, closing: char) -> Result<ScimFilter> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(self.fault(&format!("brackets may nest {MAX_DEPTH} deep")));
        }
        let inner = self.expression(within)?;
        self.depth -= 1;
        if self.take(closing) {
            Ok(inner)
        } else {
            Err(self.fault(&format!("expected {closing}")))
        }
    }

    /// Parses a negation, an expression in parentheses, or a test of one attribute.
    fn term(&mut self, within: Option<&AttributePath>) -> Result<ScimFilter> {
        if self.take_word("not") {
            if !self.take('(') {
                return Err(self.fault("expected ( after not"));
            }
            return Ok(ScimFilter::Not(self.enclosed(within, ')')?.into()));
        }
        if self.take('(') {
            return self.enclosed(within, ')');
        }
        self.tests += 1;
        if self.tests > MAX_TESTS {
            return Err(self.fault(&format!("a filter may have {MAX_TESTS} tests")));
        }
        let before = self.rest;
        let path = match (self.path(within), self.other) {
            (Err(_), Some(other)) if within.is_none() => {
                // Skip the test, if it is valid for the other kind. It is false for this one.
                let mut foreign = ScimParser {
                    kind: other,
                    other: None,
                    rest: before,
                    ..*self
                };
                foreign.term(None)?;
                self.rest = foreign.rest;
                return Ok(ScimFilter::Any(Vec::new()));
            }
            (found, _) => found?,
        };
        if !self.take('[') {
            return self.test(path);
        }
        let inner = self.enclosed(Some(&path), ']')?;
        // Entra ID adds a test after the bracket, as in `emails[type eq "work"].value eq "x"`.
        let inner = match self.part_of(&path)? {
            Some(part) => ScimFilter::All(vec![inner, self.test(part)?]),
            None => inner,
        };
        Ok(ScimFilter::Within(path, inner.into()))
    }

    fn path(&mut self, within: Option<&AttributePath>) -> Result<AttributePath> {
        let name = self.word();
        let found = match within {
            // The elements of a plain list are called value.
            Some(list)
                if list.last().kind != AttributeType::Complex
                    && name.eq_ignore_ascii_case("value") =>
            {
                Some(list.clone())
            }
            Some(holder) => holder.below(name),
            None => AttributePath::resolve(self.kind, name),
        };
        // Messages can be logged, so one must not quote a misplaced e-mail address or number.
        let is_safe_to_quote = name.starts_with(char::is_alphabetic) && !name.contains('@');
        found.ok_or_else(|| {
            if is_safe_to_quote {
                self.fault(&format!("a {} has no attribute {name}", self.kind.name()))
            } else {
                self.fault("expected an attribute")
            }
        })
    }

    /// Parses the `.name` that may follow a closing square bracket.
    fn part_of(&mut self, holder: &AttributePath) -> Result<Option<AttributePath>> {
        if !self.take('.') {
            return Ok(None);
        }
        self.path(Some(holder)).map(Some)
    }

    /// Parses the operator and the value that follow an attribute's path.
    fn test(&mut self, path: AttributePath) -> Result<ScimFilter> {
        let word = self.word().to_ascii_lowercase();
        if word == "pr" {
            return Ok(ScimFilter::Present(path));
        }
        let &(_, operator) = OPERATORS
            .iter()
            .find(|(name, _)| *name == word)
            .ok_or_else(|| self.fault("expected eq, ne, co, sw, ew, gt, ge, lt, le or pr"))?;
        let test = match (self.value()?, operator) {
            (Value::Null, Operator::Equal) => {
                ScimFilter::Not(ScimFilter::Present(path.clone()).into())
            }
            (value, _) => self.comparison(path.clone(), operator, &value)?,
        };
        Ok(match word.as_str() {
            // Staff without an NPI have no standing, and `standing ne "good"` should not find them.
            "ne" if path.first().name == STANDING => ScimFilter::All(vec![
                ScimFilter::Present(path),
                ScimFilter::Not(test.into()),
            ]),
            "ne" => ScimFilter::Not(test.into()),
            _ => test,
        })
    }

    fn comparison(
        &self,
        path: AttributePath,
        operator: Operator,
        value: &Value,
    ) -> Result<ScimFilter> {
        let path = path
            .into_simple()
            .ok_or_else(|| self.fault("name one of the attribute's parts"))?;
        if operator != Operator::Equal
            && matches!(
                path.last().kind,
                AttributeType::Boolean | AttributeType::Binary
            )
        {
            return Err(self.fault(&format!("{path} takes only eq, ne and pr")));
        }
        let wanted = path
            .last()
            .comparable(value)
            .ok_or_else(|| self.fault(&format!("the value is not of the type of {path}")))?;
        Ok(ScimFilter::Compare(path, operator, wanted))
    }

    fn value(&mut self) -> Result<Value> {
        let text = self.rest.trim_start();
        if !text.starts_with('"') {
            let word = self.word();
            // An NPI is often written without quotes.
            let is_number = !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_digit());
            let value = if is_number {
                Ok(word.into())
            } else {
                serde_json::from_str(&word.to_lowercase())
            };
            return value.map_err(|_| self.fault("expected a value; text goes in double quotes"));
        }
        let mut strings = serde_json::Deserializer::from_str(text).into_iter::<String>();
        let value = strings
            .next()
            .and_then(std::result::Result::ok)
            .ok_or_else(|| self.fault("expected a JSON string"))?;
        self.rest = &text[strings.byte_offset()..];
        Ok(value.into())
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use proptest::{
        collection::vec,
        prelude::{Just, Strategy, any},
        prop_assert_eq, prop_oneof,
        sample::{Index, select},
        test_runner::{Config, RngSeed, TestRunner},
    };

    use super::*;

    /// How tightly a filter's outermost operator binds, from the loosest to the tightest.
    #[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
    enum Precedence {
        Or,
        And,
        Single,
    }

    /// A filter's text, with as few brackets as it needs, and its meaning.
    #[derive(Clone, Debug)]
    struct WrittenFilter {
        text: String,
        precedence: Precedence,
        meaning: ScimFilter,
    }

    impl WrittenFilter {
        fn single(text: String, meaning: ScimFilter) -> Self {
            Self {
                text,
                precedence: Precedence::Single,
                meaning,
            }
        }

        fn negated(self) -> Self {
            Self::single(
                format!("not({})", self.text),
                ScimFilter::Not(self.meaning.into()),
            )
        }

        fn joined(parts: Vec<Self>, precedence: Precedence) -> Self {
            let mut texts = Vec::new();
            let mut meanings = Vec::new();
            for part in parts {
                if part.precedence > precedence {
                    texts.push(part.text);
                } else {
                    texts.push(format!("({})", part.text));
                }
                meanings.push(part.meaning);
            }
            let (word, meaning) = match precedence {
                Precedence::Or => (" or ", ScimFilter::Any(meanings)),
                _ => (" And ", ScimFilter::All(meanings)),
            };
            Self {
                text: texts.join(word),
                precedence,
                meaning,
            }
        }
    }

    fn user_path(name: &str) -> AttributePath {
        AttributePath::resolve(ScimKind::User, name).unwrap()
    }

    fn any_comparison() -> impl Strategy<Value = WrittenFilter> {
        let spellings = vec![
            "name.givenName",
            "NAME.GIVENNAME",
            "urn:ietf:params:scim:schemas:core:2.0:User:name.givenName",
        ];
        // The first two operators are `eq` and `ne`, and `ne` does not parse to a plain comparison.
        let operators = OPERATORS[2..].to_vec();
        let values = r#"["\\ )\]éor]{0,4}"#;
        (select(spellings), select(operators), values).prop_map(
            |(name, (word, operator), value)| {
                let text = format!("{name}  {} {}", word.to_uppercase(), Value::from(&*value));
                let meaning = ScimFilter::Compare(user_path("name.givenName"), operator, value);
                WrittenFilter::single(text, meaning)
            },
        )
    }

    fn any_filter() -> impl Strategy<Value = WrittenFilter> {
        let has_type = ScimFilter::Present(user_path("emails.type"));
        let within = ScimFilter::Within(user_path("emails"), has_type.into());
        let within = WrittenFilter::single("emails[type pr]".into(), within);
        let simple = prop_oneof![3 => any_comparison(), 1 => Just(within)];
        simple.prop_recursive(4, 64, 3, |inner| {
            let joined = (
                vec(inner.clone(), 2..4),
                select(vec![Precedence::Or, Precedence::And]),
            );
            prop_oneof![
                1 => inner.prop_map(WrittenFilter::negated),
                2 => joined.prop_map(|(parts, how)| WrittenFilter::joined(parts, how)),
            ]
        })
    }

    #[test]
    fn any_filter_reads_back_and_no_damage_to_one_panics() {
        let mut runner = TestRunner::new(Config {
            cases: 500,
            rng_seed: RngSeed::Fixed(7),
            failure_persistence: None,
            ..Config::default()
        });
        let refused = Cell::new(0);
        let inputs = (any_filter(), any::<[Index; 3]>());
        let outcome = runner.run(&inputs, |(written, places)| {
            let read = filter(ScimKind::User, None, &written.text).unwrap();
            prop_assert_eq!(read, written.meaning);

            let mut signs: Vec<_> = written.text.chars().collect();
            let [first, second, lost] = places.map(|place| place.index(signs.len()));
            signs.swap(first, second);
            signs.remove(lost);
            let damaged = String::from_iter(signs);
            if filter(ScimKind::Group, Some(ScimKind::User), &damaged).is_err() {
                refused.set(refused.get() + 1);
            }
            Ok(())
        });
        outcome.unwrap();
        assert!(refused.get() > 400, "{refused:?}");
    }

    #[test]
    fn nesting_and_length_are_limited() {
        let nested = |depth: usize| {
            filter(
                ScimKind::User,
                None,
                &format!("{}title pr{}", "not (".repeat(depth), ")".repeat(depth)),
            )
        };
        assert!(nested(32).is_ok());
        assert!([33, 100_000].iter().all(|&depth| {
            nested(depth)
                .unwrap_err()
                .to_string()
                .contains("nest 32 deep")
        }));
        assert!(
            filter(ScimKind::User, None, &["title pr"; 501].join(" or "))
                .unwrap_err()
                .to_string()
                .contains("500 tests")
        );
    }
}
