//! The anti-replay window of RFC 6479, which accepts each sequence number once.

const WORDS: u64 = 16;
const WORD_BITS: u64 = u64::BITS as u64;

/// How far below the highest number another is still accepted. One word is kept clear for sliding.
const WINDOW_SIZE: u64 = (WORDS - 1) * WORD_BITS;

/// Where a new number falls among those seen before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    /// It is the highest so far, and `skipped` numbers lie between it and the previous highest.
    InOrder { skipped: u64 },
    /// It is below the highest: its packet was reordered.
    Late,
}

#[derive(Debug, Default)]
pub(crate) struct ReplayWindow {
    highest: Option<u64>,
    /// A ring of bits, one for each number in the window.
    seen: [u64; WORDS as usize],
}

impl ReplayWindow {
    /// Records `number`, or returns `None` if it was seen before or is too old to tell.
    pub(crate) fn accept(&mut self, number: u64) -> Option<Arrival> {
        let order = match self.highest {
            None => Arrival::InOrder { skipped: 0 },
            Some(highest) if number > highest => {
                let words = highest / WORD_BITS + 1..=number / WORD_BITS;
                for word in words.take(WORDS as usize) {
                    self.seen[(word % WORDS) as usize] = 0;
                }
                Arrival::InOrder {
                    skipped: number - highest - 1,
                }
            }
            Some(highest) if highest - number > WINDOW_SIZE => return None,
            Some(_) => Arrival::Late,
        };
        self.highest = self.highest.max(Some(number));

        let word = &mut self.seen[(number / WORD_BITS % WORDS) as usize];
        let bit = 1 << (number % WORD_BITS);
        let fresh = *word & bit == 0;
        *word |= bit;
        fresh.then_some(order)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn tells_order_and_gaps() {
        let mut window = ReplayWindow::default();
        assert_eq!(window.accept(5000), Some(Arrival::InOrder { skipped: 0 }));
        assert_eq!(window.accept(5003), Some(Arrival::InOrder { skipped: 2 }));
        assert_eq!(window.accept(5001), Some(Arrival::Late));
        assert_eq!(window.accept(5001), None);
        assert_eq!(window.accept(5003), None);
        assert_eq!(window.accept(5003 - WINDOW_SIZE), Some(Arrival::Late));
        assert_eq!(window.accept(5002 - WINDOW_SIZE), None);
    }

    #[test]
    fn agrees_with_a_set() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut window = ReplayWindow::default();
        let mut seen = BTreeSet::from([10_000]);
        window.accept(10_000);
        for _ in 0..50_000 {
            let highest = *seen.last().unwrap();
            let ahead = if rng.u8(..) == 0 { 3000 } else { 20 };
            let number = rng.u64(highest - 1100..highest + ahead);
            let expected = number + WINDOW_SIZE >= highest && seen.insert(number);
            assert_eq!(window.accept(number).is_some(), expected, "{number}");
        }
    }
}
