//! The hosts that a message can name.

use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use url::{Host, Url};

use super::guard::{Refused, is_public};

#[derive(Clone)]
pub(crate) struct AllowedHosts(Vec<Pattern>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Pattern {
    Any,
    /// Any name that ends with this text, which starts with a dot.
    Subdomains(String),
    Exact(Host),
}

/// The addresses at which an allowed host can be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    AnyAddress,
    PublicOnly,
}

impl AllowedHosts {
    pub(crate) fn new(patterns: Vec<Pattern>) -> Self {
        Self(patterns)
    }

    pub(crate) fn allows_any(&self) -> bool {
        self.0.contains(&Pattern::Any)
    }

    pub(crate) fn has_wildcard(&self) -> bool {
        self.0.iter().any(|it| !matches!(it, Pattern::Exact(_)))
    }

    /// Checks the URL's host. If that is a name, its addresses are checked when it is dialled.
    pub(super) fn reach(&self, url: &Url) -> Result<Reach, Refused> {
        let host = without_final_dot(
            url.host()
                .map_or(Host::Domain(String::new()), |it| it.to_owned()),
        );
        if self.0.contains(&Pattern::Exact(host.clone())) {
            return Ok(Reach::AnyAddress);
        }
        let matches = |pattern: &Pattern| match (pattern, &host) {
            (Pattern::Any, _) => true,
            (Pattern::Subdomains(suffix), Host::Domain(name)) => {
                name.len() > suffix.len() && name.ends_with(suffix)
            }
            _ => false,
        };
        let address = match host {
            Host::Domain(_) => None,
            Host::Ipv4(address) => Some(IpAddr::from(address)),
            Host::Ipv6(address) => Some(IpAddr::from(address)),
        };
        if !self.0.iter().any(matches) {
            Err(Refused::NotListed(host.to_string()))
        } else if address.is_some_and(|address| !is_public(address)) {
            Err(Refused::NotPublic(host.to_string()))
        } else {
            Ok(Reach::PublicOnly)
        }
    }
}

impl FromStr for Pattern {
    /// A description of the expected value.
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == "*" {
            return Ok(Self::Any);
        }
        if let Ok(address) = text.parse::<Ipv6Addr>() {
            return Ok(Self::Exact(Host::Ipv6(address)));
        }
        let parent = text.strip_prefix("*.");
        let is_label = |label: &str| {
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
            !label.is_empty() && label.chars().all(is_allowed)
        };
        let host = Host::parse(parent.unwrap_or(text))
            .ok()
            .map(without_final_dot);
        let host =
            host.filter(|it| !matches!(it, Host::Domain(name) if !name.split('.').all(is_label)));
        match (parent, host) {
            (None, Some(host)) => Ok(Self::Exact(host)),
            (Some(_), Some(Host::Domain(name))) => Ok(Self::Subdomains(format!(".{name}"))),
            _ => Err(
                "one host without a scheme, a port or a path, such as hooks.example.com, \
                 *.example.com, or * for any public host",
            ),
        }
    }
}

/// `example.com.` is the same host as `example.com`.
fn without_final_dot(host: Host) -> Host {
    match host {
        Host::Domain(name) => Host::Domain(name.strip_suffix('.').unwrap_or(&name).to_owned()),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reach(patterns: &str, url: &str) -> Result<Reach, &'static str> {
        let patterns = patterns.split(' ').map(|it| it.parse().unwrap());
        let reach = AllowedHosts::new(patterns.collect()).reach(&url.parse().unwrap());
        reach.map_err(|refused| match refused {
            Refused::NotListed(_) => "not listed",
            Refused::NotPublic(_) => "not public",
        })
    }

    #[test]
    fn a_wildcard_matches_only_whole_labels_below_its_domain() {
        for url in ["https://a.example.com", "http://A.b.Example.COM.:8080/x"] {
            assert_eq!(reach("*.EXAMPLE.com", url), Ok(Reach::PublicOnly), "{url}");
        }
        for url in [
            "https://example.com",
            "https://.example.com",
            "https://badexample.com",
            "https://a.example.com.evil.test",
            "https://a.example.com@evil.test",
            "https://evil.test/a.example.com",
            "https://evil.test\\@a.example.com",
            "https://evil.test#.example.com",
            "https://8.8.8.8",
        ] {
            assert_eq!(reach("*.example.com", url), Err("not listed"), "{url}");
        }
        let international = reach("*.bücher.example", "https://a.xn--bcher-kva.example");
        assert_eq!(international, Ok(Reach::PublicOnly));
    }

    #[test]
    fn a_private_address_in_any_notation_needs_to_be_listed() {
        for host in [
            "127.0.0.1",
            "127.1",
            "2130706433",
            "0x7f.0.0.1",
            "0177.0.0.1",
            "１２７.０.０.１",
            "127.0.0.1.",
        ] {
            let url = format!("http://{host}/");
            assert_eq!(reach("*", &url), Err("not public"), "{url}");
            assert_eq!(reach("* 127.0.0.1", &url), Ok(Reach::AnyAddress), "{url}");
        }
        assert_eq!(
            reach("* 127.0.0.1", "http://[::ffff:127.0.0.1]"),
            Err("not public")
        );
        assert_eq!(reach("* localhost", "http://127.0.0.1"), Err("not public"));
        assert_eq!(reach("::1", "http://[0::1]:80"), Ok(Reach::AnyAddress));
        assert_eq!(reach("*", "http://8.8.8.8"), Ok(Reach::PublicOnly));
    }

    #[test]
    fn a_pattern_is_only_a_host() {
        for text in [
            "",
            "https://a.com",
            "a.com:443",
            "a.com/x",
            "a.com,b.com",
            "*a.com",
            "a.*.com",
            "*.",
            "*.*",
            ".a.com",
            "*.10.0.0.1",
            "10.0.0.0/8",
        ] {
            assert!(text.parse::<Pattern>().is_err(), "{text}");
        }
    }
}
