//! Reads FHIRPath, and works out the type of each step as it goes.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use super::{Condition, Operand, Path, Selection, Test, Type};

/// Each operand, step and operator counts, which bounds the depth of reading and of evaluating alike.
const MOST_PARTS: usize = 100;
const ORDERINGS: [(&str, &[Ordering]); 4] = [
    ("<=", &[Less, Equal]),
    (">=", &[Greater, Equal]),
    ("<", &[Less]),
    (">", &[Greater]),
];

#[derive(Debug, thiserror::Error)]
#[error("{problem} at character {at}")]
pub struct BadPath {
    problem: String,
    at: usize,
}

type Result<T> = std::result::Result<T, BadPath>;

pub fn path(text: &str, context: &[Type]) -> Result<Path> {
    let mut parser = Parser {
        text,
        rest: text,
        parts: 0,
    };
    parser
        .whole(context)
        .and_then(|parsed| parser.as_path(parsed))
}

pub fn condition(text: &str, context: &[Type]) -> Result<Condition> {
    let mut parser = Parser {
        text,
        rest: text,
        parts: 0,
    };
    parser
        .whole(context)
        .and_then(|parsed| parser.as_test(parsed))
        .map(Condition)
}

enum Parsed {
    Path(Path),
    Test(Test),
    Operand(Operand),
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
    parts: usize,
}

impl<'a> Parser<'a> {
    fn whole(&mut self, context: &[Type]) -> Result<Parsed> {
        let parsed = self.either(context)?;
        if self.rest.trim().is_empty() {
            Ok(parsed)
        } else {
            self.fail("unexpected text")
        }
    }

    fn either(&mut self, context: &[Type]) -> Result<Parsed> {
        let mut left = self.both(context)?;
        while self.take_word("or") {
            let right = self.both(context)?;
            left = Parsed::Test(Test::Or(
                self.as_test(left)?.into(),
                self.as_test(right)?.into(),
            ));
        }
        Ok(left)
    }

    fn both(&mut self, context: &[Type]) -> Result<Parsed> {
        let mut left = self.comparison(context)?;
        while self.take_word("and") {
            let right = self.comparison(context)?;
            left = Parsed::Test(Test::And(
                self.as_test(left)?.into(),
                self.as_test(right)?.into(),
            ));
        }
        Ok(left)
    }

    fn comparison(&mut self, context: &[Type]) -> Result<Parsed> {
        let left = self.union(context)?;
        let (is_unequal, ordering) = (
            self.take("!="),
            ORDERINGS.into_iter().find(|(sign, _)| self.take(sign)),
        );
        if !is_unequal && ordering.is_none() && !self.take("=") {
            return Ok(left);
        }
        let right = self.union(context)?;
        let (left, right) = (self.as_operand(left)?, self.as_operand(right)?);
        Ok(Parsed::Test(match (is_unequal, ordering) {
            (false, None) => Test::Equal(left, right),
            (true, None) => Test::Not(Test::Equal(left, right).into()),
            (false, Some((_, wanted))) => Test::Ordered(left, wanted, right),
            (true, Some(_)) => return self.fail("two comparisons in a row"),
        }))
    }

    fn union(&mut self, context: &[Type]) -> Result<Parsed> {
        let mut left = self.steps(context)?;
        while self.take("|") {
            let right = self.steps(context)?;
            let (first, second) = (self.as_path(left)?, self.as_path(right)?);
            let types = [first.types, second.types].concat();
            left = Parsed::Path(Path {
                steps: Selection::Union(first.steps.into(), second.steps.into()),
                types,
            });
        }
        Ok(left)
    }

    fn steps(&mut self, context: &[Type]) -> Result<Parsed> {
        let mut parsed = self.start(context)?;
        while self.take(".") {
            parsed = self.step(parsed)?;
        }
        if self.take_word("as") {
            let (path, name) = (self.as_path(parsed)?, self.name()?);
            return self.narrowed(path, name);
        }
        Ok(parsed)
    }

