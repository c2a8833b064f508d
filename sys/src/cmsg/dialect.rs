//! How each system lays out and numbers its control messages.
//!
//! The numbers are spelt out, as on 64-bit machines, so that each dialect can be tested on any
//! system. Those of the system being built for are checked against `libc` at compile time.

/// One system's control messages.
#[derive(Clone, Copy, Debug)]
pub struct Dialect {
    /// The width of `cmsg_len`.
    pub len_size: usize,
    /// What headers and data are padded to.
    pub align: usize,
    pub v4_addressing: V4Addressing,
    /// The type and width under which an IPv4 datagram's TOS is set, if it can be.
    pub v4_tos_out: Option<(i32, Width)>,
    /// The type under which it is reported, if it is.
    pub v4_tos_in: Option<i32>,
    pub ipv6_pktinfo: i32,
    pub ipv6_tclass: i32,
}

/// How an IPv4 datagram's local address and interface are told, with the messages' types.
#[derive(Clone, Copy, Debug)]
pub enum V4Addressing {
    /// `IP_PKTINFO`, which sets the source and the interface together.
    Pktinfo(i32),
    /// `IP_PKTINFO`, in which an interface overrides the source, and a source implies its own.
    ScopedPktinfo(i32),
    /// `IP_RECVDSTADDR` and `IP_SENDSRCADDR`, which share a number, and `IP_RECVIF`.
    Separate { address: i32, interface: i32 },
}

#[derive(Clone, Copy, Debug)]
pub enum Width {
    Byte,
    Int,
}

pub const LINUX: Dialect = Dialect {
    len_size: 8,
    align: 8,
    v4_addressing: V4Addressing::Pktinfo(8),
    v4_tos_out: Some((1, Width::Int)),
    v4_tos_in: Some(1),
    ipv6_pktinfo: 50,
    ipv6_tclass: 67,
};

pub const MACOS: Dialect = Dialect {
    len_size: 4,
    align: 4,
    v4_addressing: V4Addressing::ScopedPktinfo(26),
    v4_tos_out: Some((3, Width::Int)),
    v4_tos_in: Some(27),
    ipv6_pktinfo: 46,
    ipv6_tclass: 36,
};

pub const FREEBSD: Dialect = Dialect {
    v4_tos_out: Some((3, Width::Byte)),
    v4_tos_in: Some(68),
    ..NETBSD
};

pub const OPENBSD: Dialect = Dialect {
    v4_addressing: V4Addressing::Separate {
        address: 7,
        interface: 30,
    },
    ..NETBSD
};

pub const NETBSD: Dialect = Dialect {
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

/// The dialect of the system and processor being built for.
pub const NATIVE: Dialect = Dialect {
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
