//! A session outlives its host, and its client comes back with no login.

use std::time::Duration;

use mpmosh::internals::client::{DisconnectReason, HangUpReason, SessionEnd};
use mpmosh::internals::control::{Open, Report};
use mpmosh::internals::server::KeeperState;
use mpmosh::multipath::Ecn;

use crate::lifecycle::{assert_client_ends, cut_all_links, running};
use crate::machine::Shell;
use crate::network::{Direction, ms, secs, two_links};
use crate::world::World;

/// Stops the host in good order, and keeps the next from starting.
fn stop_daemon(world: &mut World) {
    world.server.is_daemon_running = false;
    world.server.session().release(world.now);
    world.run_until(secs(2), |world| world.server.host.is_none());
}

fn restart_daemon(world: &mut World) {
    stop_daemon(world);
    world.server.is_daemon_running = true;
}

fn assert_resumes(world: &mut World) {
    world.run_until(secs(10), |world| {
        world.has_converged() && world.server.utmp.is_some()
    });
    world.type_keys(3);
    assert_eq!(world.client_end, None);
}

#[test]
fn a_client_is_live_within_two_seconds_of_a_host_running_again() {
    let downtimes = [0, 300, 2_000, 5_900, 6_100, 15_000, 100_000, 1_000_000].map(ms);
    for (seed, downtime) in (0..).zip(downtimes) {
        for is_crash in [false, true] {
            let mut world = running(Open::default(), seed);
            world.run(secs(30 + seed));
            world.server.is_daemon_running = false;
            match is_crash {
                true => world.server.crash_host(world.now),
                false => stop_daemon(&mut world),
            }
            world.run(downtime);
            assert_eq!(world.client.contact().restarting_since.is_some(), !is_crash);
            world.server.is_daemon_running = true;
            world.server.write(world.now, b"\x1b[9Hredrawn");
            world.run_until(secs(2), |world| {
                world.client.screen().text().contains("redrawn")
            });
            assert_eq!(world.client.contact().restarting_since, None);
        }
    }
}

#[test]
fn a_restart_in_mid_paste_and_mid_flood_loses_and_doubles_nothing() {
    for delay in (0..20).map(|step| ms(step * 7)) {
        let mut world = running(Open::default(), 0);
        let paste = Vec::from_iter((0..100_000).map(|_| world.rng.alphabetic() as u8));
        world.send(&paste);
        let flood: String = (0..3000).map(|line| format!("\x1b[24H{line}\n")).collect();
        world.print(flood.as_bytes());
        world.run(delay);
        restart_daemon(&mut world);
        world.print(flood.as_bytes());
        world.send(b"typed meanwhile");
        assert_resumes(&mut world);
    }
}

#[test]
fn input_that_the_pty_had_no_room_for_survives_restarts() {
    let mut world = running(Open::default(), 0);
    world.reads_input = false;
    let paste = Vec::from_iter((0..400_000).map(|_| world.rng.alphabetic() as u8));
    world.send(&paste);
    for _ in 0..3 {
        world.run(secs(5));
        restart_daemon(&mut world);
    }
    world.reads_input = true;
    assert_resumes(&mut world);
}

#[test]
fn a_host_that_stalls_as_it_stops_still_hands_over() {
    let mut world = running(Open::default(), 0);
    world.server.session().release(world.now);
    world.now += secs(60);
    world.run(secs(5));
    assert_resumes(&mut world);
    assert_eq!(world.client.resumptions().crashes, 0);
}

#[test]
fn a_host_may_stop_at_any_point_of_the_handshake() {
    for delay in (0..30).map(|step| ms(step * 3)) {
        let mut world = running(Open::default(), 0);
        restart_daemon(&mut world);
        world.send(b"typed meanwhile");
        world.run_until(secs(2), |world| world.server.host.is_some());
        world.run(delay);
        restart_daemon(&mut world);
        assert_resumes(&mut world);
    }
}

