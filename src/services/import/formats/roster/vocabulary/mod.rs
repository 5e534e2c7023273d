//! The words that rosters use, from `assets/rosters/`. Everything here reads one piece of text, and
//! knows nothing of the file or the row that it came from.

pub mod headings;
pub mod names;
pub mod professions;
pub mod spellings;
pub mod statuses;

use serde::de::DeserializeOwned;

fn load<T: DeserializeOwned>(asset: &str) -> T {
    toml::from_str(asset).expect("the tests read this compiled-in file")
}
