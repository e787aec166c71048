//! Checks addresses, and that no two sockets of the cluster want the same one.
//!
//! An address may stand for a run of ports, one for each log, so addresses that look different can
//! still collide. TCP and UDP ports are separate.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddrV4};

use super::{Result, Source};
use crate::config::file::Text;
use crate::config::{Address, ConfigError};

/// What listens at an address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Udp,
    Tcp,
}

/// Which value took a port, and how far above its own port that is.
struct Claim<'a> {
    value: &'a Text,
    offset: u16,
}

/// The ports taken so far.
pub(super) struct Ports<'a> {
    source: Source<'a>,
    multicast: bool,
    udp: HashMap<Address, Claim<'a>>,
    tcp: HashMap<Address, Claim<'a>>,
}

impl<'a> Ports<'a> {
    pub fn new(source: Source<'a>, multicast: bool) -> Self {
        Ports {
            source,
            multicast,
            udp: HashMap::new(),
            tcp: HashMap::new(),
        }
    }

    /// Reads a node's address, and takes `count` ports from there on.
    pub fn unicast(&mut self, value: &'a Text, used_for: Use, count: u16) -> Result<Address> {
        let address = Address::parse(value.get_ref()).map_err(|cause| self.wrong(value, cause))?;
        match address.ip() {
            Some(ip) if ip.is_multicast() => {
                return Err(self.wrong(value, "is a multicast group; give the node's own address"));
            }
            Some(ip) if ip.is_unspecified() => {
                let cause = "is a wildcard; give the address at which other hosts reach this node";
                return Err(self.wrong(value, cause));
            }
            Some(IpAddr::V6(_)) if self.multicast && used_for == Use::Udp => {
                return Err(self.wrong(value, "is IPv6, and [multicast] needs IPv4 on both LANs"));
            }
            _ => {}
        }
        self.take(value, &address, used_for, 0..count)?;
        Ok(address)
    }

    /// Reads a multicast group, and takes the ports at `offsets` from its own.
    pub fn group(
        &mut self,
        value: &'a Text,
        offsets: impl IntoIterator<Item = u16>,
    ) -> Result<SocketAddrV4> {
        if !self.multicast {
            return Err(self.wrong(
                value,
                "needs a [multicast] table; add one, or remove this key",
            ));
        }
        let address = Address::parse(value.get_ref()).map_err(|cause| self.wrong(value, cause))?;
        match address.ip() {
            Some(IpAddr::V4(ip)) if ip.is_multicast() => {
                self.take(value, &address, Use::Udp, offsets)?;
                Ok(SocketAddrV4::new(ip, address.port()))
            }
            _ => Err(self.wrong(
                value,
                "is not an IPv4 multicast group; choose one in 239.0.0.0/8",
            )),
        }
    }

    fn take(
        &mut self,
        value: &'a Text,
        address: &Address,
        used_for: Use,
        offsets: impl IntoIterator<Item = u16>,
    ) -> Result<()> {
        for offset in offsets {
            if address.port().checked_add(offset).is_none() {
                return Err(self.wrong(value, "leaves no port for each log; choose a lower one"));
            }
            let taken = if used_for == Use::Udp {
                &mut self.udp
            } else {
                &mut self.tcp
            };
            let wanted = address.offset(offset).canonical();
            let Some(other) = taken.insert(wanted, Claim { value, offset }) else {
                continue;
            };
            let line = self.source.line(other.value);
            let cause = if offset == 0 && other.offset == 0 {
                format!("repeats line {line}; choose another port or host")
            } else {
                format!(
                    "overlaps line {line} at port {}: each further log takes the next port \
                     after `data` and `client`; move them further apart",
                    address.port() + offset
                )
            };
            return Err(self.wrong(value, &cause));
        }
        Ok(())
    }

    fn wrong(&self, value: &Text, cause: &str) -> ConfigError {
        self.source
            .error(value, format!("the address {:?} {cause}", value.get_ref()))
    }
}
