//! Checks and writes a resource's narrative: the XHTML in `text.div`, which a client may show as it
//! is, and which must therefore hold no active content.

use super::{
    BadXml, XHTML_NAMESPACE,
    escape::{is_barred_from_xml, write_attribute, write_text},
    tree::{self, XmlElement, XmlNode},
};

/// The elements that R4 bars from a narrative.
const ACTIVE_ELEMENTS: [&str; 12] = [
    "script", "form", "base", "link", "frame", "iframe", "object", "embed", "applet", "meta",
    "style", "input",
];
const SCRIPT_SCHEME: &str = "javascript:";

#[derive(Debug, thiserror::Error)]
pub enum BadNarrative {
    #[error(transparent)]
    Xml(#[from] BadXml),
    #[error("must be one div element")]
    NotDiv,
    #[error("must be in the namespace {XHTML_NAMESPACE}")]
    WrongNamespace,
    #[error("may hold no active content, as its {element} element does")]
    ActiveContent { element: String },
}

/// Fails unless the text is one XHTML `div` without active content.
pub fn check_narrative(div: &str) -> Result<(), BadNarrative> {
    checked_xhtml(div)?;
    Ok(())
}

/// Checks a narrative, and returns it in a form that can be put into an XML document.
pub fn checked_xhtml(div: &str) -> Result<String, BadNarrative> {
    let root = tree::parse(div)?;
    if root.name != "div" {
        return Err(BadNarrative::NotDiv);
    }
    check_passive(&root, &root.namespace)?;
    Ok(standalone_xhtml(&root))
}

/// Checks that an element and all inside it are in the root's namespace, which must be XHTML's or
/// none, and that none of them is active.
fn check_passive(element: &XmlElement, root_namespace: &str) -> Result<(), BadNarrative> {
    if element.namespace != root_namespace || !["", XHTML_NAMESPACE].contains(&root_namespace) {
        return Err(BadNarrative::WrongNamespace);
    }
    let is_active = ACTIVE_ELEMENTS.contains(&&*element.name.to_ascii_lowercase())
        || element
            .attributes
            .iter()
            .any(|(name, value)| is_script_attribute(name, value));
    if is_active {
        return Err(BadNarrative::ActiveContent {
            element: element.name.clone(),
        });
    }
    for node in &element.children {
        if let XmlNode::Element(child) = node {
            check_passive(child, root_namespace)?;
        }
    }
    Ok(())
}

/// Tells whether an attribute is an event handler, or a `javascript:` URL.
fn is_script_attribute(name: &str, value: &str) -> bool {
    // Browsers skip some spaces and control characters in a URL, so all are skipped here.
    let scheme: String = value
        .chars()
        .filter(|letter| *letter > ' ')
        .take(SCRIPT_SCHEME.len())
        .collect();
    name.to_ascii_lowercase().starts_with("on") || scheme.eq_ignore_ascii_case(SCRIPT_SCHEME)
}

/// Returns a `div` as text that needs nothing from the document around it. That is its source text
/// if possible. It does not check for active content.
pub fn standalone_xhtml(div: &XmlElement) -> String {
    if let Some(source) = div.source
        && div.namespace == XHTML_NAMESPACE
        && !source.contains(is_barred_from_xml)
        && !source.contains("<?")
    {
        return source.to_owned();
    }
    let mut out = String::new();
    write_xhtml(&mut out, div, Some(XHTML_NAMESPACE));
    out
}

/// Writes an element without namespace prefixes. Attributes with a prefix other than `xml:` are
/// left out.
fn write_xhtml(out: &mut String, element: &XmlElement, namespace: Option<&str>) {
    out.extend(["<", &element.name]);
    if let Some(namespace) = namespace {
        write_attribute(out, "xmlns", namespace);
    }
    for (name, text) in &element.attributes {
        if !name.trim_start_matches("xml:").contains(':') {
            write_attribute(out, name, text);
        }
    }
    if element.children.is_empty() {
        out.push_str("/>");
        return;
    }
    out.push('>');
    for node in &element.children {
        match node {
            XmlNode::Element(child) => write_xhtml(out, child, None),
            XmlNode::Text(text) => write_text(out, text),
        }
    }
    out.extend(["</", &element.name, ">"]);
}
