//! Which exclusion lists an answer rests on, and what is wrong with any of them or with the record.

use std::fmt;

use jiff::{ToSpan, civil::Date};
use serde::{Deserialize, Serialize};

use super::{ListId, Reach, Shortfall, Source, SourceKind};
use crate::storage::{Result, ledger::Records};

/// Supplements come monthly. After a longer pause, one of them is missing.
const MOST_DAYS_BETWEEN_SUPPLEMENTS: i32 = 45;

/// How much of the federal exclusion list is loaded. Unless all of it is, finding no exclusion
/// proves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ExclusionList {
    Loaded,
    /// The last file was cut short, or was an extract.
    Partial,
    SupplementsOnly,
    NotLoaded,
}

/// One list that was checked.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckedList {
    pub list: ListId,
    /// The day up to which the list is known.
    pub date: Date,
    pub is_stale: bool,
    /// Why only part of it is loaded, if that is so.
    pub gap: Option<String>,
}

impl fmt::Display for CheckedList {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}, as of {}", self.list.title(), self.date)?;
        if self.gap.is_some() {
            formatter.write_str(", partial")?;
        }
        if self.is_stale {
            formatter.write_str(", stale")?;
        }
        Ok(())
    }
}

/// What every assessment rests on, beside the facts about its own provider.
pub struct Footing {
    /// What [`Source::of_lists`] gives.
    pub lists: Vec<Source>,
    pub shortfalls: Vec<Shortfall>,
}

impl Footing {
    pub fn of(records: &(impl Records + ?Sized)) -> Result<Self> {
        Ok(Self {
            lists: Source::of_lists(records)?,
            shortfalls: Shortfall::all(records)?,
        })
    }
}

/// The exclusion lists on file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListCoverage {
    pub exclusion_list: ExclusionList,
    pub lists: Vec<CheckedList>,
    /// A warning about each unfinished import, and about lost changes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shortfalls: Vec<String>,
    /// Whether any of those may hold exclusions.
    #[serde(skip)]
    may_lack_exclusions: bool,
}

impl ListCoverage {
    pub fn of(records: &(impl Records + ?Sized)) -> Result<Self> {
        Ok(Self::on(&Footing::of(records)?))
    }

    pub fn on(footing: &Footing) -> Self {
        let Footing {
            lists: sources,
            shortfalls,
        } = footing;
        let of_kind = |kind| sources.iter().find(|source| source.kind == kind);
        let supplement = of_kind(SourceKind::ExclusionSupplement);
        let exclusion_list = match (of_kind(SourceKind::ExclusionList), supplement) {
            (Some(source), _) if source.gap.is_some() => ExclusionList::Partial,
            (Some(_), _) => ExclusionList::Loaded,
            (None, Some(_)) => ExclusionList::SupplementsOnly,
            (None, None) => ExclusionList::NotLoaded,
        };
        let mut lists = Vec::new();
        for source in sources {
            let Some(list) = source.list() else { continue };
            let mut date = source.date();
            let mut gap = source.gap.clone();
            if list.is_leie()
                && let Some(supplement) = supplement
            {
                date = extended_by_supplements(date, supplement);
                if supplement.date() > date {
                    gap = gap.or(supplement.gap.clone());
                }
            }
            lists.push(CheckedList {
                list,
                date,
                is_stale: source.is_stale,
                gap,
            });
        }
        lists.sort_by(|a, b| a.list.cmp(&b.list));
        Self {
            exclusion_list,
            lists,
            shortfalls: shortfalls.iter().filter_map(Shortfall::caveat).collect(),
            may_lack_exclusions: shortfalls.iter().any(|own| own.reach == Reach::Everyone),
        }
    }

    /// Whether there is any list to screen against.
    pub fn has_a_list(&self) -> bool {
        self.sanction_lists().next().is_some()
    }

    /// Whether the whole federal list is loaded, and is not stale.
    pub fn has_current_federal_list(&self) -> bool {
        let is_flawed = |checked: &CheckedList| {
            checked.list.is_leie() && (checked.is_stale || checked.gap.is_some())
        };
        self.exclusion_list == ExclusionList::Loaded
            && !self.may_lack_exclusions
            && !self.lists.iter().any(is_flawed)
    }

    fn sanction_lists(&self) -> impl Iterator<Item = &CheckedList> {
        self.lists
            .iter()
            .filter(|checked| checked.list.is_sanction())
    }

    /// Returns the warning that must go with an answer while a list is missing, partial or stale,
    /// or the record lacks something.
    pub fn caveat(&self) -> Option<String> {
        let mut warnings = self.shortfalls.clone();
        match self.exclusion_list {
            ExclusionList::Loaded | ExclusionList::Partial => {}
            ExclusionList::SupplementsOnly => warnings.push(
                "EXCLUSIONS NOT CHECKED: only supplements are loaded, not the whole exclusion list"
                    .into(),
            ),
            ExclusionList::NotLoaded if self.has_a_list() => warnings.push(
                "FEDERAL EXCLUSIONS NOT CHECKED: the federal exclusion list (LEIE) is not loaded"
                    .into(),
            ),
            ExclusionList::NotLoaded => {
                warnings.push("EXCLUSIONS NOT CHECKED: no exclusion list is loaded".into());
            }
        }
        for checked in self.sanction_lists() {
            let title = checked.list.title();
            if let Some(gap) = &checked.gap {
                warnings.push(format!(
                    "EXCLUSIONS NOT CHECKED IN FULL: the check against {title} is partial, \
                     because {gap}"
                ));
            }
            if checked.is_stale {
                let date = checked.date;
                warnings.push(format!(
                    "OUT OF DATE: the copy of {title} is stale, since it is of {date}"
                ));
            }
        }
        if warnings.is_empty() {
            return None;
        }
        Some(warnings.join(". "))
    }
}

/// Moves a whole list's date on through the supplements that follow it without a break.
fn extended_by_supplements(mut date: Date, supplement: &Source) -> Date {
    for &next in supplement.file_dates.iter().chain(&supplement.newest_row) {
        if next > date && next <= date.saturating_add(MOST_DAYS_BETWEEN_SUPPLEMENTS.days()) {
            date = next;
        }
    }
    date
}
