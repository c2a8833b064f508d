//! Which keys the screen has had time to echo, so that predictions of them can be judged.

use std::collections::VecDeque;
use std::time::Duration;

use crate::datagram::Time;
use crate::sync::StateNumber;

/// How long an application gets to echo a key.
const ECHO_DELAY: Duration = Duration::from_millis(50);

const MAX_PENDING: usize = 64;

/// The newest input state that reached the pty at least 50 ms ago.
///
/// On the stock wire the server keeps this and sends each change. On the multipath wire the client
/// works it out from plain acknowledgements, which saves two packets a keystroke.
#[derive(Debug, Default)]
pub struct EchoAck {
    current: StateNumber,
    pending: VecDeque<(Time, StateNumber)>,
}

impl EchoAck {
    /// Notes that the states up to `number` have reached the pty.
    pub fn record(&mut self, now: Time, number: StateNumber) {
        if number
            > self
                .pending
                .back()
                .map_or(self.current, |&(_, newest)| newest)
        {
            self.pending.truncate(MAX_PENDING - 1);
            self.pending.push_back((now + ECHO_DELAY, number));
        }
    }

    /// Brings the value up to `now`, and returns whether it changed.
    pub fn advance(&mut self, now: Time) -> bool {
        let due_count = self.pending.partition_point(|&(due, _)| due <= now);
        let newest = self.pending.drain(..due_count).next_back();
        self.current = newest.map_or(self.current, |(_, number)| number);
        newest.is_some()
    }

    /// The value as of the last [`advance`](Self::advance).
    pub fn current(&self) -> StateNumber {
        self.current
    }

    /// When the value will next change.
    pub fn next_deadline(&self) -> Option<Time> {
        Some(self.pending.front()?.0)
    }
}
