//! Round-trip estimates, as in TCP (RFC 6298) with Mosh's constants.

use std::fmt;
use std::time::Duration;

use super::Time;

const INITIAL_SRTT: Duration = Duration::from_secs(1);
const MIN_RTO: Duration = Duration::from_millis(50);

/// On a steady link the variation decays to nothing, yet the peer still has to be scheduled.
const MIN_MARGIN: Duration = Duration::from_millis(20);

/// How long the lowest sample stands for the path's delay with empty queues.
const FLOOR_LIFETIME: Duration = Duration::from_secs(30);

/// Delay over twice the floor that is put down to a queue. Radio links jitter by less.
const QUEUE_DELAY: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(crate) struct Rtt {
    smoothed: Duration,
    variation: Duration,
    latest: Duration,
    /// The lowest recent sample and when it came. `None` until there is a sample to build on.
    floor: Option<(Duration, Time)>,
}

impl Default for Rtt {
    fn default() -> Self {
        Self {
            smoothed: INITIAL_SRTT,
            variation: INITIAL_SRTT / 2,
            latest: INITIAL_SRTT,
            floor: None,
        }
    }
}

impl Rtt {
    pub(crate) fn record(&mut self, now: Time, sample: Duration) {
        if self.floor.is_some() {
            self.variation = (self.variation * 3 + self.smoothed.abs_diff(sample)) / 4;
            self.smoothed = (self.smoothed * 7 + sample) / 8;
        } else {
            self.variation = sample / 2;
            self.smoothed = sample;
        }
        self.latest = sample;
        let stands = |(floor, since)| floor < sample && now - since < FLOOR_LIFETIME;
        if !self.floor.is_some_and(stands) {
            self.floor = Some((sample, now));
        }
    }

    /// Keeps the estimate as a guess, which the next sample replaces outright.
    pub(crate) fn restart(&mut self) {
        self.floor = None;
    }

    pub(crate) fn smoothed(&self) -> Duration {
        self.smoothed
    }

    /// The smoothed round trip, unless it is only a guess.
    pub(crate) fn measured(&self) -> Option<Duration> {
        self.floor.map(|_| self.smoothed)
    }

    /// The paper's RTO: (SRTT + idle_time) + 4 × RTTVAR, with Mosh's floor.
    pub(crate) fn paper_rto(&self, idle_time: Duration) -> Duration {
        (self.smoothed + idle_time + self.variation * 4).max(MIN_RTO)
    }

    /// The time-out for an answer that the peer does not delay.
    pub(crate) fn rto(&self) -> Duration {
        self.paper_rto(Duration::ZERO)
            .max(self.smoothed + MIN_MARGIN)
    }

    /// Whether the latest sample sat in a queue.
    pub(crate) fn is_queueing(&self) -> bool {
        self.floor
            .is_some_and(|(floor, _)| self.latest > floor * 2 + QUEUE_DELAY)
    }
}

/// The numbers that [`is_queueing`](Self::is_queueing) compares, for the log.
impl fmt::Display for Rtt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.floor {
            Some((min, _)) => {
                let (latest, min) = (self.latest.as_millis(), min.as_millis());
                write!(f, "latest rtt {latest} ms, minimum {min} ms")
            }
            None => write!(f, "rtt unknown"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(ms: u64) -> Duration {
        Duration::from_millis(ms)
    }

    #[test]
    fn follows_the_equations() {
        let mut rtt = Rtt::default();
        assert_eq!((rtt.measured(), rtt.paper_rto(ms(0))), (None, ms(3000)));
        rtt.record(Time::ZERO, ms(80));
        assert_eq!(
            (rtt.measured(), rtt.paper_rto(ms(0))),
            (Some(ms(80)), ms(240))
        );
        rtt.record(Time::ZERO, ms(160));
        assert_eq!(
            (rtt.smoothed(), rtt.paper_rto(ms(7))),
            (ms(90), ms(90 + 7 + 4 * 50))
        );
    }

    #[test]
    fn a_lasting_delay_stops_counting_as_a_queue() {
        let mut rtt = Rtt::default();
        rtt.record(Time::ZERO, ms(20));
        rtt.record(Time::ZERO + ms(1000), ms(320));
        assert!(rtt.is_queueing());
        rtt.record(Time::ZERO + FLOOR_LIFETIME, ms(320));
        assert!(!rtt.is_queueing());
    }
}
