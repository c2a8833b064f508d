//! The programs as a user meets them: in tmux, over a real OpenSSH.

mod fixture;
mod interop;
mod job_control;
mod lifecycle;
mod login;
mod reattach;
mod resume;
mod screen;
mod scrollback;
mod usability;
