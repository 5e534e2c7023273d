//! Decides which columns of a roster name the profession.

use super::Recognizer;
use crate::services::import::formats::roster::{
    Column,
    vocabulary::professions::{LabelMeaning, ProfessionLabel},
};

impl Recognizer<'_> {
    /// Keeps the type columns that say something, and looks for more by their values.
    pub(super) fn settle_profession(&mut self) {
        if self.is_mapped(Column::LicenseType)
            || self.found.columns.has(Column::Credential)
            || self.found.is_native
        {
            return;
        }
        let types = self.context.types;
        let named = self.found.columns.positions(Column::LicenseType).to_vec();
        let is_known = |value: &str| {
            let label = ProfessionLabel::read(value);
            let says_something =
                !matches!(label.meaning, LabelMeaning::Unknown | LabelMeaning::Nothing)
                    || label.grade.is_some();
            says_something
                || self.mapping.license_type(value).is_some()
                || types.is_operators_code(&value.to_ascii_uppercase())
        };
        // A column that is empty so far may have a grade further down.
        let is_telling = |position: usize| {
            self.values[position].is_empty() || self.values[position].any(is_known)
        };
        let mut kept: Vec<_> = named
            .iter()
            .copied()
            .filter(|&position| is_telling(position))
            .collect();
        let is_surely_a_type = |value: &str| {
            let label = ProfessionLabel::read(value);
            let is_grade_alone = label.meaning == LabelMeaning::Nothing && label.grade.is_some();
            is_grade_alone
                || !label.professions().is_empty()
                || self.mapping.license_type(value).is_some()
        };
        let holds_types = |&position: &usize| {
            let values = &self.values[position];
            self.agrees_with_given_type(values)
                && values.mostly(is_surely_a_type)
                && !values.are_states(types)
                && !values.are_check_boxes()
        };
        let unnamed: Vec<_> = self.unexplained().filter(holds_types).collect();
        if !unnamed.is_empty()
            && kept
                .iter()
                .all(|&position| self.values[position].is_empty())
        {
            self.found.by_values.push(Column::LicenseType);
        }
        kept.extend(unnamed);

        // Labels that nobody knows are asked about. Only --type for a vague heading, such as
        // "Type", spares that.
        if kept
            .iter()
            .all(|&position| self.values[position].is_empty())
        {
            let names_profession = |position: usize| {
                let heading = &self.headings[position];
                heading.has("profession") || heading.has("occupation")
            };
            let is_given = self.context.options.license_type.is_some();
            let unknown = named
                .into_iter()
                .filter(|&position| !is_given || names_profession(position));
            kept.extend(
                unknown
                    .max_by_key(|&position| self.values[position].count(|value| value.len() > 4)),
            );
        }
        self.found.columns.remove(Column::LicenseType);
        for position in kept {
            self.found.columns.add(Column::LicenseType, position);
        }
    }
}
