//! The modes that the user's terminal must share with the application.

/// A mode that is on or off, and off at first. Its value is its DECSET number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Switch {
    ReverseVideo = 5,
    BlinkingCursor = 12,
    ApplicationKeypad = 66,
    FocusEvents = 1004,
    AlternateScroll = 1007,
    EightBitMeta = 1034,
    AlternateScreen = 1049,
    BracketedPaste = 2004,
}

impl Switch {
    pub const ALL: [Switch; 8] = [
        Switch::ReverseVideo,
        Switch::BlinkingCursor,
        Switch::ApplicationKeypad,
        Switch::FocusEvents,
        Switch::AlternateScroll,
        Switch::EightBitMeta,
        Switch::AlternateScreen,
        Switch::BracketedPaste,
    ];

    fn index(number: u16) -> Option<usize> {
        Switch::ALL
            .iter()
            .position(|&switch| switch as u16 == number)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Modes {
    switches: [bool; Switch::ALL.len()],
    pub cursor_hidden: bool,
    /// As in DECSCUSR, from 1 to 6; 0 is the user's own.
    pub cursor_shape: u16,
    /// The DECSET number that chose which mouse events are reported.
    pub mouse_tracking: Option<u16>,
    /// The DECSET number that chose how they are spelled.
    pub mouse_encoding: Option<u16>,
}

impl Modes {
    pub fn is_on(&self, switch: Switch) -> bool {
        self.get(switch as u16) == Some(true)
    }

    pub fn turn(&mut self, switch: Switch, on: bool) {
        self.set(switch as u16, on);
    }

    /// The state of DEC private mode `number`, if it is one of these.
    pub fn get(&self, number: u16) -> Option<bool> {
        match number {
            25 => Some(!self.cursor_hidden),
            9 | 1000..=1003 => Some(self.mouse_tracking == Some(number)),
            1005 | 1006 | 1015 | 1016 => Some(self.mouse_encoding == Some(number)),
            _ => Switch::index(number).map(|index| self.switches[index]),
        }
    }

    /// Sets or resets DEC private mode `number`, if it is one of these.
    pub fn set(&mut self, number: u16, on: bool) {
        match number {
            25 => self.cursor_hidden = !on,
            9 | 1000..=1003 => self.mouse_tracking = on.then_some(number),
            // As in xterm, resetting an encoding that is not in use does nothing.
            1005 | 1006 | 1015 | 1016 if on || self.mouse_encoding == Some(number) => {
                self.mouse_encoding = on.then_some(number);
            }
            _ => {
                if let Some(index) = Switch::index(number) {
                    self.switches[index] = on;
                }
            }
        }
    }
}
