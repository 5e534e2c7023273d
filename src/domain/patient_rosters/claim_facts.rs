//! What an imported claim says: when the patient was treated, by whom, and whether it is sensitive.

use std::collections::BTreeSet;

use jiff::civil::Date;
use serde_json::Value;

use super::{ClaimsSource, attestation::referred_id};
use crate::{
    domain::registry::Npi,
    fhir::{self, items, text},
};

/// A claim with one of these statuses is no evidence of treatment.
const VOID_STATUSES: [&str; 3] = ["entered-in-error", "cancelled", "draft"];
/// The security labels that restrict nothing: the ordinary levels of confidentiality, the usual
/// purposes of use, and the marks of test data and of partial resources. Any other is sensitive.
const HARMLESS_LABELS: [&str; 10] = [
    "U",
    "L",
    "M",
    "N",
    "HTEST",
    "TREAT",
    "HPAYMT",
    "HOPERAT",
    "SUBSETTED",
    "UNRESTRICTED",
];
/// Some payers put these among the tags, and not among the security labels.
const SENSITIVE_TAGS: [&str; 8] = [
    "42CFRPart2",
    "ETH",
    "ETHUD",
    "OPIOIDUD",
    "SUD",
    "PSY",
    "HIV",
    "STD",
];

/// Whether a resource, or one that it contains, is labeled as substance-use or otherwise sensitive.
pub fn is_sensitive(resource: &Value) -> bool {
    let is_among = |label: &Value, codes: &[&str]| {
        let code = text(&label["code"]).unwrap_or_default();
        codes.iter().any(|own| own.eq_ignore_ascii_case(code))
    };
    let meta = &resource["meta"];
    items(&meta["security"])
        .iter()
        .any(|label| !is_among(label, &HARMLESS_LABELS))
        || items(&meta["tag"])
            .iter()
            .any(|tag| is_among(tag, &SENSITIVE_TAGS))
        || items(&resource["contained"]).iter().any(is_sensitive)
}

/// Whether stored JSON has any labels. Most claims have none, and need not be parsed.
pub fn may_be_sensitive(body: &[u8]) -> bool {
    [&b"\"security\""[..], b"\"tag\""]
        .iter()
        .any(|name| memchr::memmem::find(body, name).is_some())
}

/// Returns the days on which a claim says that the patient was treated, unless it is void. The day
/// on which it was written or paid is not one.
pub fn days_of_treatment(claim: &Value) -> BTreeSet<Date> {
    if VOID_STATUSES.iter().any(|void| claim["status"] == *void) {
        return BTreeSet::new();
    }
    let lines = items(&claim["item"]);
    let mut periods = vec![&claim["billablePeriod"], &claim["hospitalization"]];
    periods.extend(lines.iter().map(|line| &line["servicedPeriod"]));
    let mut dates: Vec<_> = lines.iter().map(|line| &line["servicedDate"]).collect();
    dates.extend(items(&claim["procedure"]).iter().map(|own| &own["date"]));
    for period in periods {
        dates.extend([&period["start"], &period["end"]]);
    }
    dates.into_iter().filter_map(day_of).collect()
}

fn day_of(date: &Value) -> Option<Date> {
    // The padding makes a month or a year count as its first day.
    let padded = format!("{}-01-01", text(date)?);
    padded.get(.."YYYY-MM-DD".len())?.parse().ok()
}

/// Returns a claim's providers and facility, each as an NPI or else as `Practitioner/id`.
pub fn providers_named(claim: &Value) -> BTreeSet<String> {
    let billing = ["provider", "organization", "facility"].map(|name| &claim[name]);
    let care_team = items(&claim["careTeam"])
        .iter()
        .map(|member| &member["provider"]);
    let mut providers = BTreeSet::new();
    for reference in billing.into_iter().chain(care_team) {
        let literal = text(&reference["reference"]).unwrap_or_default();
        let contained_id = literal.strip_prefix('#');
        let is_referred_to =
            |own: &&Value| contained_id.is_some() && text(&own["id"]) == contained_id;
        let contained = items(&claim["contained"]).iter().filter(is_referred_to);
        for holder in contained.chain([reference]) {
            let npis = items(&holder["identifier"])
                .iter()
                .filter(|own| is_npi(own));
            providers.extend(npis.filter_map(|own| Some(text(&own["value"])?.to_owned())));
        }
        providers.extend(npi_in_reference(literal).map(String::from));
        // A source's ids are its own, and mean nothing in the directory.
        if ClaimsSource::of(claim).is_none()
            && let Some(id) = referred_id(reference, "Practitioner")
        {
            providers.insert(format!("Practitioner/{id}"));
        }
    }
    providers
}

/// Reads `Practitioner/npi-2900009020`, `Organization/2900009020` or
/// `Practitioner?identifier=http://hl7.org/fhir/sid/us-npi|2900009020`.
fn npi_in_reference(reference: &str) -> Option<Npi> {
    let reference = reference.replace("%7C", "|");
    if let Some((_, token)) = reference.split_once("?identifier=") {
        let (system, value) = token.split_once('|')?;
        if !fhir::is_npi_system(system) {
            return None;
        }
        return value.parse().ok();
    }
    let (_, id) = reference.rsplit_once('/')?;
    id.trim_start_matches("npi-").parse().ok()
}

fn is_npi(identifier: &Value) -> bool {
    let mut type_codes = items(&identifier["type"]["coding"])
        .iter()
        .filter_map(|coding| coding["code"].as_str());
    identifier["system"]
        .as_str()
        .is_some_and(fhir::is_npi_system)
        || type_codes.any(|code| code.eq_ignore_ascii_case("npi"))
}
