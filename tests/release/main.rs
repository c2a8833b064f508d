//! Compatibility with the released versions that `releases.txt` lists.
//!
//! `scripts/build-releases` builds them from git history; `scripts/test` runs it first.

mod api;
mod daemon;
mod examples;
mod flags;
mod json;
mod loopback;
mod resume;
mod sessions;
mod variables;
mod version;
