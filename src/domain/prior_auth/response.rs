//! A submission as FHIR: its ClaimResponse, the response Bundle, and the request under its ids
//! here.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    Authorization, Disposition, Identifier, PAS, Request,
    authorization::{Line, Submission},
    decision::{Grant, Service, Verdict},
};
use crate::{
    fhir::{self, items, pruned, text},
    system::clock::utc_date,
};

const X12: &str = "https://codesystem.x12.org";
const TEMPORARY_CODES: &str = "http://hl7.org/fhir/us/davinci-pas/CodeSystem/PASTempCodes";

/// The versions of the guide cannot share one base.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Edition {
    /// The reference server's, and PAS 2.0.1.
    #[serde(rename = "2.0")]
    Reference,
    #[serde(rename = "2.2")]
    Strict,
}

pub struct Response<'a> {
    pub authorization: &'a Authorization,
    pub submission: &'a Submission,
    pub request: &'a Request,
    pub edition: Edition,
    /// This server's FHIR base.
    pub base: &'a str,
}

/// What a response repeats of its request.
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

fn extension(name: &str, key: &str, value: Value) -> Value {
    json!({"url": format!("{PAS}/extension-{name}"), key: value})
}

fn concept(system: &str, code: &str) -> Value {
    json!({"coding": [{"system": system, "code": code}]})
}

fn service_concept(service: &Service) -> Value {
    json!({"coding": [pruned(json!(service))]})
}

/// A LOINC code has a dash, and one of X12's report types has none.
fn document_concept(code: &str) -> Value {
    if code.contains('-') {
        concept("http://loinc.org", code)
    } else {
        concept(&format!("{X12}/005010/755"), code)
    }
}

impl Authorization {
    /// A cancellation cancels the earlier responses of the chain, and in the reference server's
    /// form its own too. The guide's profile has responses always active.
    pub fn response_status(&self, submission: &Submission, edition: Edition) -> &'static str {
        let is_void =
            self.disposition() == Disposition::Cancelled && submission.id != self.current().id;
        if edition == Edition::Reference && (is_void || self.current().claim_status == "cancelled")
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

impl<'a> Response<'a> {
    pub fn claim(&self) -> Value {
        let mut claim = self.request.claim().clone();
        (claim["id"], claim["status"]) = (
            json!(self.submission.id),
            self.authorization.claim_status(self.submission).into(),
        );
        claim
    }

    pub fn request_bundle(&self) -> Value {
        let mut bundle = self.request.bundle.clone();
        (bundle["id"], bundle["entry"][0]["resource"]) = (json!(self.submission.id), self.claim());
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
        let mut bundle = json!({
            "resourceType": "Bundle",
            "id": self.submission.id,
            "meta": {"profile": [format!("{PAS}/{profile}")]},
            "identifier": self.request.bundle.get("identifier").filter(|identifier| identifier.is_object()).unwrap_or(&own),
            "type": "collection",
            "timestamp": format!("{:.3}", self.submission.answered),
        });
        bundle["entry"] = entries.into();
        bundle
    }

    /// The ClaimResponse first, then all that it refers to but the Claim.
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
        for given in self
            .echoed()
            .into_iter()
            .map(|at| &self.request.entries()[at])
        {
            let echoed = entry(text(&given["fullUrl"]), given["resource"].clone());
            if entries
                .iter()
                .all(|earlier| earlier["fullUrl"] != echoed["fullUrl"])
            {
                entries.push(echoed);
            }
        }
        entries.extend(
            [self.communication_request(), self.task()]
                .into_iter()
                .flatten()
                .map(|resource| entry(None, resource)),
        );
        entries
    }

