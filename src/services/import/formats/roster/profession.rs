//! Which license type a row is about. Of several labels, the most specific decides.

use std::cell::RefCell;

use foldhash::HashMap;

use super::{
    Column, ImportContext, Mapping, RosterColumns,
    recognize::Recognition,
    vocabulary::{
        names::RosterName,
        professions::{self, Breadth, LabelMeaning, NamedProfession, ProfessionLabel},
    },
};
use crate::{
    domain::registry::{Grade, LicenseCode, LicenseTypes, plain},
    services::import::table::TableRow,
};

/// A roster has few labels. A file of other things could have a new one in every row.
const MOST_REMEMBERED: usize = 10_000;

/// The type of license that a row is about.
#[derive(Clone)]
pub struct LicenseKind {
    pub code: String,
    /// The types that the row's less specific labels, or --type, give. An earlier import may have
    /// stored it under one of them.
    pub broader_codes: Vec<String>,
    pub is_application: bool,
}

/// Why a row has no license type.
#[derive(Clone)]
pub enum NoType {
    /// The label to ask about. It is empty if the row has none.
    Unknown(String),
    AddedPermit,
    OtherTrade,
    LeftOutByMapping,
}

pub struct ProfessionReader {
    /// The file writes types as MLVS's codes, so "CNA" is a nurse anesthetist.
    uses_mlvs_codes: bool,
    /// The profession of most rows that name only one. It settles a row such as "D.D.S., M.D.".
    usual: Option<NamedProfession>,
    /// The answer for each state and set of labels met so far.
    answers: RefCell<HashMap<String, Result<LicenseKind, NoType>>>,
}

impl ProfessionReader {
    pub fn new(recognition: &Recognition, sample: &[&TableRow]) -> Self {
        let mut label_counts = HashMap::<String, usize>::default();
        for row in sample {
            let labels = recognition
                .columns
                .cells(row, Column::LicenseType)
                .map(str::to_owned);
            for label in labels.chain(degrees(&recognition.columns, row)) {
                *label_counts.entry(label).or_default() += 1;
            }
        }
        let mut counts = std::collections::BTreeMap::<NamedProfession, usize>::new();
        for (label, count) in &label_counts {
            if let [only] = ProfessionLabel::read(label).professions() {
                *counts.entry(*only).or_default() += count;
            }
        }
        let has_mlvs_code = label_counts
            .keys()
            .any(|label| ["MDR", "DCH", "NPR", "ODR", "PAS"].contains(&label.as_str()));
        Self {
            uses_mlvs_codes: recognition.is_native || has_mlvs_code,
            usual: counts
                .into_iter()
                .max_by_key(|(_, count)| *count)
                .map(|(profession, _)| profession),
            answers: RefCell::default(),
        }
    }

    pub fn read(
        &self,
        row: &TableRow,
        state: &str,
        columns: &RosterColumns,
        mapping: &Mapping,
        context: ImportContext,
    ) -> Result<LicenseKind, NoType> {
        let mut labels: Vec<String> = columns
            .cells(row, Column::LicenseType)
            .map(str::to_owned)
            .collect();
        // A degree is the person's and not the license's, so anything else that names the
        // profession comes first.
        if context.options.license_type.is_none()
            && columns.has_any(&[Column::Degree, Column::FullName])
        {
            let answer = self.answer(&labels, state, mapping, context);
            let names_nothing = matches!(&answer, Err(NoType::Unknown(label)) if label.is_empty());
            let is_physician = matches!(&answer, Ok(kind) if kind.code == "MDR");
            if !names_nothing && !is_physician {
                return answer;
            }
            let degrees = degrees(columns, row);
            if names_nothing {
                labels.extend(degrees);
            } else if degrees.is_some_and(|degrees| plain(&degrees) == "do") {
                // The one exception: it tells an osteopath from a medical doctor where the license
                // says "Physician".
                labels.push("DO".into());
                return self.answer(&labels, state, mapping, context).or(answer);
            }
        }
        self.answer(&labels, state, mapping, context)
    }

    fn answer(
        &self,
        labels: &[String],
        state: &str,
        mapping: &Mapping,
        context: ImportContext,
    ) -> Result<LicenseKind, NoType> {
        let key = format!("{state}\n{}", labels.join("\n"));
        if let Some(answer) = self.answers.borrow().get(&key) {
            return answer.clone();
        }
        let answer = TypeDecision {
            reader: self,
            state,
            mapping,
            context,
        }
        .decide(labels);
        let mut answers = self.answers.borrow_mut();
        if answers.len() < MOST_REMEMBERED {
            answers.insert(key, answer.clone());
        }
        answer
    }
}

