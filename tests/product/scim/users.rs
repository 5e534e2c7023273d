//! Writing Users and Groups.

use reqwest::Method;
use serde_json::{Value, json};

use crate::support::{harness::*, provisioner::*};

#[test]
fn a_user_is_checked_versioned_and_frees_its_name() {
    let office = Office::with_settings("debug = true");
    let server = office.serve();
    let scim = Provisioner::new(&office, &server, "scim");
    let ann = scim.create(
        &json!({"USERNAME": "Ann", "user_type": "employee", "password": "hunter2", "id": "mine"}),
    );
    let stored = scim.get(&ann);
    assert!(
        stored.json["userType"] == "Employee"
            && stored.json["id"] != "mine"
            && !stored.text.contains("hunter2")
    );
    for (user, refused) in [
        (employee("ANN"), "409 uniqueness"),
        (json!({"userName": "b"}), "400 invalidValue"),
        (
            json!({"userName": "b", "userType": "NPI-1"}),
            "400 invalidValue",
        ),
        (
            json!({"userName": "b", "userType": "Boss"}),
            "400 invalidValue",
        ),
        (
            json!({"userName": "b", "userType": "Employee", "emails": "b@clinic.example"}),
            "400 invalidValue",
        ),
        (clinician("b", "12345"), "400 invalidValue"),
        (json!([]), "400 invalidSyntax"),
    ] {
        assert_eq!(
            refusal(scim.send(Method::POST, "Users", &user)),
            refused,
            "{user}"
        );
    }
    assert!(
        scim.send(Method::POST, "Users", &clinician("c", "2900009013"))
            .header("warning")
            .contains("wrong check digit")
    );

    let put = |name: &str| {
        scim.request(Method::PUT, &ann)
            .header("if-match", stored.header("etag"))
            .json(&employee(name))
            .ask()
            .status
    };
    assert_eq!(
        scim.request(Method::GET, &ann)
            .header(
                "if-none-match",
                stored.json["meta"]["version"].as_str().unwrap()
            )
            .ask()
            .status,
        304
    );
    assert_eq!([put("Ann"), put("Anne"), put("Annie")], [200, 200, 412]);
    scim.create(&employee("ann"));
    assert_eq!(
        [
            scim.send(Method::DELETE, &ann, &Value::Null).status,
            scim.get(&ann).status
        ],
        [204, 404]
    );
    scim.create(&employee("anne"));
    assert_eq!(
        refusal(scim.get("Users?filter=userName eq b@clinic.example")),
        "400 invalidFilter"
    );
    assert!(!office.read("server.log").contains("@clinic"));
    assert_eq!(
        Provisioner::new(&office, &server, "system/*.*")
            .get("Users")
            .status,
        403
    );
}

#[test]
fn a_setting_says_how_strictly_an_npi_is_checked() {
    for (setting, statuses) in [
        ("off", [201, 201]),
        ("length", [400, 201]),
        ("check-digit", [400, 400]),
    ] {
        let office = Office::with_settings(&format!("scim_npi_check = '{setting}'"));
        let server = office.serve();
        let scim = Provisioner::new(&office, &server, "scim");
        assert_eq!(
            ["x", "2900009013"].map(|npi| scim
                .send(Method::POST, "Users", &clinician(npi, npi))
                .status),
            statuses
        );
    }
}

