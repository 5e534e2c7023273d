//! Many writes in one request to `/Bulk`.

use reqwest::Method;
use serde_json::{Value, json};

use super::ScimServer;
use crate::support::{harness::*, provisioner::*};

fn post(path: &str, bulk_id: &str, data: Value) -> Value {
    json!({"method": "POST", "path": path, "bulkId": bulk_id, "data": data})
}

fn patch(path: &str, operation: Value) -> Value {
    json!({"method": "PATCH", "path": path, "data": {"Operations": [operation]}})
}

/// Sends a bulk request, and returns the statuses of its operations, separated by spaces.
fn statuses(scim: &Provisioner, request: Value) -> String {
    let answer = scim.send(Method::POST, "Bulk", &request);
    texts(&answer.json["Operations"], "/status").join(" ")
}

#[test]
fn bulk_ids_are_resolved_in_any_order_except_a_circle() {
    let site = ScimServer::start();
    let scim = site.client();
    let add_title = json!({"op": "add", "path": "title", "value": "Boss"});
    let operations = [
        post("/Groups", "g", team("desk", &["bulkId:u"])),
        patch("/Users/bulkId:u", add_title),
        post("/Users", "u", employee("ann")),
        // This fails for its repeated name, without undoing the others.
        post("/Users", "v", employee("ann")),
        post("/Groups", "x", team("x", &["bulkId:y"])),
        post("/Groups", "y", team("y", &["bulkId:x"])),
    ];
    assert_eq!(
        statuses(&scim, json!({"Operations": operations})),
        "201 200 201 409 409 409"
    );
    assert_eq!(
        scim.filter("Users", r#"title pr and groups.display eq "desk""#),
        "ann"
    );
}

#[test]
fn a_bulk_request_stops_after_as_many_errors_as_it_allows() {
    let site = ScimServer::start();
    let scim = site.client();
    scim.create(&employee("ann"));
    let operations = [
        post("/Users", "u", employee("ann")),
        post("/Users", "w", employee("bob")),
    ];
    let request = json!({"failOnErrors": 1, "Operations": operations});
    assert_eq!(statuses(&scim, request), "409");
}

#[test]
fn a_bulk_request_with_too_many_operations_is_refused() {
    let site = ScimServer::start();
    let scim = site.client();
    let request = json!({"Operations": vec![json!({}); 1_001]});
    assert_eq!(scim.send(Method::POST, "Bulk", &request).status, 413);
}

#[test]
fn writes_to_one_group_keep_their_order_while_one_waits() {
    let site = ScimServer::start();
    let scim = site.client();
    let desk = scim.create(&team("desk", &[]));
    let ann = scim.create(&employee("ann"));
    let change_members = |verb: &str, id: &str| {
        let operation = json!({"op": verb, "path": "members", "value": [{"value": id}]});
        patch(&desk, operation)
    };
    let operations = [
        change_members("replace", "bulkId:n"),
        change_members("add", id_in(&ann)),
        // A userName that looks like a reference is not one.
        post("/Users", "n", employee("bulkId:n")),
    ];
    scim.send(Method::POST, "Bulk", &json!({"Operations": operations}));
    let group = scim.get(&format!("{desk}?embed=true")).json;
    assert_eq!(texts(&group["members"], "/userName"), ["bulkId:n", "ann"]);
}
