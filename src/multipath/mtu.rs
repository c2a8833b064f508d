//! Path MTU discovery for one flow, without ICMP and without timers.
//!
//! A round sends a padded probe and then a tiny marker. The peer acknowledges each, so hearing of
//! the marker alone means that the probe was dropped. Only large payloads start a search: a flow
//! that carries keystrokes never pays for one.

use std::time::Duration;

use super::Time;

/// The UDP payload sizes to try, in bytes. The first fits IPv6's minimum MTU. The last is assumed
/// to work, and is never probed.
const SIZES: [u16; 4] = [1232, 1024, 768, 500];
/// The index of the last of [`SIZES`].
const SMALLEST: usize = SIZES.len() - 1;

/// The size in bytes of the datagram that follows each probe.
const MARKER_SIZE: u16 = 48;

/// Datagrams of up to this many bytes never start a search.
const MAX_SMALL_DATAGRAM: usize = 400;

/// A probe may be lost by chance, so a size is given up only on the second miss.
const MAX_PROBES: u8 = 2;

/// The least time between two searches.
const SEARCH_INTERVAL: Duration = Duration::from_secs(60);
/// The same for a retransmission, whose first copy may have been lost for being too big.
const SEARCH_INTERVAL_AFTER_LOSS: Duration = Duration::from_secs(1);

/// The sizes in bytes of the probe and the marker to send, in that order.
pub(super) type ProbeRound = [u16; 2];

#[derive(Debug, Default)]
pub(super) struct MtuDiscovery {
    /// The index in [`SIZES`] of the size in use.
    size_index: usize,
    last_search: Option<Time>,
    search: Option<Search>,
}

/// A search in progress: the size being probed, and how many of its probes were lost.
#[derive(Clone, Copy, Debug, Default)]
struct Search {
    size_index: usize,
    misses: u8,
}

impl MtuDiscovery {
    /// The largest UDP payload to send, in bytes.
    pub(super) fn size(&self) -> usize {
        SIZES[self.size_index].into()
    }

    /// Call when a datagram of `len` bytes is sent. Starts a search if one is due.
    pub(super) fn on_send(&mut self, now: Time, len: usize, is_retry: bool) -> Option<ProbeRound> {
        let interval = if is_retry {
            SEARCH_INTERVAL_AFTER_LOSS
        } else {
            SEARCH_INTERVAL
        };
        if len <= MAX_SMALL_DATAGRAM
            || self
                .last_search
                .is_some_and(|last_search| now - last_search < interval)
        {
            return None;
        }
        self.last_search = Some(now);
        // A search whose marker was lost goes on from where it stopped.
        let search = self.search.get_or_insert_default();
        Some([SIZES[search.size_index], MARKER_SIZE])
    }

    /// Call when the peer acknowledges a probe or marker of `size` bytes. Returns the next round,
    /// if any.
    pub(super) fn on_ack(&mut self, size: u16) -> Option<ProbeRound> {
        let search = self.search.as_mut()?;
        if size == MARKER_SIZE {
            search.misses += 1;
            if search.misses == MAX_PROBES {
                *search = Search {
                    size_index: search.size_index + 1,
                    misses: 0,
                };
                self.size_index = self.size_index.max(search.size_index);
            }
            if search.size_index < SMALLEST {
                return Some([SIZES[search.size_index], MARKER_SIZE]);
            }
        } else if size != SIZES[search.size_index] {
            return None;
        }
        self.size_index = search.size_index;
        self.search = None;
        None
    }

    /// Drops to the safe size because the system refused a datagram as too big.
    pub(super) fn on_too_big(&mut self) {
        self.size_index = SMALLEST;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a search over a path that drops datagrams above `limit`, and counts its rounds.
    fn search(mtu: &mut MtuDiscovery, now: Time, limit: u16) -> usize {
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
            let mut mtu = MtuDiscovery::default();
            assert_eq!(
                (search(&mut mtu, Time::ZERO, limit), mtu.size()),
                (rounds, size)
            );
        }
    }

    #[test]
    fn grows_again_after_a_pause() {
        let mut mtu = MtuDiscovery::default();
        search(&mut mtu, Time::ZERO, 548);
        assert_eq!(search(&mut mtu, Time::ZERO + SEARCH_INTERVAL / 2, 1500), 0);
        search(&mut mtu, Time::ZERO + SEARCH_INTERVAL, 1500);
        assert_eq!(mtu.size(), 1232);
    }

    #[test]
    fn small_datagrams_start_nothing() {
        assert_eq!(
            MtuDiscovery::default().on_send(Time::ZERO, MAX_SMALL_DATAGRAM, true),
            None
        );
    }
}
