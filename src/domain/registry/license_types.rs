//! Which license types each state issues: those of `assets/license-types.toml`, and the operator's
//! additions.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{LicenseCode, code::is_letters};

/// One item of the setting `license_types`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LicenseType {
    code: String,
    credential: String,
    /// Every state and territory when absent.
    states: Option<Vec<String>>,
    #[serde(default)]
    except: Vec<String>,
}

impl LicenseType {
    pub fn in_state(state: &str, code: &str, credential: &str) -> Self {
        Self {
            code: code.into(),
            credential: credential.into(),
            states: Some(vec![state.into()]),
            except: Vec::new(),
        }
    }
}

/// A license that allows less than its profession's full one, and so has a type of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grade {
    Training,
    Temporary,
    Limited,
}

impl Grade {
    const ALL: [Self; 3] = [Self::Training, Self::Temporary, Self::Limited];

    fn code(self, stem: &str) -> String {
        match self {
            Self::Training => format!("I{stem}"),
            Self::Temporary => format!("T{stem}"),
            Self::Limited => format!("X{stem}"),
        }
    }

    fn credential(self, full_credential: &str) -> String {
        match self {
            Self::Training => format!("{full_credential} (training license)"),
            Self::Temporary => format!("{full_credential} (temporary license)"),
            Self::Limited => format!("{full_credential} (limited license)"),
        }
    }
}

#[derive(Deserialize)]
struct BuiltInTable {
    usual_states: Vec<String>,
    mlvs_types: Vec<BuiltInType>,
    other_types: Vec<BuiltInType>,
}

#[derive(Deserialize)]
struct BuiltInType {
    stem: Option<String>,
    #[serde(flatten)]
    license_type: LicenseType,
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidTypeSetting {
    #[error("license_types: the code {0:?} is not three letters")]
    Code(String),
    #[error("license_types: the state {state:?} of {code} is not two letters")]
    State { state: String, code: String },
}

#[derive(Debug, thiserror::Error)]
pub enum UnknownType {
    #[error(
        "{0} is not a known state; another place is added under license_types in the \
         settings, which a running server reads when it restarts"
    )]
    State(String),
    #[error(
        "{state} has no license type {code}; the manual lists the types under Licenses, and \
         more are added under license_types in the settings, which a running server reads when \
         it restarts"
    )]
    Pair { state: String, code: String },
}

/// What one code means in some states.
#[derive(Clone, Debug)]
struct Definition {
    credential: String,
    states: Vec<[u8; 2]>,
    is_operators: bool,
}

impl Definition {
    fn applies_in(&self, state: &str) -> bool {
        self.states.iter().any(|own| own == state.as_bytes())
    }
}

/// Every method takes codes and states in upper case.
#[derive(Clone, Debug, Default)]
pub struct LicenseTypes {
    /// Where two definitions of a code name the same state, the later one counts. The operator's
    /// come last.
    definitions: BTreeMap<String, Vec<Definition>>,
    stems: BTreeMap<String, String>,
    mlvs_codes: Vec<String>,
}

impl LicenseTypes {
    /// The built-in table with the operator's additions.
    pub fn with(additions: &[LicenseType]) -> Result<Self, InvalidTypeSetting> {
        let text = include_str!("../../../assets/license-types.toml");
        let table: BuiltInTable =
            toml::from_str(text).expect("the tests read this compiled-in file");
        let mlvs_codes = table
            .mlvs_types
            .iter()
            .map(|line| line.license_type.code.clone())
            .collect();
        let mut types = Self {
            mlvs_codes,
            ..Self::default()
        };

        for BuiltInType { stem, license_type } in table.mlvs_types.iter().chain(&table.other_types)
        {
            let states = issuing_states(license_type, &table.usual_states)?;
            let full = Definition {
                credential: license_type.credential.clone(),
                states,
                is_operators: false,
            };
            if let Some(stem) = stem {
                for grade in Grade::ALL {
                    let credential = grade.credential(&full.credential);
                    types.define(
                        &grade.code(stem),
                        Definition {
                            credential,
                            ..full.clone()
                        },
                    );
                }
                types.stems.insert(license_type.code.clone(), stem.clone());
            }
            types.define(&license_type.code, full);
        }
        for addition in additions {
            if !is_letters(&addition.code, 3) {
                return Err(InvalidTypeSetting::Code(addition.code.clone()));
            }
            let states = issuing_states(addition, &table.usual_states)?;
            let credential = addition.credential.clone();
            types.define(
                &addition.code,
                Definition {
                    credential,
                    states,
                    is_operators: true,
                },
            );
        }
        Ok(types)
    }

    fn define(&mut self, code: &str, definition: Definition) {
        self.definitions
            .entry(code.to_ascii_uppercase())
            .or_default()
            .push(definition);
    }

    fn definition(&self, state: &str, code: &str) -> Option<&Definition> {
        self.definitions
            .get(code)?
            .iter()
            .rfind(|definition| definition.applies_in(state))
    }

