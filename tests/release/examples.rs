//! A release's examples, built on its own library and on the current one, talking to each other.
//! That they compile on the current library is checked by `scripts/build-releases`.

use std::fs;
use std::path::Path;

use mpmosh_testbed::{Family, Network, Tmux, Topology};

use crate::version::Release;

const ON_RELEASED_LIBRARY: &str = "examples";
const ON_CURRENT_LIBRARY: &str = "examples-on-current";

#[test]
#[ignore = "needs root, tmux, io_uring, and the releases built"]
fn clients_on_the_current_library_talk_to_released_servers() {
    assert_every_pair_echoes(ON_RELEASED_LIBRARY, ON_CURRENT_LIBRARY);
}

#[test]
#[ignore = "needs root, tmux, io_uring, and the releases built"]
fn released_clients_talk_to_servers_on_the_current_library() {
    assert_every_pair_echoes(ON_CURRENT_LIBRARY, ON_RELEASED_LIBRARY);
}

#[test]
#[ignore = "needs root, tmux, io_uring, and the releases built"]
fn released_examples_talk_to_each_other_on_the_current_library() {
    assert_every_pair_echoes(ON_CURRENT_LIBRARY, ON_CURRENT_LIBRARY);
}

fn assert_every_pair_echoes(servers: &str, clients: &str) {
    for release in Release::all() {
        for prefix in ["", "async_"] {
            assert_echoes(
                &release.built(servers).join(format!("{prefix}echo_server")),
                &release.built(clients).join(format!("{prefix}echo_client")),
            );
        }
    }
}

/// The client must accept the server's invitation, and get echoes over each link.
fn assert_echoes(server: &Path, client: &Path) {
    let net = Network::new(Topology::laptop());
    let invitation = net.server.folder().join("invitation");
    let mut listen = net.server.command("sh");
    listen.args(["-c", r#"exec "$0" '[::]:0' >"$1""#]);
    let server = Tmux::start(listen.arg(server).arg(&invitation), 80, 24);
    server.wait_for("the invitation", |_| {
        fs::read_to_string(&invitation).is_ok_and(|text| text.ends_with('\n'))
    });

    let mut connect = net.client.command("sh");
    connect.args(["-c", r#"exec "$0" <"$1""#]);
    let client = Tmux::start(connect.arg(client).arg(&invitation), 80, 24);
    client.wait_for_text("ping");

    for (cut, working) in [(0, 1), (1, 0)] {
        net.link(working).restore();
        net.link(cut).cut();
        let ending = format!("from {}", net.link(working).client_address(Family::V4));
        let echoes = || client.history().matches(&ending).count();
        // The first few may have been on their way before the cut.
        let enough = echoes() + 5;
        client.wait_for(&format!("echoes {ending}"), |_| echoes() >= enough);
    }
}
