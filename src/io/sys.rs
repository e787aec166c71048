//! The system calls that no safe wrapper at hand offers.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};

/// The size of a huge page, wherever ordinary ones have 4 KiB.
pub const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Bits from the kernel's generator.
pub fn random() -> io::Result<u64> {
    let mut bytes = [0; 8];
    loop {
        // SAFETY: the pointer and the length are those of a live array.
        match check(unsafe { libc::getrandom(bytes.as_mut_ptr().cast(), bytes.len(), 0) } as i32) {
            Ok(_) => return Ok(u64::from_ne_bytes(bytes)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}

/// Whether the other end has closed or reset a connection, whatever is still unread.
pub fn has_hung_up(socket: BorrowedFd<'_>) -> bool {
    let mut entry = libc::pollfd {
        fd: socket.as_raw_fd(),
        events: libc::POLLRDHUP,
        revents: 0,
    };
    // SAFETY: the pointer is to one live `pollfd`.
    unsafe { libc::poll(&mut entry, 1, 0) > 0 }
}

/// The size of a page of memory.
pub fn page_bytes() -> usize {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Asks for huge pages under memory that starts on one. The kernel is free to decline.
pub fn prefer_huge_pages(memory: &mut [MaybeUninit<u8>]) {
    // SAFETY: the range is borrowed, and the advice changes none of its bytes.
    unsafe {
        libc::madvise(
            memory.as_mut_ptr().cast(),
            memory.len(),
            libc::MADV_HUGEPAGE,
        )
    };
}

/// The result of a call that sets `errno`.
pub fn check(result: i32) -> io::Result<i32> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}
