//! Usage restrictions: what of a resource the public may see, and who may see the rest.
//!
//! NDH puts an extension on the resource, pointing to a contained Consent that may name elements in FHIRPath. Its
//! predecessor, VhDir, puts the extension on the element. Any rule that cannot be read hides the whole resource.

use std::{collections::BTreeSet, ptr};

use serde_json::{Map, Value};

use crate::fhir::{self, Path, Structure, items};

pub struct Restriction {
    /// The resource without its restricted elements; `None` if all of it is restricted.
    pub public: Option<Value>,
    /// Who every one of its Consents permits, as references or as [`Restriction::npi_reader`] spells them.
    pub readers: BTreeSet<String>,
    /// Whether a rule speaks of qualifications, and so of any that are yet to be added.
    pub hides_qualifications: bool,
}

/// A restricted element, and the Consent that governs it if that can be found.
type Rule<'a> = (&'a Value, Option<&'a Value>);

impl Restriction {
    pub fn of(resource: &Value) -> Option<Self> {
        let mut rules = Vec::new();
        find_rules(resource, resource, &mut rules);
        // A Consent that nothing points to was still put there to restrict.
        let unclaimed: Vec<_> = items(&resource["contained"])
            .iter()
            .filter(|inner| is_privacy_consent(inner))
            .collect();
        for consent in unclaimed {
            if !rules
                .iter()
                .any(|(_, own)| own.is_some_and(|own| ptr::eq(own, consent)))
            {
                rules.push((resource, Some(consent)));
            }
        }
        let readers = rules
            .iter()
            .map(|(_, consent)| consent.map(permitted).unwrap_or_default())
            .reduce(|all, more| &all & &more)?;
        let paths = rules
            .iter()
            .filter_map(|(_, consent)| *consent)
            .flat_map(path_extensions);
        let hides_qualifications = paths
            .filter_map(|path| path["valueExpression"]["expression"].as_str())
            .any(|path| path.contains("qualification"));
        Some(Self {
            hides_qualifications,
            public: hidden_elements(resource, &rules).map(|hidden| redacted(resource, &hidden)),
            readers,
        })
    }

    pub fn npi_reader(npi: &str) -> String {
        ["npi:", npi].concat()
    }
}

fn is_restriction(extension: &Value) -> bool {
    extension["url"]
        .as_str()
        .is_some_and(|url| url.trim_end().ends_with("usage-restriction"))
}

fn path_extensions(consent: &Value) -> Vec<&Value> {
    let all = items(&consent["extension"])
        .iter()
        .chain(items(&consent["provision"]["extension"]));
    all.filter(|extension| {
        extension["url"]
            .as_str()
            .is_some_and(|url| url.ends_with("restrictFhirPath"))
    })
    .collect()
}

fn is_privacy_consent(resource: &Value) -> bool {
    let has_scope = items(&resource["scope"]["coding"])
        .iter()
        .any(|coding| coding["code"] == "directory-privacy");
    resource["resourceType"] == "Consent" && (has_scope || !path_extensions(resource).is_empty())
}

fn find_rules<'a>(resource: &'a Value, element: &'a Value, rules: &mut Vec<Rule<'a>>) {
    for (name, member) in element.as_object().into_iter().flatten() {
        for item in items(member).iter().filter(|item| item.is_object()) {
            if (name == "extension" || name == "modifierExtension") && is_restriction(item) {
                let id = item["valueReference"]["reference"]
                    .as_str()
                    .and_then(|reference| reference.strip_prefix('#'));
                let is_named = |inner: &&Value| {
                    inner["resourceType"] == "Consent" && id.is_some_and(|id| inner["id"] == id)
                };
                rules.push((element, items(&resource["contained"]).iter().find(is_named)));
            } else {
                find_rules(resource, item, rules);
            }
        }
    }
}

/// Only a plain permit counts. NDH's own examples say `deny` of those they mean to let in, which cannot be told
/// from meaning it.
fn permitted(consent: &Value) -> BTreeSet<String> {
    let provision = &consent["provision"];
    let is_plain = [
        "period",
        "provision",
        "data",
        "dataPeriod",
        "modifierExtension",
    ]
    .iter()
    .all(|name| provision[name].is_null());
    let actors = items(&provision["actor"])
        .iter()
        .filter(|_| consent["status"] == "active" && provision["type"] == "permit" && is_plain);
    let names = |actor: &Value| {
        let by_npi = fhir::npis(&actor["reference"]).map(Restriction::npi_reader);
        by_npi
            .chain(actor["reference"]["reference"].as_str().map(str::to_owned))
            .collect::<Vec<_>>()
    };
    actors.flat_map(names).collect()
}

