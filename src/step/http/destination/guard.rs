//! Keeps a message from sending a request to a private network.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::{Ipv4Net, Ipv6Net};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use crate::step::Failure;
use crate::text::prefix;

const fn v4(address: [u8; 4], length: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::from_octets(address), length)
}

const fn v6(first: u16, second: u16, length: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(first, second, 0, 0, 0, 0, 0, 0), length)
}

/// The blocks that IANA's registry of special-purpose addresses says are not globally reachable,
/// and those that are not unicast.
const NOT_PUBLIC_V4: [Ipv4Net; 15] = [
    v4([0, 0, 0, 0], 8),
    v4([10, 0, 0, 0], 8),
    v4([100, 64, 0, 0], 10),
    v4([127, 0, 0, 0], 8),
    // Azure's platform services answer here, although the address is public.
    v4([168, 63, 129, 16], 32),
    v4([169, 254, 0, 0], 16),
    v4([172, 16, 0, 0], 12),
    v4([192, 0, 0, 0], 24),
    v4([192, 0, 2, 0], 24),
    v4([192, 88, 99, 0], 24),
    v4([192, 168, 0, 0], 16),
    v4([198, 18, 0, 0], 15),
    v4([198, 51, 100, 0], 24),
    v4([203, 0, 113, 0], 24),
    v4([224, 0, 0, 0], 3),
];

const GLOBAL_UNICAST: Ipv6Net = v6(0x2000, 0, 3);

/// The blocks within [`GLOBAL_UNICAST`] for protocols such as Teredo and 6to4, and for documentation.
const NOT_PUBLIC_V6: [Ipv6Net; 4] = [
    v6(0x2001, 0, 23),
    v6(0x2001, 0xdb8, 32),
    v6(0x2002, 0, 16),
    v6(0x3fff, 0, 20),
];

/// A gateway passes these addresses on to the IPv4 address in their last 32 bits.
const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);

pub(super) fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => !NOT_PUBLIC_V4.iter().any(|block| block.contains(&address)),
        IpAddr::V6(address) if NAT64.contains(&address) => {
            let [.., a, b, c, d] = address.octets();
            is_public([a, b, c, d].into())
        }
        IpAddr::V6(address) => {
            GLOBAL_UNICAST.contains(&address)
                && !NOT_PUBLIC_V6.iter().any(|block| block.contains(&address))
        }
    }
}

/// Why a host is not called.
#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum Refused {
    #[error("the host {} is not in allowedHosts", prefix(.0, 253))]
    NotListed(String),
    #[error(
        "the host {} has no public address; to allow that, list it in allowedHosts without a \
         wildcard",
        prefix(.0, 253)
    )]
    NotPublic(String),
}

impl Refused {
    pub(super) fn failure(&self) -> Failure {
        Failure::permanent("host_not_allowed", self)
    }
}

/// Gives the client only a name's public addresses. The client dials exactly those, so a name that
/// changes its address between a check and a connection gains nothing.
pub(super) struct PublicResolver;

impl Resolve for PublicResolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let public: Addrs = Box::new(keep_public(name.as_str(), found)?.into_iter());
            Ok(public)
        })
    }
}

fn keep_public(
    name: &str,
    addresses: impl Iterator<Item = SocketAddr>,
) -> Result<Vec<SocketAddr>, Refused> {
    let (public, others): (Vec<_>, Vec<_>) = addresses.partition(|it| is_public(it.ip()));
    if public.is_empty() && !others.is_empty() {
        return Err(Refused::NotPublic(name.to_owned()));
    }
    Ok(public)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// This only compares addresses, and dials none.
    #[test]
    fn only_globally_reachable_unicast_addresses_are_public() {
        let not_public = "0.0.0.0 0.255.255.255 10.0.0.0 10.255.255.255 100.64.0.0 100.127.255.255
            127.0.0.1 127.255.255.255 168.63.129.16 169.254.0.0 169.254.169.254 172.16.0.0
            172.31.255.255 192.0.0.192 192.0.2.1 192.88.99.1 192.168.0.0 192.168.255.255 198.18.0.0
            198.19.255.255 198.51.100.1 203.0.113.1 224.0.0.1 240.0.0.1 255.255.255.255
            :: ::1 ::10.0.0.1 ::8.8.8.8 ::ffff:10.0.0.1 ::ffff:169.254.169.254 ::ffff:0:10.0.0.1
            64:ff9b::127.0.0.1 64:ff9b:1::1 100::1 2001::1 2001:db8::1 2002:a00:1:: 3fff::1
            fc00::1 fd00:ec2::254 fe80::1 fec0::1 ff02::1";
        let public = "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 126.255.255.255
            128.0.0.0 168.63.129.17 169.253.255.255 169.255.0.0 172.15.255.255 172.32.0.0
            192.167.255.255 192.169.0.0 198.17.255.255 198.20.0.0 223.255.255.255
            ::ffff:8.8.8.8 64:ff9b::8.8.8.8 2001:200::1 2001:4860:4860::8888 2603:1030::1";
        for (addresses, expected) in [(not_public, false), (public, true)] {
            for address in addresses.split_whitespace() {
                assert_eq!(is_public(address.parse().unwrap()), expected, "{address}");
            }
        }
    }

    #[test]
    fn of_a_names_addresses_only_the_public_ones_are_kept() {
        let [private, public] = ["10.0.0.1:0", "8.8.8.8:0"].map(|it| it.parse().unwrap());
        let kept = keep_public("a", [private, public, private].into_iter());
        assert_eq!(kept.unwrap(), [public]);
        assert!(keep_public("a", [private].into_iter()).is_err());
    }
}