#[test]
fn after_a_crash_no_key_runs_twice_and_the_user_is_told() {
    let mut world = running(Open::default(), 0);
    (0..2).for_each(|link| world.link(link).down.cut = true);
    world.send(b"run, but never acknowledged");
    world.run(ms(50));
    (0..2).for_each(|link| world.cut(link, false));
    world.crash_and_resume();
    assert!(world.client.contact().input_lost_at.is_some());
    assert_resumes(&mut world);
    assert_eq!(world.delivered.len(), 3 + 27 + 3);
}

#[test]
fn a_crash_is_reported_as_lossy_only_if_input_was_under_way() {
    for paste_len in [0, 50_000] {
        let mut world = running(Open::default(), 0);
        world.reads_input = false;
        world.send(&vec![b'x'; paste_len]);
        world.run(secs(5));
        assert_eq!(world.client.unacked_keys(), 0);
        world.crash_and_resume();
        assert_eq!(
            world.client.contact().input_lost_at.is_some(),
            paste_len > 0
        );
    }
}

#[test]
fn a_crash_moves_the_last_screen_into_the_history() {
    let mut world = running(Open::default(), 0);
    world.print(b"\x1b[24H\x1b[mthe last row");
    world.run(secs(1));
    let before = world.history.as_ref().unwrap().len();
    let history = world.crash_and_resume();
    assert_eq!(
        (history.len(), &*history[before + 23].text),
        (before + 24, &b"the last row"[..])
    );
    world.print(&b"\x1b[24Hmore\n".repeat(30));
    assert_resumes(&mut world);
}

#[test]
fn a_recording_of_the_whole_session_achieves_nothing() {
    let mut world = running(Open::default(), 0);
    restart_daemon(&mut world);
    assert_resumes(&mut world);
    world.run(secs(5));
    let recording = Vec::from_iter(world.network.sent.iter().map(|sent| sent.packet.clone()));
    let replay = |world: &mut World| {
        for mut packet in recording.clone() {
            let (now, path, bytes) = (world.now, packet.path, &mut packet.bytes);
            match packet.direction {
                Direction::Up => {
                    world
                        .server
                        .session()
                        .handle_datagram(now, path, Ecn::Capable, bytes)
                }
                Direction::Down => {
                    world.client.handle_datagram(now, path, Ecn::Capable, bytes);
                }
            }
            world.run(Duration::ZERO);
        }
    };

    cut_all_links(&mut world);
    restart_daemon(&mut world);
    world.run_until(secs(2), |world| world.server.host.is_some());
    replay(&mut world);
    assert_eq!(
        (
            world.server.session().paths().len(),
            world.client.resumptions().total
        ),
        (0, 1)
    );
    (0..2).for_each(|link| world.cut(link, false));
    assert_resumes(&mut world);
    replay(&mut world);
    assert_resumes(&mut world);
    assert_eq!(
        (world.delivered.len(), world.client.resumptions().total),
        (12, 2)
    );
}

#[test]
fn a_shell_that_ends_while_there_is_no_host_is_reported() {
    let mut world = running(Open::default(), 0);
    stop_daemon(&mut world);
    world.print(b"\x1b[5Hlast output");
    world.server.exit(world.now, 7);
    world.run(secs(600));
    world.server.is_daemon_running = true;
    assert_client_ends(&mut world, SessionEnd::Ended(Some(7)));
    assert!(world.has_converged());
    world.run_until(ms(100), |world| {
        world.server.keeper.state() == KeeperState::Ended
    });
}

#[test]
fn an_exit_that_the_client_has_missed_outlives_the_host() {
    for is_crash in [false, true] {
        let mut world = running(Open::default(), 0);
        cut_all_links(&mut world);
        world.print(b"\x1b[5Hlast output");
        world.server.exit(world.now, 7);
        world.run(secs(20));
        match is_crash {
            true => world.server.crash_host(world.now),
            false => restart_daemon(&mut world),
        }
        world.run(secs(20));
        (0..2).for_each(|link| world.cut(link, false));
        assert_client_ends(&mut world, SessionEnd::Ended(Some(7)));
        assert!(is_crash || world.has_converged());
        world.run_until(secs(1), |world| {
            world.server.keeper.state() == KeeperState::Ended
        });
    }
}

