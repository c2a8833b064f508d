//! The `mpmosh` program.

fn main() -> std::process::ExitCode {
    mpmosh::programs::mpmosh()
}
