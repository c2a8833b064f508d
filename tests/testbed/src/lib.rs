//! Hosts, links, sshd and terminals for end-to-end tests and benchmarks.
//!
//! ```no_run
//! use mpmosh_testbed::{Network, Tmux, Topology};
//! # macro_rules! programs { () => { ["mpmosh"] } } // Cargo names them only to the root package.
//!
//! let net = Network::new(Topology::laptop());
//! net.install(programs!());
//! net.start_sshd();
//! let term = Tmux::start(net.client.command_as("alice", "mpmosh").arg("server"), 80, 24);
//! term.wait_for_text("alice@server$");
//! net.link(0).cut();
//! term.enter("echo $((6 * 7))");
//! term.wait_for_line("42");
//! ```
//!
//! A [`Network`] needs Linux and root. [`Tmux`] needs only tmux, and runs any command.
//! Every failure is a panic with an explanation, and dropping a value undoes all that it set up.

#![forbid(unsafe_code)]

mod host;
mod kernel;
mod key_schedule;
mod link;
mod link_model;
mod nat;
mod network;
mod packet;
mod path_log;
mod plot;
mod process;
mod relay;
mod report;
mod session_key;
mod ssh;
mod tmux;
mod typist;

pub use host::Host;
pub use key_schedule::EpochKeys;
pub use link::Link;
pub use link_model::{Bottleneck, Direction, Impairments, PacketRecord, Traffic, Verdict};
pub use network::{Families, Network, Topology};
pub use packet::Family;
pub use path_log::{PathLogEntry, read_path_log};
pub use plot::{Anchor, Axis, Plot};
pub use process::{WAIT_TIMEOUT, assert_in_some_run, become_root, output_of, wait_until};
pub use report::{docs_path, millis, percentile};
pub use session_key::{DataPacket, SessionKey};
pub use ssh::Sshd;
pub use tmux::Tmux;
pub use typist::{Keystroke, Typist};

/// The paths of the three programs, as Cargo built them for the calling test or benchmark.
#[macro_export]
macro_rules! programs {
    () => {
        [
            env!("CARGO_BIN_EXE_mpmosh"),
            env!("CARGO_BIN_EXE_mpmosh-client"),
            env!("CARGO_BIN_EXE_mpmosh-server"),
        ]
    };
}
