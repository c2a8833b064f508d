//! What the host shows: the screen, how far it reflects the user's keys, and the exit status.

use prost::Message;

use super::{Bytes, Resize, read_entry, write_entry};
use crate::sync::{Malformed, Sink, Source, StateNumber};
use crate::terminal::{Dialect, Emulator, Screen, Size};

#[derive(Message)]
struct Entry {
    #[prost(message, optional, tag = "2")]
    output: Option<Bytes>,
    #[prost(message, optional, tag = "3")]
    resize: Option<Resize>,
    #[prost(message, optional, tag = "7")]
    echo_ack: Option<EncodedEchoAck>,
    /// Not on the stock wire.
    #[prost(uint32, optional, tag = "16")]
    exit_code: Option<u32>,
}

#[derive(Message)]
struct EncodedEchoAck {
    #[prost(uint64, tag = "8")]
    number: u64,
}

/// A state of the host. `S` is the screen, which a server does not know for state 0.
#[derive(Clone, Debug, Default)]
pub struct HostState<S> {
    /// What the terminal shows.
    pub screen: S,
    /// See [`EchoAck`](super::EchoAck).
    pub echo_ack: StateNumber,
    /// The command's exit status, once it has one.
    pub exit_code: Option<u8>,
}

/// The server's side.
pub struct Host {
    /// The terminal that the command writes to.
    pub emulator: Emulator,
    /// See [`HostState::echo_ack`].
    pub echo_ack: StateNumber,
    /// See [`HostState::exit_code`].
    pub exit_code: Option<u8>,
    dialect: Dialect,
}

impl Host {
    /// A blank terminal, whose size the client's first event will set.
    pub fn new(dialect: Dialect) -> Self {
        let mut emulator = Emulator::new(Size::new(80, 24));
        emulator.set_dialect(dialect);
        Self {
            emulator,
            echo_ack: StateNumber::default(),
            exit_code: None,
            dialect,
        }
    }
}

impl Source for Host {
    type Snapshot = HostState<Option<Screen>>;

    /// The two ends do not agree on the size of state 0, so nothing is assumed of its screen.
    fn initial(&self) -> Self::Snapshot {
        HostState::default()
    }

    fn snapshot(&mut self, last: &Self::Snapshot) -> Option<Self::Snapshot> {
        let screen = self.emulator.screen();
        let same = last.screen.as_ref() == Some(screen)
            && (last.echo_ack, last.exit_code) == (self.echo_ack, self.exit_code);
        (!same).then(|| HostState {
            screen: Some(screen.clone()),
            echo_ack: self.echo_ack,
            exit_code: self.exit_code,
        })
    }

    fn diff(&self, from: &Self::Snapshot, to: &Self::Snapshot) -> Vec<u8> {
        let mut diff = Vec::new();
        let mut write = |entry| write_entry(&entry, &mut diff);
        if to.echo_ack != from.echo_ack {
            let echo_ack = Some(EncodedEchoAck {
                number: to.echo_ack.0,
            });
            write(Entry {
                echo_ack,
                ..Entry::default()
            });
        }
        if let Some(screen) = &to.screen {
            if from.screen.as_ref().map(Screen::size) != Some(screen.size()) {
                write(Entry {
                    resize: Some(screen.size().into()),
                    ..Entry::default()
                });
            }
            let mut bytes = Vec::new();
            match &from.screen {
                Some(base) => screen.diff(base, self.dialect, &mut bytes),
                None => screen.repaint(self.dialect, &mut bytes),
            }
            if !bytes.is_empty() {
                write(Entry {
                    output: Some(Bytes { bytes }),
                    ..Entry::default()
                });
            }
        }
        if to.exit_code != from.exit_code && self.dialect == Dialect::Native {
            write(Entry {
                exit_code: to.exit_code.map(u32::from),
                ..Entry::default()
            });
        }
        diff
    }
}

/// The client's side.
pub struct HostMirror {
    /// The size that the client first announces, which a stock server takes for that of state 0.
    pub initial_size: Size,
    /// The language of the server's diffs.
    pub dialect: Dialect,
}

impl Sink for HostMirror {
    type Snapshot = HostState<Screen>;

    fn initial(&self) -> Self::Snapshot {
        let screen = Screen::new(self.initial_size);
        HostState {
            screen,
            echo_ack: StateNumber::default(),
            exit_code: None,
        }
    }

    fn apply(
        &mut self,
        base: &Self::Snapshot,
        mut diff: &[u8],
    ) -> Result<Self::Snapshot, Malformed> {
        let mut state = base.clone();
        while let Some(Entry {
            output,
            resize,
            echo_ack,
            exit_code,
        }) = read_entry(&mut diff)?
        {
            if let Some(EncodedEchoAck { number }) = echo_ack {
                state.echo_ack = StateNumber(number);
            }
            if let Some(resize) = resize {
                state.screen.resize(resize.into());
            }
            if let Some(Bytes { bytes }) = output {
                state.screen.apply(&bytes, self.dialect);
            }
            if let Some(code) = exit_code {
                state.exit_code = Some(u8::try_from(code).unwrap_or(u8::MAX));
            }
        }
        Ok(state)
    }
}

#[cfg(test)]
mod tests {
    use hex_literal::hex;

    use super::*;

    #[test]
    fn applies_a_stock_diff() {
        let mut mirror = HostMirror {
            initial_size: Size::new(80, 24),
            dialect: Dialect::Stock,
        };
        let diff = hex!("0a043a0240010a131211220f1b5b3f32356c0a24201b5b3f323568");
        let state = mirror.apply(&mirror.initial(), &diff).unwrap();
        assert_eq!(
            (state.screen.text().trim_end(), state.echo_ack),
            ("\n$", StateNumber(1))
        );
    }

    #[test]
    fn a_diff_from_state_zero_suits_a_client_of_any_size() {
        let mut host = Host::new(Dialect::Native);
        host.emulator.write(b"done");
        host.exit_code = Some(0);
        let sent = host.snapshot(&host.initial()).unwrap();
        assert!(host.snapshot(&sent).is_none());

        let mut mirror = HostMirror {
            initial_size: Size::new(3, 3),
            dialect: Dialect::Native,
        };
        let state = mirror
            .apply(&mirror.initial(), &host.diff(&host.initial(), &sent))
            .unwrap();
        assert_eq!(
            (&state.screen, state.exit_code),
            (host.emulator.screen(), Some(0))
        );
    }
}