    pub fn is_issued(&self, state: &str, code: &str) -> bool {
        self.definition(state, code).is_some()
    }

    pub fn is_state(&self, state: &str) -> bool {
        self.definitions
            .values()
            .flatten()
            .any(|definition| definition.applies_in(state))
    }

    /// Whether the code is one of the 17 that MLVS defines.
    pub fn is_mlvs_code(&self, code: &str) -> bool {
        self.mlvs_codes.iter().any(|own| own == code)
    }

    /// Whether the operator's settings define the code, in any state.
    pub fn is_operators_code(&self, code: &str) -> bool {
        self.definitions
            .get(code)
            .into_iter()
            .flatten()
            .any(|definition| definition.is_operators)
    }

    /// The codes that the operator's settings define for a state, each with its credential.
    pub fn added_in(&self, state: &str) -> Vec<(&str, &str)> {
        let mut added = Vec::new();
        for code in self.definitions.keys() {
            if let Some(definition) = self.definition(state, code)
                && definition.is_operators
            {
                added.push((code.as_str(), definition.credential.as_str()));
            }
        }
        added
    }

    /// The type of a built-in profession's training, temporary or limited license.
    pub fn graded(&self, code: &str, grade: Grade) -> Option<String> {
        self.stems.get(code).map(|stem| grade.code(stem))
    }

    /// Each code that any state issues, with the credential that it has in the most states.
    pub fn all(&self) -> BTreeMap<&str, &str> {
        let mut credentials = BTreeMap::new();
        for (code, definitions) in &self.definitions {
            if let Some(widest) = definitions
                .iter()
                .max_by_key(|definition| definition.states.len())
            {
                credentials.insert(code.as_str(), widest.credential.as_str());
            }
        }
        credentials
    }

    pub fn credential(&self, code: &LicenseCode) -> Result<&str, UnknownType> {
        let state = code.state();
        match self.definition(state, code.license_type()) {
            Some(definition) => Ok(&definition.credential),
            None if self.is_state(state) => Err(UnknownType::Pair {
                state: state.into(),
                code: code.license_type().into(),
            }),
            None => Err(UnknownType::State(state.into())),
        }
    }
}

fn issuing_states(
    license_type: &LicenseType,
    usual_states: &[String],
) -> Result<Vec<[u8; 2]>, InvalidTypeSetting> {
    let mut states = Vec::new();
    for state in license_type.states.as_deref().unwrap_or(usual_states) {
        if !is_letters(state, 2) {
            return Err(InvalidTypeSetting::State {
                state: state.clone(),
                code: license_type.code.clone(),
            });
        }
        if !license_type
            .except
            .iter()
            .any(|excepted| excepted.eq_ignore_ascii_case(state))
        {
            let letters = state.as_bytes();
            states.push([
                letters[0].to_ascii_uppercase(),
                letters[1].to_ascii_uppercase(),
            ]);
        }
    }
    Ok(states)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn credential(types: &LicenseTypes, code: &str) -> Option<String> {
        types
            .credential(&code.parse().unwrap())
            .ok()
            .map(str::to_owned)
    }

    #[test]
    fn the_built_in_table_has_the_798_pairs_of_mlvs() {
        let types = LicenseTypes::with(&[]).unwrap();
        let territories_outside_mlvs = [*b"AS", *b"GU", *b"MP"];
        let mut pairs = std::collections::BTreeSet::new();
        for code in &types.mlvs_codes {
            let states = types.definitions[code]
                .iter()
                .flat_map(|definition| &definition.states);
            pairs.extend(
                states
                    .filter(|state| !territories_outside_mlvs.contains(state))
                    .map(|state| (code, state)),
            );
        }
        assert_eq!(pairs.len(), 798);
        assert_eq!(credential(&types, "MA-DCH-1").unwrap(), "Chiropractor");
        assert_eq!(credential(&types, "NY-MDU-1").unwrap(), "Doctor");
        assert_eq!(credential(&types, "NY-MDR-1"), None);
    }

    #[test]
    fn no_built_in_code_has_two_meanings() {
        let types = LicenseTypes::with(&[]).unwrap();
        let defined_twice: Vec<_> = types
            .definitions
            .iter()
            .filter(|(_, all)| all.len() > 1)
            .collect();
        let codes: Vec<_> = defined_twice
            .iter()
            .map(|(code, _)| code.as_str())
            .collect();
        // Massachusetts has its own name for a chiropractor.
        assert_eq!(codes, ["DCH", "IDC", "TDC", "XDC"]);
    }

    #[test]
    fn an_operators_code_keeps_its_meaning_where_it_is_defined() {
        let types =
            LicenseTypes::with(&[LicenseType::in_state("wv", "psy", "Psychiatric Aide")]).unwrap();
        assert_eq!(credential(&types, "WV-PSY-1").unwrap(), "Psychiatric Aide");
        assert_eq!(credential(&types, "GU-PSY-1").unwrap(), "Psychologist");
    }
}
