//! The grammar of filters and of PATCH paths. Attributes are looked up as they are read.

use serde_json::Value;

use super::{
    Cause, Error, Kind, Path, Result, Type,
    filter::{Filter, Operator},
    schemas::STANDING,
};

const DEEPEST: usize = 32;
const MOST_TESTS: usize = 500;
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

/// What a PATCH operation is about.
pub struct Target {
    pub path: Path,
    /// Which elements of the path's one list are meant.
    pub filter: Option<Filter>,
}

struct Parser<'a> {
    kind: Kind,
    text: &'a str,
    rest: &'a str,
    cause: Cause,
    /// In a search of both kinds, a test of the other's attribute is false.
    other: Option<Kind>,
    depth: usize,
    tests: usize,
}

pub fn filter(kind: Kind, other: Option<Kind>, text: &str) -> Result<Filter> {
    let mut parser = Parser {
        kind,
        text,
        rest: text,
        cause: Cause::InvalidFilter,
        other,
        depth: 0,
        tests: 0,
    };
    let filter = parser.any(None)?;
    parser.end().map(|()| filter)
}

pub fn target(kind: Kind, text: &str) -> Result<Target> {
    let mut parser = Parser {
        kind,
        text,
        rest: text,
        cause: Cause::InvalidPath,
        other: None,
        depth: 0,
        tests: 0,
    };
    let path = parser.path(None)?;
    let target = match parser.take('[') {
        false => Target { path, filter: None },
        true if path.last().is_list => Target {
            filter: Some(parser.enclosed(Some(&path), ']')?),
            path: parser.part_of(&path)?.unwrap_or(path),
        },
        true => return Err(parser.fault("only a list takes a filter")),
    };
    parser.end().map(|()| target)
}

impl<'a> Parser<'a> {
    fn fault(&self, what: &str) -> Error {
        let read = self.text[..self.text.len() - self.rest.len()]
            .chars()
            .count();
        self.cause
            .because(format!("{what}, near character {}", read + 1))
    }

    fn end(&self) -> Result<()> {
        if self.rest.trim().is_empty() {
            Ok(())
        } else {
            Err(self.fault("expected and, or, or the end"))
        }
    }

    fn take(&mut self, sign: char) -> bool {
        self.rest
            .trim_start()
            .strip_prefix(sign)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn word(&mut self) -> &'a str {
        let text = self.rest.trim_start();
        let word;
        (word, self.rest) = text.split_at(
            text.find(|sign: char| sign.is_whitespace() || "()[]\"".contains(sign))
                .unwrap_or(text.len()),
        );
        word
    }

    fn take_word(&mut self, wanted: &str) -> bool {
        let before = self.rest;
        let is_next = self.word().eq_ignore_ascii_case(wanted);
        self.rest = if is_next { self.rest } else { before };
        is_next
    }

    fn any(&mut self, within: Option<&Path>) -> Result<Filter> {
        self.joined("or", Filter::Any, |parser| {
            parser.joined("and", Filter::All, |parser| parser.one(within))
        })
    }

