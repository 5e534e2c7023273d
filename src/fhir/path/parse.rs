//! Parses FHIRPath by recursive descent, and works out the type of each step as it goes.
//!
//! From the loosest binding to the tightest, the levels are `or`, `and`, comparisons, `|`, and
//! steps joined by dots. `context` is always the types that the focus can have.

use std::cmp::Ordering::{self, Equal, Greater, Less};

use serde_json::Value;

use super::{
    BadPath, ElementType, FhirPath, FhirPathCondition, PathOperand, PathSelection, PathTest,
    scan::PathScanner,
};

/// The limit on an expression's operands and steps, which bounds the depth of parsing and of
/// evaluating alike.
const MOST_PARTS: usize = 100;
/// Each sign, with the orderings for which it is true. Longer signs must come first.
const ORDERINGS: [(&str, &[Ordering]); 4] = [
    ("<=", &[Less, Equal]),
    (">=", &[Greater, Equal]),
    ("<", &[Less]),
    (">", &[Greater]),
];

pub fn path(text: &str, context: &[ElementType]) -> Result<FhirPath, BadPath> {
    let mut parser = PathParser::new(text);
    let parsed = parser.whole_text(context)?;
    parser.as_path(parsed)
}

pub fn condition(text: &str, context: &[ElementType]) -> Result<FhirPathCondition, BadPath> {
    let mut parser = PathParser::new(text);
    let parsed = parser.whole_text(context)?;
    Ok(FhirPathCondition(parser.as_test(parsed)?))
}

/// A part of an expression, before it is known how it will be used.
enum ParsedExpression {
    Path(FhirPath),
    Test(PathTest),
    Operand(PathOperand),
}

struct PathParser<'a> {
    scanner: PathScanner<'a>,
    /// How many parts have been read, toward [`MOST_PARTS`].
    parts: usize,
}

impl<'a> PathParser<'a> {
    fn new(text: &'a str) -> Self {
        Self {
            scanner: PathScanner::new(text),
            parts: 0,
        }
    }

    fn whole_text(&mut self, context: &[ElementType]) -> Result<ParsedExpression, BadPath> {
        let parsed = self.disjunction(context)?;
        if !self.scanner.is_at_end() {
            return self.scanner.fail("unexpected text");
        }
        Ok(parsed)
    }

    fn disjunction(&mut self, context: &[ElementType]) -> Result<ParsedExpression, BadPath> {
        let mut left = self.conjunction(context)?;
        while self.scanner.take_word("or") {
            let right = self.conjunction(context)?;
            left = ParsedExpression::Test(PathTest::Or(
                self.as_test(left)?.into(),
                self.as_test(right)?.into(),
            ));
        }
        Ok(left)
    }

    fn conjunction(&mut self, context: &[ElementType]) -> Result<ParsedExpression, BadPath> {
        let mut left = self.comparison(context)?;
        while self.scanner.take_word("and") {
            let right = self.comparison(context)?;
            left = ParsedExpression::Test(PathTest::And(
                self.as_test(left)?.into(),
                self.as_test(right)?.into(),
            ));
        }
        Ok(left)
    }

    fn comparison(&mut self, context: &[ElementType]) -> Result<ParsedExpression, BadPath> {
        let left = self.union(context)?;
        let is_unequal = self.scanner.take("!=");
        let ordering = ORDERINGS
            .into_iter()
            .find(|(sign, _)| self.scanner.take(sign));
        if !is_unequal && ordering.is_none() && !self.scanner.take("=") {
            return Ok(left);
        }
        let right = self.union(context)?;
        let left = self.as_operand(left)?;
        let right = self.as_operand(right)?;
        Ok(ParsedExpression::Test(match (is_unequal, ordering) {
            (false, None) => PathTest::Equal(left, right),
            (true, None) => PathTest::Not(PathTest::Equal(left, right).into()),
            (false, Some((_, wanted))) => PathTest::Ordered(left, wanted, right),
            (true, Some(_)) => return self.scanner.fail("two comparisons in a row"),
        }))
    }

    fn union(&mut self, context: &[ElementType]) -> Result<ParsedExpression, BadPath> {
        let mut left = self.steps(context)?;
        while self.scanner.take("|") {
            let right = self.steps(context)?;
            let first = self.as_path(left)?;
            let second = self.as_path(right)?;
            let types = [first.types, second.types].concat();
            left = ParsedExpression::Path(FhirPath {
                steps: PathSelection::Union(first.steps.into(), second.steps.into()),
                types,
            });
        }
        Ok(left)
    }

