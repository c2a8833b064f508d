//! The share of packets that a flow loses, from the gaps in its sequence numbers.

/// Roughly how many packets the estimate looks back over.
const MEMORY: u8 = 32;

/// A longer gap is an outage, which says little about the loss to expect afterwards.
const MAX_GAP: u64 = 4;

#[derive(Debug)]
pub(super) struct LossMeter {
    share: f32,
    weight: u8,
}

impl Default for LossMeter {
    /// Starts as if a few packets had arrived, so that it learns fast without jumping.
    fn default() -> Self {
        Self {
            share: 0.0,
            weight: 4,
        }
    }
}

impl LossMeter {
    /// Counts a packet that arrived after `skipped` others did not.
    pub(super) fn record(&mut self, skipped: u64) {
        for _ in 0..skipped.min(MAX_GAP) {
            self.average_in(1.0);
        }
        self.average_in(0.0);
    }

    pub(super) fn share(&self) -> f32 {
        self.share
    }

    fn average_in(&mut self, lost: f32) {
        self.weight = (self.weight + 1).min(MEMORY);
        self.share += (lost - self.share) / f32::from(self.weight);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_a_steady_rate() {
        let mut meter = LossMeter::default();
        for skipped in [0, 0, 1].repeat(20) {
            meter.record(skipped);
        }
        assert!((meter.share() - 0.25).abs() < 0.03, "{}", meter.share());
    }

    #[test]
    fn an_outage_counts_for_little() {
        let mut meter = LossMeter::default();
        (0..100).for_each(|_| meter.record(0));
        meter.record(u64::MAX);
        assert!(meter.share() < 0.12, "{}", meter.share());
    }
}
