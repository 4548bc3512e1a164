//! Decides where a request comes from, and whether that network and that site may call.

use std::net::{IpAddr, SocketAddr};

use hyper::Method;
use hyper::header::HeaderMap;

use super::denial::Denial;
use crate::settings::{Network, is_in_any};

/// The client's address, given that of the connection's `peer`.
///
/// `X-Forwarded-For` is read from the right, since each trusted proxy vouches for the hop before
/// it. Anyone could have written what lies further left.
pub fn client_address(
    peer: IpAddr,
    headers: &HeaderMap,
    trusted_proxies: &[Network],
) -> Result<IpAddr, Denial> {
    let mut hops = headers
        .get_all("x-forwarded-for")
        .iter()
        .flat_map(|list| list.to_str().unwrap_or_default().split(','))
        .rev();
    let mut address = peer;
    while is_in_any(trusted_proxies, address)
        && let Some(hop) = hops.next()
    {
        address = parse_hop(hop.trim()).ok_or(Denial::MalformedForwardedFor)?;
    }
    Ok(address)
}

/// Some proxies write the port too.
fn parse_hop(hop: &str) -> Option<IpAddr> {
    let address = match hop.parse::<SocketAddr>() {
        Ok(with_port) => with_port.ip(),
        Err(_) => hop.parse().ok()?,
    };
    Some(address.to_canonical())
}

/// Whether `peer` is a trusted proxy, and says that the request reached it over TLS.
pub fn is_forwarded_https(peer: IpAddr, headers: &HeaderMap, trusted_proxies: &[Network]) -> bool {
    let protocol = headers.get("x-forwarded-proto");
    is_in_any(trusted_proxies, peer) && protocol.is_some_and(|protocol| protocol == "https")
}

/// With no `allowed` networks, every address is allowed.
pub fn check_network(address: IpAddr, allowed: &[Network]) -> Result<(), Denial> {
    if allowed.is_empty() || is_in_any(allowed, address) {
        Ok(())
    } else {
        Err(Denial::Network(address))
    }
}

/// Refuses a write that another site's page asked for. A browser sends cookies and client
/// certificates on any site's behalf, but says in its headers when it does.
pub fn check_site(method: &Method, headers: &HeaderMap) -> Result<(), Denial> {
    let header = |name| Some(headers.get(name)?.to_str().unwrap_or_default());
    let is_same_site = if let Some(site) = header("sec-fetch-site") {
        matches!(site, "same-origin" | "none")
    } else if let Some(origin) = header("origin") {
        let parts = origin.split_once("://");
        parts.is_some_and(|(_scheme, host)| Some(host) == header("host"))
    } else {
        true
    };
    if is_same_site || method.is_safe() {
        Ok(())
    } else {
        Err(Denial::CrossSite)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(pairs: &[(&'static str, &str)]) -> HeaderMap {
        let mut headers = HeaderMap::new();
        for (name, value) in pairs {
            headers.append(*name, value.parse().unwrap());
        }
        headers
    }

    fn ip(text: &str) -> IpAddr {
        text.parse().unwrap()
    }

    fn ten_slash_eight() -> [Network; 1] {
        ["10.0.0.0/8".parse().unwrap()]
    }

    #[test]
    fn only_a_trusted_proxy_can_name_the_client() {
        let cases = [
            ("192.0.2.1", "198.51.100.7", Some("192.0.2.1")),
            ("192.0.2.1", "nonsense", Some("192.0.2.1")),
            ("10.0.0.1", "198.51.100.7", Some("198.51.100.7")),
            ("10.0.0.1", "198.51.100.7:443", Some("198.51.100.7")),
            ("10.0.0.1", "::ffff:198.51.100.7", Some("198.51.100.7")),
            ("10.0.0.1", "198.51.100.7, 10.0.0.2", Some("198.51.100.7")),
            ("10.0.0.1", "10.0.0.9, 198.51.100.7", Some("198.51.100.7")),
            ("10.0.0.1", "nonsense", None),
        ];
        for (peer, forwarded, expected) in cases {
            let headers = headers(&[("x-forwarded-for", forwarded)]);
            let found = client_address(ip(peer), &headers, &ten_slash_eight());
            assert_eq!(found.ok(), expected.map(ip), "{peer} says {forwarded}");
        }
    }

    #[test]
    fn only_a_trusted_proxy_can_vouch_for_tls() {
        let cases = [
            ("10.0.0.1", "https", true),
            ("10.0.0.1", "http", false),
            ("192.0.2.1", "https", false),
        ];
        for (peer, protocol, expected) in cases {
            let headers = headers(&[("x-forwarded-proto", protocol)]);
            let found = is_forwarded_https(ip(peer), &headers, &ten_slash_eight());
            assert_eq!(found, expected, "{peer} says {protocol}");
        }
    }

    #[test]
    fn listing_a_network_shuts_out_the_others() {
        let outside = ip("192.0.2.1");
        assert_eq!(check_network(outside, &[]), Ok(()));
        assert_eq!(check_network(ip("10.1.2.3"), &ten_slash_eight()), Ok(()));
        let refused = check_network(outside, &ten_slash_eight());
        assert_eq!(refused, Err(Denial::Network(outside)));
    }

    #[test]
    fn another_sites_page_may_read_but_not_write() {
        let cases = [
            ("user-agent", "curl", true),
            ("sec-fetch-site", "same-origin", true),
            ("sec-fetch-site", "none", true),
            ("sec-fetch-site", "same-site", false),
            ("sec-fetch-site", "cross-site", false),
            ("origin", "https://recant.example", true),
            ("origin", "https://other.example", false),
            ("origin", "null", false),
        ];
        for (name, value, may_write) in cases {
            let headers = headers(&[("host", "recant.example"), (name, value)]);
            let written = check_site(&Method::POST, &headers);
            assert_eq!(written.is_ok(), may_write, "{name}: {value}");
            assert_eq!(check_site(&Method::GET, &headers), Ok(()));
        }
    }
}
