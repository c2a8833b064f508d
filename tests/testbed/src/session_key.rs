//! Decrypting the packets that the links recorded, to tell a payload's copies from its retries.
//!
//! Copies share a payload number, and a retry has a new one. The format is that of the multipath
//! wire in `docs/protocol.md`, for a standalone server and the adaptive scheduler.

use std::fs;
use std::time::Instant;

use aes_gcm::{AeadInOut, Aes128Gcm, KeyInit};

use crate::{Direction, EpochKeys, Network, Verdict};

/// The file in the user's home to which ssh's output is copied.
const SSH_OUTPUT: &str = "ssh-output";

/// The flags PROBE, ADDR and SIZE. A data packet has none of them.
const CONTROL_FLAGS: u8 = 0b0111;
/// The flag that says that data is numbered.
const REPORT_FLAG: u8 = 0b1000;

/// A packet gives its epoch modulo this. No test lasts for as many.
const EPOCHS: u8 = 64;

/// The keys of a session that a test started, by epoch.
pub struct SessionKey(Vec<EpochKeys>);

/// One copy of a payload.
#[derive(Clone, Copy, Debug)]
pub struct DataPacket {
    /// The payload number, which counts from 0 in each direction.
    pub number: u64,
    /// When it entered the link.
    pub time: Instant,
    /// The link's number.
    pub link: usize,
    /// What the link did with it.
    pub verdict: Verdict,
}

impl SessionKey {
    /// Wraps the client's `ssh` in a script that saves its output, which includes the key.
    pub fn record_logins(net: &Network) {
        let script =
            format!("#!/bin/bash\nset -o pipefail\n/usr/bin/ssh \"$@\" | tee -a ~/{SSH_OUTPUT}\n");
        net.client.write("/usr/local/bin/ssh", &script);
        net.client.sh("chmod +x /usr/local/bin/ssh");
    }

    /// The key of `user`'s latest login since [`SessionKey::record_logins`].
    pub fn of_last_login(net: &Network, user: &str) -> Self {
        let output = fs::read_to_string(net.client.home(user).join(SSH_OUTPUT));
        let output = output.expect("no login was recorded");
        let (_, reply) = output
            .rsplit_once("MOSH CONNECT ")
            .expect("no login succeeded");
        let key = reply
            .split_whitespace()
            .nth(1)
            .expect("the reply has no key");
        Self(EpochKeys::all(key).take(EPOCHS.into()).collect())
    }

    /// This session's data packets that entered any link at `start` or later, by payload number.
    pub fn data_packets(
        &self,
        net: &Network,
        direction: Direction,
        start: Instant,
    ) -> Vec<DataPacket> {
        let mut packets = Vec::new();
        for (index, link) in net.links().iter().enumerate() {
            let records = link.records_since(start).into_iter();
            let sent = records.filter(|record| record.direction == direction);
            packets.extend(sent.filter_map(|record| {
                Some(DataPacket {
                    number: self.payload_number(&record.udp_payload?)?,
                    time: record.time,
                    link: index,
                    verdict: record.verdict,
                })
            }));
        }
        packets.sort_by_key(|packet| packet.number);
        packets
    }

    /// `None` unless `datagram` is numbered data of this session.
    fn payload_number(&self, datagram: &[u8]) -> Option<u64> {
        let (header, rest) = datagram.split_first_chunk::<8>()?;
        let (ciphertext, tag) = rest.split_last_chunk::<16>()?;
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(header);
        let mut text = ciphertext.to_vec();
        let keys = self.0[usize::from(header[0] % EPOCHS)];
        let is_to_server = header[0] < 0x80;
        let key = if is_to_server {
            keys.client
        } else {
            keys.server
        };
        Aes128Gcm::new(&key.into())
            .decrypt_inout_detached(&nonce.into(), &[], text.as_mut_slice().into(), tag.into())
            .ok()?;

        // The flags and the two timestamps take two bytes each, and the number takes six.
        let (flags, number) = (*text.get(1)?, text.get(6..12)?);
        let is_numbered_data = flags & (CONTROL_FLAGS | REPORT_FLAG) == REPORT_FLAG;
        is_numbered_data.then(|| {
            number
                .iter()
                .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
        })
    }
}
