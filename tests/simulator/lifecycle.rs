//! A session's life, driven by its client, its host, its keeper and control requests.

use std::panic::catch_unwind;

use mpmosh::internals::client::{DisconnectReason, HangUpReason, SessionEnd};
use mpmosh::internals::control::{Open, Report};
use mpmosh::internals::login::{Capability, Offer};
use mpmosh::internals::server::{EndReason, KeeperState, SessionState};
use mpmosh::internals::terminal::Size;
use mpmosh::multipath::SessionId;

use crate::machine::Shell;
use crate::network::{ms, secs, two_links};
use crate::world::{SESSION_ID, World};

/// A session that was opened with `request`, and whose shell has drawn something.
pub fn running(request: Open, seed: u64) -> World {
    let mut world = World::opened(request, two_links(), seed);
    world.run_until(secs(1), |world| world.server.shell == Shell::Running);
    world.print(&b"\x1b[24H\x1b[1;31mhistory\r\n".repeat(40));
    world.type_keys(3);
    world
}

pub fn assert_client_ends(world: &mut World, expected: SessionEnd) {
    world.run_until(secs(11), |world| world.client_end.is_some());
    assert_eq!(world.client_end, Some(expected));
}

/// A request from a client that cannot resume.
fn without_resumption() -> Open {
    let mut offer = Offer::default();
    offer.capabilities.remove(&Capability::Resume);
    Open {
        offer: offer.to_string(),
        ..Open::default()
    }
}

fn assert_host_ends(world: &mut World, expected: EndReason) {
    world.run_until(secs(61), |world| world.server.end.is_some());
    assert_eq!(world.server.end, Some(expected));
}

/// A new client attaches, gets the whole terminal, and can type.
fn assert_comes_back(world: &mut World) {
    assert!(world.attach());
    world.run_until(secs(5), |world| world.has_converged());
    world.type_keys(3);
    assert_eq!(world.server.shell, Shell::Running);
}

pub fn cut_all_links(world: &mut World) {
    (0..2).for_each(|link| world.cut(link, true));
}

#[test]
fn detaching_ends_the_connection_and_leaves_the_shell() {
    let mut world = running(Open::default(), 0);
    assert!(world.server.utmp.is_some());
    world.client.detach(world.now);
    assert_client_ends(
        &mut world,
        SessionEnd::Disconnected(DisconnectReason::Detached),
    );
    world.run(secs(3600));
    assert_eq!(
        (world.server.session().state(), &world.server.utmp),
        (SessionState::Running, &None)
    );
    assert_comes_back(&mut world);
}

#[test]
fn quitting_killing_and_signals_hang_up() {
    type Cause = fn(&mut World);
    let killed = (EndReason::Killed, SessionEnd::HungUp(HangUpReason::Killed));
    let causes: [(Cause, _); 4] = [
        (
            |world| world.client.quit(world.now),
            (EndReason::ClientQuit, SessionEnd::Quit),
        ),
        (|world| world.server.kill(world.now, SESSION_ID), killed),
        (
            |world| world.server.signal_keeper(world.now, Report::Stop(())),
            killed,
        ),
        (
            |world| {
                world
                    .server
                    .signal_keeper(world.now, Report::StopIfIdle(()))
            },
            killed,
        ),
    ];
    for (cause, (host_end, client_end)) in causes {
        let mut world = running(Open::default(), 0);
        cause(&mut world);
        assert_client_ends(&mut world, client_end);
        assert_host_ends(&mut world, host_end);
        assert_eq!(
            (world.server.shell, world.server.list(world.now)),
            (Shell::HungUp, None)
        );
    }
}

#[test]
fn a_stopping_host_leaves_the_whole_terminal_with_the_keeper() {
    let request = Open {
        name: Some("work".into()),
        ..without_resumption()
    };
    let mut world = running(request, 0);
    world.server.is_daemon_running = false;
    world.run(secs(100));
    world.server.session().release(world.now);
    world.print(b"\x1b[5Hwritten while nobody read");
    assert_client_ends(
        &mut world,
        SessionEnd::Disconnected(DisconnectReason::Released),
    );
    assert_host_ends(&mut world, EndReason::Released);
    assert_eq!(world.server.keeper.state(), KeeperState::Orphaned);

    assert_comes_back(&mut world);
    let listed = world.server.list(world.now).unwrap();
    assert_eq!(
        (listed.id, listed.name.as_deref()),
        (SESSION_ID.0, Some("work"))
    );
    assert!(listed.age_ms > 100_000);
}

