//! Finds the largest datagram that a flow carries, without ICMP and without timers.
//!
//! A round sends a padded probe and then a tiny marker. The peer acknowledges each, so hearing of
//! the marker alone means that the probe was dropped. Only large payloads start a search: a flow
//! that carries keystrokes never pays for one.

use std::time::Duration;

use super::Time;

/// UDP payload sizes. The first fits IPv6's minimum MTU; the last is taken on trust.
const LADDER: [u16; 4] = [1232, 1024, 768, 500];
const LAST_RUNG: usize = LADDER.len() - 1;

const MARKER: u16 = 48;

/// Datagrams up to this size never start a search.
const SMALL: usize = 400;

/// A probe may be lost by chance, so a size is given up only on the second miss.
const TRIES: u8 = 2;

const RECHECK: Duration = Duration::from_secs(60);
const RECHECK_IN_DOUBT: Duration = Duration::from_secs(1);

/// The sizes of the probes to send, in order.
pub(super) type Round = [u16; 2];

#[derive(Debug, Default)]
pub(super) struct Mtu {
    rung: usize,
    searched: Option<Time>,
    search: Option<Search>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Search {
    rung: usize,
    misses: u8,
}

impl Mtu {
    /// The largest UDP payload to send.
    pub(super) fn size(&self) -> usize {
        LADDER[self.rung].into()
    }

    /// Starts a search if one is due, now that a datagram of `len` bytes is being sent.
    pub(super) fn on_send(&mut self, now: Time, len: usize, in_doubt: bool) -> Option<Round> {
        let pause = if in_doubt { RECHECK_IN_DOUBT } else { RECHECK };
        if len <= SMALL || self.searched.is_some_and(|searched| now - searched < pause) {
            return None;
        }
        self.searched = Some(now);
        // A search whose marker was lost goes on from where it stopped.
        let search = self.search.get_or_insert_default();
        Some([LADDER[search.rung], MARKER])
    }

    /// Takes the peer's word that a probe of `size` bytes arrived.
    pub(super) fn on_ack(&mut self, size: u16) -> Option<Round> {
        let search = self.search.as_mut()?;
        if size == MARKER {
            search.misses += 1;
            if search.misses == TRIES {
                *search = Search {
                    rung: search.rung + 1,
                    misses: 0,
                };
                self.rung = self.rung.max(search.rung);
            }
            if search.rung < LAST_RUNG {
                return Some([LADDER[search.rung], MARKER]);
            }
        } else if size != LADDER[search.rung] {
            return None;
        }
        self.rung = search.rung;
        self.search = None;
        None
    }

    /// Drops to the safe size because the system refused a datagram as too big.
    pub(super) fn on_too_big(&mut self) {
        self.rung = LAST_RUNG;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a search over a path that drops datagrams above `limit`, and counts its rounds.
    fn search(mtu: &mut Mtu, now: Time, limit: u16) -> usize {
        let mut next = mtu.on_send(now, 450, false);
        let mut rounds = 0;
        while let Some(round) = next.take() {
            rounds += 1;
            for size in round.into_iter().filter(|&size| size <= limit) {
                next = next.or(mtu.on_ack(size));
            }
        }
        rounds
    }

    #[test]
    fn settles_on_the_largest_size_that_passes() {
        for (limit, size, rounds) in [(1500, 1232, 1), (1072, 1024, 3), (548, 500, 6)] {
            let mut mtu = Mtu::default();
            assert_eq!(
                (search(&mut mtu, Time::ZERO, limit), mtu.size()),
                (rounds, size)
            );
        }
    }

    #[test]
    fn grows_again_after_a_pause() {
        let mut mtu = Mtu::default();
        search(&mut mtu, Time::ZERO, 548);
        assert_eq!(search(&mut mtu, Time::ZERO + RECHECK / 2, 1500), 0);
        search(&mut mtu, Time::ZERO + RECHECK, 1500);
        assert_eq!(mtu.size(), 1232);
    }

    #[test]
    fn small_datagrams_start_nothing() {
        assert_eq!(Mtu::default().on_send(Time::ZERO, SMALL, true), None);
    }
}
