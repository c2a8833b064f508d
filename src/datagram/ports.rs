//! Port hopping: a client that hears nothing changes its local port, in case a NAT dropped its
//! mapping.

use std::time::Duration;

use super::Time;

/// How long the server may be silent before the client changes its port.
const HOP_INTERVAL: Duration = Duration::from_secs(10);

/// Replies may still come to older ports until the newest has lasted this long.
const OVERLAP: Duration = Duration::from_secs(60);

/// The most ports that are open at once.
const MAX_PORTS: u64 = 10;

/// One of a client's successive local ports. The driver opens a socket for each and lets the
/// system pick the actual number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port(u64);

impl Port {
    /// The port that a connection starts on.
    pub const FIRST: Self = Self(0);
}

#[derive(Debug, Default)]
pub(crate) struct PortHopper {
    oldest: Port,
    current: Port,
    /// When `current` was first used.
    opened: Option<Time>,
}

impl PortHopper {
    /// The port to send from now. `last_answer` is when the server last showed that it hears us.
    pub(crate) fn port(&mut self, now: Time, last_answer: Option<Time>) -> Port {
        let opened = *self.opened.get_or_insert(now);
        let last_contact = last_answer.map_or(opened, |answer| answer.max(opened));
        if now - last_contact > HOP_INTERVAL {
            let silence = (now - last_contact).as_secs();
            log::debug!("changing to a new local port: no answer for {silence} s");
            self.opened = Some(now);
            self.current.0 += 1;
            self.oldest.0 = self
                .oldest
                .0
                .max(self.current.0.saturating_sub(MAX_PORTS - 1));
        } else if now - opened > OVERLAP && self.oldest != self.current {
            log::debug!("closing the earlier local ports: the newest one works");
            self.oldest = self.current;
        }
        self.current
    }

    pub(crate) fn oldest(&self) -> Port {
        self.oldest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    #[test]
    fn hops_while_unheard_and_keeps_ten_ports() {
        let mut port_hopper = PortHopper::default();
        assert_eq!(port_hopper.port(at(0), None), Port(0));
        assert_eq!(port_hopper.port(at(10), None), Port(0));
        for hop in 1..=12 {
            assert_eq!(port_hopper.port(at(11 * hop), None), Port(hop));
        }
        assert_eq!(port_hopper.oldest(), Port(3));
    }

    #[test]
    fn stays_while_heard_and_lets_old_ports_go() {
        let mut port_hopper = PortHopper::default();
        port_hopper.port(at(0), None);
        port_hopper.port(at(11), None);
        assert_eq!(
            (port_hopper.port(at(70), Some(at(69))), port_hopper.oldest()),
            (Port(1), Port(0))
        );
        assert_eq!(
            (port_hopper.port(at(72), Some(at(69))), port_hopper.oldest()),
            (Port(1), Port(1))
        );
    }
}
