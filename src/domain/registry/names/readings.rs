//! All the names that one person or business goes by, from cells as people fill them in.

use super::{
    business::{BusinessName, is_business_word},
    person::{CellWords, NameParts, WordGroup},
    spelling::{is_initial, plain},
    vocabulary::{NAME_WORDS, is_common_given_name, other_forms},
};

/// A cell of prose must not make an unbounded number of index terms or comparisons.
const MOST_READINGS: usize = 40;
const LONGEST_CELL: usize = 600;

/// Every plausible reading of the names of one person or business.
#[derive(Clone, Debug, Default)]
pub struct Names {
    pub(super) people: Vec<NameParts>,
    pub(super) businesses: Vec<BusinessName>,
}

impl Names {
    pub fn of_parts(last: &str, first: &str) -> Self {
        let mut names = Self::default();
        names.add_parts(last, first, "");
        names
    }

    pub fn is_empty(&self) -> bool {
        self.people.is_empty() && self.businesses.is_empty()
    }

    /// Whether a name is plainly a business's.
    pub fn has_business(&self) -> bool {
        self.businesses.iter().any(|name| name.is_certain)
    }

    /// Whether a person's name has a surname and a given name that is more than an initial.
    pub fn has_whole_person(&self) -> bool {
        let is_whole = |name: &NameParts| name.given.iter().any(|word| !is_initial(word));
        self.people.iter().any(is_whole)
    }

    pub fn extend(&mut self, other: &Self) {
        for name in &other.people {
            self.add_person(Some(name.clone()));
        }
        self.businesses.extend_from_slice(&other.businesses);
    }

    /// Adds a name whose parts have cells of their own. `middle` may hold a suffix too. Without a
    /// first name or a surname, the other cell is taken for a whole name.
    pub fn add_parts(&mut self, last: &str, first: &str, middle: &str) {
        if plain(first).is_empty() || plain(last).is_empty() {
            return self.add_whole(&[first, last].concat());
        }
        let (last, other_surnames) = split_off_aliases(last);
        let (first, other_firsts) = split_off_aliases(first);
        let (middle, other_middles) = split_off_aliases(middle);
        let surname = CellWords::of(&last, 1);
        let given = CellWords::of(&first, 1);
        let middles = CellWords::of(&middle, 0);
        let generation = surname.generation.or(given.generation);
        self.add_person(NameParts::new(
            &[given.groups, middles.groups].concat(),
            &surname.groups,
            generation.or(middles.generation),
        ));
        // A payroll system splits "Ann Lee Jr" or "Larkfen Taxi Inc" at its last space.
        let whole = format!("{first} {last}");
        let has_business_word = whole.split(' ').any(|word| is_business_word(&plain(word)));
        if has_business_word || CellWords::of(&last, 0).groups.is_empty() {
            self.add_whole(&whole);
        }
        for alias in other_surnames.iter().chain(&other_middles) {
            self.add_alias(alias);
        }
        for alias in &other_firsts {
            self.add_first_name(alias);
        }
    }

    /// Adds the names in a cell that may be a person's, in any order, or a business's.
    pub fn add_whole(&mut self, cell: &str) {
        let (main, aliases) = split_off_aliases(cell);
        // Aka and Nee are surnames too.
        if main.is_empty() {
            self.add_one(cell, false);
        }
        self.add_one(&main, false);
        // A slash parts the surname from the rest in "LEE/ANN", and two names in "Ann Lee/Bo Orsk".
        if let Some((before, after)) = main.split_once('/') {
            self.add_one(&format!("{before}, {after}"), false);
            if [before, after].iter().all(|name| name.trim().contains(' ')) {
                self.add_one(before, false);
                self.add_one(after, false);
            }
        }
        for alias in aliases {
            self.add_alias(&alias);
        }
    }

    /// Adds the names in a cell that is meant for a business.
    pub fn add_business(&mut self, cell: &str) {
        let (main, aliases) = split_off_aliases(cell);
        self.add_one(&main, true);
        for alias in aliases {
            self.add_one(&alias, false);
        }
        // What stands in brackets may be part of the name, as a branch's town is.
        if cell.contains('(') {
            self.add_one(cell, true);
        }
    }

