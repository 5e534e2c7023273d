//! No organization can read or change another's Users and Groups.

use reqwest::Method;
use serde_json::json;

use super::ScimServer;
use crate::support::provisioner::*;

/// Runs `attempt` as a second organization, with the paths of the first one's User `ann` and Group
/// `desk`. Then checks that nothing of the first has changed.
fn as_another_organization(attempt: impl FnOnce(&Provisioner, &str, &str)) {
    let site = ScimServer::start();
    let owner = site.client();
    let ann = owner.create(&employee("ann"));
    let desk = owner.create(&team("desk", &[&ann]));
    let before = owner.get("").text;
    attempt(&site.client(), &ann, &desk);
    assert_eq!(owner.get("").text, before);
}

#[test]
fn another_organizations_resources_cannot_be_read_or_written() {
    as_another_organization(|other, ann, desk| {
        for (path, body) in [(ann, employee("x")), (desk, team("x", &[]))] {
            for method in [Method::GET, Method::PUT, Method::PATCH, Method::DELETE] {
                assert_eq!(other.send(method.clone(), path, &body).status, 404);

                let operation = json!({"method": method.as_str(), "path": path, "data": body});
                let answer = other.send(Method::POST, "Bulk", &json!({"Operations": [operation]}));
                let expected = if method == Method::GET { "400" } else { "404" };
                assert_eq!(answer.json["Operations"][0]["status"], expected);
            }
        }
        assert_eq!(other.get("").json["totalResults"], 0);
    });
}

#[test]
fn another_organizations_resources_cannot_be_members() {
    as_another_organization(|other, ann, desk| {
        for path in [ann, desk] {
            let answer = other.send(Method::POST, "Groups", &team("x", &[path]));
            assert_eq!(refusal(answer), "400 invalidValue");
        }
        assert_eq!(other.get("").json["totalResults"], 0);
    });
}

#[test]
fn another_organizations_resources_are_not_found_even_under_the_same_names() {
    as_another_organization(|other, ann, desk| {
        other.create(&employee("ann"));
        other.create(&team("desk", &[]));
        let filter = format!(
            r#"id eq "{}" or groups.value eq "{}""#,
            id_in(ann),
            id_in(desk)
        );
        assert_eq!(other.filter("", &filter), "");
    });
}

#[test]
fn a_token_without_a_scim_scope_is_refused() {
    let site = ScimServer::start();
    let client = site.client_with_scope("system/*.*");
    assert_eq!(client.get("Users").status, 403);
}
