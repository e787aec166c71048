//! Makes a node's sockets, with their options.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, TcpKeepalive, Type};

pub use super::sys::has_hung_up;

/// A killed process keeps its ports for some milliseconds, while its ring is torn down.
const BIND_PATIENCE: Duration = Duration::from_secs(1);
const BACKLOG: i32 = 4096;

/// The options of a UDP socket.
#[derive(Clone, Copy, Debug)]
pub struct UdpOptions {
    /// The kernel buffer to ask for, each way.
    pub buffer_bytes: usize,
    /// Whether to take merged datagrams.
    pub gro: bool,
}

/// A socket for unicast, and a twin that sends from the same address with a buffer of its own.
pub fn unicast(address: SocketAddr, options: UdpOptions) -> io::Result<(Socket, Socket)> {
    let (socket, twin) = (udp(address, options)?, udp(address, options)?);
    bind(&socket, address)?;
    // The address is shared only for this moment, so a second node on it is still refused.
    socket.set_reuse_address(true)?;
    twin.set_reuse_address(true)?;
    twin.bind(&address.into())?;
    socket.set_reuse_address(false)?;
    twin.set_reuse_address(false)?;
    // Connected to itself, the twin takes none of the datagrams that peers send.
    twin.connect(&address.into())?;
    Ok((socket, twin))
}

/// Makes a socket send to groups on its own interface, and no further than the LAN.
pub fn send_to_groups(socket: &Socket, interface: Ipv4Addr) -> io::Result<()> {
    socket.set_multicast_if_v4(&interface)?;
    socket.set_multicast_ttl_v4(1)?;
    socket.set_multicast_loop_v4(false)
}

/// A socket that receives one group on the interface where it joins that, and nothing else.
pub fn group(group: SocketAddrV4, options: UdpOptions) -> io::Result<Socket> {
    let socket = udp(group.into(), options)?;
    socket.set_reuse_address(true)?;
    socket.set_multicast_all_v4(false)?;
    bind(&socket, group.into())?;
    Ok(socket)
}

/// A TCP listener. Its connections inherit `TCP_NODELAY`, and end with an error once the other
/// host has acknowledged nothing for `dead_after`.
pub fn listener(address: SocketAddr, dead_after: Duration) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_tcp_nodelay(true)?;
    // Keepalive gives an idle connection something to acknowledge. It is suspended while sent data
    // is outstanding, so the user timeout sets the limit, for both cases.
    let share = |parts: u32| (dead_after / parts).max(Duration::from_secs(1));
    let keepalive = TcpKeepalive::new().with_time(share(2));
    socket.set_tcp_keepalive(&keepalive.with_interval(share(6)))?;
    socket.set_tcp_user_timeout(Some(dead_after))?;
    bind(&socket, address)?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

/// Sends a few bytes right away, or fails if there is no room.
pub fn send_now(socket: &Socket, bytes: &[u8], to: Option<SocketAddr>) -> io::Result<()> {
    let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
    match to {
        Some(to) => socket.send_to_with_flags(bytes, &to.into(), flags),
        None => socket.send_with_flags(bytes, flags),
    }
    .map(drop)
}

fn udp(address: SocketAddr, options: UdpOptions) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    let bytes = options.buffer_bytes.min(i32::MAX as usize / 2);
    // The kernel caps these at `net.core.rmem_max` and `wmem_max`; `htp doctor` says when it does.
    socket.set_recv_buffer_size(bytes)?;
    socket.set_send_buffer_size(bytes)?;
    if options.gro {
        // Without GRO, datagrams just come one by one.
        let _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
    }
    Ok(socket)
}

fn bind(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    let deadline = Instant::now() + BIND_PATIENCE;
    loop {
        match socket.bind(&address.into()) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(5));
            }
            result => return result,
        }
    }
}
