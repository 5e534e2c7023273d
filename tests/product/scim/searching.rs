//! Sorting, paging and filtering search results, and choosing their attributes.

use serde_json::{Value, json};

use super::ScimServer;
use crate::support::provisioner::*;

/// The paths of the resources that tests refer to.
struct StaffPaths {
    cy: String,
    al: String,
    desk: String,
}

/// Creates the Users cy, Al and bo in that order, and then the Group desk with cy as its member.
/// Last of all, cy is changed.
fn create_staff(scim: &Provisioner) -> StaffPaths {
    let create = |name: &str, title: Option<&str>| {
        scim.create(&json!({
            "userName": name,
            "userType": "Employee",
            "title": title,
            "emails": [{"value": "z"}, {"value": name, "primary": true}],
        }))
    };
    let cy = create("cy", Some("a"));
    let al = create("Al", None);
    create("bo", Some("B"));
    let desk = scim.create(&team("desk", &[&cy]));
    scim.patch(&cy, json!({"op": "add", "path": "active", "value": true}));
    StaffPaths { cy, al, desk }
}

#[test]
fn results_are_paged_with_the_oldest_first() {
    let site = ScimServer::start();
    let scim = site.client();
    create_staff(&scim);
    let find = |parameters| scim.find("Users", parameters);
    assert_eq!(find(json!({})), "cy Al bo");
    assert_eq!(find(json!({"startIndex": 2, "count": 1})), "Al");
    assert_eq!(find(json!({"startIndex": -4, "count": -1})), "");
}

#[test]
fn results_are_sorted_as_asked() {
    let site = ScimServer::start();
    let scim = site.client();
    create_staff(&scim);
    let find = |parameters| scim.find("Users", parameters);
    assert_eq!(find(json!({"sortBy": "title"})), "cy bo Al");
    assert_eq!(find(json!({"sortBy": "emails"})), "Al bo cy");
    let descending = json!({"sortBy": "userName", "sortOrder": "descending", "startIndex": 2});
    assert_eq!(find(descending), "bo Al");
}

#[test]
fn a_filter_compares_times() {
    let site = ScimServer::start();
    let scim = site.client();
    let desk = scim.get(&create_staff(&scim).desk).json;
    let filter = format!("meta.lastModified gt {}", desk["meta"]["created"]);
    assert_eq!(scim.filter("Users", &filter), "cy");
}

#[test]
fn ne_and_null_match_an_absent_attribute() {
    let site = ScimServer::start();
    let scim = site.client();
    create_staff(&scim);
    let filter = r#"title ne "a" and active eq null"#;
    assert_eq!(scim.filter("Users", filter), "Al bo");
}

#[test]
fn a_filter_follows_membership_in_both_directions() {
    let site = ScimServer::start();
    let scim = site.client();
    let paths = create_staff(&scim);
    let in_desk = format!(r#"groups eq "{}""#, id_in(&paths.desk));
    assert_eq!(scim.filter("Users", &in_desk), "cy");
    let has_cy = format!(r#"members[value eq "{}"]"#, id_in(&paths.cy));
    assert_eq!(scim.filter("Groups", &has_cy), "desk");
}

#[test]
fn a_search_at_the_root_covers_users_and_groups() {
    let site = ScimServer::start();
    let scim = site.client();
    create_staff(&scim);
    let find = |filter| scim.filter("", filter);
    assert_eq!(find(r#"userName sw "b" or organizationType pr"#), "bo desk");
    assert_eq!(find(r#"meta.resourceType eq "Group""#), "desk");
}

#[test]
fn an_invalid_filter_is_refused() {
    let site = ScimServer::start();
    let scim = site.client();
    for filter in [
        "title",
        "titel pr",
        "title eq",
        "(title pr",
        "active gt true",
        "name eq \"x\"",
        "meta.created gt \"soon\"",
        "title pr title pr",
    ] {
        let answer = scim.get(&format!("Users?filter={filter}"));
        assert_eq!(refusal(answer), "400 invalidFilter", "{filter}");
    }
}

#[test]
fn only_the_attributes_asked_for_are_shown_beside_id_and_schemas() {
    let site = ScimServer::start();
    let scim = site.client();
    let al = create_staff(&scim).al;
    let user = scim.get(&format!("{al}?attributes=emails.value")).json;
    assert_eq!(user.as_object().unwrap().len(), 3);
    assert_eq!(user["emails"], json!([{"value": "z"}, {"value": "Al"}]));
}

#[test]
fn excluded_attributes_are_left_out_except_the_id() {
    let site = ScimServer::start();
    let scim = site.client();
    let desk = create_staff(&scim).desk;
    let group = scim
        .get(&format!("{desk}?excludedAttributes=members,id&embed=true"))
        .json;
    assert_eq!(group["members"], Value::Null);
    assert!(group["id"].is_string());
    assert_eq!(group["displayName"], "desk");
}
