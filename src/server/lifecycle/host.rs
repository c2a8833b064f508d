//! The states of a session while a host has it, and every transition between them.

use std::time::Duration;

use super::ClientSilence;
use crate::datagram::Time;
use crate::server::control::REQUEST_TIMEOUT;

/// How long a new session waits for its client.
pub(super) const FIRST_CONTACT_TIMEOUT: Duration = Duration::from_secs(60);

/// After the shell has exited, how long its status and last output wait for a silent client.
pub(super) const EXIT_LINGER: Duration = Duration::from_secs(24 * 3600);

/// The same while the host is stopping: longer than an idle client's pauses.
const EXIT_LINGER_WHEN_STOPPING: Duration = Duration::from_secs(5);

/// How long the final state is repeated to a client that does not acknowledge it.
const FINAL_STATE_TIME: Duration = Duration::from_secs(10);

/// A datagram that arrives this long after a state began was sent during that state.
const MAX_IN_FLIGHT: Duration = Duration::from_secs(2);

/// How long a client is told that its host is stopping. The next host may be waiting for the port.
const STOP_NOTICE_TIME: Duration = Duration::from_secs(1);

/// Where a session is in its life. Whether a client is connected is no part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionState {
    /// The session comes from an earlier host. Until the keeper confirms that it has read our
    /// answer, it may still take the session elsewhere, so the pty and the client are left alone.
    AwaitingKeeper(ShellStart),
    /// The shell starts only when a client has told the window's size.
    AwaitingClient,
    /// The shell runs.
    Running,
    /// The shell has exited, but the pty may still hold some of its output.
    ReadingLastOutput,
    /// The shell is gone, and the client is catching up on its history.
    SendingHistory,
    /// The host is stopping. It uses the pty no more, but a read may be under way.
    Stopping,
    /// The terminal snapshot is being written to the keeper, which may take several writes.
    SavingSnapshot,
    /// The final screen is on its way to the client.
    Closing(EndReason),
    /// The host is done with the session.
    Ended(EndReason),
}

/// Whether an earlier host had the shell started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShellStart {
    /// It had not.
    Pending,
    /// It had.
    Done,
}

/// Something that may move a session to another state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LifecycleEvent {
    /// The keeper has read the answer that gave this host the session.
    KeeperReady,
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
    /// The host is stopping, and a client that can resume has not learnt of the exit in time.
    ExitUndelivered,
    /// No read or write of the pty is under way, and all that was read has been emulated.
    PtyStopped,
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
}

impl SessionState {
    /// Whether the session can be listed, attached and detached.
    pub fn is_open(self) -> bool {
        matches!(
            self,
            Self::AwaitingClient | Self::Running | Self::ReadingLastOutput
        )
    }

    /// Whether the host has the use of the pty, and gives the keeper orders.
    pub fn has_pty(self) -> bool {
        self.is_open() || self.is_reporting_exit() || self == Self::Stopping
    }

    /// Whether the shell has exited, and only the client has yet to learn of it.
    pub fn is_reporting_exit(self) -> bool {
        matches!(
            self,
            Self::SendingHistory | Self::Closing(EndReason::Exited)
        )
    }

    /// Whether the shell is being left to its keeper. No input may be acknowledged then: the client
    /// must keep it for the next host.
    pub fn is_releasing(self) -> bool {
        matches!(
            self,
            Self::Stopping | Self::SavingSnapshot | Self::Closing(EndReason::Released)
        )
    }

    /// The next state and what it takes to get there, or `None` if `event` does not matter here.
    fn on(self, event: LifecycleEvent) -> Option<(Self, Vec<Effect>)> {
        use {Effect::*, EndReason::*, LifecycleEvent::*, SessionState::*};

        let close = |reason, shell: &[Effect]| {
            (
                Closing(reason),
                [shell, &[CloseConnection(reason)]].concat(),
            )
        };
        Some(match (self, event) {
            (AwaitingKeeper(ShellStart::Pending), KeeperReady) => (AwaitingClient, vec![]),
            (AwaitingKeeper(ShellStart::Done), KeeperReady) => (Running, vec![]),
            (AwaitingKeeper(_), ShellExited | Timeout) => (Ended(Released), vec![ReleaseShell]),

            // No shell has started and no client has come, so there is nobody to tell.
            (AwaitingClient, KeyIssued) => (AwaitingClient, vec![]),
            (AwaitingClient, ClientHeard) => (Running, vec![StartShell]),
            (AwaitingClient, HangUp(reason)) => (Ended(reason), vec![HangUpShell]),
            (AwaitingClient, ShellExited) => (Ended(Exited), vec![HangUpShell]),
            (AwaitingClient, Timeout) => (Ended(NoClient), vec![HangUpShell]),

            // The shell is hung up on.
            (Running | ReadingLastOutput | Stopping, HangUp(reason)) => {
                close(reason, &[HangUpShell])
            }
            (Running, Timeout) => close(NetworkTimeout, &[HangUpShell]),

            // The shell exits. The keeper stays until the client knows, in case this host stops
            // first.
            (Running | Stopping, ShellExited) => (ReadingLastOutput, vec![]),
            (ReadingLastOutput, OutputRead) => (SendingHistory, vec![]),
            (SendingHistory, HistorySent | Timeout) => close(Exited, &[]),
            (SendingHistory | Closing(Exited), ConnectionEnded | HangUp(_))
            | (Closing(Exited), Timeout) => (Ended(Exited), vec![HangUpShell]),
            (SendingHistory | Closing(Exited), ExitUndelivered) => {
                (SavingSnapshot, vec![SaveSnapshot])
            }

            // The host stops.
            (AwaitingClient | Running, HostStopping) => (Stopping, vec![]),
            (Stopping, PtyStopped) => (SavingSnapshot, vec![SaveSnapshot]),
            (Stopping, Timeout) | (SavingSnapshot, SnapshotSaved | Timeout) => {
                close(Released, &[ReleaseShell])
            }

            (Closing(reason), ConnectionEnded | Timeout) => (Ended(reason), vec![]),
            _ => return None,
        })
    }
}