    fn start(&mut self, context: &[Type]) -> Result<Parsed> {
        self.count_part()?;
        let literal = |value| Ok(Parsed::Operand(Operand::Literal(value)));
        if self.take("(") {
            let inner = self.either(context)?;
            return self.expect(")").map(|()| inner);
        }
        if self.rest.starts_with('\'') {
            return literal(self.string()?.into());
        }
        let number = &self.rest[..self
            .rest
            .find(|c: char| !c.is_ascii_digit() && !"-.".contains(c))
            .unwrap_or(self.rest.len())];
        if let Ok(value) = number.parse::<serde_json::Number>() {
            self.rest = &self.rest[number.len()..];
            return literal(value.into());
        }
        if let Some(flag) = [true, false]
            .into_iter()
            .find(|flag| self.take_word(&flag.to_string()))
        {
            return literal(flag.into());
        }
        let this = Parsed::Path(Path {
            steps: Selection::This,
            types: context.to_vec(),
        });
        let is_named_root = matches!(context, [Type::Complex(id)] if id.get().is_resource && self.take_word(id.get().name));
        if is_named_root || self.take_word("$this") {
            Ok(this)
        } else {
            self.step(this)
        }
    }

    fn step(&mut self, input: Parsed) -> Result<Parsed> {
        self.count_part()?;
        let name = self.name()?;
        if !self.take("(") {
            return self
                .as_path(input)
                .and_then(|parent| self.child(parent, name))
                .map(Parsed::Path);
        }
        let called = match name {
            "not" => Parsed::Test(Test::Not(self.as_test(input)?.into())),
            "startsWith" => Parsed::Test(Test::StartsWith(self.as_operand(input)?, self.string()?)),
            "resolve" => {
                let references = self.as_path(input)?.steps;
                self.expect(")")?;
                return if self.take_word("is") {
                    Ok(Parsed::Test(Test::RefersTo(
                        references,
                        self.name()?.into(),
                    )))
                } else {
                    self.fail("expected is")
                };
            }
            _ => self
                .as_path(input)
                .and_then(|path| self.function(name, path))?,
        };
        self.expect(")").map(|()| called)
    }

    fn function(&mut self, name: &str, input: Path) -> Result<Parsed> {
        Ok(match name {
            "where" => Parsed::Path(self.filtered(input)?),
            "exists" if self.rest.trim_start().starts_with(')') => {
                Parsed::Test(Test::Exists(input.steps))
            }
            "exists" => Parsed::Test(Test::Exists(self.filtered(input)?.steps)),
            "empty" => Parsed::Test(Test::Not(Test::Exists(input.steps).into())),
            "isDistinct" => Parsed::Test(Test::IsDistinct(input.steps)),
            "count" => Parsed::Operand(Operand::Count(input.steps)),
            "ofType" | "as" => self.name().and_then(|name| self.narrowed(input, name))?,
            "extension" => {
                let Path { steps, types } = self.child(input, "extension")?;
                let url = self
                    .child(
                        Path {
                            steps: Selection::This,
                            types: types.clone(),
                        },
                        "url",
                    )?
                    .steps;
                let is_wanted = Test::Equal(
                    Operand::Selected(url),
                    Operand::Literal(self.string()?.into()),
                );
                Parsed::Path(Path {
                    steps: Selection::Where(steps.into(), is_wanted.into()),
                    types,
                })
            }
            _ => return self.fail(format!("the function {name} is not supported")),
        })
    }

    fn filtered(&mut self, Path { steps, types }: Path) -> Result<Path> {
        let test = self
            .either(&types)
            .and_then(|parsed| self.as_test(parsed))?;
        Ok(Path {
            steps: Selection::Where(steps.into(), test.into()),
            types,
        })
    }

    fn child(&self, parent: Path, name: &str) -> Result<Path> {
        let mut keys = Vec::new();
        for kind in parent.types {
            let Type::Complex(id) = kind else { continue };
            for member in &id.get().members {
                let spellings = member
                    .spellings
                    .iter()
                    .filter(|(key, _)| member.name == name || key == name);
                keys.extend(
                    spellings
                        .filter(|spelling| !keys.contains(*spelling))
                        .cloned()
                        .collect::<Vec<_>>(),
                );
            }
        }
        self.keyed(parent.steps.into(), keys, name)
    }

