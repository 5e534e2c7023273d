//! Reads a request's Bundle: its Claim, and what that refers to.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Identifier, PAS, Result, decision::Service, invalid};
use crate::{
    domain::access::sha256_hex,
    fhir::{self, items, text},
};

const MOST_ENTRIES: usize = 1_000;
const MOST_ITEMS: usize = 999;
/// X12's certification type for a cancellation.
const CANCELLATION_TYPE: &str = "3";
/// X12's relationship of a subscriber to themselves.
const SELF_RELATIONSHIP: &str = "18";
/// X12's levels of service for urgent and for emergency.
const EXPEDITED_LEVELS: [&str; 2] = ["U", "03"];
/// The type of an identifier that is a member id.
const MEMBER_ID_TYPE: &str = "MB";
const ORDER_TYPES: [&str; 6] = [
    "DeviceRequest",
    "MedicationRequest",
    "NutritionOrder",
    "ServiceRequest",
    "SupplyRequest",
    "VisionPrescription",
];

/// A Bundle whose first entry is a Claim. References are resolved only within the Bundle, never
/// against stored records.
pub struct PasRequest {
    pub bundle: Value,
}

/// Returns the PAS extensions of one name on an element, modifier extensions included.
pub(super) fn extensions<'a>(
    element: &'a Value,
    name: &str,
) -> impl Iterator<Item = &'a Value> + use<'a> {
    let url = format!("{PAS}/{name}");
    items(&element["extension"])
        .iter()
        .chain(items(&element["modifierExtension"]))
        .filter(move |extension| extension["url"] == url)
}

pub(super) fn codes(concept: &Value) -> impl Iterator<Item = &str> {
    items(&concept["coding"])
        .iter()
        .filter_map(|coding| text(&coding["code"]))
}

fn has_code(element: &Value, extension: &str, wanted: &[&str]) -> bool {
    extensions(element, extension)
        .flat_map(|found| codes(&found["valueCodeableConcept"]))
        .any(|code| wanted.contains(&code))
}

pub(super) fn is_cancelled(item: &Value) -> bool {
    let mut flags = ["extension-itemCancelled", "modifierextension-infoCancelled"]
        .into_iter()
        .flat_map(|name| extensions(item, name));
    flags.any(|flag| flag["valueBoolean"] == true)
        || has_code(item, "extension-certificationType", &[CANCELLATION_TYPE])
}

/// Returns an item's service. Only the first coding counts, so that a second cannot bring in a more
/// lenient rule.
pub(super) fn service_of(item: &Value) -> Option<Service> {
    let coding = items(&item["productOrService"]["coding"]).first()?;
    Some(Service {
        system: coding["system"].as_str().map(str::to_owned),
        code: text(&coding["code"])?.trim().into(),
    })
}

/// A diagnosis that is only suspected, or is over, is no ground for a service.
fn is_current_condition(condition: &Value) -> bool {
    const DOUBTFUL: [&str; 6] = [
        "unconfirmed",
        "provisional",
        "differential",
        "inactive",
        "remission",
        "resolved",
    ];
    let mut statuses = ["verificationStatus", "clinicalStatus"]
        .iter()
        .flat_map(|name| codes(&condition[name]));
    !statuses.any(|code| DOUBTFUL.contains(&code))
}

/// Hashes JSON in a way that ignores the order of its keys.
pub(super) fn digest(mut json: Value) -> String {
    json.sort_all_objects();
    sha256_hex(json.to_string().as_bytes())
}

impl PasRequest {
    pub fn new(bundle: Value) -> Result<Self> {
        if bundle["resourceType"] != "Bundle"
            || bundle["entry"][0]["resource"]["resourceType"] != "Claim"
        {
            return Err(invalid(
                "the body must be a Bundle whose first entry is a Claim",
            ));
        }
        let request = Self { bundle };
        if request.entries().len() > MOST_ENTRIES || request.items().len() > MOST_ITEMS {
            return Err(invalid(format!(
                "a request may have {MOST_ENTRIES} entries and {MOST_ITEMS} items"
            )));
        }
        let malformed = fhir::structure_issues(request.claim())
            .into_iter()
            .find(|issue| issue.kind == fhir::IssueKind::Malformed);
        match malformed {
            Some(issue) => Err(invalid(issue)),
            None => Ok(request),
        }
    }

