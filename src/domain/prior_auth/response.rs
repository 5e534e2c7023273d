//! Writes a submission as FHIR: its ClaimResponse, the response Bundle, and the request under the
//! ids that this server gave it.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    Authorization, Disposition, Identifier, PAS, PasRequest,
    authorization::{ClaimLine, Submission},
    decision::{Service, ServiceGrant, Verdict},
};
use crate::{
    fhir::{self, items, pruned, text},
    system::clock::utc_date,
};

const X12_SYSTEMS: &str = "https://codesystem.x12.org";
const TEMPORARY_CODES: &str = "http://hl7.org/fhir/us/davinci-pas/CodeSystem/PASTempCodes";

/// A version of the PAS guide. The versions contradict each other, so each is served at a FHIR base
/// of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PasEdition {
    /// PAS 2.0.1, as the guide's reference server has it.
    #[serde(rename = "2.0")]
    Reference,
    /// PAS 2.2.1, with its profiles enforced.
    #[serde(rename = "2.2")]
    Strict,
}

/// All that is needed to write the response to one submission. It is for the organization that
/// asked, and never includes a decision's `holds`.
pub struct PasResponse<'a> {
    pub authorization: &'a Authorization,
    pub submission: &'a Submission,
    pub request: &'a PasRequest,
    pub edition: PasEdition,
    /// This server's FHIR base.
    pub base: &'a str,
}

/// Tells whether a resource is a person or organization, which a response repeats from its request.
fn is_party(resource: &Value) -> bool {
    [
        "Patient",
        "Practitioner",
        "PractitionerRole",
        "Organization",
    ]
    .iter()
    .any(|kind| resource["resourceType"] == *kind)
}

/// Makes a PAS extension, whose value is under the member `key`.
fn extension(name: &str, key: &str, value: Value) -> Value {
    json!({"url": format!("{PAS}/extension-{name}"), key: value})
}

fn concept(system: &str, code: &str) -> Value {
    json!({"coding": [{"system": system, "code": code}]})
}

fn service_concept(service: &Service) -> Value {
    json!({"coding": [pruned(json!(service))]})
}

/// Makes the concept for a kind of document. A LOINC code has a dash, and an X12 report type has
/// none.
fn document_concept(code: &str) -> Value {
    if code.contains('-') {
        concept("http://loinc.org", code)
    } else {
        concept(&format!("{X12_SYSTEMS}/005010/755"), code)
    }
}

impl Authorization {
    /// Returns the status of a submission's ClaimResponse. In the reference edition, a cancellation
    /// cancels the earlier responses, and its own too if its Claim's status is `cancelled`. In the
    /// strict edition a response is always active.
    pub fn response_status(&self, submission: &Submission, edition: PasEdition) -> &'static str {
        let is_void =
            self.disposition() == Disposition::Cancelled && submission.id != self.current().id;
        if edition == PasEdition::Reference
            && (is_void || self.current().claim_status == "cancelled")
        {
            "cancelled"
        } else {
            "active"
        }
    }

    pub fn claim_status<'a>(&self, submission: &'a Submission) -> &'a str {
        if self.disposition() == Disposition::Cancelled {
            "cancelled"
        } else {
            &submission.claim_status
        }
    }
}

impl<'a> PasResponse<'a> {
    pub fn claim(&self) -> Value {
        let mut claim = self.request.claim().clone();
        claim["id"] = json!(self.submission.id);
        claim["status"] = self.authorization.claim_status(self.submission).into();
        claim
    }

    pub fn request_bundle(&self) -> Value {
        let mut bundle = self.request.bundle.clone();
        bundle["id"] = json!(self.submission.id);
        bundle["entry"][0]["resource"] = self.claim();
        let renamed = format!("{}/Claim/{}", self.request_base(), self.submission.id);
        bundle["entry"][0]["fullUrl"] = renamed.into();
        bundle
    }

    pub fn bundle(&self) -> Value {
        self.bundle_of(self.entries(), "profile-pas-response-bundle")
    }

