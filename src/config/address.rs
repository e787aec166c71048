//! A host and a port, where the host may be a name that is looked up only when needed.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};

/// An address from the cluster file: `10.0.0.1:7100`, `[fd00::1]:7100` or `a.example:7100`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    host: Host,
    port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Host {
    Ip(IpAddr),
    /// In lower case.
    Name(String),
}

impl Address {
    /// Looks the host up, which may block. A name with addresses of both kinds gives an IPv4 one.
    pub fn resolve(&self) -> io::Result<SocketAddr> {
        let name = match &self.host {
            Host::Ip(ip) => return Ok(SocketAddr::new(*ip, self.port)),
            Host::Name(name) => name.as_str(),
        };
        (name, self.port)
            .to_socket_addrs()
            .and_then(|all| {
                all.min_by_key(SocketAddr::is_ipv6)
                    .ok_or(io::ErrorKind::NotFound.into())
            })
            .map_err(|error| {
                io::Error::new(error.kind(), format!("cannot resolve {name}: {error}"))
            })
    }

    /// The same host, `n` ports higher. A checked [`Config`](super::Config) has room for every log.
    #[must_use]
    #[doc(hidden)]
    pub fn offset(&self, n: u16) -> Address {
        Address {
            host: self.host.clone(),
            port: self.port.saturating_add(n),
        }
    }

    /// The port.
    pub(crate) fn port(&self) -> u16 {
        self.port
    }

    /// The host's name or number, without the port.
    #[doc(hidden)]
    pub fn host(&self) -> String {
        match &self.host {
            Host::Ip(ip) => ip.to_string(),
            Host::Name(name) => name.clone(),
        }
    }

    /// Whether the host is written as a loopback address or as `localhost`.
    #[doc(hidden)]
    pub fn is_loopback(&self) -> bool {
        self.clone()
            .canonical()
            .ip()
            .is_some_and(|ip| ip.is_loopback())
    }

    /// The host, where it is written as a number.
    pub(super) fn ip(&self) -> Option<IpAddr> {
        match self.host {
            Host::Ip(ip) => Some(ip),
            Host::Name(_) => None,
        }
    }

    /// One spelling for the addresses that are known to be equal without a look-up.
    pub(super) fn canonical(mut self) -> Address {
        if matches!(&self.host, Host::Name(name) if name == "localhost") {
            self.host = Host::Ip(Ipv4Addr::LOCALHOST.into());
        }
        self
    }

    /// Reads `host:port`. The error completes a sentence that starts with the address.
    pub(crate) fn parse(text: &str) -> Result<Address, &'static str> {
        let text = text.trim();
        if text.contains("://") {
            return Err("is a URL; write only host:port");
        }
        let (host, port) = text
            .rsplit_once(':')
            .ok_or("has no port; write host:port")?;
        let port = port.parse().ok().filter(|&port| port != 0);
        let port = port.ok_or("needs a port from 1 to 65535")?;
        Ok(Address {
            host: Host::parse(host)?,
            port,
        })
    }
}

impl Host {
    fn parse(text: &str) -> Result<Host, &'static str> {
        if let Some(inner) = text
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            let ip = inner.parse().map_err(|_| "is not a valid IPv6 address")?;
            return Ok(Host::Ip(IpAddr::V6(ip)));
        }
        if text.is_empty() {
            return Err("has no host; write host:port");
        }
        if text.contains(':') {
            return Err("has several colons; write an IPv6 address as [fd00::1]:7100");
        }
        if text.chars().all(|c| c.is_ascii_digit() || c == '.') {
            let ip = text.parse().map_err(|_| "is not a valid IPv4 address")?;
            return Ok(Host::Ip(IpAddr::V4(ip)));
        }
        if !text
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        {
            return Err("is not a valid host name; use letters, digits, '-' and '.'");
        }
        Ok(Host::Name(text.to_ascii_lowercase()))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Ip(ip) => SocketAddr::new(*ip, self.port).fmt(f),
            Host::Name(name) => write!(f, "{name}:{}", self.port),
        }
    }
}
