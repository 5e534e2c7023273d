//! Parses XML into a tree. The input is not trusted, so DTDs and all but the five built-in entities
//! are refused, and the depth is bounded.

use quick_xml::{
    NsReader, XmlVersion,
    events::{BytesStart, Event, attributes::AttrError},
    name::ResolveResult,
};

/// The limit on nesting, which keeps the JSON form within the depth that serde reads back.
const DEEPEST_NESTING: usize = 60;

/// Why a document is not a FHIR resource in XML, and where.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadXml(pub(super) String);

/// Why a text cannot be parsed as XML.
#[derive(Debug, thiserror::Error)]
enum XmlSyntaxError {
    #[error(transparent)]
    Reader(#[from] quick_xml::Error),
    #[error(transparent)]
    Attribute(#[from] AttrError),
    #[error("a DTD is not allowed")]
    Dtd,
    #[error("there is more after the root element")]
    SecondRoot,
    #[error("elements are nested more than {DEEPEST_NESTING} deep")]
    TooDeep,
    #[error("a tag closes nothing")]
    UnmatchedEndTag,
    #[error("the entity {0} is not allowed")]
    Entity(String),
    #[error("the attribute {0} has an entity that is not allowed")]
    EntityInAttribute(String),
    #[error("there is no element")]
    NoElement,
    #[error("an element is not closed")]
    Unclosed,
    #[error("there is text outside the root element")]
    TextOutsideRoot,
}

pub struct XmlElement<'a> {
    /// The name, without any prefix.
    pub name: String,
    pub namespace: String,
    /// Each attribute's name and value, apart from namespace declarations. A prefixed name keeps
    /// its prefix.
    pub attributes: Vec<(String, String)>,
    pub children: Vec<XmlNode<'a>>,
    /// The element as it was written, if that can stand alone: it declares its own namespace, and
    /// has no prefixes.
    pub source: Option<&'a str>,
}

pub enum XmlNode<'a> {
    Element(XmlElement<'a>),
    Text(String),
}

/// An element whose end tag has not been read yet.
struct OpenElement<'a> {
    element: XmlElement<'a>,
    /// Where its start tag begins in the document.
    start: usize,
    declares_namespace: bool,
    /// Whether it, or an element inside it, has a prefix, or a bare `<` in an attribute. Its source
    /// text then cannot be reused.
    needs_rewriting: bool,
}

/// Parses a document, and returns its root element.
pub fn parse(xml: &str) -> Result<XmlElement<'_>, BadXml> {
    let xml = xml.trim_start_matches('\u{feff}');
    let mut reader = NsReader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().check_comments = true;
    read_root(xml, &mut reader).map_err(|cause| {
        let line = crate::system::fs::line_at(xml, reader.buffer_position() as usize);
        BadXml(format!("not usable XML, at line {line}: {cause}"))
    })
}

fn read_root<'a>(
    xml: &'a str,
    reader: &mut NsReader<&'a [u8]>,
) -> Result<XmlElement<'a>, XmlSyntaxError> {
    let mut open: Vec<OpenElement> = Vec::new();
    let mut root = None;
    loop {
        let start = reader.buffer_position() as usize;
        let (namespace, event) = reader.read_resolved_event()?;
        match event {
            Event::DocType(_) => return Err(XmlSyntaxError::Dtd),
            Event::Start(_) if root.is_some() => return Err(XmlSyntaxError::SecondRoot),
            Event::Start(_) if open.len() >= DEEPEST_NESTING => {
                return Err(XmlSyntaxError::TooDeep);
            }
            Event::Start(tag) => {
                let namespace = match namespace {
                    ResolveResult::Bound(bound) => bound.0,
                    _ => "",
                };
                open.push(open_element(&tag, namespace, start)?);
            }
            Event::End(_) => {
                let mut closed = open.pop().ok_or(XmlSyntaxError::UnmatchedEndTag)?;
                if closed.declares_namespace && !closed.needs_rewriting {
                    let end = reader.buffer_position() as usize;
                    closed.element.source = xml.get(closed.start..end);
                }
                match open.last_mut() {
                    Some(parent) => {
                        parent.needs_rewriting |= closed.needs_rewriting;
                        parent
                            .element
                            .children
                            .push(XmlNode::Element(closed.element));
                    }
                    None => root = Some(closed.element),
                }
            }
            Event::Text(text) => add_text(&mut open, text.to_string())?,
            Event::CData(text) => add_text(&mut open, text.to_string())?,
            Event::GeneralRef(name) => add_text(&mut open, resolve_entity(&name)?)?,
            Event::Eof if open.is_empty() => return root.ok_or(XmlSyntaxError::NoElement),
            Event::Eof => return Err(XmlSyntaxError::Unclosed),
            Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
        }
    }
}

/// Adds text to the innermost open element.
fn add_text(open: &mut [OpenElement], text: String) -> Result<(), XmlSyntaxError> {
    match open.last_mut() {
        Some(parent) => parent.element.children.push(XmlNode::Text(text)),
        None if text.trim().is_empty() => {}
        None => return Err(XmlSyntaxError::TextOutsideRoot),
    }
    Ok(())
}

/// Returns the text of a built-in entity or a character reference, such as `amp` or `#10`.
fn resolve_entity(name: &str) -> Result<String, XmlSyntaxError> {
    let reference = format!("&{name};");
    match quick_xml::escape::unescape(&reference) {
        Ok(text) => Ok(text.into_owned()),
        Err(_) => Err(XmlSyntaxError::Entity(reference)),
    }
}

fn open_element<'a>(
    tag: &BytesStart,
    namespace: &str,
    start: usize,
) -> Result<OpenElement<'a>, XmlSyntaxError> {
    let element = XmlElement {
        name: tag.local_name().into_inner().into(),
        namespace: namespace.into(),
        attributes: Vec::new(),
        children: Vec::new(),
        source: None,
    };
    let mut open = OpenElement {
        element,
        start,
        declares_namespace: false,
        needs_rewriting: tag.name().prefix().is_some(),
    };
    for attribute in tag.attributes() {
        let attribute = attribute?;
        let name = attribute.key.0;
        open.declares_namespace |= name == "xmlns";
        if attribute.key.as_namespace_binding().is_none() {
            let value = attribute
                .normalized_value(XmlVersion::Implicit1_0)
                .map_err(|_| XmlSyntaxError::EntityInAttribute(name.into()))?;
            let has_prefix = name.contains(':') && !name.starts_with("xml:");
            open.needs_rewriting |= has_prefix || attribute.value.contains('<');
            open.element.attributes.push((name.into(), value.into()));
        }
    }
    Ok(open)
}
