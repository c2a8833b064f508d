//! State sync and the session lifecycle, on every wire.

use mpmosh::internals::client::SessionEnd;
use mpmosh::internals::server::EndReason;

use crate::network::{ms, secs, two_links};
use crate::random_output::random_output;
use crate::world::{Protocol, World};

fn has_ended(world: &mut World) -> bool {
    world.client_end.is_some() && world.server.end.is_some()
}

/// Compares after every write, so that later output cannot hide a difference.
#[test]
fn every_change_to_the_terminal_reaches_the_client() {
    for protocol in Protocol::ALL {
        let mut links = two_links();
        for link in &mut links {
            link.both_ways(|half| (half.loss, half.jitter) = (0.1, ms(30)));
        }
        let mut world = World::with_scrollback(protocol, links, 0);
        world.run(secs(2));
        for _ in 0..400 {
            let output = random_output(&mut world.rng);
            world.print(output.as_bytes());
            world.run_until(secs(60), |world| world.has_converged());
        }
    }
}

#[test]
fn the_last_output_and_the_exit_status_reach_the_client() {
    for protocol in Protocol::ALL {
        let mut world = World::established(protocol, two_links(), 0);
        (0..2).for_each(|link| world.cut(link, true));
        world.print_noise();
        world.server.exit(world.now, 7);
        world.run(secs(6));
        (0..2).for_each(|link| world.cut(link, false));
        world.run_until(secs(4), |world| world.client_end.is_some());
        if protocol == Protocol::Stock {
            // This client is still trying another path, so its one acknowledgement is lost. The
            // server cannot tell that from an outage, and waits for a day.
            world.now += secs(24 * 3600);
        }
        world.run_until(ms(100), has_ended);

        let status = (protocol != Protocol::Stock).then_some(7);
        assert_eq!(
            (world.client_end, world.server.end),
            (Some(SessionEnd::Ended(status)), Some(EndReason::Exited))
        );
        assert!(world.has_converged());
    }
}

#[test]
fn quitting_takes_one_round_trip() {
    for protocol in Protocol::ALL {
        let mut world = World::established(protocol, two_links(), 0);
        world.client.quit(world.now);
        assert_eq!(world.run_until(secs(1), has_ended), ms(20));
        assert_eq!(
            (world.client_end, world.server.end),
            (Some(SessionEnd::Quit), Some(EndReason::ClientQuit))
        );
    }
}

#[test]
fn quitting_needs_no_network() {
    for protocol in Protocol::ALL {
        let mut world = World::established(protocol, two_links(), 0);
        (0..2).for_each(|link| world.cut(link, true));
        world.client.quit(world.now);
        world.run_until(secs(10), |world| {
            world.client_end == Some(SessionEnd::QuitUnconfirmed)
        });
    }
}

#[test]
fn both_ends_time_out_if_they_never_connect() {
    for protocol in Protocol::ALL {
        let mut world = World::new(protocol, two_links(), 0);
        (0..2).for_each(|link| world.cut(link, true));
        assert_eq!(
            world.run_until(secs(99), |world| world.client_end.is_some()),
            secs(15)
        );
        assert_eq!(world.run_until(secs(99), has_ended), secs(45));
        assert_eq!(
            (world.client_end, world.server.end),
            (Some(SessionEnd::NeverConnected), Some(EndReason::NoClient))
        );
    }
}

#[test]
fn a_server_falls_silent_when_its_client_is_gone() {
    for protocol in Protocol::ALL {
        let mut world = World::established(protocol, two_links(), 0);
        world.client_end = Some(SessionEnd::QuitUnconfirmed);
        world.run(secs(41));
        world.network.sent.clear();
        for _ in 0..60 {
            world.print_noise();
            world.run(secs(1));
        }
        assert_eq!(world.network.sent.len(), 0, "{protocol:?}");
    }
}

#[test]
fn a_paste_waits_for_a_command_that_is_not_reading() {
    for protocol in Protocol::ALL {
        let mut world = World::established(protocol, two_links(), 0);
        world.reads_input = false;
        world.send(&b"0123456789abcdef".repeat(1 << 16));
        world.run(secs(30));
        // The stock wire has no flow control, so there the server refuses keys instead.
        let limit = if protocol == Protocol::Stock {
            256 << 10
        } else {
            176 << 10
        };
        assert!(
            (limit..limit + (24 << 10)).contains(&world.unread()),
            "{}",
            world.unread()
        );
        world.reads_input = true;
        world.run_until(secs(10), |world| world.has_converged());
    }
}

#[test]
fn an_interrupt_stops_a_flood_within_a_round_trip_and_100_ms() {
    for round_trip in [ms(20), ms(300)] {
        let mut links = two_links()[..1].to_vec();
        links[0].both_ways(|half| half.delay = round_trip / 2);
        let mut world = World::established(Protocol::Adaptive, links, 0);
        let flood_while = |world: &mut World, going: &dyn Fn(&World) -> bool| {
            while going(world) {
                world.print_noise();
                world.run(ms(5));
            }
        };
        let pressed = world.now + secs(3);
        flood_while(&mut world, &|world| world.now < pressed);
        world.send(b"c");
        flood_while(&mut world, &|world| {
            world.delivered.len() < world.typed.len()
        });
        world.print_noise();
        world.run_until(secs(1), |world| world.has_converged());
        assert!(
            world.now - pressed <= round_trip + ms(50),
            "{:?}",
            world.now - pressed
        );
    }
}

#[test]
fn a_synchronised_update_shows_whole_or_after_a_time_out() {
    let mut world = World::established(Protocol::Adaptive, two_links(), 0);
    let shows = |world: &mut World, text| world.client.screen().row_text(4).trim_end() == text;
    world.print(b"\x1b[?2026h\x1b[5Hhalf");
    world.run(ms(150));
    assert!(shows(&mut world, ""));
    world.print(b" done\x1b[?2026l");
    world.run_until(ms(20), |world| shows(world, "half done"));
    world.print(b"\x1b[?2026h!");
    world.run_until(ms(220), |world| shows(world, "half done!"));
}

#[test]
fn the_echo_ack_follows_a_key_by_50_ms() {
    for protocol in Protocol::ALL {
        let mut world = World::established(protocol, two_links(), 0);
        let frame = world.client.next_number();
        world.send(b"x");
        let delay = world.run_until(secs(1), |world| world.client.echo_ack() >= frame);
        assert!(
            (ms(70)..=ms(80)).contains(&delay),
            "{delay:?} in {protocol:?}"
        );
    }
}

#[test]
fn a_long_message_gets_through_loss_while_the_screen_keeps_changing() {
    for protocol in Protocol::ALL {
        let mut links = two_links()[..1].to_vec();
        links[0].both_ways(|half| half.loss = 0.1);
        let mut world = World::established(protocol, links, 0);
        // About 130 fragments, too many for one transmission to deliver them all.
        let copy: String = (0..200_000).map(|_| world.rng.alphanumeric()).collect();
        world.print(format!("\x1b]52;c;{copy}\x07\x1b[5Hcopied").as_bytes());
        let has_arrived = (0..600).any(|tick| {
            world.print(format!("\x1b[9H{tick}").as_bytes());
            world.run(ms(100));
            world.client.screen().row_text(4) == "copied"
        });
        assert!(has_arrived, "{protocol:?}");
    }
}
