//! Settings: the defaults, overridden by a file, then by `BONAFIDE_*` variables, then by flags.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::{
    app::commands::backup::Encryption,
    domain::{
        access::RegistrationMode,
        directory::TimeLimits,
        registry::{GraceDays, LicenseType},
        scim::NpiCheck,
    },
    services::sync::Upstream,
    system::{
        self,
        http_client::{self, AddressRange},
    },
};

const VARIABLE_PREFIX: &str = "BONAFIDE_";
/// These stand for flags of the command line, not for settings.
const FLAG_VARIABLES: [&str; 2] = ["BONAFIDE_DATA", "BONAFIDE_CONFIG"];

/// All the settings. `config/bonafide.toml` explains each.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub https: Listen,
    pub http: Listen,
    pub allow_plain_http_on_any_address: bool,
    pub base_url: String,
    pub site_name: String,
    pub tls_certificate: PathBuf,
    pub tls_key: PathBuf,
    pub trusted_proxies: Vec<AddressRange>,
    pub require_token_for_public_data: bool,
    pub registration: RegistrationMode,
    pub failed_attempts_per_minute: u32,
    pub open: bool,
    pub allow_open_on_any_address: bool,
    pub allowed_hosts: Vec<String>,
    pub allowed_origins: Vec<String>,
    pub outbound_allow: Vec<String>,
    pub outbound_ca_certificates: PathBuf,
    pub strict_profiles: bool,
    pub unfinished_jobs_per_caller: u32,
    pub job_hours: u32,
    pub export_file_megabytes: u32,
    pub sync: Vec<Upstream>,
    pub hook_attempts: u32,
    pub prior_auth_rules: PathBuf,
    pub prior_auth_bare_response: bool,
    pub prior_auth_auto_grant_seconds: u32,
    pub dpc_strict: bool,
    pub dpc_membership_days: u16,
    pub dpc_most_patients: u32,
    pub dpc_look_back_months: u8,
    pub scim_npi_check: NpiCheck,
    pub license_cache_seconds: u32,
    pub license_grace_days: u16,
    pub strict_scopes: bool,
    pub read_scope_may_delete: bool,
    pub dpc_lapsed_providers: bool,
    pub exclusion_list_days: u16,
    pub license_types: Vec<LicenseType>,
    pub backup_hours: u32,
    pub backup_folder: PathBuf,
    pub backups_kept: u32,
    pub backup_passphrase: String,
    pub backup_recipients: Vec<String>,
    pub most_connections: u32,
    pub requests_per_minute: u32,
    pub public_requests_per_minute: u32,
    pub search_cost_millions: u32,
    pub log_requests: bool,
    pub debug: bool,
    pub cache_megabytes: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            https: Listen(Some(([127, 0, 0, 1], 9443).into())),
            http: Listen(Some(([127, 0, 0, 1], 9000).into())),
            allow_plain_http_on_any_address: false,
            base_url: String::new(),
            site_name: "Bonafide".into(),
            tls_certificate: PathBuf::new(),
            tls_key: PathBuf::new(),
            trusted_proxies: Vec::new(),
            require_token_for_public_data: false,
            registration: RegistrationMode::Approval,
            failed_attempts_per_minute: 30,
            open: false,
            allow_open_on_any_address: false,
            allowed_hosts: Vec::new(),
            allowed_origins: Vec::new(),
            outbound_allow: Vec::new(),
            outbound_ca_certificates: PathBuf::new(),
            strict_profiles: false,
            unfinished_jobs_per_caller: 4,
            job_hours: 24,
            export_file_megabytes: 100,
            sync: Vec::new(),
            hook_attempts: 15,
            prior_auth_rules: PathBuf::new(),
            prior_auth_bare_response: false,
            prior_auth_auto_grant_seconds: 0,
            dpc_strict: false,
            scim_npi_check: NpiCheck::Length,
            dpc_membership_days: 90,
            dpc_most_patients: 5_000,
            dpc_look_back_months: 18,
            license_cache_seconds: 0,
            license_grace_days: 30,
            strict_scopes: false,
            read_scope_may_delete: false,
            dpc_lapsed_providers: false,
            exclusion_list_days: 75,
            license_types: Vec::new(),
            backup_hours: 24,
            backup_folder: PathBuf::new(),
            backups_kept: 7,
            backup_passphrase: String::new(),
            backup_recipients: Vec::new(),
            most_connections: 4_000,
            requests_per_minute: 120_000,
            public_requests_per_minute: 0,
            search_cost_millions: 300,
            log_requests: true,
            debug: false,
            cache_megabytes: 32,
        }
    }
}

