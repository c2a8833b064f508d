//! Every public item of the released library, with its signature and traits.
//!
//! The compiler is the test: a change that makes this file fail to build would break a user's
//! program too. Add to it with each release, and never edit a line to follow a rename.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::num::NonZeroU32;
use std::ops::{Add, AddAssign, Sub};
use std::os::fd::{AsFd, OwnedFd};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use mpmosh::backend::{
    self, Backend, Choice, Ecn, Event, Family, Handle, InterfaceId, Lifetime, LocalAddress,
    Outgoing, Path, Time, Token, interfaces, udp,
};
use mpmosh::multipath::{
    self, Change, Client, ClientConfig, ClientEndpoint, Conditions, Delivery, Endpoint, FlowId,
    Health, InvalidKey, InvalidSessionId, Key, PathEvent, PathStats, Port, Rejected, Role,
    Scheduler, SendError, Server, ServerEndpoint, SessionId, Source, Transmit, Usage,
};
use mpmosh::{InvalidInvitation, Invitation, Socket, SocketOptions};
use zeroize::Zeroizing;

/// Each constant, function or closure has the type that follows it.
macro_rules! items {
    ($($item:expr => $type:ty;)*) => { $(const _: $type = $item;)* };
}

/// Each of the types implements the traits.
macro_rules! implement {
    ([$($type:ty),*]: $($bounds:tt)*) => {
        const _: () = {
            const fn check<T: $($bounds)*>() {}
            $(check::<$type>();)*
        };
    };
}

/// The struct has these public fields.
macro_rules! fields {
    ($struct:ty => $($field:tt: $type:ty),*) => {
        $(const _: fn($struct) -> $type = |value| value.$field;)*
    };
}

/// The enum has these variants without fields.
macro_rules! variants {
    ($enum:ident: $($variant:ident),*) => { $(const _: $enum = $enum::$variant;)* };
}

// Sockets

items! {
    Socket::listen => fn(SocketAddr) -> io::Result<(Socket, Invitation)>;
    Socket::connect => fn(Invitation) -> io::Result<Socket>;
    Socket::wait_for_peer => fn(&Socket, Duration) -> io::Result<()>;
    Socket::send => fn(&Socket, &[u8], mpmosh::Delivery) -> io::Result<()>;
    Socket::recv => fn(&Socket) -> io::Result<Vec<u8>>;
    Socket::recv_timeout => fn(&Socket, Duration) -> io::Result<Vec<u8>>;
    Socket::next_event => fn(&Socket, Duration) -> io::Result<PathEvent>;
    Socket::paths => fn(&Socket) -> Vec<PathStats>;
    Socket::conditions => fn(&Socket) -> Option<Conditions>;
    Socket::overflowed => fn(&Socket) -> u64;
    Socket::close => fn(&Socket);

    SocketOptions::new => fn() -> SocketOptions;
    SocketOptions::backend => fn(&mut SocketOptions, Choice) -> &mut SocketOptions;
    SocketOptions::backup => for<'a> fn(&'a mut SocketOptions, &str) -> &'a mut SocketOptions;
    SocketOptions::exclude => for<'a> fn(&'a mut SocketOptions, &str) -> &'a mut SocketOptions;
    SocketOptions::listen => fn(&SocketOptions, SocketAddr) -> io::Result<(Socket, Invitation)>;
    SocketOptions::connect => fn(&SocketOptions, Invitation) -> io::Result<Socket>;

    Invitation::new => fn(Vec<SocketAddr>, Key) -> Invitation;
    Invitation::reveal => fn(&Invitation) -> Zeroizing<String>;
}
fields! { Invitation => addresses: Vec<SocketAddr>, key: Key }
variants! { InvalidInvitation: Form, Key, Address }

#[cfg(feature = "async")]
mod asynchronous {
    use mpmosh::AsyncSocket;

    use super::*;

    items! {
        AsyncSocket::new => fn(Socket) -> AsyncSocket;
        AsyncSocket::get_ref => fn(&AsyncSocket) -> &Socket;
    }
    implement!([AsyncSocket]: Debug + Send + Sync + Unpin);

    const _: fn(&AsyncSocket, &[u8], Delivery) = |socket, payload, delivery| {
        fn resolves_to<T>(_: impl Future<Output = io::Result<T>> + Send) {}
        resolves_to::<()>(socket.wait_for_peer());
        resolves_to::<()>(socket.send(payload, delivery));
        resolves_to::<Vec<u8>>(socket.recv());
        resolves_to::<PathEvent>(socket.next_event());
    };
}

// mpmosh::multipath

type Received<'a> = Result<Option<&'a [u8]>, Rejected>;

