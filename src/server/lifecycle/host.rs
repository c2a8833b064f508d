//! The states of a session while a host has it, and every transition between them.

use std::time::Duration;

use crate::datagram::Time;
use crate::server::control::REQUEST_TIMEOUT;

/// How long a new session waits for its client.
const FIRST_CONTACT_TIMEOUT: Duration = Duration::from_secs(60);

/// After the shell has exited, history is sent for as long as the client is heard this often.
const HISTORY_SILENCE_TIMEOUT: Duration = Duration::from_secs(10);

/// A read of the pty that was under way when reading stopped has completed after this long.
const READ_SETTLE_TIME: Duration = Duration::from_millis(10);

/// Where a session is in its life. Whether a client is connected is no part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The shell starts only when a client has told the window's size.
    AwaitingClient,
    /// The shell runs.
    Running,
    /// The shell has exited, but the pty may still hold some of its output.
    ReadingLastOutput,
    /// The shell is gone, and the client is catching up on its history.
    SendingHistory,
    /// The host is stopping. It reads the pty no more, but a read may be under way.
    Pausing,
    /// The terminal snapshot is being written to the keeper, which may take several writes.
    SavingSnapshot,
    /// The host has let go of the shell, and the final screen is on its way to the client.
    Closing(EndReason),
    /// The host is done with the session.
    Ended(EndReason),
}

/// Something that may move a session to another state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A login has been given a fresh key to the session.
    KeyIssued,
    /// A state has come from the client.
    ClientHeard,
    /// The session has no connection any more. By itself this never ends a shell.
    ConnectionEnded,
    /// The shell is to be ended, as when a terminal is closed.
    HangUp(EndReason),
    /// The host is to exit, and leave the shell to its keeper.
    HostStopping,
    /// The keeper has reported the shell's exit, or has itself gone.
    ShellExited,
    /// All that the shell wrote before it exited has been emulated.
    OutputRead,
    /// The client lacks no more history than a final state can bring.
    HistorySent,
    /// The keeper has been sent the whole snapshot.
    SnapshotSaved,
    /// The state's [deadline](Lifecycle::deadline) has passed.
    Timeout,
}

/// What a transition requires of the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Order the keeper to start the shell.
    StartShell,
    /// Order the keeper to exit, which hangs up on the shell, then close the pty.
    HangUpShell,
    /// Close the pty, and send the keeper the terminal snapshot.
    SaveSnapshot,
    /// Close the connection to the keeper without a hang-up, so that it goes on holding the shell.
    ReleaseShell,
    /// Send the client its final state.
    CloseConnection(EndReason),
}

/// Why a host is done with a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EndReason {
    /// The command ended.
    #[error("the command ended")]
    Exited,
    /// The user quit.
    #[error("the client quit")]
    ClientQuit,
    /// `kill` or a signal ended it.
    #[error("it was told to stop")]
    Killed,
    /// The host stopped. This is the only reason that leaves the shell running.
    #[error("it was left to its keeper")]
    Released,
    /// No client ever came.
    #[error("no client came within {} seconds", FIRST_CONTACT_TIMEOUT.as_secs())]
    NoClient,
    /// The session's network time-out ran out.
    #[error("the client was silent for longer than MOSH_SERVER_NETWORK_TMOUT")]
    NetworkTimeout,
    /// The key may protect no more data.
    #[error("its key reached its safe limit")]
    KeyExhausted,
}

impl State {
    /// Whether the session can be listed, attached and detached.
    pub fn is_open(self) -> bool {
        matches!(
            self,
            Self::AwaitingClient | Self::Running | Self::ReadingLastOutput
        )
    }

    /// Whether the host holds the pty.
    pub fn has_pty(self) -> bool {
        self.is_open() || self == Self::Pausing
    }

    /// Whether keys may be acknowledged. A stopping host must refuse them, since the shell lives on
    /// and would never get them. After the shell's exit they are taken and dropped.
    pub fn accepts_input(self) -> bool {
        self.is_open() || self == Self::SendingHistory
    }

    /// The next state and what it takes to get there, or `None` if `event` does not matter here.
    fn on(self, event: Event) -> Option<(Self, Vec<Effect>)> {
        use {Effect::*, EndReason::*, Event::*, State::*};

        let close = |reason, shell: &[Effect]| {
            (
                Closing(reason),
                [shell, &[CloseConnection(reason)]].concat(),
            )
        };
        Some(match (self, event) {
            // No shell has started and no client has come, so there is nobody to tell.
            (AwaitingClient, KeyIssued) => (AwaitingClient, vec![]),
            (AwaitingClient, ClientHeard) => (Running, vec![StartShell]),
            (AwaitingClient, HangUp(reason)) => (Ended(reason), vec![HangUpShell]),
            (AwaitingClient, ShellExited) => (Ended(Exited), vec![HangUpShell]),
            (AwaitingClient, Timeout) => (Ended(NoClient), vec![HangUpShell]),
            (AwaitingClient, HostStopping) => (Ended(Released), vec![ReleaseShell]),

            // The shell is hung up on.
            (Running | ReadingLastOutput | Pausing | SavingSnapshot, HangUp(reason)) => {
                close(reason, &[HangUpShell])
            }
            (Running, Timeout) => close(NetworkTimeout, &[HangUpShell]),

            // The shell exits. If the host was stopping, there is now nothing to save.
            (Running | Pausing, ShellExited) => (ReadingLastOutput, vec![]),
            (ReadingLastOutput, OutputRead) => (SendingHistory, vec![HangUpShell]),
            (SendingHistory, HistorySent | Timeout) => close(Exited, &[]),
            (SendingHistory, ConnectionEnded) => (Ended(Exited), vec![]),

            // The host stops.
            (Running, HostStopping) => (Pausing, vec![]),
            (Pausing, Timeout) => (SavingSnapshot, vec![SaveSnapshot]),
            (SavingSnapshot, SnapshotSaved | Timeout) => close(Released, &[ReleaseShell]),

            (Closing(reason), ConnectionEnded) => (Ended(reason), vec![]),
            _ => return None,
        })
    }
}

