use std::time::Duration;

use hex_literal::hex;

use super::message::{Kind, Message, Nonce};
use super::*;
use crate::datagram::{MAX_DATAGRAM, Path, Port, SessionId, Time};

const KEY: &str = "uyKb1BLn4YxlQ8dU3EIAHA";
const SESSION: Option<SessionId> = Some(SessionId(0xc0ffee01));
const INTACT: Verdict = Verdict::Intact { input_position: 7 };

fn key() -> Key {
    KEY.parse().unwrap()
}

fn path() -> Path {
    Path::to("203.0.113.1:60000".parse().unwrap())
}

fn new_client() -> Requester {
    Requester::new(Time::ZERO, &key(), SESSION)
}

/// A new host, whose keeper holds the secret of the connection that started with `key`.
fn new_host(key: &Key) -> Granter {
    Granter::new(Time::ZERO, Secret::of(key), SESSION, INTACT, Some(path()))
}

fn from_host(host: &mut Granter) -> Vec<u8> {
    let mut out = [0; MAX_DATAGRAM];
    let len = host.poll_transmit(Time::ZERO, &mut out).unwrap().len;
    out[..len].into()
}

fn from_client(client: &mut Requester) -> Vec<u8> {
    let mut out = [0; MAX_DATAGRAM];
    let transmit = client.poll_transmit(Port::FIRST, HistoryProgress::default, &mut out);
    out[..transmit.unwrap().len].into()
}

fn to_client(client: &mut Requester, datagram: &[u8]) -> Option<(Verdict, Key)> {
    assert!(client.wants(datagram));
    client.handle_datagram(
        Time::ZERO,
        Some(path()),
        HistoryProgress::default(),
        datagram,
    )
}

/// Runs a handshake. Returns the key, on which both ends must agree, and the three datagrams.
fn resume(client: &mut Requester, host: &mut Granter) -> (Key, [Vec<u8>; 3]) {
    let offer = from_host(host);
    assert!(to_client(client, &offer).is_none());
    let request = from_client(client);
    let (host_key, _) = host.handle_datagram(path(), &request).unwrap();
    let grant = from_host(host);
    let (verdict, client_key) = to_client(client, &grant).unwrap();
    assert_eq!((verdict, client_key.reveal()), (INTACT, host_key.reveal()));
    (client_key, [offer, request, grant])
}

/// The vectors of docs/resumption.md, which were computed with Python's `cryptography`.
#[test]
fn the_handshake_is_as_documented() {
    let (secret, client_nonce, host_nonce) = (Secret::of(&key()), Nonce([1; 16]), Nonce([2; 16]));
    assert_eq!(*secret.reveal(), "+OXYApqym3rBOVWpcreTRA");
    assert_eq!(
        *secret.next_key(client_nonce, host_nonce).reveal(),
        "WI7VyaOjY6ASU723uHabrw"
    );
    let grant = Message {
        client_nonce,
        host_nonce,
        kind: Kind::Answer(INTACT),
    };
    let mut out = [0; MAX_DATAGRAM];
    let len = grant.seal_with_salt(&secret, SESSION, [3; 16], &mut out);
    let expected = hex!(
        "c0ffee01ffff0303030303030303030303030303030380000000000000008acf5ae00a854d37aa10"
        "82a5e890845e7b4f7811d7745ab9f3e05248244f92ad8ef9c5ee4c4d11bdd2b04d8da5b1eb2ce987"
        "6fad2e5564e678b51d50accf4f387b"
    );
    assert_eq!(out[..len], expected);
}

#[test]
fn a_recording_gets_no_key_from_either_end() {
    let mut client = new_client();
    let (_, [offer, request, grant]) = resume(&mut client, &mut new_host(&key()));
    assert!(to_client(&mut client, &offer).is_none());
    assert!(to_client(&mut client, &grant).is_none());

    let mut next_host = new_host(&key());
    assert!(next_host.handle_datagram(path(), &request).is_none());
    assert_eq!(from_host(&mut next_host).len(), request.len());
}

#[test]
fn a_repeated_request_is_answered_again_but_makes_no_second_connection() {
    let (mut client, mut host) = (new_client(), new_host(&key()));
    to_client(&mut client, &from_host(&mut host));
    let request = from_client(&mut client);
    let (host_key, _) = host.handle_datagram(path(), &request).unwrap();
    let _lost = from_host(&mut host);
    assert!(host.handle_datagram(path(), &request).is_none());
    let (_, client_key) = to_client(&mut client, &from_host(&mut host)).unwrap();
    assert_eq!(client_key.reveal(), host_key.reveal());
}

#[test]
fn a_late_request_cannot_bring_back_a_connection_that_the_client_has_left() {
    let (mut client, mut host) = (new_client(), new_host(&key()));
    let (_, [_, first_request, _]) = resume(&mut client, &mut host);
    // The host has not heard the client under that key, so it offers again, and grants another.
    client.start_round(Time::ZERO, &[path()]);
    host.handle_datagram(path(), &from_client(&mut client));
    resume(&mut client, &mut host);
    assert!(host.handle_datagram(path(), &first_request).is_none());
}

#[test]
fn a_host_that_crashes_before_its_keeper_has_the_new_secret_locks_nobody_out() {
    let mut client = new_client();
    let keys = [(); 3].map(|()| resume(&mut client, &mut new_host(&key())).0);
    assert_ne!(keys[0].reveal(), keys[1].reveal());
    resume(&mut client, &mut new_host(&keys[2]));
}

#[test]
fn the_old_secret_is_forgotten_once_the_new_host_has_lasted() {
    let mut client = new_client();
    resume(&mut client, &mut new_host(&key()));
    for seconds in [0, 2] {
        client.on_heard(Time::ZERO + Duration::from_secs(seconds), None);
    }
    to_client(&mut client, &from_host(&mut new_host(&key())));
    let request = client.poll_transmit(
        Port::FIRST,
        HistoryProgress::default,
        &mut [0; MAX_DATAGRAM],
    );
    assert_eq!(request, None);
}

#[test]
fn an_altered_or_reflected_datagram_gets_no_reply() {
    let (mut client, mut host) = (new_client(), new_host(&key()));
    let offer = from_host(&mut host);
    to_client(&mut client, &offer);
    let request = from_client(&mut client);
    let altered = (0..request.len()).map(|index| {
        let mut altered = request.clone();
        altered[index] ^= 1;
        altered
    });
    for datagram in altered.chain([offer]) {
        assert!(host.handle_datagram(path(), &datagram).is_none());
        assert_eq!(host.poll_transmit(Time::ZERO, &mut [0; MAX_DATAGRAM]), None);
    }
}

#[test]
fn unasked_offers_end() {
    let (mut host, mut times) = (new_host(&key()), Vec::new());
    while let Some(now) = host.next_deadline() {
        host.poll_transmit(now, &mut [0; MAX_DATAGRAM]).unwrap();
        times.push((now - Time::ZERO).as_millis());
    }
    assert_eq!(times, [0, 100, 300, 700, 1500, 3100, 6300]);
}
