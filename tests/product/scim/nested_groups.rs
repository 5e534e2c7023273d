//! H-SCIM's Groups that hold whole Users and Groups, sent by the API or imported from a file.

use reqwest::Method;
use serde_json::{Value, json};

use super::ScimServer;
use crate::support::{harness::*, provisioner::*};

/// An NPI that Acme states, though none of its members has it.
const STATED_NPI: &str = "2999999990";
const SURGERY_NPI: &str = "1234567893";

/// Makes the Group Acme, with two members and the facility Surgery, whose member is Bob. As in the
/// H-SCIM draft's example, both of Acme's members have one's id as their userName.
fn acme() -> Value {
    let surgery = json!({
        "externalId": "acme",
        "displayName": "Surgery",
        "organizationType": "NPI_2",
        "npi": SURGERY_NPI,
        "members": [clinician("bob", OTHER_NPI)],
    });
    let mut ann = clinician("id-1", NPI);
    ann["id"] = "id-1".into();
    let mut desk = employee("id-1");
    desk["id"] = "id-2".into();
    json!({
        "externalId": "acme",
        "displayName": "Acme",
        "organizationType": "provider-org",
        "tin": "34-5678909",
        "tin_type": "ein",
        "npi1s": [NPI, STATED_NPI],
        "groups": [surgery],
        "members": [desk, ann],
    })
}

/// The paths of the resources that creating [`acme`] stores.
struct AcmePaths {
    acme: String,
    surgery: String,
    bob: String,
}

fn create_acme(scim: &Provisioner) -> AcmePaths {
    let acme = scim.create(&self::acme());
    let group = scim.get(&acme).json;
    let surgery = &group["groups"][0];
    let bob = &surgery["members"][0];
    AcmePaths {
        acme,
        surgery: format!("Groups/{}", surgery["value"].as_str().unwrap()),
        bob: format!("Users/{}", bob["value"].as_str().unwrap()),
    }
}

/// Imports a document from a file that starts with a byte order mark.
fn import(site: &ScimServer, scim: &Provisioner, document: &Value, flags: &[&str]) -> Ran {
    site.office
        .write("staff.json", format!("\u{feff}{document:#}"));
    let command = ["import", "--json", "--org", &scim.org, "staff.json"];
    site.office.run(&[&command[..], flags].concat())
}

#[test]
fn a_nested_group_reads_back_whole() {
    let site = ScimServer::start();
    let scim = site.client();
    let path = scim.create(&acme());
    let group = scim.get(&path.replace("Groups", "Group")).json;
    assert_eq!(texts(&group["members"], "/userName"), ["id-2", "id-1"]);
    assert_eq!(group["tinType"], "EIN");
    let surgery = &group["groups"][0];
    assert_eq!(surgery["organizationType"], "npi-2");
    assert_eq!(surgery["$ref"], surgery["meta"]["location"]);
}

#[test]
fn a_nested_group_has_plain_references_on_request() {
    let site = ScimServer::start();
    let scim = site.client();
    let path = scim.create(&acme());
    let group = scim.get(&format!("{path}?embed=false")).json;
    assert_eq!(group["members"][0].as_object().unwrap().len(), 3);
}