#[test]
fn a_patch_changes_what_it_names_and_all_or_nothing() {
    let office = Office::new();
    let server = office.serve();
    let scim = Provisioner::new(&office, &server, "scim");
    let ann = scim.create(&employee("ann"));
    let mail =
        |kind: &str, is_primary: bool| json!({"type": kind, "value": kind, "primary": is_primary});
    for (operation, name, expected) in [
        (
            json!({"op": "add", "value": {"emails": [mail("work", true)]}}),
            "emails",
            json!([mail("work", true)]),
        ),
        (
            json!({"op": "add", "path": "emails", "value": [mail("home", true), mail("home", true)]}),
            "emails",
            json!([mail("work", false), mail("home", true)]),
        ),
        (
            json!({"op": "replace", "path": "emails[type eq \"WORK\"].primary", "value": true}),
            "emails",
            json!([mail("work", true), mail("home", false)]),
        ),
        (
            json!({"op": "remove", "path": "emails[not (primary eq true)]"}),
            "emails",
            json!([mail("work", true)]),
        ),
        (
            json!({"op": "replace", "path": "emails[type pr]", "value": {"value": "new"}}),
            "emails",
            json!([{"value": "new"}]),
        ),
        (
            json!({"op": "remove", "path": "emails"}),
            "emails",
            Value::Null,
        ),
        (
            json!({"op": "add", "path": "name", "value": {"givenName": "A", "familyName": "L"}}),
            "name",
            json!({"givenName": "A", "familyName": "L"}),
        ),
        (
            json!({"op": "replace", "path": "name", "value": {"givenName": "B"}}),
            "name",
            json!({"givenName": "B", "familyName": "L"}),
        ),
        (
            json!({"op": "remove", "path": "name.givenName"}),
            "name",
            json!({"familyName": "L"}),
        ),
        (
            json!({"op": "Add", "path": format!("{ENTERPRISE}:division"), "value": "East"}),
            ENTERPRISE,
            json!({"division": "East"}),
        ),
        (
            json!({"op": "Replace", "path": "active", "value": "False"}),
            "active",
            json!(false),
        ),
    ] {
        assert_eq!(
            scim.patch(&ann, operation.clone()).json[name],
            expected,
            "{operation}"
        );
    }
    let before = scim.get(&ann).text;
    for (operation, refused) in [
        (
            json!({"op": "replace", "path": "emails[type eq \"work\"].value", "value": "x"}),
            "400 noTarget",
        ),
        (json!({"op": "remove"}), "400 noTarget"),
        (
            json!({"op": "remove", "path": "userType"}),
            "400 mutability",
        ),
        (
            json!({"op": "add", "path": format!("{STANDING}:standing"), "value": "good"}),
            "400 mutability",
        ),
        (
            json!({"op": "add", "path": "nickNam", "value": "x"}),
            "400 invalidPath",
        ),
        (
            json!({"op": "add", "path": "userType", "value": "NPI-1"}),
            "400 invalidValue",
        ),
        (json!({"op": "move"}), "400 invalidSyntax"),
    ] {
        assert_eq!(
            refusal(scim.patch(
                &ann,
                json!([{"op": "add", "path": "title", "value": "Boss"}, operation])
            )),
            refused
        );
    }
    assert_eq!(scim.get(&ann).text, before);
}

#[test]
fn provisioning_mode_fills_in_and_keeps_what_an_identity_provider_does_not_know() {
    let office = Office::new();
    let server = office.serve();
    let scim = Provisioner::new(&office, &server, "scim-provisioning");
    let [ann, bob] =
        ["ann", "bob"].map(|name| scim.create(&json!({"userName": name, "groups": []})));
    assert_eq!(scim.get(&ann).json["userType"], "Employee");
    let changes = json!({"userType": "NPI-1", "npi": NPI, "phoneNumbers[type eq \"mobile\"].value": "1", "manager": id_in(&bob), "urn:other:2.0:User:badge": "7"});
    let changed = scim
        .patch(&ann, json!({"op": "Replace", "value": changes}))
        .json;
    assert_eq!(
        (
            &changed["phoneNumbers"],
            &changed[ENTERPRISE]["manager"]["value"]
        ),
        (
            &json!([{"type": "mobile", "value": "1"}]),
            &json!(id_in(&bob))
        )
    );
    let replaced = scim
        .send(Method::PUT, &ann, &json!({"userName": "ann"}))
        .json;
    assert_eq!(
        (&replaced["npi"], &replaced["phoneNumbers"]),
        (&json!(NPI), &Value::Null)
    );

    let desk =
        scim.create(&json!({"displayName": "Desk", "members": [{"value": id_in(&ann)}, {"value": id_in(&bob)}]}));
    let group = scim
        .patch(&desk, json!({"op": "Remove", "path": "members", "value": [{"$ref": null, "value": id_in(&ann)}]}))
        .json;
    assert_eq!(
        (
            texts(&group["members"], "/value"),
            &group["externalId"],
            &group["organizationType"]
        ),
        (vec![id_in(&bob).into()], &group["id"], &json!("other-org"))
    );
    assert_eq!(
        refusal(scim.send(Method::POST, "Groups", &json!({"displayName": "desk"}))),
        "409 uniqueness"
    );
    let schema = scim
        .get("Schemas/urn:ietf:params:scim:schemas:core:2.0:Group")
        .json;
    assert_eq!(
        schema["attributes"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|attribute| attribute["required"] == true)
            .count(),
        1
    );
}

fn nested() -> Value {
    let facility = json!({"externalId": "acme", "displayName": "Surgery", "organizationType": "NPI_2", "npi": "1234567893", "members": [clinician("bob", OTHER_NPI)]});
    let (mut ann, mut desk) = (clinician("id-1", NPI), employee("id-1"));
    (ann["id"], desk["id"]) = ("id-1".into(), "id-2".into());
    json!({"externalId": "acme", "displayName": "Acme", "organizationType": "provider-org", "tin": "34-5678909", "tin_type": "ein", "npi1s": [NPI, "2999999990"], "groups": [facility], "members": [desk, ann]})
}

