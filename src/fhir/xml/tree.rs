//! XML as a tree. DTDs and all but the five built-in entities are refused, and depth is bounded.

use quick_xml::{
    NsReader, XmlVersion,
    events::{BytesStart, Event},
    name::ResolveResult,
};

/// With this, the JSON form stays within the depth that serde reads back.
const DEEPEST: usize = 60;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadXml(pub(super) String);

pub struct Element<'a> {
    pub name: String,
    pub namespace: String,
    /// Without namespace declarations. A prefixed name keeps its prefix.
    pub attributes: Vec<(String, String)>,
    pub children: Vec<Node<'a>>,
    /// The element as it was written, if that can stand alone: no prefixes, and its own namespace declaration.
    pub source: Option<&'a str>,
}

pub enum Node<'a> {
    Element(Element<'a>),
    Text(String),
}

struct Open<'a> {
    element: Element<'a>,
    start: usize,
    declares_namespace: bool,
    needs_rewriting: bool,
}

pub fn parse(xml: &str) -> Result<Element<'_>, BadXml> {
    let xml = xml.trim_start_matches('\u{feff}');
    let mut reader = NsReader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    reader.config_mut().check_comments = true;
    read_root(xml, &mut reader).map_err(|cause| {
        let line = crate::system::fs::line_at(xml, reader.buffer_position() as usize);
        BadXml(format!("not usable XML, at line {line}: {cause}"))
    })
}

fn read_root<'a>(xml: &'a str, reader: &mut NsReader<&'a [u8]>) -> Result<Element<'a>, String> {
    let (mut open, mut root) = (Vec::<Open>::new(), None);
    loop {
        let start = reader.buffer_position() as usize;
        let (namespace, event) = reader
            .read_resolved_event()
            .map_err(|error| error.to_string())?;
        let text = match event {
            Event::DocType(_) => return Err("a DTD is not allowed".into()),
            Event::Start(_) if root.is_some() => {
                return Err("there is more after the root element".into());
            }
            Event::Start(_) if open.len() >= DEEPEST => {
                return Err(format!("elements are nested more than {DEEPEST} deep"));
            }
            Event::Start(tag) => {
                let namespace = if let ResolveResult::Bound(bound) = namespace {
                    bound.0
                } else {
                    ""
                };
                open.push(opened(&tag, namespace, start)?);
                continue;
            }
            Event::End(_) => {
                let Open {
                    mut element,
                    start,
                    declares_namespace,
                    needs_rewriting,
                } = open.pop().ok_or("a tag closes nothing")?;
                element.source = xml
                    .get(start..reader.buffer_position() as usize)
                    .filter(|_| declares_namespace && !needs_rewriting);
                match open.last_mut() {
                    Some(parent) => {
                        parent.needs_rewriting |= needs_rewriting;
                        parent.element.children.push(Node::Element(element));
                    }
                    None => root = Some(element),
                }
                continue;
            }
            Event::Text(text) => text.to_string(),
            Event::CData(text) => text.to_string(),
            Event::GeneralRef(name) => {
                let reference = format!("&{};", &*name);
                quick_xml::escape::unescape(&reference)
                    .map_err(|_| format!("the entity {reference} is not allowed"))?
                    .into_owned()
            }
            Event::Eof => {
                return root.ok_or_else(|| {
                    if open.is_empty() {
                        "there is no element"
                    } else {
                        "an element is not closed"
                    }
                    .into()
                });
            }
            Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => continue,
        };
        match open.last_mut() {
            Some(parent) => parent.element.children.push(Node::Text(text)),
            None if text.trim().is_empty() => {}
            None => return Err("there is text outside the root element".into()),
        }
    }
}

fn opened<'a>(tag: &BytesStart, namespace: &str, start: usize) -> Result<Open<'a>, String> {
    let (name, namespace) = (tag.local_name().into_inner().into(), namespace.into());
    let element = Element {
        name,
        namespace,
        attributes: Vec::new(),
        children: Vec::new(),
        source: None,
    };
    let mut open = Open {
        element,
        start,
        declares_namespace: false,
        needs_rewriting: tag.name().prefix().is_some(),
    };
    for attribute in tag.attributes() {
        let attribute = attribute.map_err(|error| error.to_string())?;
        let name = attribute.key.0;
        open.declares_namespace |= name == "xmlns";
        if attribute.key.as_namespace_binding().is_none() {
            let value = attribute
                .normalized_value(XmlVersion::Implicit1_0)
                .map_err(|_| format!("the attribute {name} has an entity that is not allowed"))?;
            open.needs_rewriting |=
                name.contains(':') && !name.starts_with("xml:") || attribute.value.contains('<');
            open.element.attributes.push((name.into(), value.into()));
        }
    }
    Ok(open)
}
