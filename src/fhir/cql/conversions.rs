//! Finds where compiled CQL needs a conversion from a FHIR type to one of CQL's own.
//!
//! HL7's compiler puts these in by itself, and ours does not. Without one, `C.status = 'active'`
//! compares an element with a text, and is silently false.

use std::collections::HashMap;

use serde_json::Value;

use crate::fhir::{ElementType, Structure, items, text};

/// These give their operand's elements, or one of them.
const PASSING_ON: &str = "First Last SingletonFrom Indexer Distinct Flatten Union Intersect Except \
    Slice Coalesce ToList List If Case CaseItem";
/// These take an element as it is.
const TAKING_ELEMENTS: &str = "Exists IsNull Count Is FunctionRef Tuple";

/// What an expression gives, or a list of.
#[derive(Clone, Copy)]
enum CqlValue {
    /// A FHIR element, with its type if that is known.
    Element(Option<ElementType>),
    Plain,
}

/// The error for an element that is used as a plain value.
struct Unconverted;

/// What each definition, alias and `let` so far gives.
type NamedValues<'a> = HashMap<&'a str, CqlValue>;

/// Returns the name of the first definition in an ELM library that needs a conversion.
pub fn first_in_need(library: &Value) -> Option<&str> {
    let definitions = items(&library["statements"]["def"]);
    let mut names = NamedValues::new();
    // The second round knows the definitions that are used before they are made.
    for definition in definitions.iter().chain(definitions) {
        let name = text(&definition["name"]).unwrap_or_default();
        for operand in items(&definition["operand"]) {
            let kind = text(&operand["operandTypeSpecifier"]["name"]);
            names.insert(text(&operand["name"]).unwrap_or_default(), of_type(kind));
        }
        match value_of(&definition["expression"], &mut names) {
            Ok(value) => names.insert(name, value),
            Err(Unconverted) => return Some(name),
        };
    }
    None
}

fn of_type(name: Option<&str>) -> CqlValue {
    match name.and_then(|name| name.strip_prefix("{http://hl7.org/fhir}")) {
        Some(name) => {
            CqlValue::Element(Structure::named(name).map(|own| ElementType::Complex(own.id)))
        }
        None => CqlValue::Plain,
    }
}

fn value_of<'a>(node: &'a Value, names: &mut NamedValues<'a>) -> Result<CqlValue, Unconverted> {
    let kind = text(&node["type"]).unwrap_or_default();
    match kind {
        "Retrieve" => return Ok(of_type(text(&node["dataType"]))),
        "Query" => return of_query(node, names),
        "AliasRef" | "ExpressionRef" | "QueryLetRef" | "OperandRef" => {
            let known = text(&node["name"]).and_then(|name| names.get(name));
            return Ok(known.copied().unwrap_or(CqlValue::Plain));
        }
        "Property" => {
            let source = value_of(&node["source"], names)?;
            return Ok(of_property(source, text(&node["path"]).unwrap_or_default()));
        }
        "As" => {
            value_of(&node["operand"], names)?;
            return Ok(of_type(
                text(&node["asType"]).or(text(&node["asTypeSpecifier"]["name"])),
            ));
        }
        _ => {}
    }
    let mut operands = Vec::new();
    for member in node.as_object().into_iter().flat_map(|own| own.values()) {
        for operand in items(member).iter().filter(|own| own.is_object()) {
            operands.push(value_of(operand, names)?);
        }
    }
    let is_element = |value: &CqlValue| matches!(value, CqlValue::Element(_));
    let is_among = |kinds: &str| kinds.split(' ').any(|own| own == kind);
    let compares_elements = is_among("Equal NotEqual") && operands.iter().all(is_element);
    match operands.into_iter().find(is_element) {
        Some(element) if kind.is_empty() || is_among(PASSING_ON) => Ok(element),
        Some(_) if !compares_elements && !is_among(TAKING_ELEMENTS) => Err(Unconverted),
        _ => Ok(CqlValue::Plain),
    }
}

fn of_property(source: CqlValue, path: &str) -> CqlValue {
    match source {
        CqlValue::Plain => CqlValue::Plain,
        CqlValue::Element(Some(ElementType::Complex(id))) => {
            CqlValue::Element(id.get().member(path).map(|member| member.kind))
        }
        CqlValue::Element(_) if path == "value" => CqlValue::Plain,
        CqlValue::Element(_) => CqlValue::Element(None),
    }
}

fn of_query<'a>(query: &'a Value, names: &mut NamedValues<'a>) -> Result<CqlValue, Unconverted> {
    let mut first_source = None;
    let mut conditions = vec![&query["where"]];
    for clause in ["source", "let", "relationship"]
        .iter()
        .flat_map(|name| items(&query[name]))
    {
        let value = value_of(&clause["expression"], names)?;
        let name = text(&clause["alias"]).or(text(&clause["identifier"]));
        names.insert(name.unwrap_or_default(), value);
        first_source.get_or_insert(value);
        conditions.push(&clause["suchThat"]);
    }
    for condition in conditions {
        if matches!(value_of(condition, names)?, CqlValue::Element(_)) {
            return Err(Unconverted);
        }
    }
    match query.get("return") {
        Some(clause) => value_of(&clause["expression"], names),
        None => Ok(first_source.unwrap_or(CqlValue::Plain)),
    }
}
