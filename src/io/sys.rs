//! The system calls that no safe wrapper at hand offers.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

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

/// The result of a call that sets `errno`.
pub fn check(result: i32) -> io::Result<i32> {
    if result < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(result)
    }
}
