//! A clerk's work in the console: importing, editing by hand, and screening.

use base64::{Engine, engine::general_purpose::STANDARD};

use crate::support::{browser::*, harness::*};

const ACTIVE: [(&str, &str); 3] = [
    ("action", "save"),
    ("last_name", "Lee"),
    ("status", "ACTIVE"),
];

#[test]
fn a_clerks_choices_for_an_unfamiliar_roster_are_remembered() {
    let office = Office::new();
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    let roster = "Ticket;Condition;Profession;Last Name\n1;Fine;Physician;Lee\n\
                  2;Active;Wizard;Oz\n;Active;Physician;=Nameless\n";
    let (path, page) =
        clerk.follow(clerk.upload("import", &[("state", "wv")], "C:\\board.csv", roster));
    assert!(
        page.contains("cannot be imported") && page.contains("name=\"column:number\""),
        "{page}"
    );
    let mut chosen = vec![
        ("state", "WV"),
        ("column:number", "=Ticket"),
        ("column:status", "=Condition"),
    ];
    let send = |action, chosen: &[(&str, &str)]| {
        clerk
            .follow(clerk.post(&path, &[chosen, &[("action", action)]].concat()))
            .1
    };
    let page = send("preview", &chosen);
    assert!(
        page.contains("name=\"status:Fine\"") && page.contains("name=\"profession:Wizard\""),
        "{page}"
    );

    chosen.extend([("status:Fine", "ACTIVE"), ("profession:Wizard", "=")]);
    let page = send("apply", &chosen);
    assert!(
        page.contains("here is a new preview") && page.contains("not on file → ACTIVE"),
        "{page}"
    );
    assert_eq!(server.status_of("WV/MDR/1"), "404");
    assert!(send("apply", &chosen).contains("Imported."));
    assert_eq!(server.status_of("WV/MDR/1"), "ACTIVE");
    let refused = clerk.get(&format!("{path}/refused")).text;
    assert!(
        refused.contains(
            "Last Name,refused_at,refused_because\n,Active,Physician,'=Nameless,\"board.csv, row 3"
        ),
        "{refused}"
    );

    assert_eq!(
        Browser::signed_in(&office, &server, "administrator", &[])
            .get(&path)
            .status,
        404
    );
    office.write("next.csv", roster.replace("1;Fine", "3;Fine"));
    office.run(&["import", "next.csv", "--state", "WV"]);
    assert_eq!(server.status_of("WV/MDR/3"), "ACTIVE");

    let (path, page) =
        clerk.follow(clerk.upload("import", &[("state", "WV")], "again.csv", roster));
    assert!(
        page.contains("As before: Active") && page.contains("As before: Leave these rows out"),
        "{page}"
    );
    for action in ["preview", "apply"] {
        clerk.follow(clerk.post(
            &path,
            &[
                ("state", "WV"),
                ("status:Fine", "EXPIRED"),
                ("action", action),
            ],
        ));
    }
    assert_eq!(server.status_of("WV/MDR/1"), "EXPIRED");
}

#[test]
fn a_whole_roster_that_leaves_out_many_must_be_confirmed() {
    let office = Office::new();
    office.import_rows(&[
        "WV,MDR,1,ACTIVE,A,A,",
        "WV,MDR,2,ACTIVE,B,B,",
        "WV,MDR,3,ACTIVE,C,C,",
        "WV,MDR,4,ACTIVE,D,D,",
    ]);
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    let (path, _) = clerk.follow(clerk.upload(
        "import",
        &[("whole", "true")],
        "r.csv",
        &format!("{HEADER}\nWV,MDR,1,ACTIVE,A,A,"),
    ));
    let status_after = |action| {
        clerk.follow(clerk.post(&path, &[("whole", "true"), ("action", action)]));
        server.status_of("WV/MDR/2")
    };
    assert_eq!(
        ["confirm", "apply", "confirm"].map(status_after),
        ["ACTIVE", "ACTIVE", "404"]
    );
}

