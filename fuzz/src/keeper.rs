//! The keeper's state machine, under any orders, reports and requests.

use std::time::Duration;

use mpmosh::internals::control::*;
use mpmosh::internals::server::{Keeper, KeeperAction, KeeperResponse, KeeperState, ReopenFailure};
use mpmosh::multipath::Time;

use super::requests::any_open;
use super::script::Script;

/// A keeper that has this many actions at one instant is taken to be in an endless loop.
const MAX_ACTIONS: usize = 100;

/// The shell starts at most once, a keeper that has a host has no timer, and none busy-loops.
pub fn keeper(input: &[u8]) {
    let (mut script, mut now) = (Script(input), Time::ZERO);
    let (mut keeper, mut has_started_shell) = (Keeper::new(now), false);
    while let Some(step) = script.step(12) {
        // Only a host gives orders, and only an orphaned keeper listens for requests.
        match (step, keeper.state()) {
            (_, KeeperState::Ended) => return,
            (0..4, KeeperState::Hosted) => keeper.handle_order(now, any_order(&mut script)),
            (4, KeeperState::Hosted) => keeper.handle_snapshot(script.bytes().into()),
            (0..5, KeeperState::Orphaned) => ask(&mut keeper, now, &mut script),
            (5, _) => keeper.handle_report(now, any_report(&mut script)),
            (6 | 7, _) => keeper.handle_host_lost(now),
            (8, _) => now += script.delay() * 1000,
            _ => now += script.delay(),
        }
        for count in 0.. {
            assert!(count < MAX_ACTIONS, "the keeper never stops acting");
            match keeper.poll_action(now) {
                None => break,
                Some(KeeperAction::StartShell) => {
                    assert!(!has_started_shell, "a second shell starts");
                    has_started_shell = true;
                }
                Some(KeeperAction::Reopen(request)) => {
                    assert_eq!(keeper.state(), KeeperState::Orphaned);
                    let resume = request.resume.expect("the request names its session");
                    match script.byte() % 4 {
                        0 => keeper.handle_reopened(now, resume.id),
                        _ => keeper.handle_reopen_failed(now, ReopenFailure::NoHost),
                    }
                }
                Some(_) => {}
            }
        }
        let wait = keeper.next_deadline().map(|due| due - now);
        assert_ne!(wait, Some(Duration::ZERO), "the keeper would spin");
        assert!(wait.is_none() || keeper.state() == KeeperState::Orphaned);
    }
}

/// Puts any request to an orphaned keeper. It may end only on a `Kill`.
fn ask(keeper: &mut Keeper, now: Time, script: &mut Script) {
    let request = match script.byte() % 4 {
        0 => Request::List(List::default()),
        1 => Request::Kill(script.number() as u32),
        2 => Request::Open(any_open(script)),
        _ => Request::Attach(any_open(script)),
    };
    let is_kill = matches!(request, Request::Kill(_));
    let response = keeper.handle_request(now, request);
    assert!(is_kill || keeper.state() == KeeperState::Orphaned);
    if let KeeperResponse::Attach(open) = response {
        assert!(open.resume.is_some(), "the request names its session");
        keeper.handle_attached(now, script.number() as u32);
    }
}

fn any_order(script: &mut Script) -> Order {
    match script.byte() % 12 {
        0..3 => Order::Start(any_open(script)),
        3..6 => Order::Reopen(any_open(script)),
        6 => Order::Contact(script.text()),
        7 | 8 => Order::Silence(Silence {
            ms: script.number(),
        }),
        9 => Order::Keep(script.number() as u32),
        10 => Order::Modes(Modes {
            on: vec![script.number() as u32],
        }),
        _ => Order::HangUp(()),
    }
}

fn any_report(script: &mut Script) -> Report {
    match script.byte() % 4 {
        0 => Report::Exited(script.number() as i32),
        1 => Report::Stop(()),
        2 => Report::StopIfIdle(()),
        _ => Report::Ready(()),
    }
}
