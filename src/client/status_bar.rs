//! The status bar, which warns of problems with the connection.

use std::time::Duration;

use super::session::Contact;
use crate::datagram::Time;
use crate::terminal::{Attributes, Color, Position, Screen, Style};
use crate::text::elapsed;

/// How long the first reply may take before the bar appears.
const CONNECTING_AFTER: Duration = Duration::from_millis(250);

/// How long the server may be silent before the bar appears: over two of Mosh's 3 s heartbeats.
const NO_CONTACT_AFTER: Duration = Duration::from_millis(6500);
/// How long input may go unacknowledged before the bar appears.
const UNACKNOWLEDGED_AFTER: Duration = Duration::from_secs(10);

/// How long a host may take to restart before the bar appears.
const RESTARTING_AFTER: Duration = Duration::from_millis(250);

/// How long the bar says that input may have been lost.
const INPUT_LOST_FOR: Duration = Duration::from_secs(10);

/// A problem with the connection, and the time at which it began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConnectionWarning {
    /// No packet has ever arrived from the server.
    Connecting(Time),
    /// The host has said that it is stopping, and the next has yet to answer.
    Restarting(Time),
    /// The session has resumed after a crash, without all of its input.
    InputLost(Time),
    /// Packets have stopped arriving from the server.
    NoContact(Time),
    /// Packets arrive from the server, but they do not acknowledge our input.
    InputUnacknowledged(Time),
}

impl ConnectionWarning {
    /// The warning to show at `now`, if any.
    pub fn at(now: Time, contact: &Contact) -> Option<Self> {
        Self::candidates(now, contact).find(|warning| warning.shows_from() <= now)
    }

    /// When the result of [`at`](Self::at), or its text, will next change if no packet arrives.
    pub fn next_change(now: Time, contact: &Contact) -> Option<Time> {
        let change = |warning: Self| {
            let next_second = Duration::from_secs((now - warning.since()).as_secs() + 1);
            let shows = warning.shows_from();
            if shows > now {
                shows
            } else {
                warning.since() + next_second
            }
        };
        Self::candidates(now, contact).map(change).min()
    }

    /// The text for the status bar. `port` is the server's UDP port.
    pub fn text(self, now: Time, port: u16) -> String {
        let elapsed = elapsed(now - self.since());
        match self {
            Self::Connecting(_) => format!("no reply yet from UDP port {port}."),
            Self::Restarting(_) => format!("waiting {elapsed} for the server to restart."),
            Self::InputLost(_) => "the server crashed; some input may have been lost.".into(),
            Self::NoContact(_) => format!("no contact for {elapsed}."),
            Self::InputUnacknowledged(_) => {
                format!("the server has not acknowledged input for {elapsed}.")
            }
        }
    }

    /// The warnings that will show once their delay has passed, most important first.
    fn candidates(now: Time, contact: &Contact) -> impl Iterator<Item = Self> {
        let silence = contact
            .last_heard
            .map_or(Self::Connecting(contact.started), Self::NoContact);
        let input_lost = contact
            .input_lost_at
            .filter(|&at| now < at + INPUT_LOST_FOR);
        [
            contact.restarting_since.map(Self::Restarting),
            Some(silence),
            input_lost.map(Self::InputLost),
            contact.unacked_since.map(Self::InputUnacknowledged),
        ]
        .into_iter()
        .flatten()
    }

    fn since(self) -> Time {
        let (Self::Connecting(since)
        | Self::Restarting(since)
        | Self::InputLost(since)
        | Self::NoContact(since)
        | Self::InputUnacknowledged(since)) = self;
        since
    }

    fn shows_from(self) -> Time {
        match self {
            Self::Connecting(since) => since + CONNECTING_AFTER,
            Self::Restarting(since) => since + RESTARTING_AFTER,
            Self::InputLost(since) => since,
            Self::NoContact(since) => since + NO_CONTACT_AFTER,
            Self::InputUnacknowledged(since) => since + UNACKNOWLEDGED_AFTER,
        }
    }
}

/// Bold white on blue, which distinguishes the client's messages from remote output.
pub fn style() -> Style {
    Style {
        foreground: Color::Ansi(7),
        background: Color::Ansi(4),
        attributes: Attributes::BOLD,
        ..Style::default()
    }
}

/// Overwrites the whole of `row` with `text`, and hides the cursor if it is in that row.
pub fn draw_row(screen: &mut Screen, row: u16, text: &str, style: Style) {
    let width = usize::from(screen.size().columns());
    screen.put(
        Position { row, column: 0 },
        &format!("{text:width$}"),
        style,
    );
    if screen.cursor().row == row {
        screen.set_cursor_visible(false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ms: u64) -> Time {
        Time::ZERO + Duration::from_millis(ms)
    }

    fn text(now: u64, heard: Option<u64>, unacked: Option<u64>) -> Option<String> {
        let contact = Contact {
            started: at(0),
            last_heard: heard.map(at),
            unacked_since: unacked.map(at),
            restarting_since: None,
            input_lost_at: None,
        };
        ConnectionWarning::at(at(now), &contact).map(|warning| warning.text(at(now), 60001))
    }

    #[test]
    fn each_warning_shows_after_its_delay() {
        assert_eq!(text(249, None, Some(0)), None);
        assert_eq!(
            text(250, None, Some(0)).unwrap(),
            "no reply yet from UDP port 60001."
        );
        assert_eq!(text(6499, Some(0), None), None);
        assert_eq!(text(6500, Some(0), None).unwrap(), "no contact for 6s.");
        assert_eq!(
            text(3_725_000, Some(0), Some(0)).unwrap(),
            "no contact for 1h02m."
        );
        assert_eq!(
            text(61_000, Some(60_000), Some(0)).unwrap(),
            "the server has not acknowledged input for 1m01s."
        );
    }

    #[test]
    fn the_bar_wakes_the_client_only_when_it_changes() {
        let contact = Contact {
            started: at(0),
            last_heard: Some(at(100)),
            unacked_since: None,
            restarting_since: None,
            input_lost_at: None,
        };
        assert_eq!(
            ConnectionWarning::next_change(at(200), &contact),
            Some(at(6600))
        );
        assert_eq!(
            ConnectionWarning::next_change(at(6600), &contact),
            Some(at(7100))
        );
    }
}
