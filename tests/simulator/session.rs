//! State sync and the life of a session, on every wire.

use mpmosh::internals::client::SessionEnd;
use mpmosh::internals::server::Reason;

use crate::network::{ms, secs, two_links};
use crate::world::{Mode, World};

const MODES: [Mode; 3] = [Mode::Adaptive, Mode::Paper, Mode::Stock];

fn has_ended(world: &mut World) -> bool {
    world.outcome.is_some() && world.reason.is_some()
}

#[test]
fn the_last_output_and_the_exit_status_reach_the_client() {
    for mode in MODES {
        let mut world = World::warm(mode, two_links(), 0);
        (0..2).for_each(|link| world.cut(link, true));
        world.print_noise();
        world.server.handle_exit(world.now, Some(7));
        world.run(secs(6));
        (0..2).for_each(|link| world.cut(link, false));
        world.run_until(secs(4), has_ended);

        let status = (mode != Mode::Stock).then_some(7);
        assert_eq!(
            (world.outcome, world.reason),
            (Some(SessionEnd::Ended(status)), Some(Reason::Exited))
        );
        assert!(world.has_converged());
    }
}

#[test]
fn quitting_takes_one_round_trip() {
    for mode in MODES {
        let mut world = World::warm(mode, two_links(), 0);
        world.client.quit(world.now);
        assert_eq!(world.run_until(secs(1), has_ended), ms(20));
        assert_eq!(
            (world.outcome, world.reason),
            (Some(SessionEnd::Quit), Some(Reason::ClientQuit))
        );
    }
}

#[test]
fn quitting_needs_no_network() {
    for mode in MODES {
        let mut world = World::warm(mode, two_links(), 0);
        (0..2).for_each(|link| world.cut(link, true));
        world.client.quit(world.now);
        world.run_until(secs(10), |world| {
            world.outcome == Some(SessionEnd::QuitUnconfirmed)
        });
    }
}

#[test]
fn ends_that_never_meet_both_give_up() {
    for mode in MODES {
        let mut world = World::new(mode, two_links(), 0);
        (0..2).for_each(|link| world.cut(link, true));
        assert_eq!(
            world.run_until(secs(99), |world| world.outcome.is_some()),
            secs(15)
        );
        assert_eq!(world.run_until(secs(99), has_ended), secs(45));
        assert_eq!(
            (world.outcome, world.reason),
            (Some(SessionEnd::NeverConnected), Some(Reason::NoClient))
        );
    }
}

#[test]
fn a_server_falls_silent_when_its_client_is_gone() {
    for mode in MODES {
        let mut world = World::warm(mode, two_links(), 0);
        world.outcome = Some(SessionEnd::QuitUnconfirmed);
        world.run(secs(41));
        world.network.sent.clear();
        for _ in 0..60 {
            world.print_noise();
            world.run(secs(1));
        }
        assert_eq!(world.network.sent.len(), 0, "{mode:?}");
    }
}

#[test]
fn a_paste_waits_for_a_command_that_is_not_reading() {
    for mode in MODES {
        let mut world = World::warm(mode, two_links(), 0);
        world.reading = false;
        world.send(&b"0123456789abcdef".repeat(1 << 16));
        world.run(secs(30));
        assert!(
            (256 << 10..280 << 10).contains(&world.unread()),
            "{}",
            world.unread()
        );
        world.reading = true;
        world.run_until(secs(10), |world| world.has_converged());
    }
}

#[test]
fn an_interrupt_stops_a_flood_within_a_round_trip_and_100_ms() {
    for round_trip in [ms(20), ms(300)] {
        let mut links = two_links()[..1].to_vec();
        links[0].both(|lane| lane.delay = round_trip / 2);
        let mut world = World::warm(Mode::Adaptive, links, 0);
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
            world.executed.len() < world.typed.len()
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
    let mut world = World::warm(Mode::Adaptive, two_links(), 0);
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
    for mode in MODES {
        let mut world = World::warm(mode, two_links(), 0);
        let frame = world.client.next_number();
        world.send(b"x");
        let delay = world.run_until(secs(1), |world| world.client.echo_ack() >= frame);
        assert!((ms(70)..=ms(80)).contains(&delay), "{delay:?} in {mode:?}");
    }
}

#[test]
fn a_long_message_gets_through_loss_while_the_screen_keeps_changing() {
    for mode in MODES {
        let mut links = two_links()[..1].to_vec();
        links[0].both(|lane| lane.loss = 0.1);
        let mut world = World::warm(mode, links, 0);
        // About 130 fragments, which no single try will deliver.
        let copy: String = (0..200_000).map(|_| world.rng.alphanumeric()).collect();
        world.print(format!("\x1b]52;c;{copy}\x07\x1b[5Hcopied").as_bytes());
        let has_arrived = (0..600).any(|tick| {
            world.print(format!("\x1b[9H{tick}").as_bytes());
            world.run(ms(100));
            world.client.screen().row_text(4) == "copied"
        });
        assert!(has_arrived, "{mode:?}");
    }
}
