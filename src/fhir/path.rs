//! The subset of FHIRPath that search parameters use: `name`, `name.ofType(T)`, `extension('url')`,
//! `where(name='text')` and `where(resolve() is T)`, joined by dots.

use serde_json::Value;

use super::items;

#[derive(Debug)]
enum Step {
    Child(String),
    Where { child: String, equals: String },
    RefersTo(String),
}

#[derive(Debug)]
pub struct Path(Vec<Step>);

impl Path {
    /// Gives `None` for anything outside the subset.
    pub fn parse(text: &str) -> Option<Self> {
        let (mut steps, mut rest) = (Vec::new(), text);
        while !rest.is_empty() {
            let (name, after) = rest.split_at(rest.find(['.', '(']).unwrap_or(rest.len()));
            rest = match (name, after.strip_prefix('(')) {
                (_, None) if !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric()) => {
                    steps.push(Step::Child(name.into()));
                    after
                }
                ("extension", Some(arguments)) => {
                    let (url, after) = arguments.strip_prefix('\'')?.split_once("')")?;
                    steps.extend([Step::Child(name.into()), Step::Where { child: "url".into(), equals: url.into() }]);
                    after
                }
                ("where", Some(arguments)) if arguments.starts_with("resolve() is ") => {
                    let (kind, after) = arguments.split_once(" is ")?.1.split_once(')')?;
                    steps.push(Step::RefersTo(kind.into()));
                    after
                }
                ("where", Some(arguments)) => {
                    let (test, after) = arguments.split_once("')")?;
                    let (child, equals) = test.split_once("='")?;
                    steps.push(Step::Where { child: child.into(), equals: equals.into() });
                    after
                }
                ("ofType", Some(arguments)) => {
                    // JSON spells a choice with its type: `value.ofType(string)` is `valueString`.
                    let (kind, after) = arguments.split_once(')')?;
                    let Some(Step::Child(choice)) = steps.last_mut() else { return None };
                    let (initial, tail) = kind.split_at_checked(1)?;
                    choice.extend([&initial.to_ascii_uppercase(), tail]);
                    after
                }
                _ => return None,
            };
            rest = rest.strip_prefix('.').unwrap_or(rest);
        }
        Some(Self(steps))
    }

    /// Calls `visit` with each value that the path selects.
    pub fn select<'a>(&self, root: &'a Value, visit: &mut dyn FnMut(&'a Value)) {
        follow(&self.0, root, visit);
    }
}

fn follow<'a>(steps: &[Step], value: &'a Value, visit: &mut dyn FnMut(&'a Value)) {
    let Some((step, rest)) = steps.split_first() else { return visit(value) };
    match step {
        Step::Child(name) => items(&value[name]).iter().for_each(|item| follow(rest, item, visit)),
        Step::Where { child, equals } if value[child] == *equals => follow(rest, value, visit),
        Step::RefersTo(kind)
            if value["reference"].as_str().is_some_and(|to| to.split('/').any(|part| part == kind)) =>
        {
            follow(rest, value, visit);
        }
        Step::Where { .. } | Step::RefersTo(_) => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn selects_through_arrays_filters_and_choices() {
        let resource = json!({
            "name": [{"given": ["Ann", "Lee"]}, {"given": ["Jo"]}],
            "telecom": [{"system": "fax", "value": "1"}, {"system": "phone", "value": "2"}],
            "extension": [{"url": "http://a.example/x", "valueString": "yes"}, {"url": "other", "valueString": "no"}],
            "subject": [{"reference": "Group/1"}, {"reference": "Patient/2"}],
        });
        for (path, expected) in [
            ("name.given", vec!["Ann", "Lee", "Jo"]),
            ("telecom.where(system='phone').value", vec!["2"]),
            ("extension('http://a.example/x').value.ofType(string)", vec!["yes"]),
            ("subject.where(resolve() is Patient).reference", vec!["Patient/2"]),
            ("name.given.absent", vec![]),
        ] {
            let mut selected = Vec::new();
            Path::parse(path).unwrap().select(&resource, &mut |value| selected.push(value.as_str().unwrap()));
            assert_eq!(selected, expected, "{path}");
        }
        assert!(["name.first()", "name[0]", "a..b"].iter().all(|path| Path::parse(path).is_none()));
    }
}