#[test]
fn a_nested_group_reads_back_whole_and_its_npi_lists_stay_true() {
    let office = Office::new();
    let server = office.serve();
    let scim = Provisioner::new(&office, &server, "scim");
    let acme = scim.create(&nested());
    let group = scim.get(&acme.replace("Groups", "Group")).json;
    assert_eq!(
        (texts(&group["members"], "/userName"), &group["tinType"]),
        (vec!["id-2".into(), "id-1".into()], &json!("EIN"))
    );
    assert_eq!(
        (
            &group["groups"][0]["organizationType"],
            &group["groups"][0]["$ref"]
        ),
        (&json!("npi-2"), &group["groups"][0]["meta"]["location"])
    );
    assert_eq!(
        scim.get(&format!("{acme}?embed=false")).json["members"][0]
            .as_object()
            .unwrap()
            .len(),
        3
    );
    assert_eq!(
        [
            r#"tin eq "345678909""#,
            r#"organizationType eq "npi_2""#,
            &format!("npi1s eq {OTHER_NPI}")
        ]
        .map(|filter| scim.filter("Groups", filter)),
        ["Acme", "Surgery", "Surgery Acme"]
    );
    assert_eq!(
        refusal(scim.send(Method::POST, "Groups", &team("acme", &[]))),
        "409 uniqueness"
    );

    let lists = || ["npi1s", "npi2s"].map(|name| texts(&scim.get(&acme).json[name], "").join(" "));
    assert_eq!(
        lists(),
        [format!("{NPI} {OTHER_NPI} 2999999990"), "1234567893".into()]
    );
    let [surgery, bob] = [
        ("Groups", &group["groups"][0]),
        ("Users", &group["groups"][0]["members"][0]),
    ]
    .map(|(kind, one)| format!("{kind}/{}", one["value"].as_str().unwrap()));
    assert_eq!(
        texts(&scim.get(&bob).json["groups"], "/type"),
        ["direct", "indirect"]
    );
    assert_eq!(
        refusal(scim.patch(
            &surgery,
            json!({"op": "add", "path": "groups", "value": [{"value": group["id"]}]})
        )),
        "400 invalidValue"
    );
    let mut echoed = group.clone();
    echoed["members"] = json!([]);
    scim.send(Method::PUT, &acme, &echoed);
    scim.patch(
        &bob,
        json!({"op": "replace", "path": "npi", "value": "2900009046"}),
    );
    assert_eq!(lists()[0], "2900009046 2999999990");
    scim.send(Method::DELETE, &surgery, &Value::Null);
    assert_eq!(
        (lists(), &scim.get(&acme).json["groups"]),
        (["2999999990".into(), String::new()], &Value::Null)
    );
}

#[test]
fn an_import_is_whole_or_nothing_and_can_be_repeated() {
    let office = Office::new();
    let server = office.serve();
    let scim = Provisioner::new(&office, &server, "scim");
    let import = |document: &Value, flags: &[&str]| {
        office.write("staff.json", format!("\u{feff}{document:#}"));
        office.run(
            &[
                &["import", "--json", "--org", &scim.org, "staff.json"],
                flags,
            ]
            .concat(),
        )
    };
    let mut faulty = nested();
    faulty["members"][1]["npi"] = "1".into();
    let refused = import(&faulty, &[]);
    assert!(
        refused.counts() == [0, 0, 0, 1] && refused.out.contains("members[1]: npi"),
        "{}",
        refused.out
    );
    assert_eq!(
        (
            import(&nested(), &["--dry-run"]).counts(),
            scim.find("", json!({}))
        ),
        ([5, 0, 0, 0], String::new())
    );
    assert_eq!(import(&nested(), &[]).warnings(), ["repeated"]);
    let bob = format!(
        "Users/{}",
        scim.get("Users").json["Resources"][0]["id"]
            .as_str()
            .unwrap()
    );
    scim.patch(&bob, json!({"op": "add", "path": "active", "value": false}));
    assert_eq!(
        (
            import(&nested(), &[]).counts(),
            scim.filter("Users", "active eq false")
        ),
        ([0, 0, 5, 0], "bob".into())
    );
}

