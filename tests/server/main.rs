//! The real `mpmosh-server`, on loopback or on a host made of namespaces.

mod accounts;
mod client;
mod daemon;
mod fixture;
mod keys;
mod limits;
mod recovery;
mod scrollback;
mod shell;
mod standalone;
