//! Which license types each state issues.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{LicenseCode, code::is_letters};

/// A line of the table. A later line for the same state and code replaces an earlier one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LicenseType {
    code: String,
    credential: String,
    /// The 50 states, DC, PR and VI when absent.
    states: Option<Vec<String>>,
    #[serde(default)]
    except: Vec<String>,
}

impl LicenseType {
    pub fn in_state(state: &str, code: &str, credential: &str) -> Self {
        Self { code: code.into(), credential: credential.into(), states: Some(vec![state.into()]), except: Vec::new() }
    }
}

#[derive(Deserialize)]
struct BuiltIn {
    usual_states: Vec<String>,
    license_types: Vec<LicenseType>,
}

#[derive(Debug, thiserror::Error)]
pub enum UnknownType {
    #[error(
        "{0} is not a known state; a territory is added under license_types in the settings, which a running server reads when it restarts"
    )]
    State(String),
    #[error(
        "{state} has no license type {code}; it has {known}, and more are added under license_types in the settings, which a running server reads when it restarts"
    )]
    Pair { state: String, code: String, known: String },
}

/// The credential's name, by state and then by type code.
#[derive(Clone, Debug)]
pub struct LicenseTypes(BTreeMap<String, BTreeMap<String, String>>);

impl LicenseTypes {
    /// The built-in table with the operator's additions.
    pub fn with(additions: &[LicenseType]) -> Result<Self, String> {
        let built_in: BuiltIn =
            toml::from_str(include_str!("../../assets/license-types.toml")).map_err(|error| error.to_string())?;
        let mut table = BTreeMap::<_, BTreeMap<_, _>>::new();
        for line in built_in.license_types.iter().chain(additions) {
            if !is_letters(&line.code, 3) {
                return Err(format!("license_types: the code {:?} is not three letters", line.code));
            }
            for state in line.states.as_ref().unwrap_or(&built_in.usual_states) {
                if !is_letters(state, 2) {
                    return Err(format!("license_types: the state {state:?} of {} is not two letters", line.code));
                }
                if !line.except.iter().any(|excepted| excepted.eq_ignore_ascii_case(state)) {
                    let types = table.entry(state.to_ascii_uppercase()).or_default();
                    types.insert(line.code.to_ascii_uppercase(), line.credential.clone());
                }
            }
        }
        Ok(Self(table))
    }

    /// The codes that a state issues, each with its credential.
    pub fn of_state(&self, state: &str) -> impl Iterator<Item = (&str, &str)> {
        self.0.get(state).into_iter().flatten().map(|(code, credential)| (code.as_str(), credential.as_str()))
    }

    /// Each code that any state issues, with its credential.
    pub fn all(&self) -> BTreeMap<&str, &str> {
        self.0.values().flatten().map(|(code, credential)| (code.as_str(), credential.as_str())).collect()
    }

    pub fn has_code(&self, code: &str) -> bool {
        self.0.values().any(|types| types.contains_key(code))
    }

    pub fn credential(&self, code: &LicenseCode) -> Result<&str, UnknownType> {
        let types = self.0.get(code.state()).ok_or_else(|| UnknownType::State(code.state().into()))?;
        types.get(code.license_type()).map(String::as_str).ok_or_else(|| UnknownType::Pair {
            state: code.state().into(),
            code: code.license_type().into(),
            known: types.keys().map(String::as_str).collect::<Vec<_>>().join(", "),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_built_in_table_has_the_798_pairs_of_mlvs() {
        let table = LicenseTypes::with(&[]).unwrap();
        assert_eq!((table.0.len(), table.0.values().map(BTreeMap::len).sum::<usize>()), (53, 798));
        let credential = |code: &str| table.credential(&code.parse().unwrap()).ok();
        assert_eq!(credential("MA-DCH-1"), Some("Chiropractor"));
        assert_eq!(credential("NY-MDU-1"), Some("Doctor"));
        assert_eq!(credential("NY-MDR-1"), None);
    }
}
