//! Converts any R4 resource between FHIR's XML form and its JSON form.

mod escape;
mod narrative;
mod read;
mod tree;
mod write;

pub use narrative::check_narrative;
pub use read::from_xml;
pub use tree::BadXml;
pub use write::to_xml;

const FHIR_NAMESPACE: &str = "http://hl7.org/fhir";
const XHTML_NAMESPACE: &str = "http://www.w3.org/1999/xhtml";

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    #[test]
    fn a_resource_survives_the_round_trip_in_r4s_order() {
        let div =
            r#"<div xmlns="http://www.w3.org/1999/xhtml">a &amp; <b class='x'>b</b><br/></div>"#;
        // This is parsed from text, because `json!` would drop the decimal's last zero.
        let total: Value = serde_json::from_str(r#"{"value": 1.50}"#).unwrap();
        let json = serde_json::json!({
            "resourceType": "Claim",
            "total": total,
            "id": "c",
            "_status": {"id": "s"},
            "text": {"status": "generated", "div": div},
            "contained": [{
                "resourceType": "Patient",
                "active": false,
                "multipleBirthInteger": 2,
                "name": [{
                    "id": "n",
                    "given": ["<\"A\"\n", null],
                    "_given": [null, {"extension": [{"url": "u", "valueCode": "masked"}]}],
                }],
            }],
        });
        let xml = to_xml(&json);
        let expected = r#"<?xml version="1.0" encoding="UTF-8"?>
            <Claim xmlns="http://hl7.org/fhir"><id value="c"/><text>
            <status value="generated"/>
            <div xmlns="http://www.w3.org/1999/xhtml">a &amp; <b class='x'>b</b><br/></div></text>
            <contained><Patient><active value="false"/><name id="n">
            <given value="&lt;&quot;A&quot;&#10;"/><given>
            <extension url="u"><valueCode value="masked"/></extension></given></name>
            <multipleBirthInteger value="2"/></Patient>
            </contained><status id="s"/><total><value value="1.50"/></total></Claim>"#;
        assert_eq!(xml, expected.lines().map(str::trim).collect::<String>());
        assert_eq!(from_xml(&xml).unwrap(), json);
    }

    #[test]
    fn prefixes_comments_and_schema_hints_are_read() {
        let xml = r#"<f:Basic xmlns:f="http://hl7.org/fhir"
            xmlns:h="http://www.w3.org/1999/xhtml" xmlns:x="urn:x" x:schemaLocation="s">
            <!-- note --><f:text><h:div><h:p class="a">x &lt; y</h:p></h:div></f:text></f:Basic>"#;
        assert_eq!(
            from_xml(xml).unwrap()["text"]["div"],
            r#"<div xmlns="http://www.w3.org/1999/xhtml"><p class="a">x &lt; y</p></div>"#
        );
    }

    #[test]
    fn bad_xml_is_refused_with_its_cause() {
        let patient =
            |inner: &str| format!(r#"<Patient xmlns="http://hl7.org/fhir">{inner}</Patient>"#);
        for (xml, cause) in [
            (
                format!(r#"<!DOCTYPE a [<!ENTITY e "x">]>{}"#, patient("")),
                "DTD",
            ),
            (patient(r#"<id value="&e;"/>"#), "entity"),
            (
                patient(r#"<text><div xmlns="http://www.w3.org/1999/xhtml">&nbsp;</div></text>"#),
                "entity",
            ),
            (patient("<name><nick/></name>"), "Patient.name[0].nick"),
            (patient(r#"<active value="yes"/>"#), "Patient.active"),
            (
                patient(r#"<gender value="male"/><gender value="male"/>"#),
                "only once",
            ),
            (patient("<gender>male</gender>"), "value attribute"),
            (patient(&"<extension>".repeat(5_000)), "nested"),
            (patient("").repeat(2), "after the root"),
            ("<Patient/>".into(), "namespace"),
            (
                r#"<Patient xmlns="http://hl7.org/fhir">"#.into(),
                "not closed",
            ),
        ] {
            let error = from_xml(&xml).unwrap_err().to_string();
            assert!(error.contains(cause), "{cause}: {error}");
        }
    }

    #[test]
    fn a_narrative_that_is_not_plain_xhtml_is_written_as_text() {
        let open = format!(r#"<div xmlns="{XHTML_NAMESPACE}">"#);
        for inner in [
            "</div><active/>",
            "<script>1</script></div>",
            "<p onclick='1'/></div>",
            "<a href=' JavaScript:1'/></div>",
        ] {
            let div = [&open, inner].concat();
            assert!(check_narrative(&div).is_err(), "{inner}");
            let xml = to_xml(&serde_json::json!({"resourceType": "Basic", "text": {"div": div}}));
            assert!(xml.contains(&format!("{open}&lt;div")), "{xml}");
        }
    }
}
