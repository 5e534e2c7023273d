//! Usage restrictions: what the public may see of a resource, and who may see the rest.
//!
//! The National Directory of Healthcare guide (NDH) puts an extension on the resource. It points to
//! a contained Consent, which may name elements in FHIRPath. NDH's predecessor, VhDir, puts the
//! extension on the restricted element instead. Both are understood.
//!
//! Doubt always hides more: a rule that cannot be read hides the whole resource, and a Consent that
//! is not a plain permit lets nobody in.

use std::{collections::BTreeSet, ptr};

use serde_json::{Map, Value};

use crate::fhir::{self, FhirPath, Structure, items};

/// The members of a Consent's provision that limit it in ways that are not evaluated here.
const PROVISION_LIMITS: [&str; 5] = [
    "period",
    "provision",
    "data",
    "dataPeriod",
    "modifierExtension",
];

/// The combined effect of all the usage restrictions in one resource.
pub struct Restriction {
    /// The resource without its restricted elements, or `None` if all of it is restricted.
    pub public: Option<Value>,
    /// Who may see the whole resource: those that every one of its Consents permits. Each is a
    /// reference, or a name from [`Restriction::npi_reader`].
    pub readers: BTreeSet<String>,
    /// Whether a rule's path mentions qualifications, and so covers any that are added later.
    pub hides_qualifications: bool,
}

/// One restriction, as it is found in a resource.
struct RestrictionRule<'a> {
    /// The element that has the extension, which may be the resource itself.
    element: &'a Value,
    /// The Consent that governs it, or `None` if that cannot be found.
    consent: Option<&'a Value>,
}

/// The hidden elements of one resource. They are told apart by their address in memory, since equal
/// values may occur in several places. So this is of no use on a copy of the resource.
#[derive(Default)]
struct HiddenElements(BTreeSet<*const Value>);

impl HiddenElements {
    fn insert(&mut self, element: &Value) {
        self.0.insert(ptr::from_ref(element));
    }

    fn contains(&self, element: &Value) -> bool {
        self.0.contains(&ptr::from_ref(element))
    }

    /// Whether the value is hidden, or anything inside it is.
    fn any_within(&self, value: &Value) -> bool {
        if self.contains(value) {
            return true;
        }
        match value {
            Value::Array(items) => items.iter().any(|item| self.any_within(item)),
            Value::Object(members) => members.values().any(|member| self.any_within(member)),
            _ => false,
        }
    }
}

impl Restriction {
    /// Reads the restrictions in a resource. Returns `None` if it has none, and so is wholly
    /// public.
    pub fn of(resource: &Value) -> Option<Self> {
        let rules = all_rules(resource);
        let readers = rules
            .iter()
            .map(|rule| rule.consent.map(permitted_readers).unwrap_or_default())
            .reduce(|common, permitted| &common & &permitted)?;
        let hides_qualifications = rules
            .iter()
            .filter_map(|rule| rule.consent)
            .flat_map(path_extensions)
            .filter_map(|extension| extension["valueExpression"]["expression"].as_str())
            .any(|path| path.contains("qualification"));
        Some(Self {
            public: hidden_elements(resource, &rules).map(|hidden| redacted(resource, &hidden)),
            readers,
            hides_qualifications,
        })
    }

    /// Returns the name in [`Self::readers`] of an organization that a Consent permits by its NPI.
    pub fn npi_reader(npi: &str) -> String {
        ["npi:", npi].concat()
    }
}

fn is_restriction(extension: &Value) -> bool {
    extension["url"]
        .as_str()
        .is_some_and(|url| url.trim_end().ends_with("usage-restriction"))
}

fn has_url_ending(extension: &Value, ending: &str) -> bool {
    extension["url"]
        .as_str()
        .is_some_and(|url| url.ends_with(ending))
}

/// Lists the extensions by which a Consent names the elements that it restricts.
fn path_extensions(consent: &Value) -> Vec<&Value> {
    items(&consent["extension"])
        .iter()
        .chain(items(&consent["provision"]["extension"]))
        .filter(|extension| has_url_ending(extension, "restrictFhirPath"))
        .collect()
}

fn is_privacy_consent(resource: &Value) -> bool {
    let has_scope = items(&resource["scope"]["coding"])
        .iter()
        .any(|coding| coding["code"] == "directory-privacy");
    resource["resourceType"] == "Consent" && (has_scope || !path_extensions(resource).is_empty())
}

fn all_rules(resource: &Value) -> Vec<RestrictionRule<'_>> {
    let mut rules = Vec::new();
    add_rules_within(resource, resource, &mut rules);
    // A privacy Consent that nothing points to was still put there to restrict.
    for contained in items(&resource["contained"]) {
        if !is_privacy_consent(contained) {
            continue;
        }
        let is_pointed_to = rules
            .iter()
            .filter_map(|rule| rule.consent)
            .any(|consent| ptr::eq(consent, contained));
        if !is_pointed_to {
            rules.push(RestrictionRule {
                element: resource,
                consent: Some(contained),
            });
        }
    }
    rules
}

/// Adds a rule for each restriction extension on the element, or on anything inside it.
fn add_rules_within<'a>(
    resource: &'a Value,
    element: &'a Value,
    rules: &mut Vec<RestrictionRule<'a>>,
) {
    let Some(members) = element.as_object() else {
        return;
    };
    for (name, member) in members {
        for item in items(member).iter().filter(|item| item.is_object()) {
            if (name == "extension" || name == "modifierExtension") && is_restriction(item) {
                let consent = contained_consent(resource, item);
                rules.push(RestrictionRule { element, consent });
            } else {
                add_rules_within(resource, item, rules);
            }
        }
    }
}