    fn steps(&mut self, context: &[ElementType]) -> Result<ParsedExpression, BadPath> {
        let mut parsed = self.first_step(context)?;
        while self.scanner.take(".") {
            parsed = self.step(parsed)?;
        }
        if self.scanner.take_word("as") {
            let path = self.as_path(parsed)?;
            let name = self.scanner.name()?;
            return self.narrowed(path, name);
        }
        Ok(parsed)
    }

    /// Reads what comes before the first dot: an expression in parentheses, a literal, the focus,
    /// or a step from the focus.
    fn first_step(&mut self, context: &[ElementType]) -> Result<ParsedExpression, BadPath> {
        self.count_part()?;
        if self.scanner.take("(") {
            let inner = self.disjunction(context)?;
            self.scanner.expect(")")?;
            return Ok(inner);
        }
        if let Some(value) = self.literal()? {
            return Ok(ParsedExpression::Operand(PathOperand::Literal(value)));
        }
        let focus = ParsedExpression::Path(FhirPath {
            steps: PathSelection::This,
            types: context.to_vec(),
        });
        if self.take_resource_name(context) || self.scanner.take_word("$this") {
            Ok(focus)
        } else {
            self.step(focus)
        }
    }

    /// Reads a string, a number or a boolean, if one comes next.
    fn literal(&mut self) -> Result<Option<Value>, BadPath> {
        let value = if self.scanner.is_before("'") {
            self.scanner.string()?.into()
        } else if let Some(number) = self.scanner.number() {
            number.into()
        } else if self.scanner.take_word("true") {
            true.into()
        } else if self.scanner.take_word("false") {
            false.into()
        } else {
            return Ok(None);
        };
        Ok(Some(value))
    }

    /// Takes the name of the focus's resource type, with which a path may start: `Patient.name`.
    fn take_resource_name(&mut self, context: &[ElementType]) -> bool {
        let [ElementType::Complex(id)] = context else {
            return false;
        };
        let structure = id.get();
        structure.is_resource && self.scanner.take_word(structure.name)
    }

    /// Reads an element's name or a function call, which applies to `input`.
    fn step(&mut self, input: ParsedExpression) -> Result<ParsedExpression, BadPath> {
        self.count_part()?;
        let name = self.scanner.name()?;
        if !self.scanner.take("(") {
            let parent = self.as_path(input)?;
            return Ok(ParsedExpression::Path(self.child(parent, name)?));
        }
        let called = match name {
            "not" => ParsedExpression::Test(PathTest::Not(self.as_test(input)?.into())),
            "startsWith" => {
                let operand = self.as_operand(input)?;
                ParsedExpression::Test(PathTest::StartsWith(operand, self.scanner.string()?))
            }
            "resolve" => return self.resolve_is(input),
            _ => {
                let path = self.as_path(input)?;
                self.function(name, path)?
            }
        };
        self.scanner.expect(")")?;
        Ok(called)
    }

    /// Reads the rest of `resolve() is Type`, which is the only use of `resolve` that is supported.
    fn resolve_is(&mut self, input: ParsedExpression) -> Result<ParsedExpression, BadPath> {
        let references = self.as_path(input)?.steps;
        self.scanner.expect(")")?;
        if !self.scanner.take_word("is") {
            return self.scanner.fail("expected is");
        }
        let test = PathTest::RefersTo(references, self.scanner.name()?.into());
        Ok(ParsedExpression::Test(test))
    }

    /// Reads the arguments of a function that applies to elements, up to its closing parenthesis.
    fn function(&mut self, name: &str, input: FhirPath) -> Result<ParsedExpression, BadPath> {
        Ok(match name {
            "where" => ParsedExpression::Path(self.filtered(input)?),
            "exists" if self.scanner.is_before(")") => {
                ParsedExpression::Test(PathTest::Exists(input.steps))
            }
            "exists" => ParsedExpression::Test(PathTest::Exists(self.filtered(input)?.steps)),
            "empty" => ParsedExpression::Test(PathTest::Not(PathTest::Exists(input.steps).into())),
            "isDistinct" => ParsedExpression::Test(PathTest::IsDistinct(input.steps)),
            "count" => ParsedExpression::Operand(PathOperand::Count(input.steps)),
            "ofType" | "as" => {
                let type_name = self.scanner.name()?;
                self.narrowed(input, type_name)?
            }
            "extension" => ParsedExpression::Path(self.extension(input)?),
            _ => {
                return self
                    .scanner
                    .fail(format!("the function {name} is not supported"));
            }
        })
    }