#[test]
fn keys_that_reach_a_stopping_host_are_not_acknowledged() {
    let mut world = running(without_resumption(), 0);
    world.run(secs(1));
    world.send(b"x");
    world.run(ms(5));
    world.server.session().release(world.now);
    assert_client_ends(
        &mut world,
        SessionEnd::Disconnected(DisconnectReason::Released),
    );
    assert_eq!((world.client.queued_input(), world.delivered.len()), (1, 3));
}

#[test]
fn a_crash_loses_the_screen_but_not_the_shell_or_its_modes() {
    let mut world = running(Open::default(), 0);
    world.print(b"\x1b[?1049h\x1b[Han editor");
    world.run(secs(1));
    world.server.crash_host(world.now);
    assert!(world.attach());
    world.run(secs(1));
    let screen = world.client.screen();
    assert_eq!((screen.is_alternate(), screen.text().trim()), (true, ""));
    assert_eq!(world.server.shell, Shell::Running);
}

#[test]
fn a_shell_that_exits_while_its_host_stops_gives_its_status() {
    for is_late in [false, true] {
        let mut world = running(Open::default(), 0);
        world.server.session().release(world.now);
        if is_late {
            world.run(ms(101));
        }
        world.print(b"\x1b[5Hlast output");
        world.server.exit(world.now, 7);
        assert_client_ends(&mut world, SessionEnd::Ended(Some(7)));
        assert!(world.has_converged());
    }
}

#[test]
fn the_network_time_out_counts_from_the_last_contact_with_or_without_a_host() {
    type Interruption = fn(&mut World);
    let interruptions: [Interruption; 3] = [
        |_| {},
        |world| world.server.session().release(world.now),
        |world| world.server.crash_host(world.now),
    ];
    for (interrupt, is_daemon_running) in interruptions
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        let request = Open {
            network_timeout_secs: 100,
            ..Open::default()
        };
        let mut world = running(request, 0);
        cut_all_links(&mut world);
        world.run(secs(40));
        world.server.is_daemon_running = is_daemon_running;
        interrupt(&mut world);
        let rest = world.run_until(secs(61), |world| world.server.shell == Shell::HungUp);
        assert!(rest > secs(59), "{rest:?}");
    }
}

#[test]
fn sigusr1_waits_for_the_signal_time_out_with_or_without_a_host() {
    for has_host in [true, false] {
        let request = Open {
            signal_timeout_secs: 100,
            ..Open::default()
        };
        let mut world = running(request, 0);
        cut_all_links(&mut world);
        if !has_host {
            world.server.is_daemon_running = false;
            world.server.crash_host(world.now);
        }
        for expected in [Shell::Running, Shell::HungUp] {
            world.run(secs(60));
            world
                .server
                .signal_keeper(world.now, Report::StopIfIdle(()));
            world.run(ms(1));
            assert_eq!(world.server.shell, expected);
        }
    }
}

#[test]
fn an_orphaned_keeper_kills_only_its_own_session() {
    let mut world = running(Open::default(), 0);
    world.server.is_daemon_running = false;
    world.server.crash_host(world.now);
    for (id, expected) in [(SessionId(1), Shell::Running), (SESSION_ID, Shell::HungUp)] {
        world.server.kill(world.now, id);
        assert_eq!(world.server.shell, expected);
    }
}

#[test]
fn a_stopping_host_waits_for_a_read_that_is_under_way() {
    let mut world = running(Open::default(), 0);
    world.server.is_read_stuck = true;
    world.server.session().release(world.now);
    world.run(secs(5));
    assert_eq!(world.server.session().state(), SessionState::Stopping);
    world.server.is_read_stuck = false;
    world.run_until(ms(20), |world| {
        world.server.keeper.state() == KeeperState::Orphaned
    });
}

