//! The real `mpmosh-server`, on loopback or in network and mount namespaces.

mod accounts;
mod client;
mod daemon;
mod fixture;
#[cfg(target_os = "linux")]
mod isolation;
mod keys;
mod limits;
#[cfg(target_os = "linux")]
mod memory;
mod process;
mod recovery;
mod requests;
mod resume;
mod scrollback;
mod shell;
mod shutdown;
mod socket_folder;
mod standalone;