    fn narrowed(&self, path: Path, type_name: &str) -> Result<Parsed> {
        let Selection::Child(parents, mut keys) = path.steps else {
            return self.fail("a type must follow an element's name");
        };
        keys.retain(|(_, kind)| kind.name() == type_name);
        self.keyed(parents, keys, type_name).map(Parsed::Path)
    }

    fn keyed(
        &self,
        parents: Box<Selection>,
        keys: Vec<(String, Type)>,
        asked: &str,
    ) -> Result<Path> {
        if keys.is_empty() {
            return self.fail(format!("there is no {asked} here"));
        }
        Ok(Path {
            types: keys.iter().map(|(_, kind)| *kind).collect(),
            steps: Selection::Child(parents, keys),
        })
    }

    fn as_path(&self, parsed: Parsed) -> Result<Path> {
        if let Parsed::Path(path) = parsed {
            Ok(path)
        } else {
            self.fail("expected elements, not a value")
        }
    }

    fn as_operand(&self, parsed: Parsed) -> Result<Operand> {
        match parsed {
            Parsed::Path(path) => Ok(Operand::Selected(path.steps)),
            Parsed::Operand(operand) => Ok(operand),
            Parsed::Test(_) => self.fail("expected a value, not a condition"),
        }
    }

    fn as_test(&self, parsed: Parsed) -> Result<Test> {
        let is_true = |operand| Ok(Test::Equal(operand, Operand::Literal(true.into())));
        match parsed {
            Parsed::Test(test) => Ok(test),
            Parsed::Path(path) if path.types.contains(&Type::Primitive("boolean")) => {
                is_true(Operand::Selected(path.steps))
            }
            Parsed::Operand(flag @ Operand::Literal(serde_json::Value::Bool(_))) => is_true(flag),
            _ => self.fail("expected a condition"),
        }
    }

    fn name(&mut self) -> Result<&'a str> {
        self.rest = self.rest.trim_start();
        let (name, rest) = self.rest.split_at(
            self.rest
                .find(|c: char| !c.is_ascii_alphanumeric())
                .unwrap_or(self.rest.len()),
        );
        self.rest = rest;
        if name.is_empty() {
            self.fail("expected a name")
        } else {
            Ok(name)
        }
    }

    fn string(&mut self) -> Result<String> {
        self.expect("'")?;
        let (mut text, mut letters) = (String::new(), self.rest.chars());
        loop {
            match letters.next() {
                Some('\'') => break,
                Some('\\') => match letters.next() {
                    Some(escaped @ ('\'' | '"' | '\\' | '/')) => text.push(escaped),
                    _ => return self.fail("this escape is not supported"),
                },
                Some(letter) => text.push(letter),
                None => return self.fail("a quote is not closed"),
            }
        }
        self.rest = letters.as_str();
        Ok(text)
    }

    fn take(&mut self, sign: &str) -> bool {
        self.rest = self.rest.trim_start();
        self.rest
            .strip_prefix(sign)
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn take_word(&mut self, word: &str) -> bool {
        let rest = self.rest.trim_start().strip_prefix(word);
        rest.filter(|rest| !rest.starts_with(|c: char| c.is_ascii_alphanumeric()))
            .map(|rest| self.rest = rest)
            .is_some()
    }

    fn expect(&mut self, sign: &str) -> Result<()> {
        if self.take(sign) {
            Ok(())
        } else {
            self.fail(format!("expected {sign}"))
        }
    }

    fn count_part(&mut self) -> Result<()> {
        self.parts += 1;
        if self.parts > MOST_PARTS {
            self.fail(format!("more than {MOST_PARTS} parts"))
        } else {
            Ok(())
        }
    }

    fn fail<T>(&self, problem: impl Into<String>) -> Result<T> {
        Err(BadPath {
            problem: problem.into(),
            at: self.text[..self.text.len() - self.rest.len()]
                .chars()
                .count()
                + 1,
        })
    }
}