#[test]
fn a_client_learns_of_an_exit_for_a_day_and_then_the_session_goes() {
    for (outage, learns) in [(secs(23 * 3600), true), (secs(25 * 3600), false)] {
        let mut world = running(Open::default(), 0);
        cut_all_links(&mut world);
        world.print(b"\x1b[5Hlast output");
        world.server.exit(world.now, 7);
        world.run(secs(20));
        assert_eq!(world.server.list(world.now).unwrap().command, "(exited) ");
        // Both machines sleep through the rest of it.
        world.now += outage;
        world.run(secs(5));
        (0..2).for_each(|link| world.cut(link, false));
        world.run(secs(5));
        assert_eq!(
            world.client_end,
            learns.then_some(SessionEnd::Ended(Some(7)))
        );
        assert_eq!(
            (world.has_converged(), world.server.end),
            (learns, Some(EndReason::Exited))
        );
    }
}

#[test]
fn an_exited_session_can_be_killed_and_does_not_hold_up_a_stop() {
    for kill in [true, false] {
        let mut world = running(Open::default(), 0);
        cut_all_links(&mut world);
        world.server.exit(world.now, 0);
        world.run(secs(20));
        world.server.is_daemon_running = false;
        match kill {
            true => world.server.kill(world.now, SESSION_ID),
            false => world.server.session().release(world.now),
        }
        world.run_until(secs(1), |world| world.server.host.is_none());
    }
}

#[test]
fn resizing_detaching_and_attaching_do_not_wait_behind_a_paste() {
    let mut world = running(Open::default(), 0);
    world.reads_input = false;
    world.send(&[b'x'; 400_000]);
    world.run(secs(10));
    for columns in 70..75 {
        let size = Size::new(columns, 20);
        world.client.resize(world.now, size);
        world.run_until(ms(50), |world| world.client.screen().size() == size);
        let dropped = world.client.unacked_keys();
        world.client.detach(world.now);
        world.run_until(ms(50), |world| world.client_end.is_some());
        assert_eq!(world.client.unacked_keys(), dropped);
        assert_eq!(
            dropped + world.unread(),
            world.typed.len() - world.delivered.len()
        );

        world.typed.truncate(world.typed.len() - dropped);
        assert!(world.attach());
        world.run_until(ms(100), |world| {
            world.client.screen().text().contains("history")
        });
        world.send(&[b'x'; 400_000]);
        world.run(secs(10));
    }
}

#[test]
fn no_shell_starts_without_a_client() {
    for release in [false, true] {
        let mut world = World::opened(Open::default(), two_links(), 0);
        cut_all_links(&mut world);
        if release {
            world.server.is_daemon_running = false;
            world.server.session().release(world.now);
        }
        assert_host_ends(
            &mut world,
            if release {
                EndReason::Released
            } else {
                EndReason::NoClient
            },
        );
        world.run(secs(60));
        let machine = &world.server;
        assert_eq!(
            (machine.shell, machine.keeper.state()),
            (Shell::NotStarted, KeeperState::Ended)
        );
    }
}

/// Nothing here asks for a hang-up, so in whatever order it comes, the shell must live.
#[test]
fn no_order_of_disconnections_loses_the_shell() {
    let run = |seed| {
        let mut world = running(Open::default(), seed);
        for _ in 0..30 {
            let (now, link) = (world.now, world.rng.usize(..2));
            match (world.rng.u8(..6), &mut world.server.host) {
                (0, _) => world.client.detach(now),
                (1, Some(session)) => session.release(now),
                (2, Some(_)) => world.server.crash_host(now),
                (3, _) => drop(world.attach()),
                (step, _) => world.cut(link, step == 4),
            }
            let pause = ms(20_000).mul_f64(world.rng.f64().powi(8));
            world.run(pause);
            assert_eq!(world.server.shell, Shell::Running);
        }
        (0..2).for_each(|link| world.cut(link, false));
        world.run(secs(11));
        assert!(world.attach());
        world.type_keys(3);
    };
    let failed = Vec::from_iter((0..30).filter(|&seed| catch_unwind(|| run(seed)).is_err()));
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
