//! A directory to follow, as flags of `sync` or as an item of the setting.

use std::{
    collections::BTreeSet,
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use url::Url;

use crate::{fhir::ResourceType, system};

const LONGEST_NAME: usize = 16;

/// What `--state` asks for. Other types have no place, and come whole.
const BY_STATE: [&str; 6] = [
    "Practitioner?address-state",
    "Organization?address-state",
    "Location?address-state",
    "PractitionerRole?location.address-state",
    "HealthcareService?location.address-state",
    "OrganizationAffiliation?location.address-state",
];

/// Providers who are licensed or work in the state, which not every server can search for.
const BY_STATE_IN_BONAFIDE: [&str; 2] = [
    "Practitioner?license-state",
    "Practitioner?_has:PractitionerRole:practitioner:location.address-state",
];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, clap::Args)]
#[serde(deny_unknown_fields)]
pub struct Upstream {
    /// The other server's FHIR base, such as https://directory.example.org/fhir
    pub url: String,
    /// What the copies' ids start with; [default: a hash of the URL]
    #[arg(long)]
    pub name: Option<String>,
    /// Copy only these types
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',')]
    #[serde(default)]
    pub types: Vec<String>,
    /// Of its type, copy only what this or another filter matches, such as
    /// 'Location?address-city=Boston'
    #[arg(long = "filter", value_name = "SEARCH")]
    #[serde(default)]
    pub filters: Vec<String>,
    /// Copy only providers and places in these states
    #[arg(long = "state", value_name = "XX", value_delimiter = ',')]
    #[serde(default)]
    pub states: Vec<String>,
    /// The SMART client id that the other server gave you
    #[arg(long, value_name = "ID", requires = "key")]
    pub client_id: Option<String>,
    /// That client's private key, in PEM or as a JWK
    #[arg(long, value_name = "FILE", requires = "client_id")]
    pub key: Option<PathBuf>,
    /// The key's id [default: the JWK's, or the key's thumbprint]
    #[arg(long)]
    pub kid: Option<String>,
    /// The scopes to ask for [default: system/*.read]
    #[arg(long)]
    pub scope: Option<String>,
    /// The token endpoint, if it is on another host than the directory
    #[arg(long, value_name = "URL")]
    pub token_url: Option<Url>,
    /// A file that holds a bearer token, in place of a SMART client
    #[arg(long, value_name = "FILE", conflicts_with = "client_id")]
    pub token_file: Option<PathBuf>,
    /// Another site that may be sent the token, such as https://files.example.org
    #[arg(long = "token-site", value_name = "URL")]
    #[serde(default)]
    pub token_sites: Vec<Url>,
    /// A PEM certificate to trust, such as another Bonafide's tls/cert.pem
    #[arg(long, value_name = "FILE")]
    pub cacert: Option<PathBuf>,
    /// Fetch everything again, and remove the copies of what is no longer there
    #[arg(long)]
    #[serde(default)]
    pub full: bool,
    /// Go on even if an unusually large share of the copies would be removed
    #[arg(long)]
    #[serde(default)]
    pub yes: bool,
    /// For `serve`: the minutes between two syncs.
    #[arg(skip)]
    pub minutes: Option<std::num::NonZeroU32>,
}

/// The content of an upstream's files. They are read by whoever names them, since a server may not
/// be allowed to.
#[derive(Serialize, Deserialize)]
pub struct Secrets {
    pub(super) key: Option<String>,
    pub(super) token: Option<String>,
    pub(super) certificates: Option<String>,
}

impl fmt::Debug for Secrets {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Secrets").finish_non_exhaustive()
    }
}

/// The part of a directory that is copied, in a fixed order.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct WantedPart {
    pub types: Vec<ResourceType>,
    pub filters: BTreeSet<String>,
    pub states: BTreeSet<String>,
}

