//! The size of the scrollback backlog, as `--scrollback` sets it.

use std::fmt;
use std::str::FromStr;

/// A number of scrollback lines, within the range that a daemon can afford for each session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BacklogSize(usize);

impl BacklogSize {
    const MIN: Self = Self(100);
    /// The size used when the user gives none.
    pub const DEFAULT: Self = Self(10_000);
    /// The most that a user may ask for.
    pub const MAX: Self = Self(100_000);

    /// The size in lines.
    pub const fn lines(self) -> usize {
        self.0
    }
}

impl fmt::Display for BacklogSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for BacklogSize {
    type Err = InvalidBacklogSize;

    fn from_str(text: &str) -> Result<Self, InvalidBacklogSize> {
        let size = text.parse().ok().map(Self);
        size.filter(|size| (Self::MIN..=Self::MAX).contains(size))
            .ok_or(InvalidBacklogSize)
    }
}

/// The text is not a number, or is out of range.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "expected a number of lines from {} to {}; for none, use --no-scrollback",
    BacklogSize::MIN,
    BacklogSize::MAX
)]
pub struct InvalidBacklogSize;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_numbers_in_range_are_sizes() {
        for text in ["100", "100000"] {
            assert_eq!(text.parse::<BacklogSize>().unwrap().to_string(), text);
        }
        for text in ["", "0", "99", "100001", "-1", "10k"] {
            assert_eq!(text.parse::<BacklogSize>(), Err(InvalidBacklogSize));
        }
    }
}