/// The row's degrees as one label, from a column of their own or from the end of the name.
fn degrees(columns: &RosterColumns, row: &TableRow) -> Option<String> {
    let mut degrees: Vec<_> = columns
        .cells(row, Column::Degree)
        .map(str::to_owned)
        .collect();
    degrees.extend(RosterName::parse(columns.cell(row, Column::FullName)).degrees);
    // A title such as "Dr." fits many professions.
    degrees.retain(|degree| !["dr", "mr", "mrs", "ms"].contains(&plain(degree).as_str()));
    (!degrees.is_empty()).then(|| degrees.join(", "))
}

/// Decides the license type for one set of labels, in one state.
struct TypeDecision<'a> {
    reader: &'a ProfessionReader,
    state: &'a str,
    mapping: &'a Mapping,
    context: ImportContext<'a>,
}

impl TypeDecision<'_> {
    fn decide(&self, texts: &[String]) -> Result<LicenseKind, NoType> {
        let whole = texts.join(" / ");
        let labels: Vec<_> = texts
            .iter()
            .map(|text| (text.as_str(), ProfessionLabel::read(text)))
            .collect();
        let is_application = labels.iter().any(|(_, label)| label.is_application);
        let kind = |code: String| LicenseKind {
            code,
            broader_codes: Vec::new(),
            is_application,
        };
        if let Some(code) = self.stated_code(&whole, &labels)? {
            return Ok(kind(code));
        }
        if labels
            .iter()
            .any(|(_, label)| label.meaning == LabelMeaning::AddedPermit)
        {
            return Err(NoType::AddedPermit);
        }

        let mut named: Vec<_> = labels
            .iter()
            .flat_map(|(_, label)| label.professions())
            .copied()
            .collect();
        // "Pharmacy" in one column and "Technician" in the next are one label.
        if texts.len() > 1
            && labels
                .iter()
                .any(|(_, label)| label.meaning == LabelMeaning::Unknown)
        {
            named.extend(professions::known_as_a_whole(&whole));
        }
        named.sort();
        let is_certain = named
            .first()
            .is_some_and(|best| best.breadth == Breadth::Specific && !best.is_code);
        if !is_certain {
            if labels
                .iter()
                .any(|(_, label)| label.meaning == LabelMeaning::OtherTrade)
            {
                return Err(NoType::OtherTrade);
            }
            // An unknown label may be another profession, so a vaguer one or --type cannot speak
            // for it.
            let mut unknown = labels
                .iter()
                .filter(|(_, label)| label.meaning == LabelMeaning::Unknown);
            if let Some((text, _)) =
                unknown.find(|(text, _)| named.is_empty() || !professions::is_code(text))
            {
                return Err(NoType::Unknown((*text).into()));
            }
        }

        let grade = labels.iter().filter_map(|(_, label)| label.grade).min();
        let given = self.context.options.license_type.as_deref();
        let code = match (named.first(), given) {
            (Some(best), _) if best.breadth <= Breadth::General => self.code_of_best(&named, grade),
            (_, Some(given)) => self.with_grade(given, grade),
            (Some(best), None) if best.breadth == Breadth::Discipline || grade.is_some() => {
                self.code_of_best(&named, grade)
            }
            (None, None) if grade.is_none() => return Err(NoType::Unknown(String::new())),
            _ => None,
        };
        let code = code.ok_or(NoType::Unknown(whole))?;
        let mut broader_codes: Vec<_> = named
            .iter()
            .filter_map(|&other| self.code_of(other, None))
            .collect();
        broader_codes.extend(given.map(str::to_owned));
        broader_codes.retain(|other| *other != code);
        Ok(LicenseKind {
            broader_codes,
            ..kind(code)
        })
    }

    /// The code that the operator's mapping or settings give for a label, or that the label itself
    /// is.
    fn stated_code(
        &self,
        whole: &str,
        labels: &[(&str, ProfessionLabel)],
    ) -> Result<Option<String>, NoType> {
        let types = self.context.types;
        let has_specific = labels
            .iter()
            .flat_map(|(_, label)| label.professions())
            .any(|named| named.breadth == Breadth::Specific);
        let grade_elsewhere = |own: &ProfessionLabel| {
            let grade = labels.iter().filter_map(|(_, label)| label.grade).min();
            if own.grade.is_some() { None } else { grade }
        };
        let mapped = |code: &str| {
            if code.is_empty() {
                Err(NoType::LeftOutByMapping)
            } else {
                Ok(code.to_ascii_uppercase())
            }
        };
        if let Some(code) = self.mapping.license_type(whole) {
            return mapped(code).map(Some);
        }
        for (text, label) in labels {
            let is_broad = label
                .professions()
                .iter()
                .any(|named| named.breadth > Breadth::Specific)
                && label.grade.is_none();
            if is_broad && has_specific {
                continue;
            }
            let upper_case = text.to_ascii_uppercase();
            let is_unknown_code = label.meaning == LabelMeaning::Unknown
                && labels.len() == 1
                && types.is_issued(self.state, &upper_case);
            let code = if let Some(code) = self.mapping.license_type(text) {
                mapped(code)?
            } else if self.reader.uses_mlvs_codes
                && text.len() == 3
                && self.is_own_code(&upper_case, label)
                || is_unknown_code
            {
                upper_case
            } else if let Some(code) = self.operators_code(text, label) {
                code.into()
            } else {
                continue;
            };
            return self
                .with_grade(&code, grade_elsewhere(label))
                .map(Some)
                .ok_or_else(|| NoType::Unknown(whole.into()));
        }
        Ok(None)
    }

    /// In a file of codes, three letters are a code unless they are only known as a label, as "DDS"
    /// is.
    fn is_own_code(&self, code: &str, label: &ProfessionLabel) -> bool {
        label.professions().is_empty() || self.context.types.all().contains_key(code)
    }

    /// The operator's own type whose code or name the label is. A label that names one of MLVS's
    /// types keeps that.
    fn operators_code(&self, text: &str, label: &ProfessionLabel) -> Option<&str> {
        let types = self.context.types;
        let is_mlvs_type = |code| types.is_mlvs_code(code) && types.is_issued(self.state, code);
        if label.grade.is_none()
            && label
                .professions()
                .iter()
                .flat_map(|named| named.codes())
                .any(is_mlvs_type)
        {
            return None;
        }
        let is_it = |(code, credential): &(&str, &str)| {
            code.eq_ignore_ascii_case(text) && *code != "CNA"
                || professions::comparable(credential) == professions::comparable(text)
        };
        types
            .added_in(self.state)
            .into_iter()
            .find(is_it)
            .map(|(code, _)| code)
    }

    /// `named` is sorted. Where its best labels name different professions, --type or the file's
    /// usual one settles it.
    fn code_of_best(&self, named: &[NamedProfession], grade: Option<Grade>) -> Option<String> {
        let first = *named.first()?;
        let mut best = named
            .iter()
            .copied()
            .filter(|other| (other.breadth, other.is_code) == (first.breadth, first.is_code));
        if best.clone().all(|other| other.is_same_as(first)) {
            return self.code_of(first, grade);
        }
        let chosen = match &self.context.options.license_type {
            Some(given) => best.find(|other| other.codes().any(|code| code == given)),
            None => best.find(|other| {
                first.is_code
                    && self
                        .reader
                        .usual
                        .is_some_and(|usual| usual.is_same_as(*other))
            }),
        };
        self.code_of(chosen?, grade)
    }

    /// Gives `None` if the operator uses the profession's built-in code for something else.
    fn code_of(&self, profession: NamedProfession, grade: Option<Grade>) -> Option<String> {
        let types = self.context.types;
        let issued = profession
            .codes()
            .find(|code| types.is_issued(self.state, code));
        let built_in = issued.or(profession.codes().next())?;
        if types.is_mlvs_code(built_in) && grade.is_none() {
            return Some(built_in.into());
        }
        let means_it = |(_, credential): &(&str, &str)| {
            let label = ProfessionLabel::read(credential);
            label.grade == grade
                && label
                    .professions()
                    .iter()
                    .any(|own| own.is_same_as(profession))
        };
        let added = types.added_in(self.state);
        if let Some((own_code, _)) = added.iter().copied().find(means_it) {
            return Some(own_code.into());
        }
        let code = graded(types, built_in, grade)?;
        let is_taken = added.iter().any(|(own_code, _)| *own_code == code);
        (!is_taken).then_some(code)
    }

    fn with_grade(&self, code: &str, grade: Option<Grade>) -> Option<String> {
        let types = self.context.types;
        let Some(grade) = grade else {
            return Some(code.into());
        };
        let credential = types
            .credential(&LicenseCode::new(self.state, code, "0").ok()?)
            .ok()?;
        let label = ProfessionLabel::read(credential);
        match label.professions().first() {
            _ if label.grade.is_some() => Some(code.into()),
            Some(&profession) => self.code_of(profession, Some(grade)),
            None => None,
        }
    }
}

fn graded(types: &LicenseTypes, code: &str, grade: Option<Grade>) -> Option<String> {
    match grade {
        Some(grade) => types.graded(code, grade),
        None => Some(code.into()),
    }
}
