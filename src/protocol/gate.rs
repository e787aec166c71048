//! The first check of every datagram: is it sound, and from another node of this very cluster?

use crate::counters::{Counter, Counters};
use crate::wire::WireError;
use crate::wire::datagram::{Datagram, Sender};

pub(super) struct Gate {
    me: Sender,
    nodes: usize,
}

impl Gate {
    pub fn new(me: Sender, nodes: usize) -> Self {
        Self { me, nodes }
    }

    /// Counts what it drops. The sender's disk is still to be checked.
    pub fn admit<'a, M>(
        &self,
        bytes: &'a [u8],
        counters: &mut Counters,
    ) -> Option<Datagram<'a, M>> {
        let checked = Datagram::decode(bytes)
            .map_err(drop_counter)
            .and_then(|datagram| {
                let sender = datagram.sender;
                if sender.cluster != self.me.cluster {
                    Err(Counter::DropOtherCluster)
                } else if sender.layout != self.me.layout {
                    Err(Counter::DropOtherLayout)
                } else if sender.node.index() >= self.nodes {
                    Err(Counter::DropMalformed)
                } else {
                    Ok(datagram)
                }
            });
        let datagram = checked.inspect_err(|cause| counters.bump(*cause)).ok()?;
        // A group may loop a node's own datagrams back, and may be shared with another log.
        if datagram.sender.node == self.me.node || datagram.sender.log != self.me.log {
            return None;
        }
        counters.bump(Counter::DatagramsReceived);
        counters.add(Counter::BytesReceived, bytes.len() as u64);
        Some(datagram)
    }
}

pub(super) fn drop_counter(error: WireError) -> Counter {
    match error {
        WireError::Malformed => Counter::DropMalformed,
        WireError::Checksum => Counter::DropChecksum,
        WireError::Version(_) => Counter::DropVersion,
    }
}
