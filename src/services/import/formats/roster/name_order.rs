//! Whether a column of whole names has the given name or the surname first, where no comma tells.

use serde::{Deserialize, Serialize};

use super::RosterName;
use crate::domain::registry::{names::vocabulary::leaning_to_given_name, plain};

/// A name speaks for an order if that is this many bits likelier than the other.
const LEAST_LEANING: i32 = 3;
/// An order is taken if this many times more names speak for it than against it.
const LEAST_MAJORITY: usize = 4;
/// The surname comes first less often, so a few odd names are not enough to conclude that it does.
const FEWEST_FOR_SURNAME_FIRST: usize = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum FirstInName {
    #[default]
    Given,
    Surname,
}

impl FirstInName {
    /// Tells the order from the column's heading or its names, or gives `None` if neither does.
    pub fn of_column<'a>(heading: &str, cells: impl Iterator<Item = &'a str>) -> Option<Self> {
        let heading = plain(heading);
        if let Some((first, last)) = heading.find("first").zip(heading.find("last")) {
            return Some(if first < last {
                Self::Given
            } else {
                Self::Surname
            });
        }
        let mut in_doubt = 0;
        let mut given_first = 0;
        let mut surname_first = 0;
        for cell in cells {
            let name = RosterName::parse(cell);
            if name == RosterName::parse_in_order(cell, Self::Surname) {
                continue;
            }
            in_doubt += 1;
            match Self::suggested_by(&name) {
                Some(Self::Given) => given_first += 1,
                Some(Self::Surname) => surname_first += 1,
                None => {}
            }
        }
        if in_doubt == 0 || given_first > LEAST_MAJORITY * surname_first {
            Some(Self::Given)
        } else if surname_first >= FEWEST_FOR_SURNAME_FIRST.max(LEAST_MAJORITY * given_first) {
            Some(Self::Surname)
        } else {
            None
        }
    }

    /// Judges one name, which was split as if the given name came first.
    fn suggested_by(name: &RosterName) -> Option<Self> {
        let start = plain(&name.first);
        let end = plain(&name.last);
        if end.len() == 1 {
            return Some(Self::Surname);
        }
        let leaning = leaning_to_given_name(&start) - leaning_to_given_name(&end);
        if leaning >= LEAST_LEANING || plain(&name.middle).len() == 1 {
            Some(Self::Given)
        } else if leaning <= -LEAST_LEANING {
            Some(Self::Surname)
        } else {
            None
        }
    }
}
