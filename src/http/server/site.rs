//! Who sent a request, and under what name it reached this server.

use std::net::{IpAddr, SocketAddr};

use actix_web::{HttpRequest, http::header};

use crate::{
    app::config::Config,
    http::support::{Problem, Site},
};

pub fn header<'a>(request: &'a HttpRequest, name: &str) -> Option<&'a str> {
    request
        .headers()
        .get(name)
        .map(|value| value.to_str().unwrap_or("\u{fffd}"))
}

/// The comma-separated values of a header, the nearest proxy's first.
fn forwarded<'a>(request: &'a HttpRequest, name: &str) -> impl Iterator<Item = &'a str> {
    request
        .headers()
        .get_all(name)
        .rev()
        .flat_map(|value| value.to_str().unwrap_or_default().rsplit(','))
        .map(str::trim)
}

pub fn is_proxy(config: &Config, address: IpAddr) -> bool {
    config
        .trusted_proxies
        .iter()
        .any(|range| range.contains(address))
}

/// The first address on the way back that is not a trusted proxy's. Whatever stands before it is hearsay.
pub fn client_address(request: &HttpRequest, config: &Config) -> Option<IpAddr> {
    let mut address = request.peer_addr()?.ip();
    let mut earlier = forwarded(request, "x-forwarded-for");
    while is_proxy(config, address) {
        let parse = |text: &str| {
            text.parse().ok().or_else(|| {
                text.parse::<SocketAddr>()
                    .ok()
                    .map(|with_port| with_port.ip())
            })
        };
        let Some(before) = earlier.next().and_then(parse) else {
            break;
        };
        address = before;
    }
    Some(address.to_canonical())
}

/// The host and port that the request itself names.
pub fn host(request: &HttpRequest) -> Option<&str> {
    request
        .uri()
        .authority()
        .map(|authority| authority.as_str())
        .or_else(|| header(request, header::HOST.as_str()))
}

/// Whether the host is an address, which DNS cannot re-point, or a name that the operator vouches for.
pub fn is_own_host(host: &str, config: &Config) -> bool {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| !port.ends_with(']'))
        .map_or(host, |(name, _)| name);
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || name.eq_ignore_ascii_case("localhost")
        || config
            .allowed_hosts
            .iter()
            .cloned()
            .chain(config.base_host())
            .any(|known| known.eq_ignore_ascii_case(name))
}

pub fn site(request: &HttpRequest, config: &Config) -> Result<Site, Problem> {
    if !config.base_url.is_empty() {
        return Ok(Site {
            url: config.base_url.clone(),
            is_confirmed: true,
        });
    }
    let is_proxied = request
        .peer_addr()
        .is_some_and(|peer| is_proxy(config, peer.ip()));
    let from_proxy = |name| {
        is_proxied
            .then(|| forwarded(request, name).next())
            .flatten()
    };
    let is_secure = from_proxy("x-forwarded-proto")
        .map_or(request.app_config().secure(), |scheme| scheme == "https");
    let host = from_proxy("x-forwarded-host")
        .or(host(request))
        .unwrap_or(request.app_config().host());
    if host.is_empty()
        || !host
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte))
    {
        return Err(Problem::bad_request("the Host header is not a host name"));
    }
    let url = [if is_secure { "https://" } else { "http://" }, host].concat();
    Ok(Site {
        url,
        is_confirmed: is_proxied || is_own_host(host, config),
    })
}