#[test]
fn groups_are_found_by_their_h_scim_attributes() {
    let site = ScimServer::start();
    let scim = site.client();
    scim.create(&acme());
    let find = |filter: &str| scim.filter("Groups", filter);
    assert_eq!(find(r#"tin eq "345678909""#), "Acme");
    assert_eq!(find(r#"organizationType eq "npi_2""#), "Surgery");
    assert_eq!(find(&format!("npi1s eq {OTHER_NPI}")), "Surgery Acme");
}

#[test]
fn a_second_organization_with_the_same_external_id_is_refused() {
    let site = ScimServer::start();
    let scim = site.client();
    scim.create(&acme());
    let answer = scim.send(Method::POST, "Groups", &team("acme", &[]));
    assert_eq!(refusal(answer), "409 uniqueness");
}

#[test]
fn a_user_lists_its_direct_and_indirect_groups() {
    let site = ScimServer::start();
    let scim = site.client();
    let bob = scim.get(&create_acme(&scim).bob).json;
    assert_eq!(texts(&bob["groups"], "/type"), ["direct", "indirect"]);
}

#[test]
fn a_group_cannot_contain_itself() {
    let site = ScimServer::start();
    let scim = site.client();
    let paths = create_acme(&scim);
    let add = json!({"op": "add", "path": "groups", "value": [{"value": id_in(&paths.acme)}]});
    assert_eq!(refusal(scim.patch(&paths.surgery, add)), "400 invalidValue");
}

#[test]
fn the_npi_lists_follow_members_and_keep_what_was_stated() {
    let site = ScimServer::start();
    let scim = site.client();
    let paths = create_acme(&scim);
    let list = |name: &str| texts(&scim.get(&paths.acme).json[name], "");
    assert_eq!(list("npi1s"), [NPI, OTHER_NPI, STATED_NPI]);
    assert_eq!(list("npi2s"), [SURGERY_NPI]);

    // Sending the lists back as they were read does not state their NPIs.
    let mut without_members = scim.get(&paths.acme).json;
    without_members["members"] = json!([]);
    scim.send(Method::PUT, &paths.acme, &without_members);
    let change_npi = json!({"op": "replace", "path": "npi", "value": "2900009046"});
    scim.patch(&paths.bob, change_npi);
    assert_eq!(list("npi1s"), ["2900009046", STATED_NPI]);

    scim.send(Method::DELETE, &paths.surgery, &Value::Null);
    assert_eq!(list("npi1s"), [STATED_NPI]);
    assert!(list("npi2s").is_empty());
    assert_eq!(scim.get(&paths.acme).json["groups"], Value::Null);
}

#[test]
fn a_patch_cannot_nest_a_whole_user() {
    let site = ScimServer::start();
    let scim = site.client();
    let path = scim.create(&acme());
    let replace = json!({"op": "replace", "path": "members", "value": [employee("whole")]});
    assert_eq!(refusal(scim.patch(&path, replace)), "400 invalidValue");
}

#[test]
fn an_import_with_one_bad_member_stores_nothing() {
    let site = ScimServer::start();
    let scim = site.client();
    let mut faulty = acme();
    faulty["members"][1]["npi"] = "1".into();
    let ran = import(&site, &scim, &faulty, &[]);
    assert_eq!(ran.counts(), [0, 0, 0, 1], "{}", ran.out);
    assert!(ran.out.contains("members[1]: npi"), "{}", ran.out);
    assert_eq!(scim.find("", json!({})), "");
}

#[test]
fn a_dry_run_counts_and_stores_nothing() {
    let site = ScimServer::start();
    let scim = site.client();
    let ran = import(&site, &scim, &acme(), &["--dry-run"]);
    assert_eq!(ran.counts(), [5, 0, 0, 0]);
    assert_eq!(scim.find("", json!({})), "");
}

#[test]
fn an_import_warns_of_a_repeated_user_name() {
    let site = ScimServer::start();
    let scim = site.client();
    assert_eq!(import(&site, &scim, &acme(), &[]).warnings(), ["repeated"]);
}

#[test]
fn a_repeated_import_keeps_what_the_file_leaves_out() {
    let site = ScimServer::start();
    let scim = site.client();
    import(&site, &scim, &acme(), &[]);
    let users = scim.get("Users").json;
    let bob = format!("Users/{}", users["Resources"][0]["id"].as_str().unwrap());
    scim.patch(&bob, json!({"op": "add", "path": "active", "value": false}));

    assert_eq!(import(&site, &scim, &acme(), &[]).counts(), [0, 0, 5, 0]);
    assert_eq!(scim.filter("Users", "active eq false"), "bob");
}

#[test]
fn an_import_updates_the_right_group_among_those_with_one_external_id() {
    let site = ScimServer::start();
    let scim = site.client();
    let group = |name: &str, kind: &str| {
        json!({
            "displayName": name,
            "externalId": "head",
            "organizationType": kind,
        })
    };
    let mut head = group("Head", "provider-org");
    let mut department = group("Dept", "other-org");
    head["groups"] = json!([department, group("East", "npi-2")]);
    scim.create(&head);

    department["domain"] = "dept.example".into();
    head["groups"][1]["npi"] = NPI.into();
    let file = ndjson(&[department.clone(), department, head]);
    site.office.write("staff.json", file);
    let ran = site
        .office
        .run(&["import", "--json", "--org", &scim.org, "staff.json"]);
    assert_eq!(ran.counts(), [0, 3, 2, 0]);
    assert_eq!(scim.find("Groups", json!({})), "Dept East Head");
}
