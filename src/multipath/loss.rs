//! The share of packets that a flow loses, from the gaps in its sequence numbers.

/// Roughly how many packets the moving average covers.
const WINDOW: u8 = 32;

/// The most losses that one gap counts for. A longer gap is an outage, which says little about the
/// loss to expect afterwards.
const MAX_GAP: u64 = 4;

#[derive(Debug)]
pub(super) struct LossEstimator {
    share: f32,
    /// How many samples the average holds so far, up to [`WINDOW`].
    samples: u8,
}

impl Default for LossEstimator {
    /// Starts as if four packets had arrived, so that it adapts quickly but one early loss is not
    /// overrated.
    fn default() -> Self {
        Self {
            share: 0.0,
            samples: 4,
        }
    }
}

impl LossEstimator {
    /// Counts a packet that arrived after `skipped` others did not.
    pub(super) fn record(&mut self, skipped: u64) {
        for _ in 0..skipped.min(MAX_GAP) {
            self.add_sample(1.0);
        }
        self.add_sample(0.0);
    }

    /// The estimated share of packets that are lost, from 0 to 1.
    pub(super) fn share(&self) -> f32 {
        self.share
    }

    fn add_sample(&mut self, lost: f32) {
        self.samples = (self.samples + 1).min(WINDOW);
        self.share += (lost - self.share) / f32::from(self.samples);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_a_steady_rate() {
        let mut estimator = LossEstimator::default();
        for skipped in [0, 0, 1].repeat(20) {
            estimator.record(skipped);
        }
        assert!(
            (estimator.share() - 0.25).abs() < 0.03,
            "{}",
            estimator.share()
        );
    }

    #[test]
    fn an_outage_counts_for_little() {
        let mut estimator = LossEstimator::default();
        (0..100).for_each(|_| estimator.record(0));
        estimator.record(u64::MAX);
        assert!(estimator.share() < 0.12, "{}", estimator.share());
    }
}
