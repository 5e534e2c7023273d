//! Writes text and attributes with XML's escapes.

/// Writes ` name="text"`, with the text escaped.
pub fn write_attribute(out: &mut String, name: &str, text: &str) {
    out.extend([" ", name, "=\""]);
    for letter in text.chars() {
        match letter {
            '"' => out.push_str("&quot;"),
            // A reader would turn these into spaces.
            '\t' => out.push_str("&#9;"),
            '\n' => out.push_str("&#10;"),
            '\r' => out.push_str("&#13;"),
            _ => write_letter(out, letter),
        }
    }
    out.push('"');
}

/// Writes the text of an element, escaped.
pub fn write_text(out: &mut String, text: &str) {
    for letter in text.chars() {
        write_letter(out, letter);
    }
}

fn write_letter(out: &mut String, letter: char) {
    match letter {
        '&' => out.push_str("&amp;"),
        '<' => out.push_str("&lt;"),
        '>' => out.push_str("&gt;"),
        _ if is_barred_from_xml(letter) => out.push(char::REPLACEMENT_CHARACTER),
        _ => out.push(letter),
    }
}

/// Tells whether XML 1.0 has no way to write a character, even as an escape.
pub fn is_barred_from_xml(letter: char) -> bool {
    let is_control = letter < ' ' && !matches!(letter, '\t' | '\n' | '\r');
    is_control || matches!(letter, '\u{fffe}' | '\u{ffff}')
}
