//! What all the files and sheets of one list say together, as the first pass gathers it.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use jiff::civil::Date;

use super::{
    row::{EntryRole, ListEntry},
    wholeness::ListGap,
};
use crate::{
    domain::registry::{Exclusion, ListId, name_key, names::vocabulary::is_common_surname, plain},
    services::import::repeats::KeyHash,
    storage::ledger::Record,
};

/// How many of a file's last rows are remembered. One alone may have been lifted.
const LAST_ROWS: usize = 2;

/// What the exclusion files of one import share.
#[derive(Default)]
pub struct AcrossLists {
    /// The federal list's supplements are not among these.
    pub(super) lists: BTreeMap<ListId, ListTally>,
    /// The exclusions that the second pass has handed on.
    pub(super) handed_on: HashSet<KeyHash>,
}

/// How long an exclusion lasts. Of a list's rows for one exclusion, the longest counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reach {
    pub is_in_force: bool,
    last_day: Date,
}

impl Reach {
    pub fn of(exclusion: &Exclusion) -> Self {
        Self {
            is_in_force: !exclusion.has_ended,
            last_day: exclusion.last_day.unwrap_or(Date::MAX),
        }
    }
}

pub fn key_of(id: &str) -> KeyHash {
    KeyHash::of("\0exclusion", id)
}

#[derive(Default)]
pub struct ListTally {
    /// Each exclusion that any row lists.
    pub listed: HashMap<KeyHash, Reach>,
    /// The rows that end a party's exclusions, by the party's name.
    reinstatements: HashMap<String, Vec<(EntryRole, Exclusion)>>,
    /// Whether any row is not about someone who was removed.
    pub has_listings: bool,
    pub oldest_start: Option<Date>,
    pub newest_row: Option<Date>,
    pub stated_date: Option<Date>,
    pub unreadable_rows: u64,
    pub gap: Option<ListGap>,
    /// The ids of the last rows.
    pub last_rows: Vec<String>,
}

impl ListTally {
    pub fn add(&mut self, entry: ListEntry) {
        let exclusion = entry.exclusion;
        let id = exclusion.id();
        let reach = Reach::of(&exclusion);
        let longest = self.listed.entry(key_of(&id)).or_insert(reach);
        *longest = reach.max(*longest);
        if entry.role != EntryRole::Removed {
            self.has_listings = true;
            self.oldest_start = self
                .oldest_start
                .into_iter()
                .chain(exclusion.excluded_on)
                .min();
            if self.last_rows.len() == LAST_ROWS {
                self.last_rows.remove(0);
            }
            self.last_rows.push(id);
        }
        if entry.role != EntryRole::Listing && exclusion.has_ended {
            let rows = self.reinstatements.entry(party_key(&exclusion));
            rows.or_default().push((entry.role, exclusion));
        }
    }

    /// Takes in another file of the same list.
    pub fn absorb(&mut self, other: Self) {
        for (key, reach) in other.listed {
            let longest = self.listed.entry(key).or_insert(reach);
            *longest = reach.max(*longest);
        }
        for (party, rows) in other.reinstatements {
            self.reinstatements.entry(party).or_default().extend(rows);
        }
        if other.has_listings {
            self.has_listings = true;
            self.last_rows = other.last_rows;
        }
        self.oldest_start = self
            .oldest_start
            .into_iter()
            .chain(other.oldest_start)
            .min();
        self.newest_row = self.newest_row.max(other.newest_row);
        self.stated_date = self.stated_date.max(other.stated_date);
        self.unreadable_rows += other.unreadable_rows;
        self.gap = self.gap.take().or(other.gap);
    }

    pub fn date(&self) -> Option<Date> {
        self.newest_row.max(self.stated_date)
    }

    /// Whether a row with this role reinstates the party of the exclusion, after it began.
    pub fn has_reinstated(&self, exclusion: &Exclusion, role: EntryRole) -> bool {
        if self.reinstatements.is_empty() {
            return false;
        }
        let Some(rows) = self.reinstatements.get(&party_key(exclusion)) else {
            return false;
        };
        rows.iter().any(|(own_role, row)| {
            let is_same_start =
                row.excluded_on.is_some() && row.excluded_on == exclusion.excluded_on;
            let reinstated_on = row.last_day.or(row.excluded_on);
            let is_later = exclusion.excluded_on.is_some() && exclusion.excluded_on < reinstated_on;
            *own_role == role
                && (is_same_start || is_later)
                && is_same_party(row, exclusion, is_same_start)
        })
    }
}

fn party_key(exclusion: &Exclusion) -> String {
    name_key(&exclusion.name())
}

/// Decides about two rows with one name. A common name needs something else in common too.
fn is_same_party(row: &Exclusion, other: &Exclusion, is_same_start: bool) -> bool {
    if let Some((own, theirs)) = row.npi.zip(other.npi) {
        return own == theirs;
    }
    if let Some((own, theirs)) = row.birth().zip(other.birth()) {
        return own == theirs;
    }
    if !row.license_numbers.is_empty() && !other.license_numbers.is_empty() {
        return row
            .license_numbers
            .iter()
            .any(|number| other.has_license_number(number));
    }
    let surnames = format!("{} {}", row.last_name, row.whole_name);
    let mut words = surnames.split([' ', ',']).map(plain);
    is_same_start || !words.any(|word| is_common_surname(&word))
}
