//! The `mpmosh-server` program.

fn main() -> std::process::ExitCode {
    mpmosh::programs::mpmosh_server()
}
