//! Compiles Clinical Quality Language (CQL) to its machine-readable form, ELM, in JSON or XML.
//! Nothing is evaluated.

mod conversions;

use octofhir_cql_elm::AstToElmConverter;
use quick_xml::escape::escape;
use serde_json::{Value, json};

// The parser and the converter recurse without a limit, so the next two limits bound what they are
// given. Each level of parentheses also doubles the parser's time.
const DEEPEST_NESTING: usize = 16;
const MOST_TOKENS_IN_A_STATEMENT: usize = 1_500;
/// A stack that is enough for any source within the limits. It is only reserved, and little of it
/// is normally used.
const STACK_BYTES: usize = 512 << 20;
const ELM_NAMESPACE: &str = "urn:hl7-org:elm:r1";
const XSI_NAMESPACE: &str = "http://www.w3.org/2001/XMLSchema-instance";
/// The namespaces of type names, with their prefixes in XML.
const PREFIXES: [(&str, &str); 2] = [
    ("urn:hl7-org:elm-types:r1", "t"),
    ("http://hl7.org/fhir", "fhir"),
];

/// The form in which ELM is written.
#[derive(Clone, Copy)]
pub enum ElmFormat {
    Json,
    Xml,
}

#[derive(Debug, thiserror::Error)]
pub enum CqlError {
    #[error("the body must be CQL")]
    Empty,
    #[error(
        "line {line}: a statement may have {DEEPEST_NESTING} levels of brackets \
         and {MOST_TOKENS_IN_A_STATEMENT} tokens"
    )]
    TooComplex { line: usize },
    #[error("the CQL cannot be compiled: {0}")]
    Invalid(String),
    #[error(
        "the definition {0:?} uses a FHIR element as a plain value, and this compiler adds no \
         conversions: add .value to the element, or call FHIRHelpers yourself"
    )]
    NeedsConversion(String),
    #[error("the CQL cannot be compiled")]
    CompilerPanicked,
    #[error(transparent)]
    Serialization(#[from] serde_json::Error),
    #[error(transparent)]
    NoThread(#[from] std::io::Error),
}

/// Compiles a CQL library on a thread with a large stack, and blocks until that is done.
pub fn compile(source: String, format: ElmFormat) -> Result<String, CqlError> {
    check_size(&source)?;
    let thread = std::thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(move || compile_on_this_thread(&source, format))?;
    thread.join().unwrap_or(Err(CqlError::CompilerPanicked))
}

fn compile_on_this_thread(source: &str, format: ElmFormat) -> Result<String, CqlError> {
    let source = &with_names_quoted(source);
    let mut converter = AstToElmConverter::new().with_source(source);
    let syntax =
        octofhir_cql_parser::parse(source).map_err(|error| CqlError::Invalid(error.to_string()))?;
    let library = converter.convert_library(&syntax);
    if let Some(diagnostic) = converter.diagnostics().first() {
        return Err(CqlError::Invalid(diagnostic.to_string()));
    }
    let library = serde_json::to_value(library)?;
    if let Some(definition) = conversions::first_in_need(&library) {
        return Err(CqlError::NeedsConversion(definition.into()));
    }
    Ok(match format {
        ElmFormat::Json => json!({"library": library}).to_string(),
        ElmFormat::Xml => to_xml(&library),
    })
}

/// Quotes `Today` and the like where they are names and not calls. The parser takes them for
/// keywords, which in CQL they are not.
fn with_names_quoted(source: &str) -> String {
    let mut quoted = String::new();
    let mut rest = source;
    while let Some(token) = first_token(rest) {
        rest = &rest[token.len()..];
        let is_call = rest.trim_start().starts_with('(');
        let ends_a_word = quoted.ends_with('_');
        if ["Today", "Now", "TimeOfDay"].contains(&token) && !is_call && !ends_a_word {
            quoted.extend(["\"", token, "\""]);
        } else {
            quoted.push_str(token);
        }
    }
    quoted
}

/// Refuses a source that is empty, or that could overflow the parser's stack. It splits the source
/// into tokens only roughly, without parsing it.
fn check_size(source: &str) -> Result<(), CqlError> {
    let mut rest = source.trim_start();
    if rest.is_empty() {
        return Err(CqlError::Empty);
    }
    let mut depth = 0_usize;
    let mut tokens_in_statement = 0;
    while let Some(token) = first_token(rest) {
        let before = &source[..source.len() - rest.len()];
        let after = &rest[token.len()..];
        match token {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" => depth = depth.saturating_sub(1),
            _ if depth == 0 && starts_statement(before, token, after) => tokens_in_statement = 0,
            _ => {}
        }
        if !is_space_or_comment(token) {
            tokens_in_statement += 1;
        }
        if depth > DEEPEST_NESTING || tokens_in_statement > MOST_TOKENS_IN_A_STATEMENT {
            let line = crate::system::fs::line_at(source, before.len());
            return Err(CqlError::TooComplex { line });
        }
        rest = after;
    }
    Ok(())
}

/// Returns the comment, quoted text, word or single character with which `text` starts.
fn first_token(text: &str) -> Option<&str> {
    let first = text.chars().next()?;
    let length = match first {
        '/' if text.starts_with("//") => comment_length(text, "//", "\n"),
        '/' if text.starts_with("/*") => comment_length(text, "/*", "*/"),
        '\'' | '"' | '`' => quoted_length(text, first),
        _ if first.is_alphabetic() => text
            .find(|letter: char| !letter.is_alphanumeric() && letter != '_')
            .unwrap_or(text.len()),
        _ => first.len_utf8(),
    };
    Some(&text[..length])
}

fn is_space_or_comment(token: &str) -> bool {
    token.starts_with(char::is_whitespace) || token.starts_with("//") || token.starts_with("/*")
}

/// Tells whether a token outside all brackets is the keyword of a new statement, and not the name
/// of an element.
fn starts_statement(before: &str, token: &str, after: &str) -> bool {
    match token {
        "define" | "valueset" | "codesystem" | "parameter" => !before.trim_end().ends_with('.'),
        "code" => after.trim_start().starts_with('"'),
        _ => false,
    }
}

fn comment_length(text: &str, opening: &str, closing: &str) -> usize {
    match text[opening.len()..].find(closing) {
        Some(at) => opening.len() + at + closing.len(),
        None => text.len(),
    }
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
    let namespaces = format!(r#" xmlns="{ELM_NAMESPACE}" xmlns:xsi="{XSI_NAMESPACE}"{prefixes}"#);
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    write_element(&mut xml, "library", &namespaces, library);
    xml
}

/// Writes a JSON object as an element. In ELM's XML a plain value is an attribute, and anything
/// else is a child element.
fn write_element(xml: &mut String, name: &str, namespaces: &str, node: &Value) {
    let members = || {
        node.as_object()
            .into_iter()
            .flatten()
            .filter(|(_, value)| !value.is_null())
    };
    let is_element = |value: &Value| value.is_object() || value.is_array();
    xml.extend(["<", name, namespaces]);
    for (key, value) in members() {
        if !is_element(value) {
            write_attribute(xml, key, value);
        }
    }
    xml.push('>');
    for (key, value) in members().filter(|(_, value)| is_element(value)) {
        for child in crate::fhir::items(value) {
            write_element(xml, key, "", child);
        }
    }
    xml.extend(["</", name, ">"]);
}

fn write_attribute(xml: &mut String, key: &str, value: &Value) {
    let mut text = match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let may_name_type = key == "name" || key.contains("Type");
    if may_name_type && let Some(prefixed) = with_prefix(&text) {
        text = prefixed;
    }
    // A parser would turn a bare line end in an attribute into a space.
    let text = escape(text)
        .replace('\n', "&#10;")
        .replace('\r', "&#13;")
        .replace('\t', "&#9;");
    let name = if key == "type" { "xsi:type" } else { key };
    xml.extend([" ", name, "=\"", &text, "\""]);
}

/// Turns `{namespace}Name` into `prefix:Name`, if the namespace is one of [`PREFIXES`].
fn with_prefix(type_name: &str) -> Option<String> {
    PREFIXES.iter().find_map(|(namespace, prefix)| {
        let local_name = type_name.strip_prefix(&format!("{{{namespace}}}"))?;
        Some(format!("{prefix}:{local_name}"))
    })
}