impl Config {
    /// Reads the file, if there is one, and then the variables. An unknown setting is an error.
    pub fn load(
        file: Option<&Path>,
        variables: impl Iterator<Item = (String, String)>,
    ) -> Result<Self> {
        let defaults = toml::Table::try_from(Self::default())?;
        let mut settings = toml::Table::new();
        if let Some(path) = file {
            let table = read_table(path)?;
            for (name, value) in table {
                set(&mut settings, &defaults, name, value)
                    .with_context(|| path.display().to_string())?;
            }
        }
        for (variable, text) in variables {
            if FLAG_VARIABLES.contains(&variable.as_str()) {
                continue;
            }
            let Some(name) = variable
                .strip_prefix(VARIABLE_PREFIX)
                .map(str::to_ascii_lowercase)
            else {
                continue;
            };
            let value = variable_value(defaults.get(&name), text);
            set(&mut settings, &defaults, name, value).context(variable)?;
        }
        Ok(settings.try_into()?)
    }

    /// Checks what only matters to a server, and puts `base_url` in its plain form.
    pub fn prepare_to_serve(&mut self) -> Result<()> {
        ensure!(
            self.https.0.or(self.http.0).is_some(),
            "both https and http are off, so there is nothing to serve"
        );
        if let Some(address) = self.http.exposed_address()
            && !self.allow_plain_http_on_any_address
        {
            bail!(
                "plain HTTP on {address} can be read by the network: use --https, or set \
                 allow_plain_http_on_any_address = true"
            );
        }
        if self.open
            && let Some(address) = self.https.exposed_address().or(self.http.exposed_address())
        {
            ensure!(
                self.allow_open_on_any_address,
                "open mode on {address} gives every right to anyone on the network: use 127.0.0.1, \
                 or set allow_open_on_any_address = true"
            );
        }
        ensure!(
            self.tls_certificate.as_os_str().is_empty() == self.tls_key.as_os_str().is_empty(),
            "set both tls_certificate and tls_key, or neither"
        );
        ensure!(
            self.debug || self.prior_auth_auto_grant_seconds == 0,
            "prior_auth_auto_grant_seconds approves requests unseen, and needs --debug"
        );
        Encryption::in_settings(self)?;
        for (at, upstream) in self.sync.iter().enumerate() {
            upstream
                .prepare()
                .with_context(|| format!("item {} of the setting sync", at + 1))?;
        }
        if !self.base_url.is_empty() {
            self.base_url = http_client::base_url(&self.base_url).with_context(|| {
                format!(
                    "base_url {:?} must look like https://licenses.example.org",
                    self.base_url
                )
            })?;
        }
        Ok(())
    }

    /// Returns the work that one search or filter may take, in the index's units.
    pub fn search_cost(&self) -> usize {
        (self.search_cost_millions.max(1) as usize).saturating_mul(1_000_000)
    }

    pub fn license_grace(&self) -> GraceDays {
        GraceDays(self.license_grace_days)
    }

    pub fn time_limits(&self) -> TimeLimits {
        TimeLimits {
            license_grace: self.license_grace(),
            list_days: self.exclusion_list_days,
        }
    }

    pub fn base_host(&self) -> Option<String> {
        Some(url::Url::parse(&self.base_url).ok()?.host_str()?.into())
    }
}

fn read_table(path: &Path) -> Result<toml::Table> {
    let text = system::fs::read_text(path)
        .with_context(|| format!("cannot read the settings {}", path.display()))?;
    text.parse().map_err(|error: toml::de::Error| {
        let line = error
            .span()
            .map_or(1, |span| system::fs::line_at(&text, span.start));
        anyhow!("{}, line {line}: {}", path.display(), error.message())
    })
}

/// Checks one setting and adds it to `settings`. It is checked alone, so that an error can name it.
fn set(
    settings: &mut toml::Table,
    defaults: &toml::Table,
    name: String,
    value: toml::Value,
) -> Result<()> {
    if !defaults.contains_key(&name) {
        let names: Vec<_> = defaults.keys().map(String::as_str).collect();
        bail!(
            "unknown setting {name:?}; the settings are {}",
            names.join(", ")
        );
    }
    let alone = toml::Table::from_iter([(name.clone(), value.clone())]);
    alone
        .try_into::<Config>()
        .map_err(|error| anyhow!("{name}: {}", error.message()))?;
    settings.insert(name, value);
    Ok(())
}

