//! Which interfaces a session uses, and how the user steers and sees that.

use std::collections::HashSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use mpmosh_testbed::Families::Both;
use mpmosh_testbed::{Direction, Tmux, Topology, Traffic, Verdict, assert_in_some_run, wait_until};

use crate::session::{Session, datagrams, network};

#[test]
#[ignore = "needs root and sshd"]
fn each_flow_leaves_by_the_interface_of_its_address() {
    let net = network(Topology::laptop().links(&[Both, Both]));
    let mut session = Session::start(&net, &[]);
    session.wait_for_paths(net.links());
    session.type_burst();
    for record in net
        .links()
        .iter()
        .flat_map(|link| datagrams(link, session.launched))
    {
        assert_eq!(record.verdict, Verdict::Delivered, "{record:?}");
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn dozens_of_useless_addresses_cost_little_and_hide_no_path() {
    let net = network(Topology::laptop().links(&[Both, Both]));
    for (host, range, site) in [
        (&net.client, "198.51.100", 0xc0),
        (&net.server, "203.0.113", 0x50),
    ] {
        for n in 0..30 {
            let v4 = format!("{range}.{}/30", 129 + 4 * n);
            host.add_interface(
                &format!("br-{n}"),
                &[v4, format!("2001:db8:{site:x}:{n}::1/64")],
            );
        }
    }
    net.client
        .sh("for n in $(seq 100 130); do ip address add 2001:db8:c::$n/64 dev eth0; done");

    let mut session = Session::start(&net, &[]);
    session.wait_for_paths(net.links());
    let sent = |start| {
        let records = net
            .links()
            .iter()
            .flat_map(move |link| datagrams(link, start));
        records.filter(|record| record.direction == Direction::ToServer)
    };
    // Probing each of the 3000 pairs of addresses once a minute would take 15 kB in this time.
    wait_until("probing to die down", || {
        let start = Instant::now();
        sleep(Duration::from_secs(5));
        sent(start).collect::<Traffic>().bytes < 2500
    });
    let pairs: HashSet<_> = sent(session.launched)
        .map(|r| (r.source, r.destination))
        .collect();
    assert!(
        pairs.len() <= 100,
        "{} pairs of addresses were tried",
        pairs.len()
    );

    session.assert_no_cut_costs_a_retry(&net);
}

#[test]
#[ignore = "needs root and sshd"]
fn a_backup_carries_data_only_while_nothing_else_works() {
    let net = network(Topology::laptop());
    let (metered, free) = (net.link(0), net.link(1));
    let mut session = Session::start(&net, &["--backup", "*0"]);
    assert_in_some_run(|| {
        session.wait_for_data_on(free, metered);
        free.cut();
        let exchange = session.exchange_key(&net);
        free.restore();
        assert!(exchange.to_server.took_link(0), "{exchange:?}");
        // The key is retried while the free link misses three probes, with doubling time-outs.
        exchange.check_payloads_at_most(16)
    });
    session.wait_for_data_on(free, metered);
}

#[test]
#[ignore = "needs root and sshd"]
fn an_interface_that_is_ruled_out_carries_nothing() {
    for flags in [["--exclude", "e*0"], ["--only", "eth[1-9]"]] {
        let net = network(Topology::laptop().links(&[Both, Both]));
        let mut session = Session::start(&net, &flags);
        session.assert_echo();
        net.link(1).cut();
        for _ in 0..4 {
            session.type_burst();
        }
        net.link(1).restore();
        session.assert_echo();
        let leaked = datagrams(net.link(0), session.launched);
        assert!(leaked.is_empty(), "{flags:?}: {leaked:?}");
    }
}

#[test]
#[ignore = "needs root and sshd"]
fn the_log_names_the_interface_in_use() {
    let net = network(Topology::laptop());
    let mut session = Session::start(&net, &[]);
    for (dead, alive) in [(0, 1), (1, 0)] {
        net.link(dead).cut();
        net.link(alive).restore();
        session.type_until_primary_is_on(net.link(alive));
    }
}

#[test]
#[ignore = "needs root, sshd and tmux"]
fn the_panel_lists_both_paths() {
    let net = network(Topology::laptop());
    let term = Tmux::start(
        net.client.command_as("alice", "mpmosh").arg("server"),
        120,
        24,
    );
    term.wait_for_text("alice@server$");
    term.press(&["C-^", "p"]);
    term.wait_for("both paths", |screen| {
        screen.contains("eth0") && screen.contains("eth1")
    });
    term.press(&["C-^", "p"]);
    term.wait_for("the panel to close", |screen| !screen.contains("eth0"));
}