    pub fn inquiry_bundle(&self, entries: Vec<Value>) -> Value {
        self.bundle_of(entries, "profile-pas-inquiry-response-bundle")
    }

    fn bundle_of(&self, entries: Vec<Value>, profile: &str) -> Value {
        let own = json!({"system": self.base, "value": self.submission.id});
        let identifier = self
            .request
            .bundle
            .get("identifier")
            .filter(|identifier| identifier.is_object())
            .unwrap_or(&own);
        let mut bundle = json!({
            "resourceType": "Bundle",
            "id": self.submission.id,
            "meta": {"profile": [format!("{PAS}/{profile}")]},
            "identifier": identifier,
            "type": "collection",
            "timestamp": format!("{:.3}", self.submission.answered),
        });
        bundle["entry"] = entries.into();
        bundle
    }

    /// Returns the response Bundle's entries: the ClaimResponse, and then all that it refers to
    /// except the Claim.
    pub fn entries(&self) -> Vec<Value> {
        let entry = |url: Option<&str>, resource: Value| {
            let [kind, id] =
                ["resourceType", "id"].map(|name| resource[name].as_str().unwrap_or_default());
            let url = url.filter(|url| url.contains(':')).map_or_else(
                || format!("{}/{kind}/{id}", self.request_base()),
                str::to_owned,
            );
            let mut entry = json!({"fullUrl": url});
            entry["resource"] = resource;
            entry
        };
        let mut entries = vec![entry(None, self.claim_response())];
        for at in self.echoed_positions() {
            let given = &self.request.entries()[at];
            let echoed = entry(text(&given["fullUrl"]), given["resource"].clone());
            if entries
                .iter()
                .all(|earlier| earlier["fullUrl"] != echoed["fullUrl"])
            {
                entries.push(echoed);
            }
        }
        for resource in self.communication_requests().into_iter().chain(self.task()) {
            entries.push(entry(None, resource));
        }
        entries
    }

    pub fn claim_response(&self) -> Value {
        let Submission {
            id,
            answered,
            revision,
            lines,
            ..
        } = self.submission;
        let claim = self.request.claim();
        let disposition = self.submission.disposition();
        let mut identifiers = vec![
            json!({"system": self.base, "value": id}),
            self.trace_number(),
        ];
        identifiers.extend_from_slice(items(&claim["identifier"]));
        let outcome = match (disposition, self.edition) {
            (Disposition::Pending, PasEdition::Reference) => "queued",
            (Disposition::Partial, _) => "partial",
            _ => "complete",
        };
        let claim_reference = match (self.edition, self.submission.names.first()) {
            (PasEdition::Strict, Some(submitters_name)) => submitters_name.clone(),
            _ => format!("Claim/{id}"),
        };
        let or_unknown =
            |name: &str, key: &str| claim.get(name).cloned().unwrap_or(json!({key: "Unknown"}));
        let notes = self.notes();
        let process_notes: Vec<_> = notes
            .iter()
            .zip(1..)
            .map(|(text, number)| json!({"number": number, "type": "display", "text": text}))
            .collect();
        let mut response_items = Vec::new();
        let mut whole_claim_adjudications = Vec::new();
        for line in lines {
            if line.sequence.is_some() {
                response_items.push(self.item(line, &notes));
            } else {
                whole_claim_adjudications.push(self.adjudication(&line.decision.verdict));
            }
        }
        let added_items: Vec<_> = lines
            .iter()
            .filter_map(|line| self.added_item(line))
            .collect();
        let reference_to = |request: &Value| {
            let id = request["id"].as_str().unwrap_or_default();
            json!({"reference": format!("CommunicationRequest/{id}")})
        };
        let communication_requests: Vec<_> = self
            .communication_requests()
            .iter()
            .map(reference_to)
            .collect();
        pruned(json!({
            "resourceType": "ClaimResponse",
            "id": id,
            "meta": {"versionId": revision.to_string(), "lastUpdated": format!("{answered:.3}")},
            "contained": self.contained_parties(),
            "identifier": identifiers,
            "status": self.authorization.response_status(self.submission, self.edition),
            "type": or_unknown("type", "text"),
            "use": "preauthorization",
            "patient": claim["patient"],
            "created": format!("{answered:.0}"),
            "insurer": or_unknown("insurer", "display"),
            "requestor": claim["provider"],
            "request": {"reference": claim_reference},
            "outcome": outcome,
            "disposition": disposition,
            "preAuthRef": self.authorization.number,
            "item": response_items,
            "addItem": added_items,
            "preAuthPeriod": self.period(),
            "adjudication": whole_claim_adjudications,
            "processNote": process_notes,
            "communicationRequest": communication_requests,
        }))
    }

