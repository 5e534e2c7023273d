//! The layouts in which states and federal agencies publish their lists.

use super::*;

/// Each state's sample, with those whom it excludes and those whom it no longer does.
const STATE_LISTS: [(&str, &str, &str); 22] = [
    ("ak.csv", "Larkfen Care;Ada Fenwold;Bram Oskerly", ""),
    ("al.xlsx", "Ada Fenwold;Bram Oskerly;Cleo Tarnwick", ""),
    ("ar.csv", "Ada Fenwold;Cleo Tarnwick;Larkfen Day School", ""),
    (
        "ca.csv",
        "2978000018;Larkfen Pharmacy;Ada Quillerby;Bram Oskerly",
        "",
    ),
    ("ct.xlsx", "Ada Orsk", "Larkfen Therapy"),
    (
        "de.csv",
        "Larkfen Health;Ada Fenwold",
        "2978000059;Bram Oskerly",
    ),
    (
        "ga.xlsx",
        "2978000067;Ada Fenwold;Larkfen Medical;Brightmoss Supply",
        "",
    ),
    (
        "ia.xlsx",
        "2978000125;Ada Fenwold;Larkfen Minds",
        "Bram Oskerly",
    ),
    (
        "il.xlsx",
        "2978000083;Ada Fenwold;Bram Oskerly;Larkfen Health Ctr",
        "",
    ),
    (
        "la.xlsx",
        "2978000190;Bram Oskerly;Larkfen Transport",
        "Ada Fenwold",
    ),
    (
        "ma.xlsx",
        "2978000232;Bram Oskerly;Larkfen Rehab",
        "2978000240;Cleo Tarnwick",
    ),
    (
        "md.xlsx",
        "2978000208;2978000216;Ada Fenwold;Larkfen Supply",
        "",
    ),
    (
        "mi.xlsx",
        "2978000265;Ada Fenwold;Bram Oskerly",
        "2978000257",
    ),
    (
        "ms.xlsx",
        "2978000273;2978000281;Bram Oskerly;Larkfen Supplies",
        "",
    ),
    (
        "nc.xlsx",
        "2978000331;Ada Fenwold;Bram Oskerly;Cleo Orsk",
        "",
    ),
    (
        "nj.csv",
        "2978000307;Brightmoss Imaging;Ada Orsk;Ada Fenwold",
        "Bram Oskerly",
    ),
    (
        "ny.xlsx",
        "2978000323;Ada Fenwold;Bram Oskerly;Larkfen Marketing",
        "",
    ),
    (
        "oh.xlsx",
        "2978000356;2978000364;Cleo Orsk;Larkfen Ambulance",
        "",
    ),
    (
        "pa.csv",
        "Ada Fenwold;Larkfen Care",
        "2978000380;Bram Oskerly",
    ),
    ("tn.xlsx", "2978000422;Ada Fenwold;Larkfen Taxi", ""),
    (
        "tx.xlsx",
        "2978000455;Ada Fenwold;Larkfen Home Health",
        "2978000448;Bram Oskerly",
    ),
    (
        "wv_opensanctions.csv",
        "2978000513;Larkfen and Associates;Abe Oskerly",
        "",
    ),
];

/// Checks that each NPI bars and each name is a possible match, or that none does.
#[track_caller]
fn assert_listed(office: &Office, parties: &str, are_listed: bool, file: &str) {
    let parties: Vec<_> = parties.split(';').filter(|own| !own.is_empty()).collect();
    let is_npi = |party: &str| party.starts_with('2');
    let mut staff = String::from("Name,NPI\nXimena Gallowmere,\n");
    let mut expected = vec!["clear"];
    for party in &parties {
        staff += &if is_npi(party) {
            format!("Ximena Gallowmere,{party}\n")
        } else {
            format!("{party},\n")
        };
        expected.push(match (are_listed, is_npi(party)) {
            (false, _) => "clear",
            (true, true) => "barred",
            (true, false) => "review",
        });
    }
    assert_eq!(
        outcomes(&screen(office, &staff)),
        expected,
        "{file}: {parties:?}"
    );
}

#[test]
fn every_states_sample_imports_unaided_and_never_as_a_roster() {
    for (name, excluded, ended) in STATE_LISTS {
        let office = Office::with_lasting_lists();
        let file = format!("exclusion-lists/state_{name}");
        let state = &name[..2];
        let as_roster = [
            "--state",
            state,
            "--type",
            "MDR",
            "--assume-status",
            "active",
        ];
        assert_eq!(office.import_fixture(&file, &as_roster).code, 1, "{name}");

        let flags = ["--kind", "exclusions", "--state", state];
        let ran = office.import_fixture(&file, &flags);
        assert_eq!(ran.code, 0, "{name}: {}", ran.out);
        assert_listed(&office, excluded, true, name);
        assert_listed(&office, ended, false, name);
        let again = office.import_fixture(&file, &flags).json();
        assert_eq!(
            [&again["added"], &again["changed"], &again["withdrawn"]],
            [0; 3],
            "{name}"
        );
    }
}