#[test]
fn each_change_by_hand_enters_a_licenses_history() {
    let office = Office::new();
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    let new = |npi| {
        clerk.post(
            "licenses/new",
            &[
                &ACTIVE[..],
                &[
                    ("state", "wv"),
                    ("type", "MDR"),
                    ("number", "7"),
                    ("npi", npi),
                ],
            ]
            .concat(),
        )
    };
    assert!(new("123").text.contains("value=\"123\""));
    assert_eq!(
        [new("123").status, new(NPI).status, new(NPI).status],
        [400, 303, 409]
    );
    assert_eq!(
        [
            server.status_of("WV/MDR/7"),
            server.find("Practitioner?standing=good")
        ],
        ["ACTIVE", &format!("npi-{NPI}")]
    );
    assert!(clerk.get("licenses?q=lee").text.contains("WV-MDR-7"));

    let path = "licenses/WV-MDR-7";
    let revoke = [
        ("action", "save"),
        ("version", "1"),
        ("last_name", "Lee"),
        ("npi", NPI),
        ("status", "REVOKED"),
    ];
    assert_eq!(
        [
            clerk.post(path, &revoke).status,
            clerk.post(path, &revoke).status
        ],
        [303, 409]
    );
    assert_eq!(office.check(NPI)["standing"], "barred");
    let public = server.get(&format!("/provider/npi-{NPI}")).text;
    assert!(public.contains("entered by hand") && !public.contains("clerk"));

    let (_, page) = clerk.follow(clerk.post(path, &[("action", "withdraw"), ("id", "2")]));
    assert!(
        page.contains("status: ACTIVE → REVOKED")
            && page.matches("entered by hand by clerk").count() == 3,
        "{page}"
    );
    assert_eq!(
        [
            server.status_of("WV/MDR/7"),
            office.check(NPI)["standing"].as_str().unwrap().into()
        ],
        ["404", "barred"]
    );
    assert_eq!(
        server
            .get_as(
                &office.admin_token(),
                "/fhir/AuditEvent?entity-name=license/WV-MDR-7"
            )
            .json["total"],
        3
    );
}

#[test]
fn a_roster_undoes_a_revocation_by_hand_only_with_a_later_date() {
    let office = Office::new();
    office.import_rows(&["WV,MDR,7,ACTIVE,Ann,Lee,"]);
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    clerk.follow(clerk.post(
        "licenses/WV-MDR-7",
        &[
            ("action", "save"),
            ("version", "1"),
            ("last_name", "Lee"),
            ("status", "REVOKED"),
        ],
    ));
    office.import_rows(&["WV,MDR,7,REVOKED,Ann,Lee-Oz,"]);
    office.import_rows(&["WV,MDR,7,Unheard of,Ann,Lee,"]);
    for status in ["EXPIRED", "ACTIVE"] {
        assert!(
            office
                .import_rows(&[&format!("WV,MDR,7,{status},Ann,Lee,")])
                .out
                .contains("WV-MDR-7 by hand")
        );
    }
    assert_eq!(server.status_of("WV/MDR/7"), "REVOKED");
    office.import(format!(
        "{HEADER},updated_at\nWV,MDR,7,ACTIVE,Ann,Lee,,{}",
        crate::support::clinic::day_from_now(2)
    ));
    assert_eq!(server.status_of("WV/MDR/7"), "ACTIVE");
}

#[test]
fn an_uploaded_staff_list_is_screened_with_a_report() {
    let office = Office::new();
    office.import_rows(&[
        &format!("WV,MDR,1,REVOKED,Ann,Lee,{NPI}"),
        &format!("WV,MDR,2,ACTIVE,Bo,Diaz,{OTHER_NPI}"),
    ]);
    office.import_fixture("screening-cases/base_leie.csv", &[]);
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    let page = clerk
        .upload(
            "screening",
            &[],
            "staff.csv",
            &format!("NPI,Last Name\n{OTHER_NPI},Diaz\n{NPI},Lee"),
        )
        .text;
    assert!(
        page.contains("In need of attention: 1.")
            && page.find(">Revoked<").unwrap() < page.find(">Clear<").unwrap()
    );
    let report = STANDARD
        .decode(
            page.split("base64,")
                .nth(1)
                .unwrap()
                .split('"')
                .next()
                .unwrap(),
        )
        .unwrap();
    assert!(
        String::from_utf8(report)
            .unwrap()
            .contains(&format!("{NPI},barred"))
    );
    assert_eq!(
        [
            clerk.upload("screening", &[], "x.csv", "a,b").status,
            clerk.post("screening", &[]).status
        ],
        [400; 2]
    );
}