/// A session's [`SessionState`], and how long it may last.
#[derive(Debug)]
pub struct Lifecycle {
    state: SessionState,
    entered: Time,
    network_timeout: Option<Duration>,
    /// When the shell exited, if it has.
    exited: Time,
    /// When the host began to stop.
    stopping_since: Option<Time>,
}

impl Lifecycle {
    /// Starts in `state`. A running shell is hung up on once its client has been silent for
    /// `network_timeout`.
    pub fn new(now: Time, state: SessionState, network_timeout: Option<Duration>) -> Self {
        Self {
            state,
            entered: now,
            network_timeout,
            exited: now,
            stopping_since: None,
        }
    }

    /// The present state.
    pub fn state(&self) -> SessionState {
        self.state
    }

    /// Whether the host has begun to stop, even if the state does not show it yet.
    pub fn is_host_stopping(&self) -> bool {
        self.stopping_since.is_some()
    }

    /// Makes the transition for `event` and returns its effects, or `None` if there is none.
    pub fn handle(&mut self, now: Time, event: LifecycleEvent) -> Option<Vec<Effect>> {
        if event == LifecycleEvent::HostStopping {
            self.stopping_since.get_or_insert(now);
        }
        let (next, effects) = self.state.on(event)?;
        log::debug!("{:?} -> {next:?} on {event:?}", self.state);
        if event == LifecycleEvent::ShellExited {
            self.exited = now;
        }
        (self.state, self.entered) = (next, now);
        Some(effects)
    }

    /// When [`LifecycleEvent::Timeout`] is due if the client's `silence` goes on.
    pub fn deadline(&self, silence: ClientSilence) -> Option<Time> {
        let network_limit = self.network_timeout.map(|limit| silence.reaches(limit));
        let exit_limit = || {
            let stopping = self.stopping_since.map(|since| {
                silence
                    .reaches(EXIT_LINGER_WHEN_STOPPING)
                    .min(since + EXIT_LINGER_WHEN_STOPPING)
            });
            let limit = (network_limit.into_iter().chain(stopping))
                .fold(self.exited + EXIT_LINGER, Time::min);
            limit.max(self.entered + STOP_NOTICE_TIME)
        };
        Some(match self.state {
            SessionState::AwaitingClient => self.entered + FIRST_CONTACT_TIMEOUT,
            SessionState::Running => network_limit?,
            SessionState::AwaitingKeeper(_)
            | SessionState::Stopping
            | SessionState::SavingSnapshot => self.entered + REQUEST_TIMEOUT,
            // A client that came back and then fell silent has most likely got the final state,
            // and exited: its one acknowledgement was lost.
            SessionState::Closing(EndReason::Exited)
                if silence.reaches(Duration::ZERO) > self.entered + MAX_IN_FLIGHT =>
            {
                exit_limit().min(silence.reaches(FINAL_STATE_TIME))
            }
            SessionState::SendingHistory | SessionState::Closing(EndReason::Exited) => exit_limit(),
            SessionState::Closing(_) if self.stopping_since.is_some() => {
                self.entered + STOP_NOTICE_TIME
            }
            SessionState::Closing(_) => self.entered + FINAL_STATE_TIME,
            SessionState::ReadingLastOutput | SessionState::Ended(_) => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{Effect::*, LifecycleEvent::*, SessionState::*, *};

    const EVENTS: [LifecycleEvent; 13] = [
        KeeperReady,
        ExitUndelivered,
        KeyIssued,
        ClientHeard,
        ConnectionEnded,
        HangUp(EndReason::Killed),
        HostStopping,
        ShellExited,
        OutputRead,
        HistorySent,
        PtyStopped,
        SnapshotSaved,
        Timeout,
    ];

    /// Every way from `state` to the end, as the events and the effects along it.
    fn all_runs(state: SessionState) -> Vec<(Vec<LifecycleEvent>, Vec<Effect>)> {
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
        for (events, effects) in all_runs(AwaitingKeeper(ShellStart::Pending)) {
            let lets_go = |effect: &&Effect| matches!(effect, HangUpShell | ReleaseShell);
            assert_eq!(effects.iter().filter(lets_go).count(), 1, "{events:?}");
        }
    }

    #[test]
    fn a_running_shell_is_released_with_its_snapshot_unless_that_times_out() {
        for (events, effects) in all_runs(Running) {
            if effects.contains(&ReleaseShell) && !events.contains(&Timeout) {
                let saves_first = |pair: &[Effect]| pair == [SaveSnapshot, ReleaseShell];
                assert!(effects.windows(2).any(saves_first), "{events:?}");
            }
        }
    }

    #[test]
    fn the_end_of_a_connection_never_touches_a_shell() {
        for state in [
            AwaitingClient,
            Running,
            ReadingLastOutput,
            Stopping,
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
            lifecycle.deadline(ClientSilence::since(later)),
            Some(later + FIRST_CONTACT_TIMEOUT)
        );
    }
}
