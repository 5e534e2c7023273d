//! CQL to ELM, in JSON or XML. Nothing is evaluated.

use octofhir_cql_elm::AstToElmConverter;
use quick_xml::escape::escape;
use serde_json::{Value, json};

/// The parser and the converter recurse without a limit, so these bound what they are given, and they get a stack to
/// match. It is only reserved, not used. Each level of parentheses also doubles the parser's time.
const DEEPEST_NESTING: usize = 16;
const MOST_TOKENS_IN_A_STATEMENT: usize = 1_500;
const STACK_BYTES: usize = 512 << 20;
/// The namespaces of type names, with their prefixes in XML.
const PREFIXES: [(&str, &str); 2] = [
    ("urn:hl7-org:elm-types:r1", "t"),
    ("http://hl7.org/fhir", "fhir"),
];

#[derive(Clone, Copy)]
pub enum Format {
    Json,
    Xml,
}

pub fn compile(source: String, format: Format) -> Result<String, String> {
    check_size(&source)?;
    let work = move || {
        let located =
            |error: &dyn std::fmt::Display| format!("the CQL cannot be compiled: {error}");
        let mut converter = AstToElmConverter::new().with_source(&source);
        let library = converter.convert_library(
            &octofhir_cql_parser::parse(&source).map_err(|error| located(&error))?,
        );
        converter
            .diagnostics()
            .first()
            .map_or(Ok(()), |error| Err(located(error)))?;
        let library = serde_json::to_value(library).map_err(|error| error.to_string())?;
        Ok(match format {
            Format::Json => json!({"library": library}).to_string(),
            Format::Xml => to_xml(&library),
        })
    };
    let thread = std::thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(work)
        .map_err(|error| error.to_string())?;
    thread
        .join()
        .unwrap_or_else(|_| Err("the CQL cannot be compiled".into()))
}

fn check_size(source: &str) -> Result<(), String> {
    let (mut depth, mut tokens, mut rest) = (0_usize, 0, source.trim_start());
    if rest.is_empty() {
        return Err("the body must be CQL".into());
    }
    while let Some(first) = rest.chars().next() {
        let after = |end: &str, from: usize| {
            rest[from..]
                .find(end)
                .map_or(rest.len(), |at| from + at + end.len())
        };
        let (length, counts) = match first {
            '/' if rest.starts_with("//") => (after("\n", 2), false),
            '/' if rest.starts_with("/*") => (after("*/", 2), false),
            '\'' | '"' | '`' => (quoted_length(rest, first), true),
            _ if first.is_alphabetic() => (
                rest.find(|letter: char| !letter.is_alphanumeric() && letter != '_')
                    .unwrap_or(rest.len()),
                true,
            ),
            _ => (first.len_utf8(), !first.is_whitespace()),
        };
        match &rest[..length] {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" => depth = depth.saturating_sub(1),
            "define" | "valueset" | "codesystem" | "parameter"
                if depth == 0
                    && !source[..source.len() - rest.len()]
                        .trim_end()
                        .ends_with('.') =>
            {
                tokens = 0
            }
            "code" if depth == 0 && rest[length..].trim_start().starts_with('"') => tokens = 0,
            _ => {}
        }
        tokens += usize::from(counts);
        if depth > DEEPEST_NESTING || tokens > MOST_TOKENS_IN_A_STATEMENT {
            let line = crate::system::fs::line_at(source, source.len() - rest.len());
            return Err(format!(
                "line {line}: a statement may have {DEEPEST_NESTING} levels of brackets and {MOST_TOKENS_IN_A_STATEMENT} tokens"
            ));
        }
        rest = &rest[length..];
    }
    Ok(())
}

fn quoted_length(text: &str, quote: char) -> usize {
    let mut letters = text.char_indices().skip(1);
    while let Some((at, letter)) = letters.next() {
        if letter == quote {
            return at + 1;
        } else if letter == '\\' {
            letters.next();
        }
    }
    text.len()
}

fn to_xml(library: &Value) -> String {
    let prefixes: String = PREFIXES
        .iter()
        .map(|(namespace, prefix)| format!(r#" xmlns:{prefix}="{namespace}""#))
        .collect();
    let namespaces = format!(
        r#" xmlns="urn:hl7-org:elm:r1" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance"{prefixes}"#
    );
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    write_element(&mut xml, "library", &namespaces, library);
    xml
}

/// In ELM's XML a plain value is an attribute, and anything else an element.
fn write_element(xml: &mut String, name: &str, namespaces: &str, node: &Value) {
    let members = || {
        node.as_object()
            .into_iter()
            .flatten()
            .filter(|(_, value)| !value.is_null())
    };
    let is_element = |value: &Value| value.is_object() || value.is_array();
    xml.extend(["<", name, namespaces]);
    for (key, value) in members().filter(|(_, value)| !is_element(value)) {
        let mut text = value
            .as_str()
            .map_or_else(|| value.to_string(), str::to_owned);
        if key == "name" || key.contains("Type") {
            let short = PREFIXES.iter().find_map(|(namespace, prefix)| {
                Some(format!(
                    "{prefix}:{}",
                    text.strip_prefix(&format!("{{{namespace}}}"))?
                ))
            });
            text = short.unwrap_or(text);
        }
        // A parser would turn a bare line end in an attribute into a space.
        let text = escape(text)
            .replace('\n', "&#10;")
            .replace('\r', "&#13;")
            .replace('\t', "&#9;");
        xml.extend([
            " ",
            if key == "type" { "xsi:type" } else { key },
            "=\"",
            &text,
            "\"",
        ]);
    }
    xml.push('>');
    for (key, value) in members().filter(|(_, value)| is_element(value)) {
        crate::fhir::items(value)
            .iter()
            .for_each(|child| write_element(xml, key, "", child));
    }
    xml.extend(["</", name, ">"]);
}