    /// Returns the identifier that holds the authorization number.
    fn trace_number(&self) -> Value {
        let system = format!("{}/trace-number", self.base);
        json!({"system": system, "value": self.authorization.number})
    }

    /// Returns the parties that the Claim contains, if a reference that the response repeats points
    /// to any contained resource.
    fn contained_parties(&self) -> Vec<&Value> {
        let claim = self.request.claim();
        let is_to_contained = |name: &str| {
            claim[name]["reference"]
                .as_str()
                .is_some_and(|literal| literal.starts_with('#'))
        };
        if !["patient", "provider", "insurer"]
            .into_iter()
            .any(is_to_contained)
        {
            return Vec::new();
        }
        items(&claim["contained"])
            .iter()
            .filter(|resource| is_party(resource))
            .collect()
    }

    /// Returns the FHIR base that the request's own URLs have, or else this server's. The
    /// ClaimResponse's URL takes that base, since the relative references that it repeats resolve
    /// against it.
    fn request_base(&self) -> &str {
        let base_of = |entry: &'a Value| {
            let path = format!("/{}/", entry["resource"]["resourceType"].as_str()?);
            Some(entry["fullUrl"].as_str()?.rsplit_once(&path)?.0)
                .filter(|base| base.starts_with("http"))
        };
        let patient = self.request.positions(
            self.request.claim()["patient"]["reference"]
                .as_str()
                .unwrap_or_default(),
        );
        patient
            .into_iter()
            .chain([0])
            .find_map(|at| base_of(&self.request.entries()[at]))
            .unwrap_or(self.base)
    }

    /// Returns the positions of the request's parties, and of whatever those refer to.
    fn echoed_positions(&self) -> BTreeSet<usize> {
        let entries = self.request.entries();
        let mut all = BTreeSet::new();
        let mut waiting = self
            .request
            .positions_where(|entry| is_party(&entry["resource"]));
        while let Some(at) = waiting.pop() {
            if entries[at]["resource"]["resourceType"] != "Claim" && all.insert(at) {
                fhir::for_each_reference(&mut entries[at]["resource"].clone(), &mut |reference| {
                    waiting.extend(self.request.positions(reference))
                });
            }
        }
        all
    }

    /// Returns the texts of the response's notes, each once.
    fn notes(&self) -> Vec<&str> {
        let mut notes = Vec::new();
        for line in &self.submission.lines {
            if let Some(text) = line.decision.explanation()
                && !notes.contains(&text)
            {
                notes.push(text);
            }
        }
        if self.submission.id != self.authorization.current().id {
            notes.push("A later update or cancellation has replaced this response.");
        }
        notes
    }

    /// Returns the period that spans all grants, if there are any.
    fn period(&self) -> Option<Value> {
        let grants = || {
            self.submission
                .lines
                .iter()
                .filter_map(|line| line.decision.verdict.grant())
        };
        let start = grants().map(|grant| grant.start).min()?;
        let end = grants().map(|grant| grant.end).max()?;
        Some(json!({"start": start, "end": end}))
    }

    fn item(&self, line: &ClaimLine, notes: &[&str]) -> Value {
        let verdict = &line.decision.verdict;
        let own_reference = extension(
            "administrationReferenceNumber",
            "valueString",
            json!(self.authorization.number),
        );
        let mut extensions = line.echoed.clone();
        extensions.retain(|echoed| echoed["url"] != own_reference["url"]);
        extensions.push(own_reference);
        if let Some(day) = line.first_day {
            extensions.push(extension(
                "itemRequestedServiceDate",
                "valueDateTime",
                json!(day),
            ));
        }
        if let Some(grant) = verdict.grant() {
            extensions.extend(grant_extensions(line, grant));
            extensions.extend(authorized_detail(line, grant));
        }
        let note = line
            .decision
            .explanation()
            .and_then(|text| notes.iter().position(|note| *note == text));
        pruned(json!({
            "extension": extensions,
            "itemSequence": line.sequence,
            "noteNumber": note.map(|at| [at + 1]),
            "adjudication": [self.adjudication(verdict)],
        }))
    }

    /// Makes the item of its own in which PAS 2.2 states what was authorized in place of a modified
    /// item.
    fn added_item(&self, line: &ClaimLine) -> Option<Value> {
        let (Verdict::Modified(grant, _), PasEdition::Strict) =
            (&line.decision.verdict, self.edition)
        else {
            return None;
        };
        Some(pruned(json!({
            "extension": grant_extensions(line, grant),
            "itemSequence": [line.sequence?],
            "productOrService": service_concept(grant.service.as_ref().or(line.service.as_ref())?),
            "quantity": granted_quantity(line, grant),
            "adjudication": [self.adjudication(&Verdict::Approved(grant.clone()))],
        })))
    }

    fn adjudication(&self, verdict: &Verdict) -> Value {
        let (code, words) = verdict.action();
        let mut action = concept(&format!("{X12_SYSTEMS}/005010/306"), code);
        action["text"] = words.into();
        let mut parts = vec![extension(
            "reviewActionCode",
            "valueCodeableConcept",
            action,
        )];
        if verdict.grant().is_some() {
            parts.push(json!({"url": "number", "valueString": self.authorization.number}));
        }
        if let Some(reason) = verdict.reason()
            && let Some(code) = &reason.code
        {
            let reason_code = concept(&format!("{X12_SYSTEMS}/external/886"), code);
            parts.push(json!({"url": "reasonCode", "valueCodeableConcept": reason_code}));
        }
        json!({
            "extension": [extension("reviewAction", "extension", parts.into())],
            "category": concept("http://terminology.hl7.org/CodeSystem/adjudication", "submitted"),
        })
    }

    /// Returns the code of each document that is asked for, with the line that needs it.
    fn wanted_documents(&self) -> impl Iterator<Item = (&ClaimLine, &String)> {
        self.submission.lines.iter().flat_map(|line| {
            let codes = if let Verdict::NeedsDocuments(codes, _) = &line.decision.verdict {
                &codes[..]
            } else {
                &[]
            };
            codes.iter().map(move |code| (line, code))
        })
    }

    /// PAS 2.2 has one CommunicationRequest for each document, with the line number on it.
    fn communication_requests(&self) -> Vec<Value> {
        if self.edition == PasEdition::Reference {
            return self.request_for_all_documents().into_iter().collect();
        }
        let request = |((line, code), count): ((&ClaimLine, &String), usize)| {
            let number = line.sequence.unwrap_or(1);
            json!({
                "resourceType": "CommunicationRequest",
                "id": format!("{}-{count}", self.submission.id),
                "extension": [extension("serviceLineNumber", "valuePositiveInt", number.into())],
                "identifier": [self.trace_number()],
                "status": "active",
                "category": [document_concept(code)],
                "subject": self.request.claim()["patient"],
                "payload": [{"contentString": code}],
            })
        };
        self.wanted_documents().zip(1..).map(request).collect()
    }

    fn request_for_all_documents(&self) -> Option<Value> {
        let payload = |(line, code): (&ClaimLine, &String)| {
            let number = line
                .sequence
                .map(|number| extension("serviceLineNumber", "valuePositiveInt", number.into()));
            pruned(json!({"extension": Vec::from_iter(number), "contentString": code}))
        };
        let codes: BTreeSet<_> = self.wanted_documents().map(|(_, code)| code).collect();
        if codes.is_empty() {
            return None;
        }
        Some(json!({
            "resourceType": "CommunicationRequest",
            "id": self.submission.id,
            "identifier": [self.trace_number()],
            "status": "active",
            "category": codes.iter().map(|code| document_concept(code)).collect::<Vec<_>>(),
            "subject": self.request.claim()["patient"],
            "payload": self.wanted_documents().map(payload).collect::<Vec<_>>(),
        }))
    }

    /// Makes the Task that says where to send the wanted documents. There is none unless both the
    /// insurer and the provider have an identifier, which its profile needs.
    fn task(&self) -> Option<Value> {
        self.wanted_documents().next()?;
        let claim = self.request.claim();
        let party = |name: &str| {
            let identifier = self
                .request
                .targets(&claim[name])
                .into_iter()
                .flat_map(Identifier::all_of)
                .next()?;
            Some(json!({"identifier": pruned(json!(identifier))}))
        };
        let needed = self.wanted_documents().map(|(line, code)| {
            let line_number = line.sequence.unwrap_or(1);
            let (name, key) = match self.edition {
                PasEdition::Reference => ("paLineNumber", "valueInteger"),
                PasEdition::Strict => ("serviceLineNumber", "valuePositiveInt"),
            };
            json!({
                "extension": [extension(name, key, line_number.into())],
                "type": concept(TEMPORARY_CODES, "attachments-needed"),
                "valueCodeableConcept": document_concept(code),
            })
        });
        let address = json!({
            "type": concept(TEMPORARY_CODES, "payer-url"),
            "valueUrl": format!("{}/$submit-attachment", self.base),
        });
        // In PAS 2.2 a literal reference must lead into the Bundle, which does not hold the Claim.
        let id = self.submission.id;
        let reason = match self.edition {
            PasEdition::Reference => json!({"reference": format!("{}/Claim/{id}", self.base)}),
            PasEdition::Strict => {
                let own = Identifier::all_of(claim)
                    .next()
                    .map(|own| pruned(json!(own)));
                let identifier = own.unwrap_or(json!({"system": self.base, "value": id}));
                json!({"type": "Claim", "identifier": identifier})
            }
        };
        Some(json!({
            "resourceType": "Task",
            "id": self.submission.id,
            "identifier": [self.trace_number()],
            "status": "requested",
            "intent": "order",
            "code": concept(TEMPORARY_CODES, "attachment-request-code"),
            "for": claim["patient"],
            "requester": party("insurer")?,
            "owner": party("provider")?,
            "reasonCode": concept(TEMPORARY_CODES, "priorAuthorization"),
            "reasonReference": reason,
            "input": std::iter::once(address).chain(needed).collect::<Vec<_>>(),
        }))
    }
}

