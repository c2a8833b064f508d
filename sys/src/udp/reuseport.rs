//! An `SO_REUSEPORT` group: several sockets on one port, among which a BPF program steers datagrams
//! by their first four bytes.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::num::NonZeroU8;

/// Like [`bind`](super::bind), `count` times over. A datagram that starts with the big-endian
/// 32-bit number `n` arrives at socket `n % count`, wherever it comes from.
///
/// The port must not be 0. Another process of the same user could join the group.
#[cfg(target_os = "linux")]
#[doc(hidden)]
pub fn bind_reuseport_group(address: SocketAddr, count: NonZeroU8) -> io::Result<Vec<UdpSocket>> {
    use libc::{BPF_A, BPF_ABS, BPF_ALU, BPF_K, BPF_LD, BPF_MOD, BPF_RET, BPF_W};

    let instruction = |code: u32, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: 0,
        k,
    };
    let mut instructions = [
        instruction(BPF_LD | BPF_W | BPF_ABS, 0),
        instruction(BPF_ALU | BPF_MOD | BPF_K, count.get().into()),
        instruction(BPF_RET | BPF_A, 0),
    ];
    let program = libc::sock_fprog {
        len: instructions.len() as u16,
        filter: instructions.as_mut_ptr(),
    };
    let join = |_| {
        let socket = super::open(address)?;
        socket.set_reuse_port(true)?;
        socket.bind(&address.into())?;
        let fd = std::os::fd::AsRawFd::as_raw_fd(&socket);
        let (name, len) = (libc::SO_ATTACH_REUSEPORT_CBPF, size_of_val(&program) as _);
        // SAFETY: the call copies `program` and the instructions that it points to, which are all
        // live.
        match unsafe {
            libc::setsockopt(fd, libc::SOL_SOCKET, name, (&raw const program).cast(), len)
        } {
            0 => Ok(socket.into()),
            _ => Err(io::Error::last_os_error()),
        }
    };
    (0..count.get()).map(join).collect()
}

/// Always fails. Other systems choose among a port's sockets by the sender's address, which changes
/// when a client roams.
#[cfg(not(target_os = "linux"))]
#[doc(hidden)]
pub fn bind_reuseport_group(_: SocketAddr, _: NonZeroU8) -> io::Result<Vec<UdpSocket>> {
    Err(io::Error::new(
        io::ErrorKind::Unsupported,
        "only Linux can steer datagrams to sockets",
    ))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_first_four_bytes_select_the_socket() {
        let sender = UdpSocket::bind("127.0.0.1:0").unwrap();
        // No other test can be given this port while the sender holds it.
        let address = SocketAddr::from(([127, 0, 0, 77], sender.local_addr().unwrap().port()));
        let group = bind_reuseport_group(address, NonZeroU8::new(3).unwrap()).unwrap();
        for number in [0, 1, 2, 7, 0x0100_0000, u32::MAX] {
            sender.send_to(&number.to_be_bytes(), address).unwrap();
            let socket = &group[number as usize % 3];
            socket.set_nonblocking(false).unwrap();
            socket
                .set_read_timeout(Some(Duration::from_secs(60)))
                .unwrap();
            let mut payload = [0; 4];
            socket.recv(&mut payload).unwrap();
            assert_eq!(u32::from_be_bytes(payload), number);
        }
    }
}
