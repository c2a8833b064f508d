//! A server that answers batches of datagrams. Each answer has its own token, as if for a different
//! session, so that none are merged into a burst.
//!
//! The plain server is told which sockets to read, and uses no control messages.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use criterion::Throughput;
use mpmosh::backend::{Backend, Ecn, Event, Handle, MAX_DATAGRAM, Outgoing, Token};
use mpmosh_sys::udp;
use socket2::SockRef;

use super::{Case, Round, cpu_time};

pub fn cases() -> impl Iterator<Item = Case> {
    let workloads = [(1, 100), (1, 1200), (1000, 100), (1000, 1200)];
    workloads.into_iter().flat_map(|(sockets, len)| {
        [1, 2, 4, 8, 16, 32, 64].map(|batch| Case {
            group: format!("echo-{sockets}-sockets-{len}-bytes"),
            parameter: batch,
            amount: Throughput::Elements(batch as u64),
            set_up: Box::new(move |backend| set_up(backend, sockets, len, batch)),
        })
    })
}

/// A non-blocking socket on loopback.
pub fn loopback() -> UdpSocket {
    udp::bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap()
}

/// Empties `socket`, and counts what it held.
pub fn drain(socket: &UdpSocket) -> usize {
    std::iter::from_fn(|| socket.recv(&mut [0; MAX_DATAGRAM]).ok()).count()
}

fn set_up(backend: Option<Box<dyn Backend>>, count: usize, len: usize, batch: usize) -> Round {
    let sockets: Vec<_> = (0..count).map(|_| loopback()).collect();
    let addresses: Vec<SocketAddr> = sockets.iter().map(|s| s.local_addr().unwrap()).collect();
    let mut server = match backend {
        None => Server::Plain(sockets),
        Some(mut backend) => {
            let add = |(n, socket)| backend.add_socket(socket, Token(n)).unwrap();
            let handles = (0..).zip(sockets).map(add).collect();
            Server::Batched(backend, handles)
        }
    };
    let (client, payload) = (loopback(), vec![0; len]);
    // Room for the answers of two rounds.
    SockRef::from(&client)
        .set_recv_buffer_size(200_000)
        .unwrap();
    let (mut next, mut unanswered) = (0, 0);
    Box::new(move || {
        let targets = (next..next + batch).map(|n| n % count);
        next += batch;
        for target in targets.clone() {
            client.send_to(&payload, addresses[target]).unwrap();
        }
        let cost = cpu_time(|| server.echo(targets));
        // A backend's last answers leave with its next turn, as in a real loop.
        unanswered = unanswered + batch - drain(&client);
        assert!(unanswered <= 2 * batch, "answers are being lost");
        cost
    })
}

enum Server {
    Plain(Vec<UdpSocket>),
    Batched(Box<dyn Backend>, Vec<Handle>),
}

impl Server {
    fn echo(&mut self, targets: impl ExactSizeIterator<Item = usize>) {
        let mut buffer = [0; MAX_DATAGRAM];
        match self {
            Self::Plain(sockets) => {
                for socket in targets.map(|target| &sockets[target]) {
                    let (len, from) = socket.recv_from(&mut buffer).unwrap();
                    socket.send_to(&buffer[..len], from).unwrap();
                }
            }
            Self::Batched(backend, handles) => {
                let mut missing = targets.len() as u64;
                while missing > 0 {
                    backend.wait(None).unwrap();
                    while let Some((Token(n), event)) = backend.next_event() {
                        let Event::Datagram { path, payload, .. } = event else {
                            panic!("{event:?}");
                        };
                        let copy = &mut buffer[..payload.len()];
                        copy.copy_from_slice(payload);
                        let answer = Outgoing::new(path, Ecn::Unaware, copy, Token(missing));
                        backend.send(handles[n as usize], answer);
                        missing -= 1;
                    }
                }
            }
        }
    }
}