#[test]
fn a_host_whose_answer_the_keeper_never_got_leaves_everything_alone() {
    let mut world = running(Open::default(), 0);
    world.reads_input = false;
    world.send(&[b'x'; 50_000]);
    world.run(secs(5));
    restart_daemon(&mut world);
    world.server.loses_answers = true;
    world.print(b"\x1b[5Hunread");
    world.run(secs(30));
    assert_eq!(
        (
            world.server.keeper.state(),
            world.client.resumptions().total
        ),
        (KeeperState::Orphaned, 0)
    );
    (world.server.loses_answers, world.reads_input) = (false, true);
    world.run(secs(10));
    assert_resumes(&mut world);
}

#[test]
fn a_signal_that_crosses_a_stop_still_ends_the_session() {
    let mut world = running(Open::default(), 0);
    restart_daemon(&mut world);
    world.server.signal_keeper(world.now, Report::Stop(()));
    assert_client_ends(&mut world, SessionEnd::HungUp(HangUpReason::Killed));
    assert_eq!(world.server.shell, Shell::HungUp);
}

#[test]
fn a_login_that_crosses_a_stop_gets_its_shell() {
    let mut world = World::opened(Open::default(), two_links(), 0);
    restart_daemon(&mut world);
    assert_eq!(world.server.shell, Shell::NotStarted);
    world.run_until(secs(10), |world| world.server.shell == Shell::Running);
    assert_resumes(&mut world);
}

#[test]
fn quitting_and_detaching_work_across_a_restart() {
    for is_quit in [true, false] {
        for is_host_coming in [true, false] {
            let mut world = running(Open::default(), 0);
            stop_daemon(&mut world);
            world.server.is_daemon_running = is_host_coming;
            match is_quit {
                true => world.client.quit(world.now),
                false => world.client.detach(world.now),
            }
            world.run(secs(3));
            let expected = match (is_quit, is_host_coming) {
                (true, true) => (SessionEnd::Quit, Shell::HungUp),
                (true, false) => (SessionEnd::QuitUnconfirmed, Shell::Running),
                (false, _) => (
                    SessionEnd::Disconnected(DisconnectReason::Detached),
                    Shell::Running,
                ),
            };
            assert_eq!((world.client_end.unwrap(), world.server.shell), expected);
        }
    }
}

#[test]
fn a_client_that_is_replaced_before_it_resumes_is_told() {
    let mut world = running(Open::default(), 0);
    cut_all_links(&mut world);
    restart_daemon(&mut world);
    world.run(secs(10));
    assert!(
        world
            .server
            .attach(world.now, World::login_to_attach())
            .is_some()
    );
    (0..2).for_each(|link| world.cut(link, false));
    assert_client_ends(
        &mut world,
        SessionEnd::Disconnected(DisconnectReason::TakenOver),
    );
}

#[test]
fn a_detached_session_gets_a_new_host_too_and_its_old_client_cannot_return() {
    let mut world = running(Open::default(), 0);
    (0..2).for_each(|link| world.link(link).down.cut = true);
    world.client.detach(world.now);
    world.run(ms(50));
    (0..2).for_each(|link| world.cut(link, false));
    world.server.crash_host(world.now);
    world.run(secs(3));
    assert_eq!(
        (
            world.server.keeper.state(),
            world.client.resumptions().total
        ),
        (KeeperState::Hosted, 0)
    );
}

#[test]
fn a_keeper_has_a_timer_only_while_it_has_no_host() {
    let mut world = running(Open::default(), 0);
    assert_eq!(world.server.keeper.next_deadline(), None);
    stop_daemon(&mut world);
    world.run(secs(60));
    assert!(
        (60..130).contains(&world.server.reopen_tries),
        "{}",
        world.server.reopen_tries
    );
    world.server.is_daemon_running = true;
    assert_resumes(&mut world);
    assert_eq!(world.server.keeper.next_deadline(), None);
}
