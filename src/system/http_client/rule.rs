//! Decides where a URL that a caller supplied may lead, so that callers cannot use this server to
//! reach its private network. Nothing here resolves a name or opens a connection.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::LazyLock,
};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use url::{Host, Url};

/// One address, or a range such as `10.0.0.0/8`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct AddressRange(IpNet);

impl AddressRange {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is neither an IP address nor a range such as 10.0.0.0/8")]
pub struct InvalidAddressRange(String);

impl TryFrom<String> for AddressRange {
    type Error = InvalidAddressRange;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let range = text
            .parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        range.map(Self).map_err(|_| InvalidAddressRange(text))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("outbound_allow: {0:?} is not an address, a range or a host name")]
pub struct InvalidAllowedHost(String);

/// The ranges that are not the public internet, from IANA's special-purpose registries. IPv6 is
/// public only within 2000::/3.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12
     192.0.0.0/24 192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15
     198.51.100.0/24 203.0.113.0/24 224.0.0.0/3
     ::/3 4000::/2 8000::/1 2001::/23 2001:db8::/32 2002::/16 3fff::/20"
        .split_whitespace()
        .filter_map(|range| range.parse().ok())
        .collect()
});

/// Why a caller's URL may not be fetched.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ForbiddenUrl {
    #[error("it must be an https URL without a user name")]
    NotHttps,
    #[error(
        "it leads to a loopback, private or link-local address, \
         which the operator can list in outbound_allow"
    )]
    NotPublic,
}

/// Allows public addresses, and the exceptions that the operator has listed.
#[derive(Debug, Default)]
pub struct AddressRule {
    ranges: Vec<AddressRange>,
    hosts: Vec<String>,
    allows_loopback: bool,
}

impl AddressRule {
    /// Creates the rule. `listed` holds the addresses, ranges and host names that are exceptions.
    pub fn new(listed: &[String], allows_loopback: bool) -> Result<Self, InvalidAllowedHost> {
        let mut rule = Self {
            allows_loopback,
            ..Self::default()
        };
        for item in listed {
            if let Ok(range) = AddressRange::try_from(item.clone()) {
                rule.ranges.push(range);
            } else if let Ok(Host::Domain(name)) = Host::parse(item) {
                rule.hosts.push(name);
            } else {
                return Err(InvalidAllowedHost(item.clone()));
            }
        }
        Ok(rule)
    }

    /// Judges the URL itself. A host name is judged later, by [`Self::check_address`] on what it
    /// resolves to.
    pub fn check_url(&self, url: &Url) -> Result<(), ForbiddenUrl> {
        let host = url.host_str().unwrap_or_default();
        let literal = match url.host() {
            Some(Host::Ipv4(address)) => Some(IpAddr::from(address)),
            Some(Host::Ipv6(address)) => Some(address.into()),
            _ if host == "localhost" => Some(Ipv4Addr::LOCALHOST.into()),
            _ => None,
        };
        if let Some(address) = literal {
            self.check_address(host, address)?;
        }
        // Plain HTTP is for the operator's own network only.
        let is_listed =
            self.lists_host(host) || literal.is_some_and(|address| self.lists_address(address));
        let is_secure = url.scheme() == "https" || (url.scheme() == "http" && is_listed);
        if is_secure && url.username().is_empty() && url.password().is_none() {
            Ok(())
        } else {
            Err(ForbiddenUrl::NotHttps)
        }
    }

    /// Judges an address that `host` resolved to. A listed host may resolve to any address.
    pub fn check_address(&self, host: &str, address: IpAddr) -> Result<(), ForbiddenUrl> {
        let is_public = !NOT_PUBLIC
            .iter()
            .any(|range| range.contains(&address.to_canonical()));
        if is_public || self.lists_address(address) || self.lists_host(host) {
            Ok(())
        } else {
            Err(ForbiddenUrl::NotPublic)
        }
    }

    fn lists_address(&self, address: IpAddr) -> bool {
        (self.allows_loopback && address.to_canonical().is_loopback())
            || self.ranges.iter().any(|range| range.contains(address))
    }

    fn lists_host(&self, host: &str) -> bool {
        self.hosts
            .iter()
            .any(|listed| listed.eq_ignore_ascii_case(host))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permits(rule: &AddressRule, address: &str) -> bool {
        rule.check_address("keys.example", address.parse().unwrap())
            .is_ok()
    }

    fn judge(rule: &AddressRule, url: &str) -> Result<(), ForbiddenUrl> {
        rule.check_url(&url.parse().unwrap())
    }

    #[test]
    fn only_public_addresses_pass_by_default() {
        let rule = AddressRule::default();
        let not_public = "127.0.0.1 127.9.9.9 0.0.0.0 10.1.2.3 172.16.0.1 172.31.255.255
            192.168.1.1 169.254.0.7 100.64.0.1 224.0.0.1 255.255.255.255
            :: ::1 fe80::1 fd00::1 ff02::1 ::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::a00:1 2002:a00:1::";
        for address in not_public.split_whitespace() {
            assert!(!permits(&rule, address), "{address}");
        }
        for address in [
            "172.32.0.1",
            "172.15.255.255",
            "100.128.0.1",
            "2600::1",
            "::ffff:172.32.0.1",
        ] {
            assert!(permits(&rule, address), "{address}");
        }
    }

    #[test]
    fn a_url_is_judged_however_its_address_is_spelled() {
        let rule = AddressRule::default();
        for host in [
            "127.1",
            "2130706433",
            "0x7f.0.0.1",
            "[::1]",
            "[::ffff:7f00:1]",
            "LOCALHOST",
        ] {
            assert_eq!(
                judge(&rule, &format!("https://{host}/")),
                Err(ForbiddenUrl::NotPublic),
                "{host}"
            );
        }
        for url in [
            "http://keys.example/",
            "file:///etc/passwd",
            "https://user:secret@keys.example/",
        ] {
            assert_eq!(judge(&rule, url), Err(ForbiddenUrl::NotHttps), "{url}");
        }
        assert_eq!(judge(&rule, "https://keys.example/jwks"), Ok(()));
    }

    #[test]
    fn the_operator_can_list_exceptions_and_open_mode_adds_only_loopback() {
        let listed =
            AddressRule::new(&["10.1.0.0/16".into(), "hooks.internal".into()], false).unwrap();
        assert!(
            permits(&listed, "10.1.2.3")
                && !permits(&listed, "10.2.0.1")
                && !permits(&listed, "127.0.0.1")
        );
        assert_eq!(
            listed.check_address("hooks.internal", [192, 168, 0, 9].into()),
            Ok(())
        );
        assert_eq!(judge(&listed, "http://hooks.internal/"), Ok(()));

        let open = AddressRule::new(&[], true).unwrap();
        assert!(
            permits(&open, "127.0.0.1") && permits(&open, "::1") && !permits(&open, "10.1.2.3")
        );
        assert_eq!(judge(&open, "http://localhost:8080/"), Ok(()));
        assert!(AddressRule::new(&["10.0.0.0/99".into()], false).is_err());
    }
}
