//! Tells the notes in a table of people from its people.

use super::{PeopleTable, header::filled_cells, heading_words, recognize::NAME_COLUMNS};
use crate::{
    domain::registry::plain,
    services::import::{
        dates,
        formats::roster::{Column, ProfessionLabel},
        table::TableRow,
    },
};

/// A footer starts with one of these. So do Ann Page and Total Care, so that alone is not enough.
const FOOTER_STARTS: &str = "as confidential count created current data date end generated grand \
    key last legend list note notes page printed record records report revised rows run source \
    subtotal total totals updated";
/// No name has one of these among several other words.
const SENTENCE_WORDS: &str = "are be been has have is not please should that these this was were";
const GROUPS: &str = "additions employees entities exclusions individuals list providers \
    reinstatements sanctions staff terminations vendors volunteers";
const MOST_WORDS_IN_A_NAME: usize = 25;

impl PeopleTable {
    /// Whether the row is a footer, a legend, a total, or a heading between rows. In doubt it is
    /// not, since a note that is taken for a name does less harm than the reverse.
    pub fn is_note(&self, row: &TableRow) -> bool {
        let says_something = |cell: &String| cell.contains(char::is_alphanumeric);
        let Some(position) = row.cells.iter().position(says_something) else {
            return true;
        };
        let first = row.cell(position);
        let filled = filled_cells(row);
        let has_own_facts = [Column::Npi, Column::ActionStart, Column::BirthDate]
            .iter()
            .flat_map(|&column| self.columns.cells(row, column))
            .any(|cell| cell.contains(|letter: char| letter.is_ascii_digit()));
        if filled > 1 {
            let has_only_figures = !row.cells[position + 1..]
                .iter()
                .any(|cell| cell.contains(char::is_alphabetic));
            return is_total(first) && has_only_figures
                || filled <= 3 && !has_own_facts && is_footer(first, row);
        }
        if is_prose(first) || is_footer(first, row) || dates::looks_like_a_date(first) {
            return true;
        }
        let holds = |column: &Column| self.columns.positions(*column).contains(&position);
        let is_identifier = first.contains(|letter: char| letter.is_ascii_digit())
            && [Column::Npi, Column::Number, Column::OtherNumbers]
                .iter()
                .any(holds);
        if !self.is_wide || is_identifier || row.is_unterminated && row.cells.len() == 1 {
            return false;
        }
        // Where every row has a date, a name without one is a heading.
        let is_dated = self.columns.has(Column::ActionStart);
        let may_be_a_name = NAME_COLUMNS.iter().chain([&Column::FirstName]).any(holds);
        let is_lone_word = !first.contains([' ', ',']);
        let is_plural_heading =
            is_lone_word && first.ends_with(['s', 'S']) && heading_words(first).has("contractor");
        !may_be_a_name || is_dated && is_lone_word || names_a_group(first) || is_plural_heading
    }
}

fn is_prose(text: &str) -> bool {
    let words: Vec<_> = text.split_whitespace().map(plain).collect();
    let is_of_a_sentence = |word: &String| SENTENCE_WORDS.split(' ').any(|own| own == word);
    words.len() > MOST_WORDS_IN_A_NAME || words.len() > 5 && words.iter().any(is_of_a_sentence)
}

fn is_footer(first_cell: &str, row: &TableRow) -> bool {
    let first_word = plain(first_cell.split([' ', ':']).next().unwrap_or_default());
    let starts_like_one = FOOTER_STARTS.split(' ').any(|word| word == first_word);
    let has_figure = first_cell.contains(|letter: char| letter.is_ascii_digit() || letter == ':');
    let is_lone = filled_cells(row) == 1;
    let is_legend =
        first_cell.contains(" = ") || first_cell.ends_with(':') || first_cell.starts_with('*');
    is_total(first_cell)
        || starts_like_one && has_figure
        || is_lone && (is_legend || has_time_of_day(first_cell))
}

fn is_total(cell: &str) -> bool {
    ["total", "totals", "grandtotal", "subtotal", "count"].contains(&plain(cell).as_str())
}

fn has_time_of_day(text: &str) -> bool {
    let is_time = |three: &[u8]| matches!(three, [b'0'..=b'9', b':', b'0'..=b'5']);
    text.as_bytes().windows(3).any(is_time)
}

/// Whether it is a heading such as "Registered Nurses" or "Reinstated providers".
fn names_a_group(text: &str) -> bool {
    let singular = text.trim_end_matches(['s', 'S']);
    let names_profession = |text| !ProfessionLabel::read(text).professions().is_empty();
    let last_word = plain(text.rsplit(' ').next().unwrap_or_default());
    let is_group = GROUPS.split(' ').any(|group| group == last_word);
    !text.contains(',') && (is_group || names_profession(text) || names_profession(singular))
}
