//! Each system's messages, byte for byte, as laid out on a 64-bit little-endian machine.
//!
//! A line is one message: `cmsg_len`, level, type, any padding, data, any padding.

use std::net::Ipv6Addr;

use hex_literal::hex;

use super::abi::{FREEBSD, LINUX, MACOS, NETBSD, OPENBSD};
use super::*;

const V4: IpAddr = IpAddr::V4(Ipv4Addr::new(198, 51, 100, 7));
const V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 7));
const ALL: [CmsgAbi; 5] = [LINUX, MACOS, FREEBSD, OPENBSD, NETBSD];

fn from(source: IpAddr) -> SendMeta {
    SendMeta {
        source,
        is_bound: false,
        interface: interface(Some(5)),
        ecn: Ecn::Capable,
        segment_len: None,
    }
}

fn to(destination: IpAddr, ecn: Ecn) -> RecvMeta {
    RecvMeta {
        destination: Some(destination),
        interface: interface(Some(5)),
        ecn,
    }
}

#[track_caller]
fn assert_encodes(abi: CmsgAbi, meta: SendMeta, bytes: &[u8]) {
    assert_eq!(abi.encode(meta).as_bytes(), bytes);
}

#[test]
fn linux() {
    let burst = hex!(
        "1c00000000000000 00000000 08000000 05000000 c6336407 00000000 00000000"
        "1400000000000000 00000000 01000000 02000000 00000000"
        "1200000000000000 11000000 67000000 b004 000000000000"
    );
    assert_encodes(
        LINUX,
        SendMeta {
            segment_len: Some(1200),
            ..from(V4)
        },
        &burst,
    );
    let received = hex!(
        "1c00000000000000 00000000 08000000 05000000 c6336401 c6336407 00000000"
        "1100000000000000 00000000 01000000 bb 00000000000000"
    );
    assert_eq!(LINUX.decode(&received), to(V4, Ecn::Congested));
    let v6 = hex!(
        "2400000000000000 29000000 32000000 20010db8000000000000000000000007 05000000 00000000"
        "1400000000000000 29000000 43000000 02000000 00000000"
    );
    assert_encodes(LINUX, from(V6), &v6);
    assert_eq!(LINUX.decode(&v6), to(V6, Ecn::Capable));
}

#[test]
fn macos() {
    let source_without_interface = hex!(
        "18000000 00000000 1a000000 00000000 c6336407 00000000"
        "10000000 00000000 03000000 02000000"
    );
    assert_encodes(MACOS, from(V4), &source_without_interface);
    let interface_alone = hex!("18000000 00000000 1a000000 05000000 00000000 00000000");
    let any_source = SendMeta {
        ecn: Ecn::Unaware,
        ..from(Ipv4Addr::UNSPECIFIED.into())
    };
    assert_encodes(MACOS, any_source, &interface_alone);
    let received = hex!(
        "18000000 00000000 1a000000 05000000 00000000 c6336407"
        "0d000000 00000000 1b000000 01 000000"
    );
    assert_eq!(MACOS.decode(&received), to(V4, Ecn::Capable));

    let pktinfo = hex!("20000000 29000000 2e000000 20010db8000000000000000000000007 05000000");
    let class_as_int = hex!("10000000 29000000 24000000 02000000");
    let class_as_byte = hex!("0d000000 29000000 24000000 02 000000");
    assert_encodes(MACOS, from(V6), &[&pktinfo[..], &class_as_int].concat());
    for class in [class_as_int, class_as_byte] {
        assert_eq!(
            MACOS.decode(&[&pktinfo[..], &class].concat()),
            to(V6, Ecn::Capable)
        );
    }
}

const BSD_ADDRESS: [u8; 24] = hex!("14000000 00000000 07000000 00000000 c6336407 00000000");

#[test]
fn freebsd_v4() {
    let tos = hex!("11000000 00000000 03000000 00000000 02 00000000000000");
    assert_encodes(FREEBSD, from(V4), &[BSD_ADDRESS, tos].concat());
    let link = hex!("48000000 00000000 14000000 00000000 38 12 0500 06 03 06 00 656d30");
    let tos = hex!("11000000 00000000 44000000 00000000 03 00000000000000");
    let received = [&BSD_ADDRESS[..], &link, &[0; 45], &tos].concat();
    assert!(received.len() <= CONTROL_LEN);
    assert_eq!(FREEBSD.decode(&received), to(V4, Ecn::Congested));
}

#[test]
fn openbsd_and_netbsd_v4_have_no_ecn() {
    let openbsd = hex!("30000000 00000000 1e000000 00000000 20 12 0500 06 03 06 00 656d30");
    let netbsd = hex!("30000000 00000000 14000000 00000000 20 12 0500 06 03 06 00 776d30");
    for (abi, link) in [(OPENBSD, openbsd), (NETBSD, netbsd)] {
        assert_encodes(abi, from(V4), &BSD_ADDRESS);
        let received = [&BSD_ADDRESS[..], &link, &[0; 21]].concat();
        assert_eq!(abi.decode(&received), to(V4, Ecn::Unaware));
    }
}

#[test]
fn bsd_v6() {
    let v6 = hex!(
        "24000000 29000000 2e000000 00000000 20010db8000000000000000000000007 05000000 00000000"
        "14000000 29000000 3d000000 00000000 02000000 00000000"
    );
    for abi in [FREEBSD, OPENBSD, NETBSD] {
        assert_encodes(abi, from(V6), &v6);
        assert_eq!(abi.decode(&v6), to(V6, Ecn::Capable));
    }
}

#[test]
fn a_bound_source_address_needs_no_control_message() {
    let bound = SendMeta {
        is_bound: true,
        ecn: Ecn::Unaware,
        ..from(V4)
    };
    for abi in ALL {
        assert_encodes(
            abi,
            SendMeta {
                interface: None,
                ..bound
            },
            &[],
        );
    }
    for abi in [MACOS, FREEBSD, OPENBSD, NETBSD] {
        assert_encodes(abi, bound, &[]);
    }
    // On Linux, an interface without the source would override the bound address.
    assert_eq!(LINUX.encode(bound).as_bytes()[20..24], [198, 51, 100, 7]);
}

#[test]
fn truncation_or_a_bad_length_loses_only_the_messages_after_it() {
    for abi in ALL {
        let control = abi.encode(from(V6));
        let bytes = control.as_bytes();
        let first_len = usize::from(bytes[0]);
        for len in 0..bytes.len() {
            assert_eq!(
                abi.decode(&bytes[..len]).destination,
                (len >= first_len).then_some(V6)
            );
        }
        for filler in [0, 0xff] {
            assert_eq!(abi.decode(&[filler; CONTROL_LEN]), RecvMeta::default());
        }
    }
}

#[test]
fn the_native_layout_matches_libc() {
    // SAFETY: this only computes a size.
    assert_eq!(NATIVE.data_offset(), unsafe { libc::CMSG_LEN(0) } as usize);
}
