//! The `mpmosh-client` program.

fn main() {}