items! {
    Client::new => fn(Key, &[SocketAddr], ClientConfig) -> Client;
    Server::new => fn(Option<SessionId>) -> (Server, Key);

    Client::handle_datagram
        => for<'a> fn(&mut Client, Time, Path, Ecn, &'a mut [u8]) -> Received<'a>;
    Client::handle_send_error => fn(&mut Client, Time, Path, &io::Error);
    Client::send => fn(&mut Client, Time, &[u8], Delivery) -> Result<(), SendError>;
    Client::poll_transmit => fn(&mut Client, Time, &mut [u8; 2048]) -> Option<Transmit>;
    Client::next_deadline => fn(&Client) -> Option<Time>;
    Client::conditions => fn(&Client) -> Option<Conditions>;
    Client::paths => fn(&Client) -> Vec<PathStats>;
    Client::set_sources => fn(&mut Client, Time, Vec<Source>);
    Client::oldest_port => fn(&Client) -> Port;
    Client::poll_event => fn(&mut Client) -> Option<PathEvent>;
    Server::set_addresses => fn(&mut Server, Arc<[SocketAddr]>);

    Key::reveal => fn(&Key) -> Zeroizing<String>;
    SessionId => fn(u32) -> SessionId;
    SessionId::generate => fn() -> SessionId;
    SessionId::of => fn(&[u8]) -> Option<SessionId>;
    Source::new => fn(LocalAddress, Usage) -> Source;
    FlowId => fn(u16) -> FlowId;
    Port::FIRST => Port;

    Change::Health => fn(Health) -> Change;
    Change::Role => fn(Role) -> Change;
    |max| SendError::TooLarge { max } => fn(usize) -> SendError;
}

// Each method is on the trait that it was released on, and the traits can be used as objects.
const _: fn(&mut dyn Endpoint, Time, Path, &mut [u8; 2048]) = |endpoint, now, path, buffer| {
    let _ = endpoint.handle_datagram(now, path, Ecn::Unaware, buffer);
    endpoint.handle_send_error(now, path, &io::ErrorKind::Other.into());
    let _ = endpoint.send(now, buffer, Delivery::Normal);
    let _ = endpoint.poll_transmit(now, buffer);
    let _ = (endpoint.next_deadline(), endpoint.conditions());
    let _ = endpoint.paths();
};
const _: fn(&mut dyn ClientEndpoint, Time) -> &dyn Endpoint = |client, now| {
    client.set_sources(now, Vec::new());
    let _ = (client.oldest_port(), client.poll_event());
    client
};
const _: fn(&mut dyn ServerEndpoint) -> &dyn Endpoint = |server| {
    server.set_addresses(Arc::new([]));
    server
};
implement!([Client]: ClientEndpoint);
implement!([Server]: ServerEndpoint);

fields! {
    ClientConfig =>
    scheduler: Scheduler, session: Option<SessionId>, max_ack_delay: Duration, system_route: bool,
    family: Option<Family>
}
fields! {
    Conditions =>
    path: Path, srtt: Duration, rto: Duration, max_payload: usize, congested: bool,
    last_heard: Option<Time>
}
fields! { Transmit => path: Path, port: Port, ecn: Ecn, len: usize }
fields! { Source => address: LocalAddress, usage: Usage }
fields! { PathEvent => time: Time, flow: FlowId, path: Path, change: Change }
fields! {
    PathStats =>
    flow: FlowId, path: Path, role: Role, health: Health, srtt: Option<Duration>, loss: f32,
    bytes_sent: u64, bytes_received: u64
}

variants! { Delivery: Urgent, Normal, Retry, Unanswered }
variants! { Rejected: Truncated, Forged, Reflected, Replayed, UnknownFlow, Malformed }
variants! { SendError: NoPath, QueueFull, KeyExhausted }
variants! { Usage: Preferred, Backup }
variants! { Scheduler: Adaptive, Paper }
variants! { Health: Up, Suspect, Untried, Down, Silent }
variants! { Role: Primary, Spare, Standby }
variants! { Change: Added, Removed }
const _: fn(Change) -> Option<[Duration; 2]> = |change| match change {
    Change::Measured { srtt, idle, .. } => Some([srtt, idle]),
    _ => None,
};

// `multipath` exports these as well as `backend`.
items! {
    |it| it => fn(multipath::Ecn) -> Ecn;
    |it| it => fn(multipath::Family) -> Family;
    |it| it => fn(multipath::InterfaceId) -> InterfaceId;
    |it| it => fn(multipath::Lifetime) -> Lifetime;
    |it| it => fn(multipath::LocalAddress) -> LocalAddress;
    |it| it => fn(multipath::Path) -> Path;
    |it| it => fn(multipath::Time) -> Time;
    [0; multipath::MAX_DATAGRAM] => [u8; 2048];
    [0; backend::MAX_DATAGRAM] => [u8; 2048];
}

// mpmosh::backend

type AnyBackend = dyn Backend;

