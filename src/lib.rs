//! Authenticated datagrams over every network path at once, and the remote shell built on them.

#![forbid(unsafe_code)]

pub mod multipath;