/// Finds the contained Consent that a restriction extension points to.
fn contained_consent<'a>(resource: &'a Value, extension: &Value) -> Option<&'a Value> {
    let reference = extension["valueReference"]["reference"].as_str()?;
    let id = reference.strip_prefix('#')?;
    items(&resource["contained"])
        .iter()
        .find(|contained| contained["resourceType"] == "Consent" && contained["id"] == id)
}

/// Lists the actors that a Consent permits. Only an active permit without further limits counts.
///
/// NDH's own examples say `deny` of those that they mean to let in. That cannot be told from a real
/// denial, so it lets nobody in.
fn permitted_readers(consent: &Value) -> BTreeSet<String> {
    let provision = &consent["provision"];
    let is_unlimited = PROVISION_LIMITS
        .iter()
        .all(|name| provision[name].is_null());
    let mut readers = BTreeSet::new();
    if consent["status"] == "active" && provision["type"] == "permit" && is_unlimited {
        for actor in items(&provision["actor"]) {
            let reference = &actor["reference"];
            readers.extend(fhir::npis(reference).map(Restriction::npi_reader));
            readers.extend(reference["reference"].as_str().map(str::to_owned));
        }
    }
    readers
}

/// Finds the elements that the rules hide. Returns `None` if the whole resource is hidden, which
/// every `?` here relies on: a rule that cannot be read must not be skipped.
fn hidden_elements(resource: &Value, rules: &[RestrictionRule]) -> Option<HiddenElements> {
    let structure = Structure::of_resource(resource["resourceType"].as_str()?)?;
    let mut hidden = HiddenElements::default();
    for rule in rules {
        let consent = rule.consent?;
        hidden.insert(consent);
        let paths = path_extensions(consent);
        // A rule hides the element that it is on, unless that is the resource and it names parts.
        if paths.is_empty() || !ptr::eq(rule.element, resource) {
            hidden.insert(rule.element);
        }
        for extension in paths {
            let expression = &extension["valueExpression"];
            if expression["language"] != "text/fhirpath" {
                return None;
            }
            let path = FhirPath::parse(expression["expression"].as_str()?, structure).ok()?;
            path.select(resource, &mut |selected| hidden.insert(selected));
        }
    }
    if structure.name == "Location" && hidden.any_within(&resource["address"]) {
        // A boundary or a position gives a place away as well as its address does.
        for extension in items(&resource["extension"]) {
            if has_url_ending(extension, "boundary-geojson") {
                hidden.insert(extension);
            }
        }
        if let Some(position) = resource.get("position") {
            hidden.insert(position);
        }
    }
    if hidden.contains(resource) || hidden.contains(&resource["id"]) {
        return None;
    }
    Some(hidden)
}

/// Builds the public form of a resource, labeled `REDACTED`.
fn redacted(resource: &Value, hidden: &HiddenElements) -> Value {
    let mut public = copy_without(resource, hidden).unwrap_or_default();
    let Some(members) = public.as_object_mut() else {
        return public;
    };
    members.entry("meta").or_insert(Map::new().into());

    // A contained resource that was reached only through a hidden element is hidden with it.
    let contained = members
        .get_mut("contained")
        .map(Value::take)
        .unwrap_or_default();
    let mut references = Vec::new();
    fhir::for_each_reference(&mut public, &mut |reference| {
        references.push(reference.clone())
    });
    let is_referred_to = |inner: &&Value| {
        inner["id"]
            .as_str()
            .is_some_and(|id| references.contains(&format!("#{id}")))
    };
    public["contained"] = items(&contained)
        .iter()
        .filter(is_referred_to)
        .cloned()
        .collect();

    if let Some(members) = public.as_object_mut() {
        members.retain(|_, value| value.as_array().is_none_or(|items| !items.is_empty()));
    }
    fhir::add_label(&mut public, "security", "REDACTED");
    public
}

/// Copies a value without the hidden elements and the restriction extensions. Returns `None` if
/// nothing is left.
fn copy_without(value: &Value, hidden: &HiddenElements) -> Option<Value> {
    if hidden.contains(value) {
        return None;
    }
    match value {
        Value::Array(all) => {
            let kept: Vec<_> = all
                .iter()
                .filter_map(|item| copy_without(item, hidden))
                .collect();
            if kept.is_empty() {
                None
            } else {
                Some(kept.into())
            }
        }
        Value::Object(_) if is_restriction(value) => None,
        Value::Object(members) => {
            // A narrative, or the `text` of an address or name, repeats the elements beside it.
            let hides_text = members.contains_key("resourceType") || hidden.any_within(value);
            let mut kept = Map::new();
            for (name, member) in members {
                let is_hidden_text = hides_text && name.trim_start_matches('_') == "text";
                if is_hidden_text || is_in_hidden_pair(members, name, hidden) {
                    continue;
                }
                if let Some(copy) = copy_without(member, hidden) {
                    kept.insert(name.clone(), copy);
                }
            }
            if kept.is_empty() {
                None
            } else {
                Some(kept.into())
            }
        }
        _ => Some(value.clone()),
    }
}

/// Whether a member is one of a pair such as `gender` and `_gender`, of which something is hidden.
/// FHIR keeps a primitive's extensions in the second, so the two are hidden together.
fn is_in_hidden_pair(members: &Map<String, Value>, name: &str, hidden: &HiddenElements) -> bool {
    let partner = match name.strip_prefix('_') {
        Some(primitive) => members.get(primitive),
        None => members.get(&format!("_{name}")),
    };
    partner.is_some_and(|partner| hidden.any_within(partner) || hidden.any_within(&members[name]))
}
