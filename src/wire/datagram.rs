//! Datagrams between nodes: a header, perhaps a fragment of a batch, then any number of messages.
//!
//! ```text
//! 0         1       2      4     6         10       14             22    26
//! | version | flags | from | log | cluster | layout | speaker      | crc |
//!
//! 26             34             42    46       50     52          54
//! | stream       | seq          | len | offset | size | undecided | bytes ...
//! ```
//!
//! The checksum leaves out a fragment's bytes, which the batch's own checksum covers.

use std::marker::PhantomData;

use serde::de::DeserializeOwned;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::batch::{self, MAX_BATCH_BYTES};
use super::{
    BatchId, DiskId, LogId, MAX_COUNT, NodeId, StartId, StreamId, VERSION, WireError, checksum,
    take,
};

/// The size of the header that every datagram has.
pub const HEADER_BYTES: usize = size_of::<Header>();
/// The size of all that stands before a fragment's bytes.
pub const FRAGMENT_HEADER_BYTES: usize = HEADER_BYTES + size_of::<FragmentHeader>();

const CRC_AT: usize = HEADER_BYTES - 4;
const NO_LOG: u16 = u16::MAX;
const HAS_FRAGMENT: u8 = 1;
const TO_GROUP: u8 = 2;
const RESENT: u8 = 4;
/// Two bits of the flags, which the first release leaves at 0 and does not look at.
const STAGE_SHIFT: u8 = 3;
/// The `layout` field holds [`Sender::configuration`].
const RECONFIGURED: u8 = 32;
const VERSION_2: u8 = 2;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    version: u8,
    flags: u8,
    from: U16,
    log: U16,
    cluster: U32,
    layout: U32,
    speaker: U64,
    crc: U32,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct FragmentHeader {
    stream: U64,
    seq: U64,
    len: U32,
    offset: U32,
    size: U16,
    undecided: U16,
}

/// Which copy of a node has sent a datagram. The header's version says which kind of id it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Speaker {
    /// In format 1: any process on this directory, or on a copy of it.
    Disk(DiskId),
    /// In format 2: this very process.
    Start(StartId),
}

/// How far a node is on the way to format 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Its release knows only format 1.
    Unable,
    /// Its release knows format 2, and it could still go back to one that does not.
    Able,
    /// Its directory is marked with format 2.
    Marked,
    /// It knows the cluster's id, which is decided along with the switch.
    Founded,
}

/// Who sent a datagram, and how.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sender {
    /// A hash of the cluster's name.
    pub cluster: u32,
    /// A hash of its first nodes' names and roles and its first logs' names. A datagram holds it only
    /// while `configuration` is 0.
    pub layout: u32,
    /// On LAN 2 the number of the sender's membership, and on LAN 1 the epoch of the log.
    pub configuration: u32,
    /// The node.
    pub node: NodeId,
    /// Which copy of it.
    pub speaker: Speaker,
    /// How far it is on the way to format 2. Only LAN 2 tells.
    pub stage: Stage,
    /// The log on LAN 1; none on LAN 2.
    pub log: Option<LogId>,
    /// Whether it went to a multicast group.
    pub to_group: bool,
}

/// A piece of a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment<'a> {
    /// Which batch.
    pub batch: BatchId,
    /// The length of the whole batch.
    pub len: u32,
    /// Where in the batch this piece starts.
    pub offset: u32,
    /// The sender knows the stream to be decided up to here; 0 if it cannot tell.
    pub decided: u64,
    /// Whether it answers a request, rather than being the origin's first send.
    pub resent: bool,
    /// The piece.
    pub bytes: &'a [u8],
}

/// A datagram that has passed its checksum, and holds messages of type `M`.
#[derive(Clone, Debug)]
pub struct Datagram<'a, M> {
    /// Who sent it.
    pub sender: Sender,
    /// Its piece of a batch.
    pub fragment: Option<Fragment<'a>>,
    /// Its messages.
    pub messages: Messages<'a, M>,
}

/// The messages in a datagram, decoded one by one.
#[derive(Clone, Debug)]
pub struct Messages<'a, M>(&'a [u8], PhantomData<M>);

impl<M: DeserializeOwned> Iterator for Messages<'_, M> {
    type Item = Result<M, WireError>;

    fn next(&mut self) -> Option<Self::Item> {
        (!self.0.is_empty()).then(|| take(&mut self.0).inspect_err(|_| self.0 = &[]))
    }
}