    pub fn claim_response(&self) -> Value {
        let (
            Submission {
                id,
                answered,
                revision,
                ..
            },
            claim,
            disposition,
        ) = (
            self.submission,
            self.request.claim(),
            self.submission.disposition(),
        );
        let own = [
            json!({"system": self.base, "value": id}),
            json!({"system": format!("{}/trace-number", self.base), "value": self.authorization.number}),
        ];
        let outcome = match (disposition, self.edition) {
            (Disposition::Pending, Edition::Reference) => "queued",
            (Disposition::Partial, _) => "partial",
            _ => "complete",
        };
        let submitters_url = self
            .submission
            .names
            .first()
            .filter(|_| self.edition == Edition::Strict);
        let (lines, notes) = (&self.submission.lines, self.notes());
        let or_unknown =
            |name: &str, key: &str| claim.get(name).cloned().unwrap_or(json!({key: "Unknown"}));
        let is_used = |inner: &&Value| {
            is_party(inner)
                && ["patient", "provider", "insurer"].iter().any(|name| {
                    claim[name]["reference"]
                        .as_str()
                        .is_some_and(|literal| literal.starts_with('#'))
                })
        };
        pruned(json!({
            "resourceType": "ClaimResponse",
            "id": id,
            "meta": {"versionId": revision.to_string(), "lastUpdated": format!("{answered:.3}")},
            "contained": items(&claim["contained"]).iter().filter(is_used).collect::<Vec<_>>(),
            "identifier": own.iter().chain(items(&claim["identifier"])).collect::<Vec<_>>(),
            "status": self.authorization.response_status(self.submission, self.edition),
            "type": or_unknown("type", "text"),
            "use": "preauthorization",
            "patient": claim["patient"],
            "created": format!("{answered:.0}"),
            "insurer": or_unknown("insurer", "display"),
            "requestor": claim["provider"],
            "request": {"reference": submitters_url.cloned().unwrap_or(format!("Claim/{id}"))},
            "outcome": outcome,
            "disposition": disposition,
            "preAuthRef": self.authorization.number,
            "item": lines.iter().filter(|line| line.sequence.is_some()).map(|line| self.item(line, &notes)).collect::<Vec<_>>(),
            "addItem": lines.iter().filter_map(|line| self.added_item(line)).collect::<Vec<_>>(),
            "preAuthPeriod": self.period(),
            "adjudication": lines.iter().filter(|line| line.sequence.is_none()).map(|line| self.adjudication(&line.decision.verdict)).collect::<Vec<_>>(),
            "processNote": notes.iter().zip(1..).map(|(text, number)| json!({"number": number, "type": "display", "text": text})).collect::<Vec<_>>(),
            "communicationRequest": self.wanted_documents().next().map(|_| [json!({"reference": format!("CommunicationRequest/{id}")})]),
        }))
    }

    /// Relative references resolve against the ClaimResponse's own URL, so it takes the base that
    /// the request has.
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

    /// The positions of the request's parties, and of whatever those refer to.
    fn echoed(&self) -> BTreeSet<usize> {
        let entries = self.request.entries();
        let (mut all, mut waiting) = (
            BTreeSet::new(),
            Vec::from_iter((0..entries.len()).filter(|&at| is_party(&entries[at]["resource"]))),
        );
        while let Some(at) = waiting.pop() {
            if entries[at]["resource"]["resourceType"] != "Claim" && all.insert(at) {
                fhir::for_each_reference(&mut entries[at]["resource"].clone(), &mut |reference| {
                    waiting.extend(self.request.positions(reference))
                });
            }
        }
        all
    }

    fn notes(&self) -> Vec<&str> {
        let mut notes = Vec::new();
        for reason in self
            .submission
            .lines
            .iter()
            .filter_map(|line| line.decision.verdict.reason())
        {
            notes.extend((!notes.contains(&reason.text.as_str())).then_some(reason.text.as_str()));
        }
        let is_replaced = self.submission.id != self.authorization.current().id;
        notes.extend(
            is_replaced.then_some("A later update or cancellation has replaced this response."),
        );
        notes
    }

    fn period(&self) -> Option<Value> {
        let grants = || {
            self.submission
                .lines
                .iter()
                .filter_map(|line| line.decision.verdict.grant())
        };
        Some(
            json!({"start": grants().map(|grant| grant.start).min()?, "end": grants().map(|grant| grant.end).max()?}),
        )
    }

    fn item(&self, line: &Line, notes: &[&str]) -> Value {
        let verdict = &line.decision.verdict;
        let own_reference = extension(
            "administrationReferenceNumber",
            "valueString",
            json!(self.authorization.number),
        );
        let mut extensions: Vec<_> = line
            .echoed
            .iter()
            .filter(|echoed| echoed["url"] != own_reference["url"])
            .cloned()
            .chain([own_reference.clone()])
            .collect();
        extensions.extend(
            line.first_day
                .map(|day| extension("itemRequestedServiceDate", "valueDateTime", json!(day))),
        );
        if let Some(grant) = verdict.grant() {
            extensions.extend(grant_extensions(line, grant));
            let service = grant.service.as_ref().or(line.service.as_ref()).map(
                |service| json!({"url": "productOrServiceCode", "valueCodeableConcept": service_concept(service)}),
            );
            let parts: Vec<_> = service
                .into_iter()
                .chain(
                    grant
                        .quantity
                        .iter()
                        .map(|value| json!({"url": "quantity", "valueQuantity": {"value": value}})),
                )
                .collect();
            extensions.extend(
                (!parts.is_empty())
                    .then(|| extension("itemAuthorizedDetail", "extension", parts.into())),
            );
        }
        let note = verdict
            .reason()
            .and_then(|reason| notes.iter().position(|note| *note == reason.text));
        pruned(
            json!({"extension": extensions, "itemSequence": line.sequence, "noteNumber": note.map(|at| [at + 1]), "adjudication": [self.adjudication(verdict)]}),
        )
    }