    /// Reads the argument of `extension('u')`, which is short for `extension.where(url = 'u')`.
    fn extension(&mut self, input: FhirPath) -> Result<FhirPath, BadPath> {
        let FhirPath { steps, types } = self.child(input, "extension")?;
        let one_extension = FhirPath {
            steps: PathSelection::This,
            types: types.clone(),
        };
        let url = PathOperand::Selected(self.child(one_extension, "url")?.steps);
        let wanted = PathOperand::Literal(self.scanner.string()?.into());
        let has_url = PathTest::Equal(url, wanted);
        Ok(FhirPath {
            steps: PathSelection::Where(steps.into(), has_url.into()),
            types,
        })
    }

    /// Reads a condition, and returns the path that keeps only the elements for which it is true.
    fn filtered(&mut self, FhirPath { steps, types }: FhirPath) -> Result<FhirPath, BadPath> {
        let parsed = self.disjunction(&types)?;
        let test = self.as_test(parsed)?;
        Ok(FhirPath {
            steps: PathSelection::Where(steps.into(), test.into()),
            types,
        })
    }

    /// Returns the path to the members called `name`, in any of the parent's types.
    fn child(&self, parent: FhirPath, name: &str) -> Result<FhirPath, BadPath> {
        let mut keys = Vec::new();
        for kind in parent.types {
            let ElementType::Complex(id) = kind else {
                continue;
            };
            for member in &id.get().members {
                for spelling in &member.spellings {
                    let (key, _) = spelling;
                    if (member.name == name || key == name) && !keys.contains(spelling) {
                        keys.push(spelling.clone());
                    }
                }
            }
        }
        self.child_with_keys(parent.steps.into(), keys, name)
    }

    /// Keeps only the keys of the path's last step that have this type.
    fn narrowed(&self, path: FhirPath, type_name: &str) -> Result<ParsedExpression, BadPath> {
        let PathSelection::Child(parents, mut keys) = path.steps else {
            return self.scanner.fail("a type must follow an element's name");
        };
        keys.retain(|(_, kind)| kind.name() == type_name);
        self.child_with_keys(parents, keys, type_name)
            .map(ParsedExpression::Path)
    }

    /// Returns the path to the parents' members with these keys. If there are none, it fails and
    /// names what was `asked` for.
    fn child_with_keys(
        &self,
        parents: Box<PathSelection>,
        keys: Vec<(String, ElementType)>,
        asked: &str,
    ) -> Result<FhirPath, BadPath> {
        if keys.is_empty() {
            return self.scanner.fail(format!("there is no {asked} here"));
        }
        Ok(FhirPath {
            types: keys.iter().map(|(_, kind)| *kind).collect(),
            steps: PathSelection::Child(parents, keys),
        })
    }

    fn as_path(&self, parsed: ParsedExpression) -> Result<FhirPath, BadPath> {
        if let ParsedExpression::Path(path) = parsed {
            Ok(path)
        } else {
            self.scanner.fail("expected elements, not a value")
        }
    }

    fn as_operand(&self, parsed: ParsedExpression) -> Result<PathOperand, BadPath> {
        match parsed {
            ParsedExpression::Path(path) => Ok(PathOperand::Selected(path.steps)),
            ParsedExpression::Operand(operand) => Ok(operand),
            ParsedExpression::Test(_) => self.scanner.fail("expected a value, not a condition"),
        }
    }

    /// Takes an expression as a condition. A boolean element or literal is one too.
    fn as_test(&self, parsed: ParsedExpression) -> Result<PathTest, BadPath> {
        let is_true = |operand| Ok(PathTest::Equal(operand, PathOperand::Literal(true.into())));
        match parsed {
            ParsedExpression::Test(test) => Ok(test),
            ParsedExpression::Path(path)
                if path.types.contains(&ElementType::Primitive("boolean")) =>
            {
                is_true(PathOperand::Selected(path.steps))
            }
            ParsedExpression::Operand(flag @ PathOperand::Literal(Value::Bool(_))) => is_true(flag),
            _ => self.scanner.fail("expected a condition"),
        }
    }

    fn count_part(&mut self) -> Result<(), BadPath> {
        self.parts += 1;
        if self.parts > MOST_PARTS {
            self.scanner.fail(format!("more than {MOST_PARTS} parts"))
        } else {
            Ok(())
        }
    }
}