impl<'a, M> Datagram<'a, M> {
    /// Checks bytes from the network.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, WireError> {
        let (header, mut rest) =
            Header::ref_from_prefix(bytes).map_err(|_| WireError::Malformed)?;
        let speaker = match header.version {
            VERSION => Speaker::Disk(DiskId(header.speaker.get())),
            VERSION_2 => Speaker::Start(StartId(header.speaker.get())),
            other => return Err(WireError::Version(other)),
        };
        let stages = [Stage::Unable, Stage::Able, Stage::Marked, Stage::Founded];
        let mut fragment = None;
        let mut fragment_header: &[u8] = &[];
        if header.flags & HAS_FRAGMENT != 0 {
            fragment = Some(take_fragment(&mut rest, header.flags).ok_or(WireError::Malformed)?);
            fragment_header = &bytes[HEADER_BYTES..FRAGMENT_HEADER_BYTES];
        }
        if header.crc.get() != checksum(&[&bytes[..CRC_AT], fragment_header, rest]) {
            return Err(WireError::Checksum);
        }
        let (layout, configuration) = match header.flags & RECONFIGURED {
            0 => (header.layout.get(), 0),
            _ => (0, header.layout.get()),
        };
        let sender = Sender {
            cluster: header.cluster.get(),
            layout,
            configuration,
            node: NodeId(header.from.get()),
            speaker,
            stage: stages[usize::from(header.flags >> STAGE_SHIFT & 3)],
            log: (header.log.get() != NO_LOG).then(|| LogId(header.log.get())),
            to_group: header.flags & TO_GROUP != 0,
        };
        let messages = Messages(rest, PhantomData);
        Ok(Self {
            sender,
            fragment,
            messages,
        })
    }
}

/// The log that a datagram claims to be for. Nothing in it has been checked yet.
pub fn log_of(datagram: &[u8]) -> Option<LogId> {
    let (header, _) = Header::ref_from_prefix(datagram).ok()?;
    (header.log.get() != NO_LOG).then(|| LogId(header.log.get()))
}

fn take_fragment<'a>(rest: &mut &'a [u8], flags: u8) -> Option<Fragment<'a>> {
    let (header, after) = FragmentHeader::ref_from_prefix(rest).ok()?;
    let bytes;
    (bytes, *rest) = after.split_at_checked(header.size.get().into())?;
    let (seq, len, offset) = (header.seq.get(), header.len.get(), header.offset.get());
    let sound = (batch::HEADER_BYTES..=MAX_BATCH_BYTES).contains(&(len as usize))
        && (1..MAX_COUNT).contains(&seq)
        && !bytes.is_empty()
        && offset as usize + bytes.len() <= len as usize;
    sound.then(|| Fragment {
        batch: BatchId {
            stream: StreamId(header.stream.get()),
            seq,
        },
        len,
        offset,
        decided: match header.undecided.get() {
            u16::MAX => 0,
            undecided => seq.saturating_sub(undecided.into()),
        },
        resent: flags & RESENT != 0,
        bytes,
    })
}

impl Sender {
    /// The header of a datagram that holds these encoded messages and nothing else.
    pub fn header(&self, messages: &[u8]) -> [u8; HEADER_BYTES] {
        zerocopy::transmute!(self.sign(0, &[], messages))
    }

    /// What stands before a fragment's bytes, in a datagram where `messages` follow them.
    pub fn fragment_header(
        &self,
        fragment: &Fragment<'_>,
        messages: &[u8],
    ) -> [u8; FRAGMENT_HEADER_BYTES] {
        let undecided = fragment.batch.seq.saturating_sub(fragment.decided);
        let inner = FragmentHeader {
            stream: fragment.batch.stream.0.into(),
            seq: fragment.batch.seq.into(),
            len: fragment.len.into(),
            offset: fragment.offset.into(),
            size: (fragment.bytes.len() as u16).into(),
            undecided: u16::try_from(undecided).unwrap_or(u16::MAX).into(),
        };
        let flags = HAS_FRAGMENT | if fragment.resent { RESENT } else { 0 };
        let outer = self.sign(flags, inner.as_bytes(), messages);
        let mut bytes = [0; FRAGMENT_HEADER_BYTES];
        bytes[..HEADER_BYTES].copy_from_slice(outer.as_bytes());
        bytes[HEADER_BYTES..].copy_from_slice(inner.as_bytes());
        bytes
    }

    fn sign(&self, flags: u8, fragment_header: &[u8], messages: &[u8]) -> Header {
        let (version, speaker) = match self.speaker {
            Speaker::Disk(DiskId(id)) => (VERSION, id),
            Speaker::Start(StartId(id)) => (VERSION_2, id),
        };
        let (flags, layout) = match self.configuration {
            0 => (flags, self.layout),
            configuration => (flags | RECONFIGURED, configuration),
        };
        let mut header = Header {
            version,
            flags: flags
                | (self.stage as u8) << STAGE_SHIFT
                | if self.to_group { TO_GROUP } else { 0 },
            from: self.node.0.into(),
            log: self.log.map_or(NO_LOG, |log| log.0).into(),
            cluster: self.cluster.into(),
            layout: layout.into(),
            speaker: speaker.into(),
            crc: 0.into(),
        };
        header.crc = checksum(&[&header.as_bytes()[..CRC_AT], fragment_header, messages]).into();
        header
    }
}