    pub fn claim(&self) -> &Value {
        &self.bundle["entry"][0]["resource"]
    }

    pub(super) fn entries(&self) -> &[Value] {
        items(&self.bundle["entry"])
    }

    pub(super) fn items(&self) -> &[Value] {
        items(&self.claim()["item"])
    }

    pub(super) fn resources(&self, kind: &str) -> impl Iterator<Item = &Value> {
        let all = self
            .entries()
            .iter()
            .map(|entry| &entry["resource"])
            .chain(items(&self.claim()["contained"]));
        all.filter(move |resource| resource["resourceType"] == kind)
    }

    /// Returns the positions of the entries that a reference can mean: by their URL, or else by
    /// their type and id.
    pub(super) fn positions(&self, reference: &str) -> Vec<usize> {
        let by_url = self.positions_where(|entry| entry["fullUrl"] == reference);
        if !by_url.is_empty() {
            return by_url;
        }
        let unversioned = reference.split("/_history/").next().unwrap_or_default();
        let mut steps = unversioned.rsplit('/');
        let id = steps.next();
        let Some(kind) = steps.next() else {
            return Vec::new();
        };
        self.positions_where(|entry| {
            let id_in_url = entry["fullUrl"]
                .as_str()
                .and_then(|url| url.rsplit('/').next());
            let own_id = entry["resource"]["id"].as_str().or(id_in_url);
            entry["resource"]["resourceType"] == kind && own_id == id
        })
    }

    pub(super) fn positions_where(&self, is_wanted: impl Fn(&Value) -> bool) -> Vec<usize> {
        let entries = self.entries();
        (0..entries.len())
            .filter(|&at| is_wanted(&entries[at]))
            .collect()
    }

    /// Returns the resources that a reference leads to. There are several only if the Bundle
    /// repeats a resource.
    pub(super) fn targets(&self, reference: &Value) -> Vec<&Value> {
        let literal = reference["reference"].as_str().unwrap_or_default();
        match literal.strip_prefix('#') {
            Some(id) => self
                .entries()
                .iter()
                .flat_map(|entry| items(&entry["resource"]["contained"]))
                .filter(|inner| inner["id"] == id)
                .collect(),
            None => self
                .positions(literal)
                .into_iter()
                .map(|at| &self.entries()[at]["resource"])
                .collect(),
        }
    }

    pub fn patient_resource(&self) -> Option<&Value> {
        self.targets(&self.claim()["patient"])
            .into_iter()
            .find(|target| target["resourceType"] == "Patient")
    }

    /// Tells whether a reference is absent, or leads to the Claim's patient.
    pub(super) fn can_mean_patient(&self, reference: &Value) -> bool {
        let says_nothing = reference["reference"].is_null() && reference["identifier"].is_null();
        says_nothing || self.is_surely_patient(reference)
    }

    pub(super) fn is_surely_patient(&self, reference: &Value) -> bool {
        self.are_same_party(reference, &self.claim()["patient"])
    }

    /// Tells whether a reference is a whole URL that no entry has. Its type and id may still lead
    /// to an entry, which is then another server's resource with the same id.
    pub(super) fn is_foreign(&self, reference: &Value) -> bool {
        let literal = text(&reference["reference"]).unwrap_or_default();
        let url = literal.split("/_history/").next().unwrap_or_default();
        let is_elsewhere = |entry: &Value| text(&entry["fullUrl"]) != Some(url);
        url.contains("://")
            && reference["reference"] != self.claim()["patient"]["reference"]
            && self.entries().iter().all(is_elsewhere)
    }