/// Reads a variable's text by the type of the setting's default: as text without quotes, a list
/// with commas, or a TOML value.
fn variable_value(default: Option<&toml::Value>, text: String) -> toml::Value {
    match default {
        Some(toml::Value::String(_)) => text.into(),
        Some(toml::Value::Array(_)) if !text.starts_with('[') => text
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty())
            .collect::<Vec<_>>()
            .into(),
        _ => text.parse().unwrap_or(toml::Value::String(text)),
    }
}

/// An address to listen on, or none.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Listen(pub Option<SocketAddr>);

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is neither an address and port, such as 127.0.0.1:9443, nor off")]
pub struct InvalidListen(String);

impl Listen {
    /// Gives the address if other machines can reach it.
    fn exposed_address(self) -> Option<SocketAddr> {
        self.0.filter(|address| !address.ip().is_loopback())
    }
}

impl FromStr for Listen {
    type Err = InvalidListen;

    fn from_str(text: &str) -> Result<Self, InvalidListen> {
        if text == "off" {
            return Ok(Self(None));
        }
        match text.replacen("localhost:", "127.0.0.1:", 1).parse() {
            Ok(address) => Ok(Self(Some(address))),
            Err(_) => Err(InvalidListen(text.into())),
        }
    }
}

impl TryFrom<String> for Listen {
    type Error = InvalidListen;

    fn try_from(text: String) -> Result<Self, InvalidListen> {
        text.parse()
    }
}

impl From<Listen> for String {
    fn from(listen: Listen) -> Self {
        listen.0.map_or("off".into(), |address| address.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(file: &str, variables: &[(&str, &str)]) -> Result<Config> {
        let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        std::fs::write(&path, file).unwrap();
        let variables = variables
            .iter()
            .map(|&(name, value)| (name.into(), value.into()));
        Config::load(Some(&path), variables)
    }

    fn error_of(file: &str, variables: &[(&str, &str)]) -> String {
        format!("{:#}", load(file, variables).unwrap_err())
    }

    #[test]
    fn the_shipped_file_lists_every_setting_at_its_default() {
        let shipped: toml::Table = include_str!("../../config/bonafide.toml").parse().unwrap();
        assert_eq!(shipped, toml::Table::try_from(Config::default()).unwrap());
    }

    #[test]
    fn variables_override_the_file() {
        let variables = [
            ("BONAFIDE_HTTP", "off"),
            ("BONAFIDE_CACHE_MEGABYTES", "8"),
            ("BONAFIDE_ALLOWED_HOSTS", "a, b"),
        ];
        let config = load("cache_megabytes = 1\nlog_requests = false", &variables).unwrap();
        assert_eq!(
            (config.http, config.cache_megabytes, config.log_requests),
            (Listen(None), 8, false)
        );
        assert_eq!(config.allowed_hosts, ["a", "b"]);
    }

    #[test]
    fn a_wrong_setting_is_named() {
        assert!(error_of("htps = 'off'", &[]).contains("unknown setting \"htps\""));
        assert!(
            error_of("", &[("BONAFIDE_HTPS", "off")]).starts_with("BONAFIDE_HTPS: unknown setting")
        );
        assert!(error_of("open = 'yes'", &[]).contains("open: invalid type"));
        assert!(error_of("\nhttp = ", &[]).contains("line 2"));
    }

    #[test]
    fn plain_http_and_open_mode_stay_on_loopback_unless_a_setting_says_otherwise() {
        let refusal = |file| {
            load(file, &[])
                .unwrap()
                .prepare_to_serve()
                .err()
                .map(|error| error.to_string())
        };
        assert!(
            refusal("http = '0.0.0.0:80'")
                .unwrap()
                .contains("allow_plain_http_on_any_address")
        );
        assert!(
            refusal("https = '0.0.0.0:443'\nopen = true")
                .unwrap()
                .contains("allow_open_on_any_address")
        );
        assert_eq!(
            refusal("https = '0.0.0.0:443'\nopen = true\nallow_open_on_any_address = true"),
            None
        );
        assert_eq!(
            refusal("http = '0.0.0.0:80'\nallow_plain_http_on_any_address = true"),
            None
        );
    }
}
