//! Tells when all that an exited shell wrote has been read from its pty.
//!
//! Usually the pty just ends. But a background job can hold it open, and go on writing to it.

/// More than a pty buffers, so output beyond this many bytes is not the shell's.
const MAX_BYTES: usize = 256 << 10;

#[derive(Debug, Default)]
pub(super) struct LastOutput {
    /// The shell's exit code, which goes to the client only with the last of its output.
    pub(super) exit_code: Option<i32>,
    bytes_since_exit: usize,
    /// The last check found the pty empty, so at most a read under way was missing.
    was_empty: bool,
    is_complete: bool,
}

impl LastOutput {
    /// Call this for each read after the shell's exit.
    pub(super) fn on_read(&mut self, len: usize) {
        self.bytes_since_exit += len;
        self.is_complete |= self.bytes_since_exit >= MAX_BYTES;
    }

    /// Call this for each periodic check after the shell's exit.
    pub(super) fn on_check(&mut self, is_empty: bool) {
        self.is_complete |= self.was_empty;
        self.was_empty = is_empty;
    }

    /// Call this when the pty ends, which may be before the exit is reported.
    pub(super) fn on_end(&mut self) {
        self.is_complete = true;
    }

    pub(super) fn is_complete(&self) -> bool {
        self.is_complete
    }
}
