//! The `msghdr` of an operation, with all that it points to except the bytes themselves.

use std::net::SocketAddr;

use socket2::SockAddr;

/// A list of parts that has grown beyond this is not kept for the next operation.
const KEPT_PARTS: usize = 256;

/// A control message with a GSO segment size.
#[repr(C)]
struct SegmentSize {
    header: libc::cmsghdr,
    bytes: u16,
}

/// It points into itself, so it must not move while the kernel has it.
pub struct Message {
    header: libc::msghdr,
    parts: Vec<libc::iovec>,
    to: Option<SockAddr>,
    segment: SegmentSize,
}

/// A `msghdr` that points to nothing.
pub fn empty_header() -> libc::msghdr {
    // SAFETY: it holds only integers and raw pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

impl Message {
    pub fn new() -> Self {
        // SAFETY: it holds only integers.
        let mut segment: SegmentSize = unsafe { std::mem::zeroed() };
        segment.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
        segment.header.cmsg_level = libc::SOL_UDP;
        segment.header.cmsg_type = libc::UDP_SEGMENT;
        Self {
            header: empty_header(),
            parts: Vec::new(),
            to: None,
            segment,
        }
    }

    /// Starts afresh, pointing to these parts.
    pub fn gather<'a>(&mut self, parts: impl Iterator<Item = &'a [u8]>) -> &[libc::iovec] {
        self.parts.clear();
        self.parts.shrink_to(KEPT_PARTS);
        self.parts.extend(
            parts
                .filter(|part| !part.is_empty())
                .map(|part| libc::iovec {
                    iov_base: part.as_ptr().cast_mut().cast(),
                    iov_len: part.len(),
                }),
        );
        self.header = empty_header();
        self.header.msg_iov = self.parts.as_mut_ptr();
        self.header.msg_iovlen = self.parts.len() as _;
        &self.parts
    }

    pub fn address(&mut self, to: SocketAddr) {
        let to = self.to.insert(to.into());
        self.header.msg_name = to.as_ptr().cast_mut().cast();
        self.header.msg_namelen = to.len();
    }

    /// Has the kernel cut the parts into datagrams of this size.
    pub fn segment(&mut self, bytes: u16) {
        self.segment.bytes = bytes;
        self.header.msg_control = (&raw mut self.segment).cast();
        self.header.msg_controllen = size_of::<SegmentSize>() as _;
    }

    pub fn header(&mut self) -> &mut libc::msghdr {
        &mut self.header
    }
}