    fn joined(
        &mut self,
        word: &str,
        join: fn(Vec<Filter>) -> Filter,
        part: impl Fn(&mut Self) -> Result<Filter>,
    ) -> Result<Filter> {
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

    fn enclosed(&mut self, within: Option<&Path>, closing: char) -> Result<Filter> {
        self.depth += 1;
        if self.depth > DEEPEST {
            return Err(self.fault(&format!("brackets may nest {DEEPEST} deep")));
        }
        let inner = self.any(within)?;
        self.depth -= 1;
        if self.take(closing) {
            Ok(inner)
        } else {
            Err(self.fault(&format!("expected {closing}")))
        }
    }

    fn one(&mut self, within: Option<&Path>) -> Result<Filter> {
        if self.take_word("not") {
            return if self.take('(') {
                Ok(Filter::Not(self.enclosed(within, ')')?.into()))
            } else {
                Err(self.fault("expected ( after not"))
            };
        }
        if self.take('(') {
            return self.enclosed(within, ')');
        }
        self.tests += 1;
        if self.tests > MOST_TESTS {
            return Err(self.fault(&format!("a filter may have {MOST_TESTS} tests")));
        }
        let before = self.rest;
        let path = match (self.path(within), self.other) {
            (Err(_), Some(other)) if within.is_none() => {
                let mut foreign = Parser {
                    kind: other,
                    other: None,
                    rest: before,
                    ..*self
                };
                foreign.one(None)?;
                self.rest = foreign.rest;
                return Ok(Filter::Any(Vec::new()));
            }
            (found, _) => found?,
        };
        if !self.take('[') {
            return self.test(path);
        }
        let inner = self.enclosed(Some(&path), ']')?;
        // Entra ID goes on, as in emails[type eq "work"].value eq "x".
        let inner = match self.part_of(&path)? {
            Some(part) => Filter::All(vec![inner, self.test(part)?]),
            None => inner,
        };
        Ok(Filter::Within(path, inner.into()))
    }

    fn path(&mut self, within: Option<&Path>) -> Result<Path> {
        let name = self.word();
        let found = match within {
            // The elements of a plain list are called value.
            Some(list)
                if list.last().kind != Type::Complex && name.eq_ignore_ascii_case("value") =>
            {
                Some(list.clone())
            }
            Some(holder) => holder.below(name),
            None => Path::resolve(self.kind, name),
        };
        let is_harmless = name.starts_with(char::is_alphabetic) && !name.contains('@');
        found.ok_or_else(|| {
            if is_harmless {
                self.fault(&format!("a {} has no attribute {name}", self.kind.name()))
            } else {
                self.fault("expected an attribute")
            }
        })
    }

    fn part_of(&mut self, holder: &Path) -> Result<Option<Path>> {
        self.take('.').then(|| self.path(Some(holder))).transpose()
    }

    fn test(&mut self, path: Path) -> Result<Filter> {
        let word = self.word().to_ascii_lowercase();
        if word == "pr" {
            return Ok(Filter::Present(path));
        }
        let operator = OPERATORS
            .iter()
            .find(|(name, _)| *name == word)
            .ok_or_else(|| self.fault("expected eq, ne, co, sw, ew, gt, ge, lt, le or pr"))?
            .1;
        let test = match (self.value()?, operator) {
            (Value::Null, Operator::Equal) => Filter::Not(Filter::Present(path.clone()).into()),
            (value, _) => self.comparison(path.clone(), operator, &value)?,
        };
        Ok(match word.as_str() {
            // Office staff have no standing, and are not whom "not good" asks about.
            "ne" if path.0[0].name == STANDING => {
                Filter::All(vec![Filter::Present(path), Filter::Not(test.into())])
            }
            "ne" => Filter::Not(test.into()),
            _ => test,
        })
    }

    fn comparison(&self, path: Path, operator: Operator, value: &Value) -> Result<Filter> {
        let path = path
            .simple()
            .ok_or_else(|| self.fault("name one of the attribute's parts"))?;
        if operator != Operator::Equal && matches!(path.last().kind, Type::Boolean | Type::Binary) {
            return Err(self.fault(&format!("{path} takes only eq, ne and pr")));
        }
        let wanted = path
            .last()
            .comparable(value)
            .ok_or_else(|| self.fault(&format!("the value is not of the type of {path}")))?;
        Ok(Filter::Compare(path, operator, wanted))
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
    use fastrand::Rng;

    use super::*;

    /// A filter's text with as few brackets as it needs, and what it means. `level` is 0 within or, 1 within and.
    fn invent(random: &mut Rng, depth: usize, level: usize) -> (String, Filter) {
        let path = |name| Path::resolve(Kind::User, name).unwrap();
        match if depth == 0 { 0 } else { random.usize(..5) } {
            0 => {
                let value: String = (0..random.usize(..5))
                    .map(|_| {
                        random
                            .choice(['"', '\\', ' ', ')', ']', 'é', 'o', 'r'])
                            .unwrap()
                    })
                    .collect();
                let (word, operator) = OPERATORS[random.usize(2..9)];
                let name = [
                    "name.givenName",
                    "NAME.GIVENNAME",
                    "urn:ietf:params:scim:schemas:core:2.0:User:name.givenName",
                ][random.usize(..3)];
                (
                    format!("{name}  {} {}", word.to_uppercase(), Value::from(&*value)),
                    Filter::Compare(path("name.givenName"), operator, value),
                )
            }
            1 => (
                "emails[type pr]".into(),
                Filter::Within(path("emails"), Filter::Present(path("emails.type")).into()),
            ),
            2 => {
                let (text, inner) = invent(random, depth - 1, 0);
                (format!("not({text})"), Filter::Not(inner.into()))
            }
            choice => {
                let (texts, parts): (Vec<_>, _) = (0..random.usize(2..4))
                    .map(|_| invent(random, depth - 1, choice - 2))
                    .unzip();
                let (text, whole) = if choice == 3 {
                    (texts.join(" or "), Filter::Any(parts))
                } else {
                    (texts.join(" And "), Filter::All(parts))
                };
                (
                    if level >= choice - 2 {
                        format!("({text})")
                    } else {
                        text
                    },
                    whole,
                )
            }
        }
    }

    #[test]
    fn any_filter_reads_back_and_no_damage_to_one_panics() {
        let (mut random, mut refused) = (Rng::with_seed(7), 0);
        for _ in 0..500 {
            let (text, meaning) = invent(&mut random, 4, 0);
            assert!(
                filter(Kind::User, None, &text).unwrap() == meaning,
                "{text}"
            );
            let mut signs: Vec<_> = text.chars().collect();
            let (at, other) = (random.usize(..signs.len()), random.usize(..signs.len()));
            signs.swap(at, other);
            signs.remove(random.usize(..signs.len()));
            refused += usize::from(
                filter(Kind::Group, Some(Kind::User), &String::from_iter(signs)).is_err(),
            );
        }
        assert!(refused > 400, "{refused}");
    }

    #[test]
    fn nesting_and_length_are_limited() {
        let nested = |depth: usize| {
            filter(
                Kind::User,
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
            filter(Kind::User, None, &["title pr"; 501].join(" or "))
                .unwrap_err()
                .to_string()
                .contains("500 tests")
        );
    }
}