    /// Tells whether two references are the same, lead to the same resource, or share an identifier.
    pub(super) fn are_same_party(&self, reference: &Value, other: &Value) -> bool {
        let [own, theirs] = [reference, other].map(|one| self.targets(one));
        if !own.is_empty() && !theirs.is_empty() && own[0]["resourceType"] == "Patient" {
            return own.iter().any(|target| theirs.contains(target));
        }
        let identifiers = |given: &Value, targets: &[&Value]| -> Vec<Identifier> {
            let holders = targets.iter().copied().chain([given]);
            holders.flat_map(Identifier::all_of).collect()
        };
        let others = identifiers(other, &theirs);
        reference["reference"].is_string() && reference["reference"] == other["reference"]
            || own.iter().any(|target| theirs.contains(target))
            || identifiers(reference, &own)
                .iter()
                .any(|one| others.contains(one))
    }

    /// Returns the patient's own identifiers, and then their member ids from the Coverage.
    pub(super) fn patient_identifiers(&self) -> Vec<Identifier> {
        let holder = self.patient_resource().unwrap_or(&self.claim()["patient"]);
        let mut all: Vec<_> = Identifier::all_of(holder).collect();
        let member_ids = self.patient();
        for coverage in self.resources("Coverage") {
            all.extend(Identifier::all_of(coverage).filter(|own| member_ids.contains(&own.value)));
        }
        all
    }

    pub(super) fn orders(&self) -> impl Iterator<Item = &Value> {
        ORDER_TYPES.iter().flat_map(|kind| self.resources(kind))
    }

    /// Tells whether the rules may rely on a resource. They may not if it was withdrawn, or is
    /// about someone else, such as the subscriber in a dependent's request.
    pub(super) fn is_evidence(&self, resource: &Value) -> bool {
        let is_withdrawn = resource["status"] == "entered-in-error"
            || codes(&resource["verificationStatus"])
                .any(|code| code == "refuted" || code == "entered-in-error");
        let is_other_patient =
            resource["resourceType"] == "Patient" && self.patient_resource() != Some(resource);
        !is_withdrawn
            && !is_other_patient
            && ["subject", "patient"]
                .iter()
                .all(|name| self.can_mean_patient(&resource[name]))
    }

    /// Returns the patient's key, and then any member ids. It is empty if the patient cannot be
    /// found.
    pub(super) fn patient(&self) -> Vec<String> {
        let claim = self.claim();
        let resource = self.patient_resource();
        let first_identifier =
            |holder: &Value| Identifier::all_of(holder).next().map(|first| first.value);
        let key = match resource {
            Some(patient) => first_identifier(patient).or(text(&patient["id"]).map(str::to_owned)),
            None if claim["patient"]["reference"].is_null() => first_identifier(&claim["patient"]),
            None => None,
        };
        let Some(key) = key else { return Vec::new() };
        // A dependent's Coverage has the subscriber's member id.
        let is_own = |coverage: &&Value| {
            self.can_mean_patient(&coverage["subscriber"])
                && codes(&coverage["relationship"])
                    .all(|code| code == "self" || code == SELF_RELATIONSHIP)
        };
        let coverages = items(&claim["insurance"])
            .iter()
            .flat_map(|insurance| self.targets(&insurance["coverage"]))
            .filter(is_own);
        let identifiers = resource
            .into_iter()
            .chain(coverages)
            .flat_map(|holder| items(&holder["identifier"]));
        let members = identifiers
            .filter(|identifier| codes(&identifier["type"]).any(|code| code == MEMBER_ID_TYPE))
            .filter_map(|member| text(&member["value"]));
        let others: BTreeSet<_> = members
            .filter(|&member| member != key)
            .map(str::to_owned)
            .collect();
        [key].into_iter().chain(others).collect()
    }