/// Gives `None` if the whole resource is hidden.
fn hidden_elements<'a>(resource: &'a Value, rules: &[Rule<'a>]) -> Option<BTreeSet<*const Value>> {
    let structure = Structure::of_resource(resource["resourceType"].as_str()?)?;
    let mut hidden = BTreeSet::new();
    for &(element, consent) in rules {
        let paths = path_extensions(consent?);
        hidden.insert(ptr::from_ref(consent?));
        if paths.is_empty() || !ptr::eq(element, resource) {
            hidden.insert(element);
        }
        for extension in paths {
            let expression = Some(&extension["valueExpression"])
                .filter(|expression| expression["language"] == "text/fhirpath")?;
            let path = Path::parse(expression["expression"].as_str()?, structure).ok()?;
            path.select(resource, &mut |selected| {
                hidden.extend([ptr::from_ref(selected)])
            });
        }
    }
    if structure.name == "Location" && holds_any(&resource["address"], &hidden) {
        // A position or an outline says where a place is as well as its address does.
        let is_outline = |extension: &&Value| {
            extension["url"]
                .as_str()
                .is_some_and(|url| url.ends_with("boundary-geojson"))
        };
        hidden.extend(
            items(&resource["extension"])
                .iter()
                .filter(is_outline)
                .chain(resource.get("position"))
                .map(ptr::from_ref),
        );
    }
    let is_hidden = |element: &Value| hidden.contains(&ptr::from_ref(element));
    (!is_hidden(resource) && !is_hidden(&resource["id"])).then_some(hidden)
}

fn holds_any(value: &Value, hidden: &BTreeSet<*const Value>) -> bool {
    hidden.contains(&ptr::from_ref(value))
        || value
            .as_array()
            .into_iter()
            .flatten()
            .chain(value.as_object().into_iter().flat_map(Map::values))
            .any(|inner| holds_any(inner, hidden))
}

fn redacted(resource: &Value, hidden: &BTreeSet<*const Value>) -> Value {
    let mut public = without(resource, hidden).unwrap_or_default();
    let Some(members) = public.as_object_mut() else {
        return public;
    };
    members.entry("meta").or_insert(Map::new().into());
    // What was reached only through a hidden element is hidden with it.
    let contained = members
        .get_mut("contained")
        .map(Value::take)
        .unwrap_or_default();
    let mut references = Vec::new();
    fhir::for_each_reference(&mut public, &mut |reference| {
        references.push(reference.clone())
    });
    let is_used = |inner: &&Value| {
        inner["id"]
            .as_str()
            .is_some_and(|id| references.contains(&format!("#{id}")))
    };
    public["contained"] = items(&contained).iter().filter(is_used).cloned().collect();
    public.as_object_mut().into_iter().for_each(|members| {
        members.retain(|_, value| value.as_array().is_none_or(|items| !items.is_empty()))
    });
    fhir::add_label(&mut public, "security", "REDACTED");
    public
}

/// A copy without the hidden elements, or `None` if nothing is left.
fn without(value: &Value, hidden: &BTreeSet<*const Value>) -> Option<Value> {
    if hidden.contains(&ptr::from_ref(value)) {
        return None;
    }
    match value {
        Value::Array(all) => Some(
            all.iter()
                .filter_map(|item| without(item, hidden))
                .collect::<Vec<_>>(),
        )
        .filter(|kept| !kept.is_empty())
        .map(Value::from),
        Value::Object(_) if is_restriction(value) => None,
        Value::Object(members) => {
            // A narrative, or the `text` of an address or name, repeats the elements beside it.
            let repeats_hidden = members.contains_key("resourceType") || holds_any(value, hidden);
            // A primitive and the `_name` with its extensions go together.
            let twin_is_hidden = |name: &str| {
                let twin = name
                    .strip_prefix('_')
                    .map_or_else(|| format!("_{name}"), str::to_owned);
                members.get(&twin).is_some_and(|twin| {
                    holds_any(twin, hidden) || holds_any(&members[name], hidden)
                })
            };
            let kept = members.iter().filter(|(name, _)| {
                !(twin_is_hidden(name) || repeats_hidden && name.trim_start_matches('_') == "text")
            });
            let kept: Map<_, _> = kept
                .filter_map(|(name, member)| Some((name.clone(), without(member, hidden)?)))
                .collect();
            (!kept.is_empty()).then(|| kept.into())
        }
        _ => Some(value.clone()),
    }
}
