//! Who sent a request, and under what name it reached this server.

use std::net::{IpAddr, SocketAddr};

use actix_web::{HttpRequest, http::header};

use crate::{
    app::config::Config,
    http::support::{Problem, Site},
};

/// Returns a header's value. An unreadable one becomes U+FFFD, so that it fails a check instead of
/// counting as absent.
pub fn header<'a>(request: &'a HttpRequest, name: &str) -> Option<&'a str> {
    request
        .headers()
        .get(name)
        .map(|value| value.to_str().unwrap_or("\u{fffd}"))
}

/// Lists the comma-separated values of a header, starting with the nearest proxy's.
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

/// Finds the caller's address by following `X-Forwarded-For` back through trusted proxies. Anything
/// before the first untrusted address may be forged, and is ignored.
pub fn client_address(request: &HttpRequest, config: &Config) -> Option<IpAddr> {
    let mut address = request.peer_addr()?.ip();
    let mut earlier = forwarded(request, "x-forwarded-for");
    while is_proxy(config, address) {
        let Some(before) = earlier.next().and_then(parse_address) else {
            break;
        };
        address = before;
    }
    Some(address.to_canonical())
}

/// Reads an IP address, with or without a port.
fn parse_address(text: &str) -> Option<IpAddr> {
    if let Ok(address) = text.parse() {
        return Some(address);
    }
    text.parse::<SocketAddr>().ok().map(|socket| socket.ip())
}

/// Returns the host and port that the request itself names.
pub fn host(request: &HttpRequest) -> Option<&str> {
    request
        .uri()
        .authority()
        .map(|authority| authority.as_str())
        .or_else(|| header(request, header::HOST.as_str()))
}

/// Whether the host is an IP address, which DNS cannot point elsewhere, or a name that the operator
/// vouches for.
pub fn is_own_host(host: &str, config: &Config) -> bool {
    let name = match host.rsplit_once(':') {
        // The last colon of a bare `[::1]` does not start a port.
        Some((name, port)) if !port.ends_with(']') => name,
        _ => host,
    };
    name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        || name.eq_ignore_ascii_case("localhost")
        || config
            .allowed_hosts
            .iter()
            .cloned()
            .chain(config.base_host())
            .any(|known| known.eq_ignore_ascii_case(name))
}

/// Works out the server's base URL: from the settings, a trusted proxy or the Host header.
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
        if is_proxied {
            forwarded(request, name).next()
        } else {
            None
        }
    };
    let is_secure = from_proxy("x-forwarded-proto")
        .map_or(request.app_config().secure(), |scheme| scheme == "https");
    let host = from_proxy("x-forwarded-host")
        .or(host(request))
        .unwrap_or(request.app_config().host());
    // The URL is written into JSON without escapes, so this check must stay strict.
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
    if host.is_empty() || !host.bytes().all(is_allowed) {
        return Err(Problem::bad_request("the Host header is not a host name"));
    }
    let url = [if is_secure { "https://" } else { "http://" }, host].concat();
    Ok(Site {
        url,
        is_confirmed: is_proxied || is_own_host(host, config),
    })
}
