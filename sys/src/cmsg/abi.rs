//! How each system lays out and numbers its control messages.
//!
//! The constants are written out, with their values on 64-bit machines, so that every system's ABI
//! can be tested on any other. Those of the target system are checked against `libc` at compile
//! time.

/// The layout and type numbers of one system's control messages.
#[derive(Clone, Copy, Debug)]
pub struct CmsgAbi {
    /// The size of `cmsg_len`, in bytes.
    pub len_size: usize,
    /// The alignment of headers and data, in bytes.
    pub align: usize,
    pub v4_addressing: V4Addressing,
    /// The `cmsg_type` and value width that set an IPv4 datagram's TOS byte, if the system has one.
    pub v4_tos_out: Option<(i32, ValueWidth)>,
    /// The `cmsg_type` that reports a received TOS byte, if the system has one.
    pub v4_tos_in: Option<i32>,
    pub ipv6_pktinfo: i32,
    pub ipv6_tclass: i32,
}

/// Which control messages carry an IPv4 datagram's local address and interface. The numbers are
/// `cmsg_type` values.
#[derive(Clone, Copy, Debug)]
pub enum V4Addressing {
    /// `IP_PKTINFO`, which sets the source and the interface together.
    Pktinfo(i32),
    /// macOS's `IP_PKTINFO`: a non-zero interface discards the source address, and a source address
    /// alone selects the interface that owns it.
    ScopedPktinfo(i32),
    /// `IP_RECVDSTADDR` and `IP_SENDSRCADDR`, which share a number, and `IP_RECVIF`.
    Separate { address: i32, interface: i32 },
}

/// The C type of a control message's value.
#[derive(Clone, Copy, Debug)]
pub enum ValueWidth {
    Byte,
    Int,
}

pub const LINUX: CmsgAbi = CmsgAbi {
    len_size: 8,
    align: 8,
    v4_addressing: V4Addressing::Pktinfo(8),
    v4_tos_out: Some((1, ValueWidth::Int)),
    v4_tos_in: Some(1),
    ipv6_pktinfo: 50,
    ipv6_tclass: 67,
};

pub const MACOS: CmsgAbi = CmsgAbi {
    len_size: 4,
    align: 4,
    v4_addressing: V4Addressing::ScopedPktinfo(26),
    v4_tos_out: Some((3, ValueWidth::Int)),
    v4_tos_in: Some(27),
    ipv6_pktinfo: 46,
    ipv6_tclass: 36,
};

pub const FREEBSD: CmsgAbi = CmsgAbi {
    v4_tos_out: Some((3, ValueWidth::Byte)),
    v4_tos_in: Some(68),
    ..NETBSD
};

pub const OPENBSD: CmsgAbi = CmsgAbi {
    v4_addressing: V4Addressing::Separate {
        address: 7,
        interface: 30,
    },
    ..NETBSD
};

pub const NETBSD: CmsgAbi = CmsgAbi {
    len_size: 4,
    align: 8,
    v4_addressing: V4Addressing::Separate {
        address: 7,
        interface: 20,
    },
    v4_tos_out: None,
    v4_tos_in: None,
    ipv6_pktinfo: 46,
    ipv6_tclass: 61,
};

/// The ABI of the target system and processor.
pub const NATIVE: CmsgAbi = CmsgAbi {
    len_size: std::mem::offset_of!(libc::cmsghdr, cmsg_level),
    // SAFETY: these only compute sizes.
    align: unsafe { libc::CMSG_SPACE(1) - libc::CMSG_SPACE(0) } as usize,
    ..match std::env::consts::OS.as_bytes() {
        b"linux" => LINUX,
        b"macos" => MACOS,
        b"freebsd" => FREEBSD,
        b"openbsd" => OPENBSD,
        b"netbsd" => NETBSD,
        _ => panic!("mpmosh runs on Linux, macOS, FreeBSD, OpenBSD and NetBSD"),
    }
};

const _: () = {
    assert!(NATIVE.ipv6_pktinfo == libc::IPV6_PKTINFO && NATIVE.ipv6_tclass == libc::IPV6_TCLASS);
    assert!(matches!(NATIVE.v4_tos_out, None | Some((libc::IP_TOS, _))));
    #[cfg(any(target_os = "macos", target_os = "freebsd"))]
    assert!(matches!(NATIVE.v4_tos_in, Some(libc::IP_RECVTOS)));
    #[cfg(any(target_os = "linux", target_os = "macos"))]
    assert!(matches!(
        NATIVE.v4_addressing,
        V4Addressing::Pktinfo(libc::IP_PKTINFO) | V4Addressing::ScopedPktinfo(libc::IP_PKTINFO)
    ));
    #[cfg(not(any(target_os = "linux", target_os = "macos")))]
    assert!(matches!(
        NATIVE.v4_addressing,
        V4Addressing::Separate {
            address: libc::IP_RECVDSTADDR,
            interface: libc::IP_RECVIF
        }
    ));
};
