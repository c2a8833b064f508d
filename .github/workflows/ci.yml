name: CI

on: [push, pull_request]

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  # Every check, including the tests that need root and network namespaces.
  linux:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          # All of the history, from which the compatibility tests build earlier releases.
          fetch-depth: 0
      - run: rustup toolchain install stable --component clippy,rustfmt,rust-src
      - run: rustup default stable
      - uses: Swatinem/rust-cache@v2
      - run: .ci/run

  # The minimum supported Rust version, which Cargo.toml states.
  oldest-rust:
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - run: rustup default "$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)"
      - run: cargo check --locked --features tokio-uring

  # The crates and the Debian package can be made, and the latter installs.
  packages:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - run: cargo package --workspace --locked
      - run: sudo apt-get install --yes "$(scripts/build-deb)"
      - run: mpmosh --version

  # The testbed needs Linux, so the other systems run the tests that are not ignored.
  macos:
    runs-on: macos-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: Swatinem/rust-cache@v2
      - run: cargo test --workspace --locked --features async --no-fail-fast

  freebsd:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: vmactions/freebsd-vm@v1
        with:
          usesh: true
          copyback: false
          prepare: pkg install -y rust
          run: cargo test --workspace --locked --features async --no-fail-fast
