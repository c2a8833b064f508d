//! The UDP ports that a server may bind, as `-p` sets them.

use std::fmt;
use std::str::FromStr;

/// Consecutive UDP ports, or port 0 alone for one that the system picks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortRange {
    /// The lowest port.
    pub first: u16,
    /// The highest port.
    pub last: u16,
}

impl PortRange {
    /// Whether `port` is in the range. A range of port 0 allows any port.
    pub fn allows(self, port: u16) -> bool {
        self.first == 0 || (self.first..=self.last).contains(&port)
    }

    /// Whether some of the ports are reserved for privileged programs.
    pub fn is_privileged(self) -> bool {
        (1..1024).contains(&self.first)
    }
}

impl Default for PortRange {
    fn default() -> Self {
        Self {
            first: 60001,
            last: 60999,
        }
    }
}

impl FromStr for PortRange {
    type Err = InvalidPortRange;

    fn from_str(text: &str) -> Result<Self, InvalidPortRange> {
        let (first, last) = text.split_once(':').unwrap_or((text, text));
        match (first.parse(), last.parse()) {
            (Ok(first @ 0), Ok(last @ 0)) => Ok(Self { first, last }),
            (Ok(first @ 1..), Ok(last)) if first <= last => Ok(Self { first, last }),
            _ => Err(InvalidPortRange),
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.first == self.last {
            true => write!(f, "{}", self.first),
            false => write!(f, "{}:{}", self.first, self.last),
        }
    }
}

/// The text is not a port or a range of ports.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("give a port from 0 to 65535, or a rising range such as 60001:60999")]
pub struct InvalidPortRange;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_port_or_a_rising_range_parses() {
        for text in ["0", "60001", "60001:60010"] {
            assert_eq!(text.parse::<PortRange>().unwrap().to_string(), text);
        }
        for text in ["", "x", "65536", "2:1", "0:9", "1:", "1:2:3", "-1"] {
            assert!(text.parse::<PortRange>().is_err(), "{text}");
        }
    }
}