    /// Returns the resources that a reference to a provider leads to, directly or through a
    /// PractitionerRole. The references are included too, since they may hold identifiers.
    fn parties<'a>(&'a self, reference: &'a Value) -> Vec<&'a Value> {
        let with_targets = |reference: &'a Value| {
            self.targets(reference)
                .into_iter()
                .chain(Some(reference).filter(|given| given.is_object()))
        };
        let direct: Vec<_> = with_targets(reference).collect();
        let roles = direct
            .iter()
            .filter(|party| party["resourceType"] == "PractitionerRole");
        let behind: Vec<_> = roles
            .flat_map(|role| [&role["practitioner"], &role["organization"]])
            .flat_map(with_targets)
            .collect();
        [direct, behind].concat()
    }

    /// Returns the references to whoever asks for, orders, would give or would be paid for the
    /// services. Each must be identified.
    pub(super) fn references_to_screen(&self) -> impl Iterator<Item = &Value> {
        let claim = self.claim();
        let of_order =
            |order| Self::members(order, ["requester", "orderer", "prescriber", "performer"]);
        let team = items(&claim["careTeam"])
            .iter()
            .map(|member| &member["provider"]);
        Self::members(claim, ["provider"])
            .chain(team)
            .chain(Self::members(&claim["payee"], ["party"]))
            .chain(self.orders().flat_map(of_order))
    }

    /// Adds the clerk who entered the request, who may have no NPI.
    fn provider_references(&self) -> impl Iterator<Item = &Value> {
        self.references_to_screen()
            .chain(Self::members(self.claim(), ["enterer"]))
    }

    /// Returns the places of service that the Bundle has, and the organizations that run them.
    fn facilities(&self) -> Vec<&Value> {
        let of_items = self.items().iter().map(|item| &item["locationReference"]);
        let references = of_items.chain([&self.claim()["facility"]]);
        let places: Vec<_> = references
            .flat_map(|reference| self.parties(reference))
            .collect();
        let managers = places
            .iter()
            .flat_map(|place| self.parties(&place["managingOrganization"]));
        [managers.collect(), places].concat()
    }

    /// Returns the values of a resource's elements with these names.
    fn members<'a, const N: usize>(
        resource: &'a Value,
        names: [&'static str; N],
    ) -> impl Iterator<Item = &'a Value> {
        names.into_iter().flat_map(|name| items(&resource[name]))
    }

    /// Returns the references to providers and orders that lead nowhere, and so hide whose standing
    /// counts.
    pub(super) fn dangling_references(&self) -> BTreeSet<&str> {
        let ordered = self
            .items()
            .iter()
            .flat_map(|item| extensions(item, "extension-requestedService"))
            .map(|found| &found["valueReference"]);
        let roles = self
            .providers()
            .into_iter()
            .flat_map(|party| Self::members(party, ["practitioner"]));
        let all = self.provider_references().chain(roles).chain(ordered);
        let loose = all.filter(|reference| {
            self.targets(reference).is_empty() && Identifier::all_of(reference).next().is_none()
        });
        loose
            .filter_map(|reference| text(&reference["reference"]))
            .collect()
    }

    /// Returns every resource and reference that stands for a provider, each once.
    pub(super) fn providers(&self) -> Vec<&Value> {
        let mut parties: Vec<_> = self
            .provider_references()
            .flat_map(|reference| self.parties(reference))
            .chain(self.facilities())
            .collect();
        let mut seen = BTreeSet::new();
        parties.retain(|party| seen.insert(std::ptr::from_ref(*party)));
        parties
    }

    /// Returns each provider's identifiers, or its id if it has none, sorted and without repeats.
    pub(super) fn provider_ids(&self) -> Vec<String> {
        let mut ids = BTreeSet::new();
        for party in self.providers() {
            let mut identifiers = Identifier::all_of(party).peekable();
            if identifiers.peek().is_some() {
                ids.extend(identifiers.map(|identifier| identifier.value));
            } else if party["resourceType"].is_string()
                && let Some(id) = text(&party["id"])
            {
                ids.insert(id.to_owned());
            }
        }
        ids.into_iter().collect()
    }

    /// Returns the identifiers of the requesting provider and of the sending system.
    pub(super) fn senders(&self) -> Vec<Identifier> {
        let parts = extensions(self.claim(), "extension-TransmissionIdentifiers")
            .flat_map(|found| items(&found["extension"]));
        let sending = parts.filter(|part| {
            part["url"] == "applicationSenderCode" || part["url"] == "interchangeSenderID"
        });
        let systems = sending.filter_map(|part| {
            Some(Identifier {
                system: None,
                value: text(&part["valueString"])?.into(),
            })
        });
        self.parties(&self.claim()["provider"])
            .into_iter()
            .flat_map(Identifier::all_of)
            .chain(systems)
            .collect()
    }

    /// Returns the codes of the diagnoses that the item names, or of all the Claim's if it names
    /// none.
    pub fn diagnoses(&self, item: &Value) -> Vec<&str> {
        let own = items(&item["diagnosisSequence"]);
        let listed = items(&self.claim()["diagnosis"])
            .iter()
            .filter(|diagnosis| own.is_empty() || own.contains(&diagnosis["sequence"]));
        let concepts = listed.flat_map(|diagnosis| {
            self.targets(&diagnosis["diagnosisReference"])
                .into_iter()
                .filter(|condition| self.is_evidence(condition) && is_current_condition(condition))
                .map(|condition| &condition["code"])
                .chain([&diagnosis["diagnosisCodeableConcept"]])
        });
        concepts.flat_map(codes).collect()
    }

    pub(super) fn is_expedited(&self) -> bool {
        has_code(
            self.claim(),
            "extension-levelOfServiceCode",
            &EXPEDITED_LEVELS,
        ) || codes(&self.claim()["priority"]).any(|code| ["stat", "asap", "urgent"].contains(&code))
    }

    /// Tells whether it is an update with only what changed.
    pub(super) fn is_differential(&self) -> bool {
        [&self.bundle, self.claim()]
            .iter()
            .any(|resource| fhir::has_label(resource, "security", "SUBSETTED"))
    }

    pub(super) fn cancels_all(&self) -> bool {
        self.claim()["status"] == "cancelled"
            || has_code(
                self.claim(),
                "extension-certificationType",
                &[CANCELLATION_TYPE],
            )
    }

    /// Tells whether it updates or cancels an earlier request. The examples of PAS 2.0.1 say so by
    /// their profile alone.
    pub(super) fn is_follow_up(&self) -> bool {
        let has_profile = items(&self.claim()["meta"]["profile"])
            .iter()
            .filter_map(text)
            .any(|url| url.starts_with(&format!("{PAS}/profile-claim-update")));
        has_profile
            || self.cancels_all()
            || self.is_differential()
            || self.predecessors().next().is_some()
    }

    /// Returns the entries of `Claim.related` that make it an update.
    pub(super) fn predecessors(&self) -> impl Iterator<Item = &Value> {
        items(&self.claim()["related"]).iter().filter(|related| {
            codes(&related["relationship"]).any(|code| code == "replaces" || code == "prior")
        })
    }

    /// Returns what the submitter calls its Claim: its absolute URL, and `Claim/id`.
    pub(super) fn names(&self) -> Vec<String> {
        let url = text(&self.bundle["entry"][0]["fullUrl"])
            .filter(|url| url.contains(':'))
            .map(str::to_owned);
        url.into_iter()
            .chain(text(&self.claim()["id"]).map(|id| format!("Claim/{id}")))
            .collect()
    }

    /// Hashes the content alone, since a client that sends a request again may give its Bundle a
    /// new id and time.
    pub(super) fn digest(&self) -> String {
        digest(serde_json::json!([
            self.bundle["entry"],
            self.is_differential()
        ]))
    }
}