impl Upstream {
    /// Checks all that can be checked without asking the other server, and reads the files of
    /// secrets.
    pub fn prepare(&self) -> Result<Secrets> {
        self.name()?;
        self.wanted()?;
        ensure!(
            self.client_id.is_some() == self.key.is_some(),
            "give both client_id and key, or neither"
        );
        Ok(Secrets {
            key: read_if_named(self.key.as_deref())?,
            token: read_if_named(self.token_file.as_deref())?,
            certificates: read_if_named(self.cacert.as_deref())?,
        })
    }

    /// Returns the server's FHIR base, without a final slash.
    pub fn base(&self) -> Result<String> {
        let url = crate::system::http_client::base_url(&self.url)
            .context("the URL must look like https://directory.example.org/fhir")?;
        Ok(url
            .trim_end_matches("/$export")
            .trim_end_matches("/metadata")
            .into())
    }

    /// Returns the name that the copies' ids start with.
    pub fn name(&self) -> Result<String> {
        let base = self.base()?;
        let Some(name) = &self.name else {
            return Ok(format!(
                "{:08x}",
                xxhash_rust::xxh3::xxh3_64(base.as_bytes()) as u32
            ));
        };
        // With no dash in a name, two sources can never make the same id.
        let is_plain = (1..=LONGEST_NAME).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric());
        ensure!(
            is_plain && name != "npi" && name != "mlvs",
            "the name must be 1 to {LONGEST_NAME} letters and digits, other than npi and mlvs"
        );
        Ok(name.clone())
    }

    pub(super) fn wanted(&self) -> Result<WantedPart> {
        for name in &self.types {
            ResourceType::in_directory(name)
                .with_context(|| format!("{name:?} is not a type of the provider directory"))?;
        }
        let types: Vec<_> = ResourceType::directory()
            .filter(|kind| self.types.iter().any(|name| name == kind.name()))
            .collect();
        for state in &self.states {
            ensure!(
                state.len() == 2 && state.bytes().all(|byte| byte.is_ascii_alphabetic()),
                "{state:?} is not a state's two letters"
            );
        }
        let states: BTreeSet<_> = self
            .states
            .iter()
            .map(|state| state.to_ascii_uppercase())
            .collect();
        Ok(WantedPart {
            types,
            filters: self.filters.iter().cloned().collect(),
            states,
        })
    }
}

fn read_if_named(path: Option<&Path>) -> Result<Option<String>> {
    let Some(path) = path else {
        return Ok(None);
    };
    let text =
        system::fs::read_text(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(Some(text))
}

impl WantedPart {
    pub fn is_filtered(&self) -> bool {
        !self.filters.is_empty() || !self.states.is_empty()
    }

    /// Returns the parameters of `$export` that ask for this part.
    pub fn parameters(&self, is_bonafide: bool) -> Vec<(&'static str, String)> {
        let mut parameters = Vec::new();
        if let Some(list) = self.type_list() {
            parameters.push(("_type", list));
        }
        for filter in &self.filters {
            parameters.push(("_typeFilter", filter.clone()));
        }
        let mut searches = BY_STATE.to_vec();
        if is_bonafide {
            searches.extend(BY_STATE_IN_BONAFIDE);
        }
        searches.retain(|search| self.copies_type_of(search));
        for search in searches {
            for state in &self.states {
                parameters.push(("_typeFilter", format!("{search}={state}")));
            }
        }
        parameters
    }

    fn copies_type_of(&self, search: &str) -> bool {
        let is_searched = |kind: &ResourceType| search.starts_with(&format!("{kind}?"));
        self.types.is_empty() || self.types.iter().any(is_searched)
    }

    fn type_list(&self) -> Option<String> {
        if self.types.is_empty() {
            return None;
        }
        let names: Vec<_> = self.types.iter().map(|kind| kind.name()).collect();
        Some(names.join(","))
    }
}

impl fmt::Display for WantedPart {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.type_list().as_deref().unwrap_or("all types"))?;
        for state in &self.states {
            write!(formatter, " --state {state}")?;
        }
        for filter in &self.filters {
            write!(formatter, " --filter '{filter}'")?;
        }
        Ok(())
    }
}
