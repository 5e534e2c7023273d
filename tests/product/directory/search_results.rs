//! How the matches of a search are paged and summarized.

use serde_json::json;

use crate::support::harness::*;

#[test]
fn following_next_gives_each_match_once_while_writes_go_on() {
    let office = Office::new();
    let named = |suffix: &str| {
        (0..7)
            .map(|n| organization(&format!("o{n}"), &format!("A&B {suffix}")))
            .collect::<Vec<_>>()
    };
    office.import_resources(&[named("first"), vec![organization("other", "Zed")]].concat());
    let server = office.serve();
    let mut seen = Vec::new();
    let mut next = Some("/fhir/Organization?name=a%26b&_count=3".to_owned());
    while let Some(url) = next {
        let page = server.get(&url);
        assert_eq!(page.json["total"], 7);
        seen.extend(page.ids());
        office.import_resources(
            &named(&seen.len().to_string())
                .into_iter()
                .rev()
                .collect::<Vec<_>>(),
        );
        next = page.link("next").map(str::to_owned);
    }
    assert_eq!(seen, ["o0", "o1", "o2", "o3", "o4", "o5", "o6"]);

    let count_only = server.get("/fhir/Organization?_count=0");
    assert_eq!(
        (
            &count_only.json["total"],
            count_only.ids().len(),
            count_only.link("next")
        ),
        (&json!(8), 0, None)
    );
    assert!(server.get("/fhir/Organization?_total=none").json["total"].is_null());
}

#[test]
fn a_sorted_search_meets_each_match_once_though_their_keys_change_between_pages() {
    let office = Office::new();
    let server = office.open();
    for (sort, ids) in [
        ("name", "0 1 2 3 4 5"),
        ("-name", "4 5 2 3 0 1"),
        ("_lastUpdated", "0 1 2 3 4 5"),
        ("-_lastUpdated", "5 4 3 2 1 0"),
    ] {
        for n in 0..6 {
            server.put(&organization(&n.to_string(), &format!("{} {sort}", n / 2)));
        }
        let mut seen = Vec::new();
        let mut next = Some(format!("/fhir/Organization?_sort={sort}&_count=2"));
        while let Some(url) = next {
            let page = server.get(&url);
            seen.extend(page.ids());
            for n in (0..6).rev() {
                let name = format!("{} {}", 9 - n, seen.len());
                server.put(&organization(&n.to_string(), &name));
            }
            next = page.link("next").map(str::to_owned);
        }
        assert_eq!(seen.join(" "), ids, "{sort}");
    }
}

#[test]
fn a_summary_or_a_few_elements_are_tagged_as_a_part() {
    let office = Office::new();
    let text = json!({
        "status": "generated",
        "div": "<div xmlns=\"http://www.w3.org/1999/xhtml\">A</div>",
    });
    office.import_resources(&[json!({
        "resourceType": "Organization",
        "id": "a",
        "text": text,
        "name": "Acme",
        "alias": ["A"],
        "active": true,
    })]);
    let server = office.open();
    for (query, members) in [
        ("_summary=true", "name active"),
        ("_summary=text", "text"),
        ("_summary=data", "name alias active"),
        ("_elements=alias", "alias"),
    ] {
        let part = server.get(&format!("/fhir/Organization/a?{query}")).json;
        assert_eq!(
            part.as_object()
                .unwrap()
                .keys()
                .skip(3)
                .cloned()
                .collect::<Vec<_>>()
                .join(" "),
            members
        );
        assert_eq!(
            server.get(&format!("/fhir/Organization?{query}")).json["entry"][0]["resource"],
            part
        );
        assert!(server.put(&part).diagnostics().contains("SUBSETTED"));
    }
    let count = server.get("/fhir/Organization?_summary=count").json;
    assert!(count["total"] == 1 && count["entry"].is_null());
}
