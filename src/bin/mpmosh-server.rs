//! The `mpmosh-server` program.

fn main() {}