/// A session's [`State`], and how long it may last.
#[derive(Debug)]
pub struct Lifecycle {
    state: State,
    entered: Time,
    network_timeout: Option<Duration>,
}

impl Lifecycle {
    /// Starts in `state`. A running shell is hung up on once its client has been silent for
    /// `network_timeout`.
    pub fn new(now: Time, state: State, network_timeout: Option<Duration>) -> Self {
        Self {
            state,
            entered: now,
            network_timeout,
        }
    }

    /// The present state.
    pub fn state(&self) -> State {
        self.state
    }

    /// Makes the transition for `event` and returns its effects, or `None` if there is none.
    pub fn handle(&mut self, now: Time, event: Event) -> Option<Vec<Effect>> {
        let (next, effects) = self.state.on(event)?;
        log::debug!("{:?} -> {next:?} on {event:?}", self.state);
        (self.state, self.entered) = (next, now);
        Some(effects)
    }

    /// When [`Event::Timeout`] is due, if the client was last heard at `last_heard`.
    pub fn deadline(&self, last_heard: Option<Time>) -> Option<Time> {
        match self.state {
            State::AwaitingClient => Some(self.entered + FIRST_CONTACT_TIMEOUT),
            State::Running => Some(last_heard? + self.network_timeout?),
            State::SendingHistory => Some(last_heard? + HISTORY_SILENCE_TIMEOUT),
            State::Pausing => Some(self.entered + READ_SETTLE_TIME),
            State::SavingSnapshot => Some(self.entered + REQUEST_TIMEOUT),
            State::ReadingLastOutput | State::Closing(_) | State::Ended(_) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{Effect::*, Event::*, State::*, *};

    const EVENTS: [Event; 10] = [
        KeyIssued,
        ClientHeard,
        ConnectionEnded,
        HangUp(EndReason::Killed),
        HostStopping,
        ShellExited,
        OutputRead,
        HistorySent,
        SnapshotSaved,
        Timeout,
    ];

    /// Every way from `state` to the end, as the events and the effects along it.
    fn all_runs(state: State) -> Vec<(Vec<Event>, Vec<Effect>)> {
        if let Ended(_) = state {
            assert!(EVENTS.iter().all(|&event| state.on(event).is_none()));
            return vec![(vec![], vec![])];
        }
        let mut runs = Vec::new();
        for event in EVENTS {
            let Some((next, first)) = state.on(event).filter(|(next, _)| *next != state) else {
                continue;
            };
            runs.extend(all_runs(next).into_iter().map(|(events, effects)| {
                (
                    [&[event], &events[..]].concat(),
                    [&first[..], &effects].concat(),
                )
            }));
        }
        assert!(!runs.is_empty(), "{state:?} has no way out");
        runs
    }

    #[test]
    fn every_run_lets_go_of_the_shell_exactly_once() {
        for (events, effects) in all_runs(AwaitingClient) {
            let lets_go = |effect: &&Effect| matches!(effect, HangUpShell | ReleaseShell);
            assert_eq!(effects.iter().filter(lets_go).count(), 1, "{events:?}");
        }
    }

    #[test]
    fn a_running_shell_is_released_only_with_its_snapshot() {
        for (events, effects) in all_runs(Running) {
            if effects.contains(&ReleaseShell) {
                assert_eq!(effects[..2], [SaveSnapshot, ReleaseShell], "{events:?}");
            }
        }
    }

    #[test]
    fn the_end_of_a_connection_never_touches_a_shell() {
        for state in [
            AwaitingClient,
            Running,
            ReadingLastOutput,
            Pausing,
            SavingSnapshot,
        ] {
            assert_eq!(state.on(ConnectionEnded), None, "{state:?}");
        }
    }

    #[test]
    fn each_login_gets_the_whole_time_to_make_contact() {
        let mut lifecycle = Lifecycle::new(Time::ZERO, AwaitingClient, None);
        let later = Time::ZERO + Duration::from_secs(50);
        lifecycle.handle(later, KeyIssued);
        assert_eq!(
            lifecycle.deadline(None),
            Some(later + FIRST_CONTACT_TIMEOUT)
        );
    }
}
