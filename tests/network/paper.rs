//! The experiment in the paper's Results section, with each step as short as it can be.

use mpmosh_testbed::{Direction, Families, Topology};

use crate::session::{Session, datagrams, network};

const ETHERNET_HEADER: usize = 14;

/// `probe_frame` is the size in bytes that the paper gives for a probe's Ethernet frame.
fn replay(families: Families, probe_frame: usize) {
    let net = network(Topology::parallel().links(&[families; 2]));
    let (a, b) = (net.link(0), net.link(1));
    let mut session = Session::start(&net, &["--scheduler=paper"]);
    session.wait_for_paths(net.links());

    b.set_rtt_ms(360);
    session.wait_for_data_on(a, b);
    a.set_rtt_ms(220);
    session.wait_for_data_on(a, b);
    a.cut();
    session.wait_for_data_on(b, a);
    session.assert_echo();
    a.restore();
    session.wait_for_data_on(a, b);
    session.assert_echo();

    for direction in [Direction::ToServer, Direction::ToClient] {
        let sent = datagrams(b, session.launched)
            .into_iter()
            .filter(|r| r.direction == direction);
        assert_eq!(
            sent.map(|record| ETHERNET_HEADER + record.len).min(),
            Some(probe_frame)
        );
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn over_ipv4() {
    replay(Families::V4, 72);
}

#[test]
#[ignore = "needs root and sshd"]
fn over_ipv6() {
    replay(Families::V6, 92);
}