#[test]
fn a_bulk_request_resolves_ids_in_any_order_and_stops_when_told() {
    let office = Office::new();
    let server = office.serve();
    let scim = Provisioner::new(&office, &server, "scim");
    let post = |path: &str, id: &str, data: Value| json!({"method": "POST", "path": path, "bulkId": id, "data": data});
    let operations = json!([
        post("/Groups", "g", team("desk", &["bulkId:u"])),
        {"method": "PATCH", "path": "/Users/bulkId:u", "data": {"Operations": [{"op": "add", "path": "title", "value": "Boss"}]}},
        post("/Users", "u", employee("ann")),
        post("/Users", "v", employee("ann")),
        post("/Groups", "x", team("x", &["bulkId:y"])),
        post("/Groups", "y", team("y", &["bulkId:x"])),
    ]);
    let statuses = |request: Value| {
        texts(
            &scim.send(Method::POST, "Bulk", &request).json["Operations"],
            "/status",
        )
        .join(" ")
    };
    assert_eq!(
        statuses(json!({"Operations": operations})),
        "201 200 201 409 409 409"
    );
    assert_eq!(
        scim.filter("Users", r#"title pr and groups.display eq "desk""#),
        "ann"
    );
    assert_eq!(
        statuses(
            json!({"failOnErrors": 1, "Operations": [operations[2], post("/Users", "w", employee("bob"))]})
        ),
        "409"
    );
    assert_eq!(
        scim.send(
            Method::POST,
            "Bulk",
            &json!({"Operations": vec![json!({}); 1_001]})
        )
        .status,
        413
    );
}

#[test]
fn no_write_to_a_group_is_lost_or_lands_on_another() {
    let office = Office::new();
    let server = office.serve();
    let scim = Provisioner::new(&office, &server, "scim");
    let part = |name: &str, kind: &str| json!({"displayName": name, "externalId": "head", "organizationType": kind});
    let (mut whole, mut department) = (part("Head", "provider-org"), part("Dept", "other-org"));
    whole["groups"] = json!([department, part("East", "npi-2")]);
    let head = scim.create(&whole);
    (department["domain"], whole["groups"][1]["npi"]) = ("dept.example".into(), NPI.into());
    office.write(
        "staff.json",
        ndjson(&[department.clone(), department, whole]),
    );
    assert_eq!(
        office
            .run(&["import", "--json", "--org", &scim.org, "staff.json"])
            .counts(),
        [0, 3, 2, 0]
    );
    assert_eq!(scim.find("Groups", json!({})), "Dept East Head");

    let members =
        |verb: &str, value: Value| json!({"op": verb, "path": "members", "value": [value]});
    assert_eq!(
        refusal(scim.patch(&head, members("replace", employee("whole")))),
        "400 invalidValue"
    );
    let patch = |verb: &str, id: &str| json!({"method": "PATCH", "path": head, "data": {"Operations": [members(verb, json!({"value": id}))]}});
    let ann = scim.create(&employee("ann"));
    let new =
        json!({"method": "POST", "path": "/Users", "bulkId": "n", "data": employee("bulkId:n")});
    scim.send(
        Method::POST,
        "Bulk",
        &json!({"Operations": [patch("replace", "bulkId:n"), patch("add", id_in(&ann)), new]}),
    );
    assert_eq!(
        texts(&scim.get(&head).json["members"], "/userName"),
        ["bulkId:n", "ann"]
    );
}

#[test]
fn organizations_are_isolated() {
    let office = Office::new();
    let server = office.serve();
    let [owner, other] = [(); 2].map(|()| Provisioner::new(&office, &server, "scim"));
    let ann = owner.create(&employee("ann"));
    let desk = owner.create(&team("desk", &[&ann]));
    let before = owner.get("").text;
    for (path, body) in [(&ann, employee("x")), (&desk, team("x", &[]))] {
        for method in [Method::GET, Method::PUT, Method::PATCH, Method::DELETE] {
            let bulk =
                json!({"Operations": [{"method": method.as_str(), "path": path, "data": body}]});
            assert_eq!(other.send(method.clone(), path, &body).status, 404);
            assert_eq!(
                other.send(Method::POST, "Bulk", &bulk).json["Operations"][0]["status"],
                if method == Method::GET { "400" } else { "404" }
            );
        }
        assert_eq!(
            refusal(other.send(Method::POST, "Groups", &team("x", &[path]))),
            "400 invalidValue"
        );
    }
    assert_eq!(other.get("").json["totalResults"], 0);
    other.create(&employee("ann"));
    other.create(&team("desk", &[]));
    assert_eq!(
        other.filter(
            "",
            &format!(
                r#"id eq "{}" or groups.value eq "{}""#,
                id_in(&ann),
                id_in(&desk)
            )
        ),
        ""
    );
    assert_eq!(owner.get("").text, before);
}
