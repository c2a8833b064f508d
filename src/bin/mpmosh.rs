//! The `mpmosh` program.

fn main() {}
