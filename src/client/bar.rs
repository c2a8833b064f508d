//! The bar that tells of trouble with the connection.

use std::time::Duration;

use super::session::Contact;
use crate::multipath::Time;
use crate::terminal::{Attributes, Color, Position, Screen, Style};
use crate::text::elapsed;

const CONNECTING_AFTER: Duration = Duration::from_millis(250);

/// More than two of Mosh's heartbeats.
const SILENT_AFTER: Duration = Duration::from_millis(6500);
const UNHEARD_AFTER: Duration = Duration::from_secs(10);

/// What is wrong, and since when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// The server has never been heard.
    Connecting(Time),
    /// The server is no longer heard.
    Silent(Time),
    /// The server is heard, but does not acknowledge keys.
    Unheard(Time),
}

impl Trouble {
    /// The trouble that is worth showing at `now`.
    pub fn at(now: Time, contact: &Contact) -> Option<Self> {
        Self::looming(contact).find(|trouble| trouble.shows_from() <= now)
    }

    /// When [`at`](Self::at) or the text will next change if nothing is heard.
    pub fn next_change(now: Time, contact: &Contact) -> Option<Time> {
        let change = |trouble: Self| {
            let next_second = Duration::from_secs((now - trouble.since()).as_secs() + 1);
            let shows = trouble.shows_from();
            if shows > now {
                shows
            } else {
                trouble.since() + next_second
            }
        };
        Self::looming(contact).map(change).min()
    }

    /// What to tell the user. `port` is the server's.
    pub fn text(self, now: Time, port: u16) -> String {
        let elapsed = elapsed(now - self.since());
        match self {
            Self::Connecting(_) => format!("nothing yet from UDP port {port}."),
            Self::Silent(_) => format!("no contact for {elapsed}."),
            Self::Unheard(_) => format!("the server has taken no input for {elapsed}."),
        }
    }

    fn looming(contact: &Contact) -> impl Iterator<Item = Self> {
        let silence = contact
            .last_heard
            .map_or(Self::Connecting(contact.started), Self::Silent);
        std::iter::once(silence).chain(contact.unacked_since.map(Self::Unheard))
    }

    fn since(self) -> Time {
        let (Self::Connecting(since) | Self::Silent(since) | Self::Unheard(since)) = self;
        since
    }

    fn shows_from(self) -> Time {
        match self {
            Self::Connecting(since) => since + CONNECTING_AFTER,
            Self::Silent(since) => since + SILENT_AFTER,
            Self::Unheard(since) => since + UNHEARD_AFTER,
        }
    }
}

/// Bold white on blue, which sets the client's own words apart from the server's.
pub fn style() -> Style {
    Style {
        foreground: Color::Ansi(7),
        background: Color::Ansi(4),
        attributes: Attributes::BOLD,
        ..Style::default()
    }
}

/// Covers the whole of `row` with `text`, and hides the cursor if it is there.
pub fn cover(screen: &mut Screen, row: u16, text: &str, style: Style) {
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
        };
        Trouble::at(at(now), &contact).map(|trouble| trouble.text(at(now), 60001))
    }

    #[test]
    fn each_trouble_shows_after_its_delay() {
        assert_eq!(text(249, None, Some(0)), None);
        assert_eq!(
            text(250, None, Some(0)).unwrap(),
            "nothing yet from UDP port 60001."
        );
        assert_eq!(text(6499, Some(0), None), None);
        assert_eq!(text(6500, Some(0), None).unwrap(), "no contact for 6s.");
        assert_eq!(
            text(3_725_000, Some(0), Some(0)).unwrap(),
            "no contact for 1h02m."
        );
        assert_eq!(
            text(61_000, Some(60_000), Some(0)).unwrap(),
            "the server has taken no input for 1m01s."
        );
    }

    #[test]
    fn the_bar_wakes_the_client_only_when_it_changes() {
        let contact = Contact {
            started: at(0),
            last_heard: Some(at(100)),
            unacked_since: None,
        };
        assert_eq!(Trouble::next_change(at(200), &contact), Some(at(6600)));
        assert_eq!(Trouble::next_change(at(6600), &contact), Some(at(7100)));
    }
}
