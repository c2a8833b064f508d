//! Runs of 1200-byte datagrams to one peer, which a backend sends with segmentation offload.

use criterion::Throughput;
use mpmosh::backend::{Backend, Ecn, Outgoing, Path, Time, Token};

use super::echo::{drain, loopback};
use super::{Case, Round, cpu_time};

const PAYLOAD: &[u8] = &[0; 1200];

pub fn cases() -> impl Iterator<Item = Case> {
    [2, 8, 32].into_iter().map(|count| Case {
        group: "burst-1200-bytes".into(),
        parameter: count,
        amount: Throughput::Elements(count as u64),
        set_up: Box::new(move |backend| set_up(backend, count)),
    })
}

fn set_up(backend: Option<Box<dyn Backend>>, count: usize) -> Round {
    let (socket, peer) = (loopback(), loopback());
    let path = Path::to(peer.local_addr().unwrap());
    let mut send: Box<dyn FnMut()> = match backend {
        None => Box::new(move || {
            for _ in 0..count {
                socket.send_to(PAYLOAD, path.remote).unwrap();
            }
        }),
        Some(mut backend) => {
            let datagram = Outgoing::new(path, Ecn::Unaware, PAYLOAD, Token(0));
            let socket = backend.add_socket(socket, datagram.token).unwrap();
            Box::new(move || {
                (0..count).for_each(|_| backend.send(socket, datagram));
                backend.wait(Some(Time::ZERO)).unwrap();
            })
        }
    };
    let mut missing = 0;
    Box::new(move || {
        let cost = cpu_time(&mut send);
        missing = missing + count - drain(&peer);
        assert!(missing <= count, "datagrams are being lost");
        cost
    })
}
