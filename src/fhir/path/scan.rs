//! Reads the signs, words and literals of a FHIRPath expression.

/// Why an expression cannot be read, and where.
#[derive(Debug, thiserror::Error)]
#[error("{problem} at character {at}")]
pub struct BadPath {
    problem: String,
    at: usize,
}

/// A position in an expression. The `take` methods move past what they find, and tell whether they
/// found it.
pub struct PathScanner<'a> {
    text: &'a str,
    rest: &'a str,
}

impl<'a> PathScanner<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, rest: text }
    }

    pub fn is_at_end(&self) -> bool {
        self.rest.trim().is_empty()
    }

    /// Tells whether `sign` comes next, without moving.
    pub fn is_before(&self, sign: &str) -> bool {
        self.rest.trim_start().starts_with(sign)
    }

    pub fn take(&mut self, sign: &str) -> bool {
        self.skip_spaces();
        let Some(rest) = self.rest.strip_prefix(sign) else {
            return false;
        };
        self.rest = rest;
        true
    }

    /// Takes `word`, unless it is only the start of a longer name.
    pub fn take_word(&mut self, word: &str) -> bool {
        let Some(rest) = self.rest.trim_start().strip_prefix(word) else {
            return false;
        };
        if rest.starts_with(|letter: char| letter.is_ascii_alphanumeric()) {
            return false;
        }
        self.rest = rest;
        true
    }

    /// Takes `sign`, or fails.
    pub fn expect(&mut self, sign: &str) -> Result<(), BadPath> {
        if self.take(sign) {
            Ok(())
        } else {
            self.fail(format!("expected {sign}"))
        }
    }

    /// Reads a number, if one comes next.
    pub fn number(&mut self) -> Option<serde_json::Number> {
        self.skip_spaces();
        let length = self.length_of_run(|letter| letter.is_ascii_digit() || "-.".contains(letter));
        let (digits, rest) = self.rest.split_at(length);
        let number = digits.parse().ok()?;
        self.rest = rest;
        Some(number)
    }

    pub fn name(&mut self) -> Result<&'a str, BadPath> {
        self.skip_spaces();
        let length = self.length_of_run(|letter| letter.is_ascii_alphanumeric());
        if length == 0 {
            return self.fail("expected a name");
        }
        let (name, rest) = self.rest.split_at(length);
        self.rest = rest;
        Ok(name)
    }

    /// Reads a string in single quotes.
    pub fn string(&mut self) -> Result<String, BadPath> {
        self.expect("'")?;
        let mut text = String::new();
        let mut letters = self.rest.chars();
        loop {
            match letters.next() {
                Some('\'') => break,
                Some('\\') => match letters.next() {
                    Some(escaped @ ('\'' | '"' | '\\' | '/')) => text.push(escaped),
                    _ => return self.fail("this escape is not supported"),
                },
                Some(letter) => text.push(letter),
                None => return self.fail("a quote is not closed"),
            }
        }
        self.rest = letters.as_str();
        Ok(text)
    }

    /// Returns an error at the current position.
    pub fn fail<T>(&self, problem: impl Into<String>) -> Result<T, BadPath> {
        let read = &self.text[..self.text.len() - self.rest.len()];
        Err(BadPath {
            problem: problem.into(),
            at: read.chars().count() + 1,
        })
    }

    fn skip_spaces(&mut self) {
        self.rest = self.rest.trim_start();
    }

    /// Returns how many bytes from here on are characters that pass the test.
    fn length_of_run(&self, test: impl Fn(char) -> bool) -> usize {
        self.rest
            .find(|letter| !test(letter))
            .unwrap_or(self.rest.len())
    }
}