#[test]
fn the_overview_leads_a_clerk_to_what_needs_attention() {
    let office = Office::new();
    office.import(
        "LASTNAME,FIRSTNAME,BUSNAME,NPI,STATE,EXCLTYPE,EXCLDATE,REINDATE\n\
         LEE,ANN,,0000000000,WV,1128b4,20200101,00000000\n",
    );
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    assert!(
        clerk
            .get("matches")
            .text
            .contains("No link or possible exclusion")
    );
    let soon = crate::support::clinic::day_from_now(40);
    office.import(format!(
        "{HEADER},date_expires\nWV,MDR,1,ACTIVE,Ann,Lee,,{soon}\n\
         WV,MDR,2,REVOKED,Bo,Diaz,,{soon}\nWV,MDR,3,ACTIVE,Cy,Oz,,2020-01-01"
    ));
    let page = clerk.get("overview").text;
    let month = soon
        .parse::<jiff::civil::Date>()
        .unwrap()
        .strftime("%b %Y")
        .to_string();
    assert!(
        page.split(&month)
            .nth(1)
            .unwrap()
            .split("</tr>")
            .next()
            .unwrap()
            .contains("<td>1</td>")
    );
    assert!(
        page.contains("Possible exclusions")
            && page.contains("expiration month has passed")
            && page.contains("WV-MDR-2")
    );

    let case =
        office.run(&["review", "list", "--json"]).json()[0]["question"]["exclusion"]["case"].take();
    let confirm = |flags: &[&str]| {
        office
            .run(
                &[
                    &[
                        "review",
                        "exclusion",
                        "confirm",
                        "WV-MDR-3",
                        case.as_str().unwrap(),
                    ],
                    flags,
                ]
                .concat(),
            )
            .code
    };
    assert_eq!([confirm(&[]), confirm(&["--other-name"])], [1, 0]);

    let question = clerk.hidden("matches", "question");
    let answer = |confirmed, overrule| {
        let fields = [
            ("question", question.as_str()),
            ("confirmed", confirmed),
            ("overrule", overrule),
        ];
        (
            clerk.post("matches", &fields).status,
            office.check("WV-MDR-1")["standing"] == "barred",
        )
    };
    assert_eq!(
        [answer("true", ""), answer("false", "")],
        [(303, true), (409, true)]
    );
    assert!(clerk.get("matches").text.contains("Change to no"));
    assert_eq!(answer("false", "true"), (303, false));
}

#[test]
fn refused_rows_stay_refused_until_someone_has_corrected_them() {
    let office = Office::new();
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    let roster = "state,license_type,number,last_name,prior,status\nWV,MDR,1,Oz,Active,Active\n\
                  WV,MDR,2,Lee, Jr,Active,Revoked";
    let (path, _) = clerk.follow(clerk.upload("import", &[], "r.csv", roster));
    let refused = clerk.get(&format!("{path}/refused")).text;
    assert_eq!(
        (
            office.import(&refused).counts(),
            server.status_of("WV/MDR/2")
        ),
        ([0, 0, 0, 1], "404".into())
    );
    office.import(format!(
        "{}\nWV,MDR,2,Lee Jr,Active,Revoked,,r.csv,",
        refused.lines().next().unwrap()
    ));
    assert_eq!(server.status_of("WV/MDR/2"), "REVOKED");
}

#[test]
fn a_preview_that_a_revocation_has_overtaken_is_shown_again() {
    let office = Office::new();
    office.import_rows(&["WV,MDR,1,ACTIVE,Ann,Lee,"]);
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    let (path, _) = clerk.follow(clerk.upload("import", &[], "r.csv", &office.read("input")));
    office.import_rows(&["WV,MDR,1,REVOKED,Ann,Lee,"]);
    assert!(
        clerk
            .follow(clerk.post(&path, &[("action", "apply")]))
            .1
            .contains("REVOKED → ACTIVE")
    );
    assert_eq!(server.status_of("WV/MDR/1"), "REVOKED");
}

/// Imports an active license that has [`NPI`], and someone else's expired one.
fn two_licensees() -> Office {
    let office = Office::new();
    office.import_rows(&[
        &format!("WV,MDR,1,ACTIVE,Bo,Diaz,{NPI}"),
        "WV,MDR,2,EXPIRED,Cy,Oz,",
    ]);
    office
}

#[test]
fn screening_does_not_trust_a_strangers_npi() {
    let office = two_licensees();
    office.import_fixture("screening-cases/base_leie.csv", &[]);
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);
    let staff =
        format!("Last Name,NPI,License\nOz,{NPI},WV-MDR-2\n,{NPI},WV-MDR-2\nDiaz,{NPI},WV-MDR-1");
    assert!(
        clerk
            .upload("screening", &[], "staff.csv", &staff)
            .text
            .contains("In need of attention: 2.")
    );
}

#[test]
fn a_new_license_that_contradicts_what_is_known_is_questioned() {
    let office = two_licensees();
    let server = office.serve();
    let clerk = Browser::signed_in(&office, &server, "clerk", &[]);

    let code = [("state", "WV"), ("type", "MDR"), ("number", "7")];
    let add = |more: &[(&str, &str)]| clerk.post("licenses/new", &[&ACTIVE, &code, more].concat());
    assert!(
        add(&[("board_status", "Revoked")])
            .text
            .contains("means another status")
    );
    assert!(add(&[("npi", NPI)]).text.contains("on file for Bo Diaz"));
    assert_eq!(add(&[("npi", NPI), ("same_person", "true")]).status, 303);
}
