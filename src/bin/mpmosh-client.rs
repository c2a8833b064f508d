//! The `mpmosh-client` program.

fn main() -> std::process::ExitCode {
    mpmosh::programs::mpmosh_client()
}
