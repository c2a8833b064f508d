//! Requests to open a session, with any values in their fields.

use mpmosh::internals::control::{Open, ResumableClient, Resume};
use mpmosh::internals::login::{Offer, SessionSelector};
use mpmosh::multipath::SessionId;
use prost::Message;

use super::script::Script;

/// The field numbers of the two addresses in a host's record of its client.
const RECORD_TAGS: [u32; 2] = [1, 2];

pub fn any_open(script: &mut Script) -> Open {
    let mut open = Open::default();
    alter(&mut open, script);
    open
}

/// Changes up to seven fields of `open`.
pub fn alter(open: &mut Open, script: &mut Script) {
    for _ in 0..script.byte() % 8 {
        match script.byte() % 16 {
            0 => open.offer = script.text(),
            1 => open.offer = any_offer(script).to_string(),
            2 => open.name = Some(script.pick(&["work", "", "\x1b"]).into()),
            3 => open.network_timeout_secs = script.number(),
            4 => open.signal_timeout_secs = script.number(),
            5 => open.keeper_reopens ^= true,
            6 => open.is_without_login ^= true,
            7 => open.resume = None,
            8 | 9 => {
                open.resume = Some(Resume {
                    id: script.number() as u32,
                    age_ms: script.number(),
                    snapshot_len: script.number() as u32,
                    silence_ms: script.number(),
                    awaits_start: script.byte() > 200,
                });
            }
            10 => open.client = None,
            11 => client_of(open).secret = script.text(),
            12 => client_of(open).record = script.bytes().into(),
            13 => {
                let addresses = ["::", "0.0.0.0", "[::1]:0", "[fe80::1%9]:1", "10.0.1.2:9"];
                let (tag, address) = (script.pick(&RECORD_TAGS), script.pick(&addresses));
                prost::encoding::string::encode(tag, &address.into(), &mut client_of(open).record);
            }
            // A malformed message leaves the fields that came before the fault.
            _ => drop(open.merge(script.bytes())),
        }
    }
}

fn client_of(open: &mut Open) -> &mut ResumableClient {
    open.client.get_or_insert_default()
}

fn any_offer(script: &mut Script) -> Offer {
    let mut offer = Offer::default();
    offer.capabilities.retain(|_| script.byte() < 192);
    offer.wanted = match script.byte() % 3 {
        0 => Some(SessionSelector::Named("work".parse().unwrap())),
        1 => Some(SessionSelector::Id(SessionId(script.number() as u32))),
        _ => None,
    };
    offer
}
