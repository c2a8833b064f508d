//! The JSON of `list --json` and `--log` must keep the keys and types that a release gave it.

use std::collections::BTreeSet;
use std::fs;

use mpmosh_testbed::{Families, Network, Tmux, Topology, output_of};
use serde_json::Value;

use crate::loopback::{LoopbackHost, PROMPT};
use crate::version::{Version, released_then_current};

/// The keys of some JSON with the types of their values, as in `attached.paths[].local: string`.
type Schema = BTreeSet<String>;

#[test]
#[ignore = "needs root, tmux, and the releases built"]
fn the_session_list_keeps_its_keys_and_types() {
    assert_schema_is_kept(list_schema);
}

#[test]
#[ignore = "needs root, sshd, tmux, and the releases built"]
fn the_path_log_keeps_its_events_keys_and_types() {
    assert_schema_is_kept(log_schema);
}

/// The current programs may add keys, but not drop or retype any.
fn assert_schema_is_kept(schema_of: fn(Version) -> Schema) {
    released_then_current(|released, current| {
        let (released, current) = (schema_of(released), schema_of(current));
        let lost = Vec::from_iter(released.difference(&current));
        assert!(lost.is_empty(), "lost {lost:#?} from {current:#?}");
    });
}

/// Lists sessions in states that between them have each optional value both null and set.
fn list_schema(version: Version) -> Schema {
    let host = LoopbackHost::with(version);
    let daemon = host.start_daemon();
    let mut schema = Schema::new();

    let terminal = host.launch("--session work");
    terminal.wait_for_line(PROMPT);
    describe("attached", &host.sessions()[0], &mut schema);

    daemon.stop("TERM");
    let kept = host.wait_for_session("the keeper to answer", |_| true);
    describe("kept", &kept, &mut schema);

    output_of(&mut host.alice("mpmosh-server kill work"));
    output_of(&mut host.alice("mpmosh-server new -i 127.0.0.1"));
    let waiting = host.wait_for_session("only the new session", |it| it["name"] != "work");
    describe("waiting", &waiting, &mut schema);
    schema
}

/// Puts a session through changes of its links that log every kind of event.
fn log_schema(version: Version) -> Schema {
    let mut net = Network::new(Topology::laptop());
    version.install_on(&net.client);
    version.install_on(&net.server);
    net.start_sshd();
    net.link(1).cut();
    let log = net.client.home("alice").join("log");
    let mut launcher = net.client.command_as("alice", "mpmosh");
    let terminal = Tmux::start(launcher.args(["--log", "log", "server"]), 80, 24);
    terminal.wait_for_line(PROMPT);

    let mut schema = Schema::new();
    // Waits for each event on a flow of this interface, and describes the first such line.
    let mut record = |interface: Option<&str>, events: &[&str]| {
        for &event in events {
            terminal.wait_for(&format!("{event} on {interface:?} in the log"), |_| {
                // Typing makes the client probe its paths more often.
                terminal.press(&["Space"]);
                let text = fs::read_to_string(&log).unwrap();
                let mut lines = text.lines().flat_map(str::parse::<Value>);
                let line =
                    lines.find(|it| it["event"] == event && it["interface"].as_str() == interface);
                line.map(|it| describe(event, &it, &mut schema)).is_some()
            });
        }
    };
    record(None, &["added"]);
    record(Some("eth0"), &["added", "measured", "up", "selected"]);
    record(Some("eth1"), &["silent"]);
    net.link(1).restore();
    net.renumber(1, 7);
    record(Some("eth1"), &["spare"]);
    net.link(0).cut();
    record(Some("eth0"), &["suspect", "down"]);
    // A third link takes the role of spare from the one that is down.
    net.add_link(Families::V4);
    record(Some("eth0"), &["standby"]);
    // An interface that has no address left is not named.
    net.unplug(1);
    record(None, &["removed"]);
    schema
}

/// Adds `value`, which is found at `path`, and everything inside it to `schema`.
fn describe(path: &str, value: &Value, schema: &mut Schema) {
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "float",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(items) => {
            for item in items {
                describe(&format!("{path}[]"), item, schema);
            }
            "array"
        }
        Value::Object(fields) => {
            for (key, field) in fields {
                describe(&format!("{path}.{key}"), field, schema);
            }
            "object"
        }
    };
    schema.insert(format!("{path}: {kind}"));
}
