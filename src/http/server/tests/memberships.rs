//! Roster memberships and claims jobs, on a clock that jumps.

use super::*;
use crate::{domain::patient_rosters::claims, storage::log::Origin};

const DAY: i64 = 86_400;

impl AppFixture {
    fn post_dpc(&self, path: &str, body: &Value) -> Value {
        self.ask(
            TestRequest::post()
                .uri(&format!("/api/v1/{path}"))
                .set_json(body),
        )
        .1
    }

    /// Registers a patient for whom the payer holds a Patient, and returns a Group of them alone.
    fn group_of(&self, bene_id: &str) -> Value {
        let patient = json!({
            "resourceType": "Patient",
            "id": bene_id,
            "identifier": [{
                "system": crate::domain::patient_rosters::BENE_ID_SYSTEM,
                "value": bene_id,
            }],
        });
        let stored =
            claims::ClaimsResource::new(claims::ClaimsResourceType::Patient, patient.clone())
                .unwrap();
        self.app
            .ledger
            .commit(|transaction| {
                stored.put(
                    transaction,
                    Origin {
                        file: "claims.json".into(),
                        row: 1,
                    },
                )
            })
            .wait()
            .unwrap();
        let provider = json!({
            "code": {"coding": [{"code": "attributed-to"}]},
            "valueCodeableConcept": {"coding": [{"code": "1"}]},
        });
        json!({
            "resourceType": "Group",
            "characteristic": [provider],
            "member": [{"entity": {"reference": self.post_dpc("Patient", &patient)["id"]}}],
        })
    }

    /// Exports a roster, and returns the kick-off's status, the newest job's path, and how many
    /// Patients that job holds.
    fn export_claims(&self, roster: &str) -> (u16, String, Value) {
        let request = TestRequest::get().uri(&format!("/api/v1/{roster}/$export"));
        let (status, _) = self.ask(
            request
                .insert_header(("accept", "application/fhir+json"))
                .insert_header(("prefer", "respond-async")),
        );
        self.after(0);
        let job = self
            .app
            .jobs
            .all(|_| true)
            .pop()
            .map_or("/".into(), |job| format!("/api/v1/Jobs/{}", job.id));
        let count = self.get(&job).1["output"][0]["count"].clone();
        (status, job, count)
    }
}

#[test]
fn a_member_is_exported_only_for_90_days_after_the_last_attestation() {
    let fixture = AppFixture::open();
    let [lapsing, renewed] = ["-1", "-2"].map(|id| fixture.group_of(id));
    let identifier = json!([{"system": crate::fhir::NPI_SYSTEM, "value": "1"}]);
    fixture.post_dpc(
        "Practitioner",
        &json!({
            "resourceType": "Practitioner",
            "identifier": identifier,
            "name": [{"family": "Lee", "given": ["Ann"]}],
        }),
    );
    let roster = format!(
        "Group/{}",
        fixture.post_dpc("Group", &lapsing)["id"].as_str().unwrap()
    );
    let renew = || fixture.post_dpc(&format!("{roster}/$add"), &renewed)["member"].clone();
    let start = renew()[1]["period"]["start"].clone();

    fixture.after(90 * DAY - 1);
    let (_, job, count) = fixture.export_claims(&roster);
    assert_eq!((count, &renew()[1]["period"]["start"]), (json!(2), &start));
    fixture.after(2);
    assert_eq!(fixture.export_claims(&roster).2, 1);
    assert_eq!(
        (
            fixture.get(&format!("/api/v1/{roster}")).1["member"][0]["inactive"].as_bool(),
            fixture.get(&job).0
        ),
        (Some(true), 200)
    );
    fixture.after(DAY);
    assert_eq!(fixture.get(&job).0, 410);

    fixture.after(183 * DAY);
    assert_eq!(fixture.export_claims(&roster).0, 406);
    let members = renew();
    assert!(members[1].is_null() && members[0]["period"]["start"] != start);
}
