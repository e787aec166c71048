//! Provided buffer rings, and the packets that multishot `recvmsg` puts in them.
//!
//! A buffer belongs either to the kernel or to one [`Packet`], which gives it back when dropped.

use std::cell::Cell;
use std::io;
use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6};
use std::rc::Rc;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::Submitter;
use io_uring::types::{BufRingEntry, RecvMsgOut};
use memmap2::{MmapMut, MmapRaw};

use super::message::empty_header;

const NAME_BYTES: usize = 32;
const CONTROL_BYTES: usize = 80;
/// What the kernel writes before the payload: its own 16 bytes, the source and control messages.
const PREFIX_BYTES: usize = 16 + NAME_BYTES + CONTROL_BYTES;

/// Buffers that the kernel picks from, for any number of sockets of one ring.
pub struct BufferGroup {
    pub(super) id: u16,
    count: u16,
    buffer_bytes: usize,
    entries: MmapRaw,
    memory: MmapRaw,
    tail: Cell<u16>,
}

impl BufferGroup {
    /// Makes `count` buffers, a power of two, and hands them to the kernel.
    ///
    /// # Safety
    ///
    /// The group must live as long as the ring has an operation that could pick from it.
    pub(super) unsafe fn register(
        submitter: &Submitter<'_>,
        id: u16,
        count: u16,
        payload_bytes: usize,
    ) -> io::Result<Self> {
        assert!(count.is_power_of_two());
        let buffer_bytes = (PREFIX_BYTES + payload_bytes).next_multiple_of(64);
        let each = |bytes: usize| MmapMut::map_anon(bytes * usize::from(count)).map(MmapRaw::from);
        let (entries, memory) = (each(size_of::<BufRingEntry>())?, each(buffer_bytes)?);
        let group = Self {
            id,
            count,
            buffer_bytes,
            entries,
            memory,
            tail: Cell::new(0),
        };
        (0..count).for_each(|index| group.provide(index));
        let address = group.entries.as_ptr() as u64;
        // SAFETY: the entries are page-aligned, and the caller keeps them alive.
        unsafe { submitter.register_buf_ring_with_flags(address, count, id, 0) }?;
        Ok(group)
    }

    /// The header that tells the kernel how to lay a buffer out.
    pub(super) fn layout() -> libc::msghdr {
        let mut header = empty_header();
        header.msg_namelen = NAME_BYTES as _;
        header.msg_controllen = CONTROL_BYTES as _;
        header
    }

    fn buffer(&self, index: u16) -> *mut u8 {
        assert!(index < self.count);
        self.memory
            .as_mut_ptr()
            .wrapping_add(usize::from(index) * self.buffer_bytes)
    }

    fn provide(&self, index: u16) {
        let entries = self.entries.as_mut_ptr().cast::<BufRingEntry>();
        let tail = self.tail.get();
        // SAFETY: the place is within the entries. There are as many as buffers and this buffer
        // is out, so the kernel has consumed the one at the tail.
        let entry = unsafe { &mut *entries.add(usize::from(tail % self.count)) };
        entry.set_addr(self.buffer(index) as u64);
        entry.set_len(self.buffer_bytes as u32);
        entry.set_bid(index);
        self.tail.set(tail.wrapping_add(1));
        // SAFETY: the shared tail is an aligned field of the first entry, only used atomically.
        let shared = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) };
        shared.store(self.tail.get(), Ordering::Release);
    }
}

/// What one receive brought: a datagram, or several from one source that GRO has merged.
pub struct Packet {
    group: Rc<BufferGroup>,
    index: u16,
    len: usize,
}

impl Packet {
    /// # Safety
    ///
    /// A completion must have handed this buffer over, and no other packet be made from it.
    pub(super) unsafe fn new(group: Rc<BufferGroup>, index: u16, len: usize) -> Self {
        assert!(len <= group.buffer_bytes);
        Self { group, index, len }
    }

    /// The source and the datagrams, or `None` if they did not fit the buffer.
    /// They are mutable, so that sealed ones can be opened where they lie.
    pub fn open(&mut self) -> Option<(SocketAddr, impl Iterator<Item = &mut [u8]>)> {
        let start = self.group.buffer(self.index);
        // SAFETY: the bytes lie within the buffer, which the kernel leaves alone until the drop. No
        // other packet has that buffer, and this one is borrowed exclusively.
        let bytes = unsafe { std::slice::from_raw_parts_mut(start, self.len) };
        let parsed = RecvMsgOut::parse(bytes, &BufferGroup::layout()).ok()?;
        if parsed.is_payload_truncated() {
            return None;
        }
        let (source, segment) = (
            source(parsed.name_data())?,
            segment_bytes(parsed.control_data()),
        );
        let payload = &mut bytes[PREFIX_BYTES..];
        let segment = segment.unwrap_or(payload.len());
        let empty = payload.is_empty().then(<&mut [u8]>::default);
        Some((source, payload.chunks_mut(segment.max(1)).chain(empty)))
    }
}

impl Drop for Packet {
    fn drop(&mut self) {
        self.group.provide(self.index);
    }
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// Reads a `sockaddr_in` or a `sockaddr_in6`.
fn source(name: &[u8]) -> Option<SocketAddr> {
    let port = u16::from_be_bytes(field(name, 2)?);
    if i32::from(u16::from_ne_bytes(field(name, 0)?)) == libc::AF_INET {
        return Some((field::<4>(name, 4)?, port).into());
    }
    let (ip, scope) = (
        Ipv6Addr::from(field(name, 8)?),
        u32::from_ne_bytes(field(name, 24)?),
    );
    Some(SocketAddrV6::new(ip, port, 0, scope).into())
}

/// Reads the GRO segment size, the only control message that the sockets ask for.
fn segment_bytes(control: &[u8]) -> Option<usize> {
    let int = |at| field(control, at).map(i32::from_ne_bytes);
    let level = int(std::mem::offset_of!(libc::cmsghdr, cmsg_level))?;
    let kind = int(std::mem::offset_of!(libc::cmsghdr, cmsg_type))?;
    let bytes = int(size_of::<libc::cmsghdr>())?.try_into().ok()?;
    ((level, kind) == (libc::SOL_UDP, libc::UDP_GRO)).then_some(bytes)
}
