//! The remote transport: frames on a non-blocking TCP connection.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use mio::Interest;
use mio::net::TcpStream;

use super::driver::{Bell, Readiness};
use super::route::{Machine, Miss};
use crate::config::Address;
use crate::wire::client::{Frame, ToClient, ToNode, frame_len};

const SMALLEST_READ_BYTES: usize = 2 << 10;
const LARGEST_READ_BYTES: usize = 256 << 10;
const SLICES_PER_WRITE: usize = 64;

#[derive(Debug)]
enum Socket {
    /// A thread of its own looks the host up, so a slow name server holds up nobody else.
    Resolving(Arc<OnceLock<io::Result<SocketAddr>>>),
    Open(TcpStream),
}

/// A connection to a node, from before its address is known.
#[derive(Debug)]
pub struct Tcp {
    socket: Socket,
    heads: BytesMut,
    output: VecDeque<Bytes>,
    /// Whether the last write left something behind.
    congested: bool,
    input: BytesMut,
    /// Follows the traffic, because room must be zeroed before it is read into.
    read_bytes: usize,
}

impl Tcp {
    /// Starts to connect.
    pub fn connect(address: &Address, bell: &Arc<Bell>) -> Result<Self, Miss> {
        let socket = match address.to_string().parse() {
            Ok(numeric) => open(numeric, bell),
            Err(_) => resolve(address.clone(), bell.clone().into()),
        };
        Ok(Self {
            socket: socket.map_err(|error| unreachable(&error))?,
            heads: BytesMut::new(),
            output: VecDeque::new(),
            congested: false,
            input: BytesMut::new(),
            read_bytes: SMALLEST_READ_BYTES,
        })
    }

    /// Queues a message for the next flush.
    pub fn send(&mut self, message: ToNode) {
        self.heads.reserve(256);
        let body = message.encode(&mut self.heads);
        self.output.push_back(self.heads.split().freeze());
        self.output.extend((!body.is_empty()).then_some(body));
    }

    /// Writes what the socket takes.
    pub fn flush(
        &mut self,
        now: Duration,
        machine: &mut impl Machine,
        bell: &Bell,
    ) -> Result<(), Miss> {
        if let Socket::Resolving(answer) = &self.socket
            && let Some(answer) = answer.get()
        {
            let address = *answer.as_ref().map_err(unreachable)?;
            self.socket = open(address, bell).map_err(|error| unreachable(&error))?;
        }
        while let (Socket::Open(stream), false) = (&mut self.socket, self.output.is_empty()) {
            let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
            for (slice, bytes) in slices.iter_mut().zip(&self.output) {
                *slice = IoSlice::new(bytes);
            }
            match stream.write_vectored(&slices[..self.output.len().min(SLICES_PER_WRITE)]) {
                Ok(written) => {
                    self.consume(written);
                    if std::mem::take(&mut self.congested) {
                        machine.handle_transfer(now);
                    }
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if must_wait(&error) => {
                    self.congested = true;
                    break;
                }
                Err(error) => {
                    // The node may have said why before it closed.
                    let _ = self.receive(now, machine, Readiness::Closed);
                    return Err(unreachable(&error));
                }
            }
        }
        Ok(())
    }

    fn consume(&mut self, mut written: usize) {
        while let Some(front) = self.output.front_mut() {
            if written < front.len() {
                return front.advance(written);
            }
            written -= front.len();
            self.output.pop_front();
        }
    }

    /// Hands the machine every message that has come.
    pub fn receive(
        &mut self,
        now: Duration,
        machine: &mut impl Machine,
        readiness: Readiness,
    ) -> Result<(), Miss> {
        if readiness == Readiness::None {
            return Ok(());
        }
        loop {
            let drained = match self.read() {
                Ok(drained) => drained,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) if must_wait(&error) => break,
                Err(error) => return Err(unreachable(&error)),
            };
            while let Some(message) = ToClient::decode(&mut self.input).map_err(Miss::Garbled)? {
                machine.handle_message(now, message);
            }
            if !self.input.is_empty() {
                machine.handle_transfer(now);
            }
            // On Unix more bytes bring another event, which saves the read that would block.
            if drained && readiness == Readiness::Readable && cfg!(unix) {
                break;
            }
        }
        Ok(())
    }

    /// Reads once, and tells whether that took all there was.
    fn read(&mut self) -> io::Result<bool> {
        let Socket::Open(stream) = &mut self.socket else {
            return Err(ErrorKind::WouldBlock.into());
        };
        let start = self.input.len();
        let frame = frame_len(&self.input).ok().flatten().unwrap_or(0);
        let needed = frame.saturating_sub(start).max(SMALLEST_READ_BYTES);
        if self.input.capacity() - start < needed {
            self.input.reserve(needed + self.read_bytes);
        }
        let room = self.read_bytes.min(self.input.capacity() - start);
        self.input.resize(start + room, 0);
        let result = stream.read(&mut self.input[start..]);
        self.input.truncate(start + result.as_ref().unwrap_or(&0));
        let read = result?;
        if read == 0 {
            return Err(io::Error::other("it closed the connection"));
        }
        let next = (2 * read).max(self.read_bytes / 2);
        self.read_bytes = next.clamp(SMALLEST_READ_BYTES, LARGEST_READ_BYTES);
        Ok(read < room)
    }
}

fn open(address: SocketAddr, bell: &Bell) -> io::Result<Socket> {
    let mut stream = TcpStream::connect(address)?;
    stream.set_nodelay(true)?;
    bell.watch(&mut stream, Interest::READABLE | Interest::WRITABLE)?;
    Ok(Socket::Open(stream))
}

fn resolve(address: Address, waker: Waker) -> io::Result<Socket> {
    let answer = Arc::new(OnceLock::new());
    let socket = Socket::Resolving(answer.clone());
    let thread = std::thread::Builder::new().name("htp-resolve".into());
    thread.spawn(move || {
        answer.get_or_init(|| address.resolve());
        waker.wake();
    })?;
    Ok(socket)
}

/// Some systems say "not connected" while the connection is still being made.
fn must_wait(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::WouldBlock | ErrorKind::NotConnected
    )
}

fn unreachable(error: &io::Error) -> Miss {
    Miss::Unreachable(error.to_string())
}