fn grant_extensions(line: &ClaimLine, grant: &ServiceGrant) -> [Value; 2] {
    [
        extension(
            "itemPreAuthIssueDate",
            "valueDate",
            json!(utc_date(line.decision.at)),
        ),
        extension(
            "itemPreAuthPeriod",
            "valuePeriod",
            json!({"start": grant.start, "end": grant.end}),
        ),
    ]
}

/// The granted quantity, in the unit in which it was asked for.
fn granted_quantity(line: &ClaimLine, grant: &ServiceGrant) -> Option<Value> {
    let mut quantity = line
        .unit
        .as_ref()
        .map_or(json!({}), |unit| pruned(json!(unit)));
    quantity["value"] = grant.quantity.clone()?.into();
    Some(quantity)
}

/// Makes the extension that states the granted service and quantity, if either is known.
fn authorized_detail(line: &ClaimLine, grant: &ServiceGrant) -> Option<Value> {
    let mut parts = Vec::new();
    if let Some(service) = grant.service.as_ref().or(line.service.as_ref()) {
        let code = service_concept(service);
        parts.push(json!({"url": "productOrServiceCode", "valueCodeableConcept": code}));
    }
    if let Some(quantity) = granted_quantity(line, grant) {
        parts.push(json!({"url": "quantity", "valueQuantity": quantity}));
    }
    if parts.is_empty() {
        return None;
    }
    Some(extension("itemAuthorizedDetail", "extension", parts.into()))
}
