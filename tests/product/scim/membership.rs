//! Members who come and go, in small Groups and in those too large for one record.

use reqwest::Method;
use serde_json::{Value, json};

use super::ScimServer;
use crate::support::{harness::*, provisioner::*};

fn adding(paths: &[&str]) -> Value {
    let members: Vec<_> = paths
        .iter()
        .map(|path| json!({"value": id_in(path)}))
        .collect();
    json!({"op": "add", "path": "members", "value": members})
}

/// Creates a Group with this many members, who each have an NPI, and returns its path.
fn large_group(scim: &Provisioner, count: usize) -> String {
    let mut group = team("Large", &[]);
    let member = |number| clinician(&format!("user{number}"), &format!("1{number:09}"));
    group["members"] = (0..count).map(member).collect();
    scim.create(&group)
}

#[test]
fn a_provisioning_token_adds_the_live_member_and_warns_of_the_deleted_one() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim-provisioning");
    let [gone, live] = ["jo", "al"].map(|name| scim.create(&employee(name)));
    let group = scim.create(&team("Ward", &[]));
    scim.request(Method::DELETE, &gone).ask();
    let answer = scim.patch(&group, adding(&[&live, &gone]));
    assert_eq!(texts(&answer.json["members"], "/value"), [id_in(&live)]);
    assert!(answer.header("warning").contains("members[1]"));
}

#[test]
fn a_put_that_changes_nothing_keeps_the_version() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim-provisioning");
    let group = scim.create(&json!({"displayName": "Ward"}));
    let copy = scim.get(&group).json;
    assert_eq!(
        scim.send(Method::PUT, &group, &copy).json["meta"],
        copy["meta"]
    );
}

#[test]
fn an_old_copy_does_not_bring_back_a_deleted_members_npi() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim");
    let user = scim.create(&clinician("jo", NPI));
    let group = scim.create(&team("Ward", &[&user]));
    let mut old_copy = scim.get(&group).json;
    old_copy["members"] = json!([]);
    scim.request(Method::DELETE, &user).ask();
    let mut fresh_copy = scim.send(Method::PUT, &group, &old_copy).json;
    assert_eq!(fresh_copy["npi1s"], Value::Null, "{fresh_copy}");
    fresh_copy["npi1s"] = json!([NPI]);
    assert_eq!(
        scim.send(Method::PUT, &group, &fresh_copy).json["npi1s"],
        json!([NPI])
    );
}

#[test]
fn groups_and_users_are_found_by_the_npis_of_members_and_groups() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim");
    let user = scim.create(&clinician("jo", NPI));
    let mut ward = team("Ward", &[&user]);
    ward["npi"] = OTHER_NPI.into();
    let mut head = team("Head", &[]);
    head["groups"] = json!([{"value": id_in(&scim.create(&ward))}]);
    scim.create(&head);
    for (endpoint, filter, found) in [
        ("Groups", format!("members.npi eq \"{NPI}\""), "Ward"),
        ("Groups", "members[npi sw \"29\"]".into(), "Ward"),
        ("Groups", format!("groups.npi eq \"{OTHER_NPI}\""), "Head"),
        ("Users", format!("groups.npi eq \"{OTHER_NPI}\""), "jo"),
        ("Users", format!("groups.npi eq \"{NPI}\""), ""),
    ] {
        assert_eq!(scim.filter(endpoint, &filter), found, "{filter}");
    }
}

#[test]
fn a_large_group_behaves_as_a_small_one() {
    let site = ScimServer::start();
    let scim = site.client_with_scope("scim");
    let group = large_group(&scim, 399);
    let head = scim.create(&team("Head", &[&group]));
    let plain = format!("{group}?embed=false");
    let counts = |path: &str| {
        let json = scim.get(path).json;
        ["members", "npi1s"].map(|list| json[list].as_array().unwrap().len())
    };
    let added = [
        clinician("ann", NPI),
        clinician("bo", OTHER_NPI),
        employee("cy"),
    ]
    .map(|own| scim.create(&own));
    let mut version = scim.get(&plain).json["meta"]["version"].take();
    for user in &added {
        let mut answer = scim
            .patch(&format!("{group}?attributes=meta"), adding(&[user]))
            .json;
        assert_ne!(answer["meta"]["version"], version, "{answer}");
        version = answer["meta"]["version"].take();
        assert_eq!(scim.get(&plain).json["meta"]["version"], version);
    }
    assert_eq!(
        scim.patch(&plain, adding(&[&added[0]])).json["meta"]["version"],
        version
    );
    assert_eq!([counts(&plain), counts(&head)], [[402, 401], [1, 401]]);
    assert_eq!(
        texts(&scim.get(&added[1]).json["groups"], "/display"),
        ["Large", "Head"]
    );
    for (endpoint, filter, found) in [
        (
            "Groups",
            format!("members.value eq \"{}\"", id_in(&added[2])),
            "Large",
        ),
        ("Groups", format!("members.npi eq \"{NPI}\""), "Large"),
        ("Groups", format!("npi1s eq \"{OTHER_NPI}\""), "Large Head"),
        ("Groups", format!("not (npi1s eq \"{NPI}\")"), ""),
        (
            "Users",
            format!(
                "groups.value eq \"{}\" and userName eq \"cy\"",
                id_in(&head)
            ),
            "cy",
        ),
    ] {
        assert_eq!(scim.filter(endpoint, &filter), found, "{filter}");
    }

    scim.request(Method::DELETE, &added[0]).ask();
    assert_eq!([counts(&plain), counts(&head)], [[401, 400], [1, 400]]);
    scim.send(Method::PUT, &group, &team("Large", &[&added[1]]));
    assert_eq!([counts(&plain), counts(&head)], [[1, 1], [1, 1]]);
    assert_eq!(scim.get(&added[2]).json["groups"], Value::Null);
}
