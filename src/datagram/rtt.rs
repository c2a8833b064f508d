//! Round-trip estimates, as in TCP (RFC 6298) with Mosh's constants.

use std::fmt;
use std::time::Duration;

use super::Time;

const INITIAL_SRTT: Duration = Duration::from_secs(1);
const MIN_RTO: Duration = Duration::from_millis(50);

/// The least by which the RTO exceeds the SRTT. On a steady link the variation decays to zero, but
/// the peer's process still takes time to be scheduled.
const MIN_RTO_MARGIN: Duration = Duration::from_millis(20);

/// For how long the lowest sample is taken as the path's round trip with empty queues.
const MIN_RTT_LIFETIME: Duration = Duration::from_secs(30);

/// A sample that exceeds twice the minimum by more than this shows a queue. Radio links jitter by
/// less.
const QUEUE_DELAY_THRESHOLD: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(crate) struct RttEstimator {
    smoothed: Duration,
    variation: Duration,
    latest: Duration,
    /// The lowest recent sample and when it came. `None` while the estimate is only a guess.
    min_rtt: Option<(Duration, Time)>,
}

impl Default for RttEstimator {
    fn default() -> Self {
        Self {
            smoothed: INITIAL_SRTT,
            variation: INITIAL_SRTT / 2,
            latest: INITIAL_SRTT,
            min_rtt: None,
        }
    }
}

impl RttEstimator {
    pub(crate) fn record(&mut self, now: Time, sample: Duration) {
        if self.min_rtt.is_some() {
            self.variation = (self.variation * 3 + self.smoothed.abs_diff(sample)) / 4;
            self.smoothed = (self.smoothed * 7 + sample) / 8;
        } else {
            self.variation = sample / 2;
            self.smoothed = sample;
        }
        self.latest = sample;
        let still_valid = |(min_rtt, since)| min_rtt < sample && now - since < MIN_RTT_LIFETIME;
        if !self.min_rtt.is_some_and(still_valid) {
            self.min_rtt = Some((sample, now));
        }
    }

    /// Call when the route may have changed. The estimate stays as a guess until the next sample
    /// replaces it.
    pub(crate) fn reset_on_next_sample(&mut self) {
        self.min_rtt = None;
    }

    pub(crate) fn smoothed(&self) -> Duration {
        self.smoothed
    }

    /// The smoothed round trip, unless it is only a guess.
    pub(crate) fn measured(&self) -> Option<Duration> {
        self.min_rtt.map(|_| self.smoothed)
    }

    /// The paper's RTO: (SRTT + idle_time) + 4 × RTTVAR, with Mosh's minimum.
    pub(crate) fn paper_rto(&self, idle_time: Duration) -> Duration {
        (self.smoothed + idle_time + self.variation * 4).max(MIN_RTO)
    }

    /// The time-out for an answer that the peer does not delay.
    pub(crate) fn rto(&self) -> Duration {
        self.paper_rto(Duration::ZERO)
            .max(self.smoothed + MIN_RTO_MARGIN)
    }

    /// Whether the latest sample shows that packets are waiting in a queue.
    pub(crate) fn is_queueing(&self) -> bool {
        self.min_rtt
            .is_some_and(|(min_rtt, _)| self.latest > min_rtt * 2 + QUEUE_DELAY_THRESHOLD)
    }
}

/// The numbers that [`is_queueing`](Self::is_queueing) compares, for the log.
impl fmt::Display for RttEstimator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.min_rtt {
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
        let mut rtt = RttEstimator::default();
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
        let mut rtt = RttEstimator::default();
        rtt.record(Time::ZERO, ms(20));
        rtt.record(Time::ZERO + ms(1000), ms(320));
        assert!(rtt.is_queueing());
        rtt.record(Time::ZERO + MIN_RTT_LIFETIME, ms(320));
        assert!(!rtt.is_queueing());
    }
}