items! {
    backend::open => fn(Choice) -> io::Result<Box<AnyBackend>>;
    backend::now => fn() -> Time;
    Choice::from_env => fn() -> io::Result<Choice>;

    AnyBackend::name => fn(&AnyBackend) -> &'static str;
    AnyBackend::add_socket => fn(&mut AnyBackend, UdpSocket, Token) -> io::Result<Handle>;
    AnyBackend::add_watch => fn(&mut AnyBackend, OwnedFd, Token) -> io::Result<Handle>;
    AnyBackend::remove => fn(&mut AnyBackend, Handle);
    AnyBackend::send => fn(&mut AnyBackend, Handle, Outgoing<'_>);
    AnyBackend::wait => fn(&mut AnyBackend, Option<Time>) -> io::Result<()>;
    AnyBackend::next_event => fn(&mut AnyBackend) -> Option<(Token, Event<'_>)>;

    interfaces::addresses => fn() -> io::Result<Vec<LocalAddress>>;
    interfaces::index => fn(&str) -> Option<InterfaceId>;
    interfaces::Changes::open => fn() -> io::Result<interfaces::Changes>;
    interfaces::Changes::drain => fn(&interfaces::Changes);
    udp::bind => fn(SocketAddr) -> io::Result<UdpSocket>;
    udp::pin => fn(&UdpSocket, InterfaceId) -> io::Result<()>;
    udp::needs_own_socket => fn(Family) -> bool;

    Family::of => fn(IpAddr) -> Family;
    Family::unspecified => fn(Family) -> IpAddr;
    InterfaceId => fn(NonZeroU32) -> InterfaceId;
    LocalAddress::new => fn(IpAddr, u8, InterfaceId, String) -> LocalAddress;
    Outgoing::new => fn(Path, Ecn, &'static [u8], Token) -> Outgoing<'static>;
    Path::to => fn(SocketAddr) -> Path;
    Time::ZERO => Time;
    Token => fn(u64) -> Token;

    |path, ecn, payload| Event::Datagram { path, ecn, payload }
        => fn(Path, Ecn, &mut [u8]) -> Event<'_>;
    |path, error| Event::SendFailed { path, error } => fn(Path, io::Error) -> Event<'static>;
    Event::Readable => Event<'static>;

    // Users may build or match these in full, so they can gain no field or variant.
    |local, interface, remote| Path { local, interface, remote }
        => fn(IpAddr, Option<InterfaceId>, SocketAddr) -> Path;
    |(Ecn::Unaware | Ecn::Capable | Ecn::Congested)| () => fn(Ecn);
    |(Family::V4 | Family::V6)| () => fn(Family);
}

fields! {
    LocalAddress =>
    ip: IpAddr, prefix_len: u8, interface: InterfaceId, interface_name: String, lifetime: Lifetime,
    default_route: Option<u32>
}
fields! { Outgoing<'static> => path: Path, ecn: Ecn, payload: &'static [u8], token: Token }
variants! { Choice: Auto, Uring, Epoll, Kqueue }
variants! { Lifetime: Stable, Temporary, Deprecated }

// Traits

/// The traits of every public type but `Socket`, `AsyncSocket` and `Event`.
trait Common: Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe {}
impl<T: Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe> Common for T {}

implement!([Socket, Event<'static>]: Debug + Send + Sync + Unpin);
implement!([Client, Server]: Common);
implement!([SocketOptions]: Common + Clone + Default);
implement!([Invitation]: Common + FromStr<Err = InvalidInvitation>);
implement!([Key]: Common + FromStr<Err = InvalidKey>);
implement!([interfaces::Changes]: Common + AsFd);
implement!([Outgoing<'static>]: Common + Copy);
implement!([PathStats]: Common + Copy + PartialEq);
implement!([Source, LocalAddress]: Common + Clone + Eq);
implement!([Conditions, Delivery, Transmit, Usage, Change, PathEvent, Role]: Common + Copy + Eq);
implement!([ClientConfig, Scheduler, Choice, Ecn]: Common + Copy + Eq + Default);
implement!([Path, Handle, Token]: Common + Copy + Eq + Hash);
implement!([Health, Lifetime]: Common + Copy + Ord);
implement!([SessionId, FlowId, Family, InterfaceId]: Common + Copy + Ord + Hash);
implement!([Port, Time]: Common + Copy + Ord + Hash + Default);
implement!([Rejected, SendError]: Common + Copy + Eq + Error);
implement!([InvalidKey, InvalidSessionId, InvalidInvitation]: Common + Copy + Eq + Error);
implement!([Choice]: Display + FromStr<Err = io::Error>);
implement!([SessionId]: Display + FromStr<Err = InvalidSessionId>);
implement!([Time]: Add<Duration, Output = Time> + AddAssign<Duration> + Sub<Output = Duration>);

/// Users can compare these, so the order of their variants is public too.
#[test]
fn ordered_enums_keep_their_order() {
    use Health::{Down, Silent, Suspect, Untried, Up};

    assert!([Up, Suspect, Untried, Down, Silent].is_sorted());
    assert!([Lifetime::Stable, Lifetime::Temporary, Lifetime::Deprecated].is_sorted());
    assert!(Family::V4 < Family::V6);
}