    /// Adds the other names in a cell. A surname or a nickname by itself takes the rest from the
    /// names that were added before.
    pub fn add_alias(&mut self, cell: &str) {
        let (main, more) = split_off_aliases(cell);
        for alias in [main].iter().chain(&more) {
            let groups = CellWords::of(alias, 0).groups;
            if groups.len() == 1 && is_common_given_name(&groups[0].concat()) {
                self.add_first_name(alias);
            }
            if !alias.contains(',') && groups.len() <= 2 {
                self.add_surname(&groups);
            }
            if groups.len() > 1 || groups.len() == 1 && self.people.is_empty() {
                self.add_one(alias, false);
            }
            // Commas may also part whole names, as in "Ann Lee, Ann Orsk".
            let listed: Vec<_> = alias.split(',').map(str::trim).collect();
            if listed.len() > 1 && listed.iter().all(|name| name.contains(' ')) {
                for name in listed {
                    self.add_one(name, false);
                }
            }
        }
    }

    /// Adds a nickname or preferred name, which goes with the surnames that were added before.
    pub fn add_first_name(&mut self, cell: &str) {
        let groups = CellWords::of(cell, 1).groups;
        if groups.len() > 1 {
            self.add_one(cell, false);
        }
        let Some(given) = groups.first() else { return };
        for known in self.people.clone() {
            self.add_person(Some(NameParts {
                given: given.clone(),
                ..known
            }));
        }
    }

    fn add_surname(&mut self, surname: &[WordGroup]) {
        let is_given_name = |group: &WordGroup| is_common_given_name(&group.concat());
        if surname.len() > 1 && surname.iter().any(is_given_name) {
            return;
        }
        for known in self.people.clone() {
            self.add_person(NameParts::new(&[known.given], surname, known.generation));
        }
    }

    fn add_one(&mut self, name: &str, is_business: bool) {
        let Some(mut business) = BusinessName::of(name.trim()) else {
            return;
        };
        let (before_comma, after_comma) = name.split_once(',').unwrap_or((name, ""));
        let start = CellWords::of(before_comma, 2);
        // A word of business may be a surname too, as in "Center, Ann".
        let is_lone_surname = start.groups.len() <= 1 && !after_comma.is_empty();
        let trade = if is_lone_surname {
            None
        } else {
            start
                .groups
                .iter()
                .position(|group| is_business_word(&group.concat()))
        };
        let mut given = CellWords::of(after_comma, 0);
        // In "Kim, Do", what looks like a degree is the given name.
        if given.groups.is_empty() && start.groups.len() == 1 {
            given = CellWords::of(after_comma, 1);
        }
        let first_after_comma = given.groups.first().map(|group| group.concat());
        match (trade, first_after_comma) {
            (None, Some(first)) if !is_business_word(&first) => {
                let surname = CellWords::of(before_comma, 1);
                let generation = surname.generation.or(given.generation);
                self.add_person(NameParts::new(&given.groups, &surname.groups, generation));
                // What follows the comma may be a profession, or the comma may be a mistake.
                if !is_common_given_name(&first) {
                    self.add_in_any_order(&start);
                }
            }
            (None, _) if !is_business && !business.is_certain => self.add_in_any_order(&start),
            _ => self.add_namesake_of_business(name, start, trade),
        }
        business.is_certain |= is_business;
        if self.businesses.len() < MOST_READINGS && !self.businesses.contains(&business) {
            self.businesses.push(business);
        }
    }

    /// Adds the person after whom a business such as "Ann Lee MD PC" or "Ann Lee Dental" is named.
    /// A short name such as "BILLINGS ANN" may be a person's as it stands.
    fn add_namesake_of_business(&mut self, name: &str, mut start: CellWords, trade: Option<usize>) {
        if start.groups.len() <= 3
            && start
                .groups
                .iter()
                .any(|own| is_common_given_name(&own.concat()))
        {
            self.add_in_any_order(&start);
        }
        start.groups.truncate(trade.unwrap_or(usize::MAX));
        let is_degree = |word: &str| NAME_WORDS.degrees.has(&plain(word));
        let starts_with_given_name = start
            .groups
            .first()
            .map(|group| group.concat())
            .is_some_and(|word| is_common_given_name(&word) || !other_forms(&word).is_empty());
        let has_no_trade = trade.is_none();
        if starts_with_given_name || has_no_trade || name.split([' ', ',']).any(is_degree) {
            self.add_in_any_order(&start);
        }
    }

