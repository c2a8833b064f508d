//! The address list and its change notifications, in a network namespace that the test sets up.

use std::os::fd::AsFd;

use mpmosh_sys::interfaces::{self, Changes};
use mpmosh_sys::{Lifetime, LocalAddress};
use mpmosh_testbed::Host;

use crate::harness::{A, Harness};

fn find(host: &Host, ip: &str) -> Option<LocalAddress> {
    let all = host.enter(interfaces::addresses).unwrap();
    all.into_iter().find(|address| address.ip.to_string() == ip)
}

fn host_with_links() -> Host {
    let host = Host::new("host");
    host.add_interface("one", &["198.51.100.1/25".into()]);
    host.add_interface("two", &["203.0.113.1/24".into()]);
    // The kernel marks a link as running a moment after it comes up.
    mpmosh_testbed::wait_until("the links to run", || {
        find(&host, "198.51.100.1")
            .and(find(&host, "203.0.113.1"))
            .is_some()
    });
    host
}

#[test]
#[ignore = "needs root"]
fn addresses_have_their_prefix_interface_and_lifetime() {
    let host = host_with_links();
    host.sh("ip address add 198.51.100.2/25 dev one
             ip address add 198.51.100.200 peer 198.51.100.201 dev one
             ip address add 2001:db8::1/48 dev one nodad preferred_lft 0
             echo 0 >/proc/sys/net/ipv6/conf/two/accept_dad
             echo 2 >/proc/sys/net/ipv6/conf/two/use_tempaddr
             ip address add 2001:db8:2::1/64 dev two nodad mngtmpaddr");
    let one = host.enter(|| interfaces::index("one")).unwrap();
    let second = LocalAddress::new("198.51.100.2".parse().unwrap(), 25, one, "one".into());
    assert_eq!(find(&host, "198.51.100.2"), Some(second));
    assert!(find(&host, "198.51.100.200").is_some() && find(&host, "198.51.100.201").is_none());
    assert_eq!(
        find(&host, "2001:db8::1").unwrap().lifetime,
        Lifetime::Deprecated
    );
    mpmosh_testbed::wait_until("a privacy address", || {
        let all = host.enter(interfaces::addresses).unwrap();
        all.iter()
            .any(|address| address.lifetime == Lifetime::Temporary)
    });
}

#[test]
#[ignore = "needs root"]
fn tentative_addresses_and_those_of_dead_links_are_left_out() {
    let host = host_with_links();
    host.sh("echo 1 >/proc/sys/net/ipv6/conf/one/accept_dad
             echo 1000 >/proc/sys/net/ipv6/conf/one/dad_transmits
             ip address add 2001:db8::1/64 dev one
             ip link set _two down");
    assert_eq!(find(&host, "2001:db8::1"), None);
    mpmosh_testbed::wait_until("the carrier to go", || find(&host, "203.0.113.1").is_none());
}

#[test]
#[ignore = "needs root"]
fn default_routes_count_from_any_table_and_per_family() {
    let host = host_with_links();
    let metrics =
        || ["198.51.100.1", "203.0.113.1"].map(|ip| find(&host, ip).unwrap().default_route);
    host.sh("ip -6 route add default dev two metric 5
             ip route add default via 198.51.100.9 metric 300
             ip route add default via 198.51.100.9 metric 200 table 1000");
    assert_eq!(metrics(), [Some(200), None]);
    host.sh("ip route add default metric 50 nexthop via 198.51.100.9 nexthop via 203.0.113.9");
    assert_eq!(metrics(), [Some(50), Some(50)]);
}

#[test]
#[ignore = "needs root"]
fn address_route_and_link_changes_are_notified() {
    let host = Host::new("host");
    let changes = host.enter(Changes::open).unwrap();
    let mut harness = Harness::fallback();
    harness
        .add_watch(changes.as_fd().try_clone_to_owned().unwrap(), A)
        .unwrap();
    for change in [
        "ip address add 198.51.100.1 dev lo",
        "ip route add default dev lo",
        "ip -6 route add default dev lo",
        "ip link set lo mtu 1500",
    ] {
        changes.drain();
        harness.assert_sleeps();
        host.sh(change);
        harness.seen(A).readable = 0;
        harness.run_until(A, |seen| seen.readable > 0);
    }
}
