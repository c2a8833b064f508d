use super::*;
use crate::datagram::cipher::FRAMING_LEN;

const WEEK: Duration = Duration::from_secs(7 * 24 * 3600);

/// An empty datagram, and the phase that its header and flags would give.
type Packet = (KeyPhase, [u8; FRAMING_LEN]);

/// A client and a server.
fn pair(client: Rekeying, server: Rekeying) -> [Ratchet; 2] {
    let key = Key::generate();
    [
        Ratchet::new(&key, Direction::ToServer, client),
        Ratchet::new(&key, Direction::ToClient, server),
    ]
}

/// A client and a server that each know that the other has heard them in epoch 1.
fn established() -> [Ratchet; 2] {
    let mut ends = pair(Rekeying::Agreed, Rekeying::Agreed);
    assert!(round_trip(&mut ends, Time::ZERO) && round_trip(&mut ends, Time::ZERO));
    ends
}

fn seal(end: &mut Ratchet, now: Time) -> Packet {
    end.run_timers(now);
    let mut datagram = [0; FRAMING_LEN];
    end.sealer().seal(&mut datagram, &[], 0, |_| {});
    (end.phase(), datagram)
}

/// Returns whether `end` could open the packet.
fn deliver(end: &mut Ratchet, now: Time, (phase, mut datagram): Packet) -> bool {
    end.run_timers(now);
    let is_open = end.open(phase.epoch, &mut datagram, 0).is_ok();
    if is_open {
        end.on_packet(now, phase);
    }
    is_open
}

fn round_trip([client, server]: &mut [Ratchet; 2], now: Time) -> bool {
    deliver(server, now, seal(client, now)) && deliver(client, now, seal(server, now))
}

#[test]
fn keys_are_renewed_only_if_both_ends_can() {
    use Rekeying::{Negotiated, Never};

    for (client, server, epoch) in [
        (Negotiated, Negotiated, 3),
        (Negotiated, Never, 0),
        (Never, Negotiated, 0),
    ] {
        let mut ends = pair(client, server);
        for second in 0..300 {
            assert!(round_trip(
                &mut ends,
                Time::ZERO + Duration::from_secs(second)
            ));
        }
        assert_eq!(ends.map(|end| end.epoch), [epoch; 2]);
    }
}

#[test]
fn a_server_keeps_the_initial_key_until_its_answer_to_the_offer_has_arrived() {
    let mut ends = pair(Rekeying::Negotiated, Rekeying::Negotiated);
    let offer = seal(&mut ends[0], Time::ZERO);
    assert!(deliver(&mut ends[1], Time::ZERO, offer) && deliver(&mut ends[1], Time::ZERO, offer));
    let now = Time::ZERO + WEEK;
    assert!(round_trip(&mut ends, now) && round_trip(&mut ends, now));
    assert!(!deliver(&mut ends[1], now + REORDERING_TIME, offer));
}

#[test]
fn an_agreed_connection_never_accepts_the_initial_key() {
    assert!(!round_trip(
        &mut pair(Rekeying::Never, Rekeying::Agreed),
        Time::ZERO
    ));
}

#[test]
fn a_terabyte_exhausts_no_key() {
    let mut ends = established();
    for _ in 0..2 * WIRE_EPOCHS {
        ends[1].send.add_sealed_blocks(EPOCH_BLOCKS);
        assert!(round_trip(&mut ends, Time::ZERO) && !ends[1].is_exhausted());
    }
    assert_eq!(ends[0].epoch, 1 + 2 * WIRE_EPOCHS);
}

#[test]
fn a_key_that_cannot_be_renewed_is_exhausted() {
    for rekeying in [Rekeying::Never, Rekeying::Agreed] {
        let [mut client, _] = pair(rekeying, rekeying);
        (client.send).add_sealed_blocks(Aes128Gcm::CONFIDENTIALITY_LIMIT);
        client.run_timers(Time::ZERO);
        assert!(client.is_exhausted());
    }
}

#[test]
fn a_delayed_packet_opens_for_the_reordering_time() {
    let mut ends = established();
    let delayed = seal(&mut ends[0], Time::ZERO);
    let now = Time::ZERO + MAX_CLIENT_SILENCE;
    assert!(round_trip(&mut ends, now));
    let expiry = now + REORDERING_TIME;
    assert_eq!((ends[1].epoch, ends[1].next_deadline()), (2, Some(expiry)));
    assert!(deliver(&mut ends[1], now + REORDERING_TIME / 2, delayed));
    assert!(!deliver(&mut ends[1], expiry, delayed));
}

#[test]
fn an_end_whose_peer_is_away_wipes_the_epoch_and_then_needs_no_timer() {
    for mut end in established() {
        let mut now = Time::ZERO;
        while let Some(due) = end.next_deadline() {
            now = due;
            end.run_timers(now);
        }
        assert_eq!(now - Time::ZERO, EPOCH_DURATION + REORDERING_TIME);
        assert!(end.epoch == 2 && end.previous.is_none());
    }
}

#[test]
fn a_forged_epoch_changes_nothing() {
    let [mut client, mut server] = established();
    let (phase, datagram) = seal(&mut client, Time::ZERO);
    let before = (server.phase(), server.next_deadline());
    for epoch in (0..=u8::MAX).filter(|&epoch| epoch != phase.epoch) {
        let forged = (KeyPhase { epoch, ..phase }, datagram);
        assert!(!deliver(&mut server, Time::ZERO, forged));
    }
    assert_eq!((server.phase(), server.next_deadline()), before);
}

/// Packets are lost, delayed and reordered, and each end's clock runs on its own.
#[test]
fn no_history_separates_the_ends() {
    for seed in 0..300 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let rekeying = [Rekeying::Agreed, Rekeying::Negotiated][rng.usize(..2)];
        let (mut ends, mut clocks) = (pair(rekeying, rekeying), [Time::ZERO; 2]);
        let mut in_flight: [Vec<Packet>; 2] = Default::default();
        for _ in 0..rng.u32(..150) {
            let side = rng.usize(..2);
            let (end, now, waiting) = (&mut ends[side], clocks[side], in_flight[side].len());
            match rng.u8(..5) {
                0 => clocks[side] += Duration::from_secs(1 << rng.u8(..10)),
                1 | 2 if waiting > 0 => {
                    deliver(end, now, in_flight[side].remove(rng.usize(..waiting)));
                }
                _ => in_flight[1 - side].push(seal(end, now)),
            }
            assert!(ends[0].epoch.abs_diff(ends[1].epoch) <= 1, "seed {seed}");
        }

        let [client, server] = &mut ends;
        let [client_now, server_now] = [clocks[0] + MAX_CLIENT_SILENCE, clocks[1]];
        assert!(
            deliver(server, server_now, seal(client, client_now)),
            "seed {seed}"
        );
        assert!(
            deliver(client, client_now, seal(server, server_now)),
            "seed {seed}"
        );
    }
}