    fn add_in_any_order(&mut self, words: &CellWords) {
        // Of three words or more, a degree in second place is one: "LEE RN ANN".
        let mut groups = words.groups.clone();
        if groups.len() > 2 && NAME_WORDS.degrees.has(&groups[1].concat()) {
            groups.remove(1);
        }
        for reading in NameParts::in_any_order(&groups, words.generation.as_ref()) {
            self.add_person(Some(reading));
        }
    }

    fn add_person(&mut self, reading: Option<NameParts>) {
        if let Some(reading) = reading
            && self.people.len() < MOST_READINGS
            && !self.people.contains(&reading)
        {
            self.people.push(reading);
        }
    }
}

/// Parts a name from the others in its cell: those in brackets or quotes, after a semicolon or on a
/// line of their own, and after a mark such as "a.k.a." or "d/b/a".
fn split_off_aliases(cell: &str) -> (String, Vec<String>) {
    let cell: String = cell.chars().take(LONGEST_CELL).collect();
    let mut outside = String::new();
    let mut enclosed = String::new();
    let mut is_enclosed = false;
    for letter in cell.chars() {
        let was_enclosed = is_enclosed;
        is_enclosed = match letter {
            '(' | '[' | '“' => true,
            ')' | ']' | '”' => false,
            '"' => !is_enclosed,
            _ => is_enclosed,
        };
        match (was_enclosed, is_enclosed) {
            (false, false) => outside.push(letter),
            (true, true) => enclosed.push(letter),
            _ => {
                outside.push(' ');
                enclosed.push(';');
            }
        }
    }
    let all = format!("{outside};{enclosed}");
    let mut names = all.split([';', '\n', '|']).flat_map(split_at_alias_marks);
    let main = names.next().unwrap_or_default();
    (main, names.filter(|name| !name.is_empty()).collect())
}

/// Returns what follows a mark such as "a.k.a." in a remark.
pub fn aliases_in(remark: &str) -> Vec<String> {
    let mut names = Vec::new();
    for sentence in remark.split([';', '\n']) {
        names.extend(split_at_alias_marks(sentence).into_iter().skip(1));
    }
    names
}

fn split_at_alias_marks(text: &str) -> Vec<String> {
    let mut names = vec![Vec::new()];
    let words: Vec<_> = text.split_whitespace().collect();
    let mut rest = &words[..];
    while let Some(&word) = rest.first() {
        let mark_length = alias_mark_length(rest);
        if mark_length > 0 {
            names.push(Vec::new());
        } else if let Some(name) = names.last_mut() {
            name.push(word);
        }
        rest = &rest[mark_length.max(1)..];
    }
    let joined = |words: &Vec<&str>| words.join(" ").trim_matches(',').to_owned();
    names.iter().map(joined).collect()
}

/// Returns how many of the words, from the first on, say that another name follows.
fn alias_mark_length(words: &[&str]) -> usize {
    const PHRASES: [[&str; 3]; 3] = [
        ["also", "known", "as"],
        ["doing", "business", "as"],
        ["formerly", "known", "as"],
    ];
    let starts_with = |phrase: &[&str; 3]| {
        let mut pairs = phrase.iter().zip(words);
        words.len() >= phrase.len() && pairs.all(|(own, word)| own.eq_ignore_ascii_case(word))
    };
    if PHRASES.iter().any(starts_with) {
        return PHRASES[0].len();
    }
    // A mark counts only if something follows it.
    let is_mark = ["also", "c/o"].contains(&words[0].to_lowercase().as_str())
        || NAME_WORDS.alias_marks.has(&plain(words[0]));
    usize::from(is_mark && words.len() > 1)
}