#[test]
fn the_other_federal_lists_are_known_by_their_headings() {
    let office = Office::with_lasting_lists();
    office.import_fixture("exclusion-lists/cms_opt_out.csv", &[]);
    assert!(
        office.check(NPI)["caveat"]
            .as_str()
            .unwrap()
            .contains("no exclusion list")
    );
    for name in ["sam_exclusions.csv", "cms_revoked.csv"] {
        assert_eq!(
            office
                .import_fixture(&format!("exclusion-lists/{name}"), &[])
                .code,
            0
        );
    }
    assert_listed(
        &office,
        "2978000539;2978000547;Ada Orsk;Bram Oskerly",
        true,
        "federal",
    );
    assert_eq!(office.check("2978000547")["cause"], "Revoked from Medicare");
}

#[test]
fn an_opt_out_is_a_note_and_no_sanction() {
    let office = loaded_office();
    office.import(format!(
        "First Name,Last Name,NPI,Optout Effective Date,Optout End Date\n\
         Ada,Fenwold,{NPI},01/30/2020,01/30/2120\n"
    ));
    let people = screen(&office, &format!("Name,NPI\nAda Fenwold,{NPI}\n"));
    assert_eq!(outcomes(&people), ["clear"]);
    let grounds = texts(&people[0]["assessment"]["reasons"], "/ground");
    assert!(grounds.contains(&"medicare-opt-out".into()));
}

#[test]
fn layouts_of_other_states_need_no_help() {
    for list in [
        "Individual/Entity,Prov NPI,Term Date\nFENWOLD ADA,{NPI},43831\n",
        "Excluded Providers\nAs of 3/2/2026\n\nL_NAME;F_NAME;Medicaid ID;Excl Dt\n\
         Fenwold;Ada;{NPI};20200101\n",
        "Provider Name & Aliases\tNPI(s)\tDate of Action\tDate Eligible for Reinstatement\n\
         Fenwold, Ada\t{NPI}\t1-Jan-20\t1/1/2021\n",
        "Surname,Given Name,NPI,Effective Date,Termination Date\n\
         Fenwold,Ada,{NPI},1/1/2010,1/1/2020\nTotal: 1\n",
        "LASTNAME,FIRSTNAME,NPI,EXCLDATE\nFenwold,Ada,{NPI},20200101\n",
        "Provider Name,NPI,Effective Date\nFENWOLD/ADA M.,{NPI},\"20,200,101\"\nTotal,1,2\n",
        "Name,NPI,Start Date,Additional Information\nAda Orsk,{NPI},1/1/2020,aka Ada Fenwold\n",
        "Name and Address,NPI,Date\n\"Ada Fenwold, 12 Main St, Fargo\",{NPI},1/1/2020\n",
        "Name,License Number,NPI,Status\nAda Fenwold,MD1,{NPI},Active\nBo Orsk,MD2,,Excluded\n",
        "Name,NPI,License Expiration,Comments\nAda Fenwold,{NPI},1/1/2020,License reinstated\n",
    ] {
        let office = Office::with_lasting_lists();
        let ran = import_list(&office, "KY", &list.replace("{NPI}", NPI), &[]);
        assert_eq!(ran.code, 0, "{list}: {}", ran.out);
        assert_listed(&office, &format!("{NPI};Ada Fenwold"), true, list);
        assert_eq!(
            office.check(NPI)["cause"],
            "Excluded from Medicaid in Kentucky"
        );
    }
}

#[test]
fn a_list_with_license_numbers_is_still_no_roster() {
    for list in [
        "Name,License,Effective Date,Reason for Term/Exclusion\nAda Fenwold,123,1/1/2020,Fraud\n",
        "Termination Date,Letter Date,Name,License #\n1/1/2020,1/1/2019,Ada Fenwold,123\n",
        "Name,License Number,Status\nAda Fenwold,1,Active\nBo Orsk,2,Excluded - not reinstated\n",
    ] {
        let office = Office::with_lasting_lists();
        office.write("list.csv", list);
        let command = "import list.csv --state KY --type MDR --assume-status active";
        let ran = office.run(&command.split(' ').collect::<Vec<_>>());
        assert_eq!(ran.code, 1, "{list}: {}", ran.out);
    }
}

#[test]
fn an_unknown_heading_is_asked_for_and_the_answer_is_remembered() {
    let office = Office::with_lasting_lists();
    let list = "Xa,Xb,Date\nFenwold,Ada,1/1/2020\n";
    let asked = import_list(&office, "KY", list, &[]);
    assert_eq!(
        (asked.code, &asked.json()["undecided"][0]["columns"][0]),
        (1, &"last_name".into())
    );
    let answers = ["--column", "last_name=Xa", "--column", "first_name=Xb"];
    assert_eq!(
        import_list(&office, "KY", list, &answers).counts(),
        [1, 0, 0, 0]
    );
    assert_eq!(import_list(&office, "KY", list, &[]).counts(), [0, 0, 1, 0]);
}

#[test]
fn what_is_no_exclusion_list_is_refused_with_advice() {
    let roster = std::fs::read_to_string(format!("{FIXTURES}/{CASES}/base_roster.csv")).unwrap();
    for (content, state, advice) in [
        ("%PDF-1.7\n", "HI", "Ask its publisher for a spreadsheet"),
        (roster.as_str(), "WV", "looks like a board's roster"),
        ("Name\nAda Fenwold\n", "QQ", "add --state"),
    ] {
        let ran = import_list(&Office::with_lasting_lists(), state, content, &[]);
        assert!(ran.code == 1 && ran.out.contains(advice), "{}", ran.out);
    }
}
