//! The backslash escapes in a search value, which keep `,`, `|` and `$` from separating its parts.

/// Splits at each separator that no backslash escapes, and leaves the escapes in.
pub fn split_unescaped(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_escaped = false;
    text.split(move |letter| {
        let splits = letter == separator && !is_escaped;
        is_escaped = letter == '\\' && !is_escaped;
        splits
    })
}

/// Splits at each separator that no backslash escapes, and unescapes the parts.
pub fn unescaped_parts(text: &str, separator: char) -> Vec<String> {
    split_unescaped(text, separator).map(unescape).collect()
}

/// Removes each backslash that escapes a separator or another backslash. Any other stays.
pub fn unescape(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    let mut letters = text.chars().peekable();
    while let Some(letter) = letters.next() {
        if letter == '\\'
            && let Some(escaped) = letters.next_if(|next| ",|$\\".contains(*next))
        {
            plain.push(escaped);
        } else {
            plain.push(letter);
        }
    }
    plain
}