    /// PAS 2.2 gives what was authorized in place of an item as an item of its own.
    fn added_item(&self, line: &Line) -> Option<Value> {
        let (Verdict::Modified(grant, _), Edition::Strict) = (&line.decision.verdict, self.edition)
        else {
            return None;
        };
        Some(pruned(json!({
            "extension": grant_extensions(line, grant),
            "itemSequence": [line.sequence?],
            "productOrService": service_concept(grant.service.as_ref().or(line.service.as_ref())?),
            "quantity": grant.quantity.as_ref().map(|value| json!({"value": value})),
            "adjudication": [self.adjudication(&Verdict::Approved(grant.clone()))],
        })))
    }

    fn adjudication(&self, verdict: &Verdict) -> Value {
        let (code, words) = verdict.action();
        let mut action = concept(&format!("{X12}/005010/306"), code);
        action["text"] = words.into();
        let mut parts = vec![extension(
            "reviewActionCode",
            "valueCodeableConcept",
            action,
        )];
        parts.extend(
            verdict
                .grant()
                .map(|_| json!({"url": "number", "valueString": self.authorization.number})),
        );
        let reason = verdict.reason().and_then(|reason| reason.code.as_ref());
        parts.extend(reason.map(
            |code| json!({"url": "reasonCode", "valueCodeableConcept": concept(&format!("{X12}/external/886"), code)}),
        ));
        json!({
            "extension": [extension("reviewAction", "extension", parts.into())],
            "category": concept("http://terminology.hl7.org/CodeSystem/adjudication", "submitted"),
        })
    }

    fn wanted_documents(&self) -> impl Iterator<Item = (&Line, &String)> {
        self.submission.lines.iter().flat_map(|line| {
            let codes = if let Verdict::NeedsDocuments(codes, _) = &line.decision.verdict {
                &codes[..]
            } else {
                &[]
            };
            codes.iter().map(move |code| (line, code))
        })
    }

    fn communication_request(&self) -> Option<Value> {
        let payload = |(line, code): (&Line, &String)| {
            let number = line
                .sequence
                .map(|number| extension("serviceLineNumber", "valuePositiveInt", number.into()));
            pruned(json!({"extension": Vec::from_iter(number), "contentString": code}))
        };
        let codes: BTreeSet<_> = self.wanted_documents().map(|(_, code)| code).collect();
        (!codes.is_empty()).then(|| {
            json!({
                "resourceType": "CommunicationRequest",
                "id": self.submission.id,
                "identifier": [{"system": format!("{}/trace-number", self.base), "value": self.authorization.number}],
                "status": "active",
                "category": codes.iter().map(|code| document_concept(code)).collect::<Vec<_>>(),
                "subject": self.request.claim()["patient"],
                "payload": self.wanted_documents().map(payload).collect::<Vec<_>>(),
            })
        })
    }

    /// It tells where to send the documents. Its profile needs both parties' identifiers.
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
            json!({
                "extension": [extension("paLineNumber", "valueInteger", line.sequence.unwrap_or(1).into())],
                "type": concept(TEMPORARY_CODES, "attachments-needed"),
                "valueCodeableConcept": document_concept(code),
            })
        });
        let address = json!({"type": concept(TEMPORARY_CODES, "payer-url"), "valueUrl": format!("{}/$submit-attachment", self.base)});
        Some(json!({
            "resourceType": "Task",
            "id": self.submission.id,
            "identifier": [{"system": format!("{}/trace-number", self.base), "value": self.authorization.number}],
            "status": "requested",
            "intent": "order",
            "code": concept(TEMPORARY_CODES, "attachment-request-code"),
            "for": claim["patient"],
            "requester": party("insurer")?,
            "owner": party("provider")?,
            "reasonCode": concept(TEMPORARY_CODES, "priorAuthorization"),
            "reasonReference": {"reference": format!("{}/Claim/{}", self.base, self.submission.id)},
            "input": std::iter::once(address).chain(needed).collect::<Vec<_>>(),
        }))
    }
}

fn grant_extensions(line: &Line, grant: &Grant) -> [Value; 2] {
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
