//! The modes that the user's terminal must follow, and that are therefore part of the screen state.

use bitflags::bitflags;

bitflags! {
    /// The DEC private modes that are independent of each other, and reset by default.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(super) struct ModeFlags: u8 {
        const REVERSE_VIDEO = 1;
        const BLINKING_CURSOR = 1 << 1;
        const APPLICATION_KEYPAD = 1 << 2;
        const FOCUS_EVENTS = 1 << 3;
        const ALTERNATE_SCROLL = 1 << 4;
        const EIGHT_BIT_META = 1 << 5;
        const ALTERNATE_SCREEN = 1 << 6;
        const BRACKETED_PASTE = 1 << 7;
    }
}

impl ModeFlags {
    /// Each flag with its DECSET number, in the order in which a diff writes them.
    pub const NUMBERS: [(Self, u16); 8] = [
        (Self::REVERSE_VIDEO, 5),
        (Self::BLINKING_CURSOR, 12),
        (Self::APPLICATION_KEYPAD, 66),
        (Self::FOCUS_EVENTS, 1004),
        (Self::ALTERNATE_SCROLL, 1007),
        (Self::EIGHT_BIT_META, 1034),
        (Self::ALTERNATE_SCREEN, 1049),
        (Self::BRACKETED_PASTE, 2004),
    ];

    fn from_number(number: u16) -> Option<Self> {
        let mut numbers = Self::NUMBERS.into_iter();
        numbers.find_map(|(flag, known)| (known == number).then_some(flag))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct ScreenModes {
    pub flags: ModeFlags,
    pub cursor_hidden: bool,
    /// The DECSCUSR cursor style, from 1 to 6, or 0 for the user's default.
    pub cursor_shape: u16,
    /// The DECSET number that chose which mouse events are reported.
    pub mouse_tracking: Option<u16>,
    /// The DECSET number that chose how mouse events are encoded.
    pub mouse_encoding: Option<u16>,
}

impl ScreenModes {
    /// The state of DEC private mode `number`, or `None` if it is not part of the screen state.
    pub fn get(&self, number: u16) -> Option<bool> {
        match number {
            25 => Some(!self.cursor_hidden),
            9 | 1000..=1003 => Some(self.mouse_tracking == Some(number)),
            1005 | 1006 | 1015 | 1016 => Some(self.mouse_encoding == Some(number)),
            _ => ModeFlags::from_number(number).map(|flag| self.flags.contains(flag)),
        }
    }

    /// Sets or resets DEC private mode `number`, if it is part of the screen state.
    pub fn set(&mut self, number: u16, on: bool) {
        match number {
            25 => self.cursor_hidden = !on,
            9 | 1000..=1003 => self.mouse_tracking = on.then_some(number),
            // As in xterm, resetting an encoding that is not in use does nothing.
            1005 | 1006 | 1015 | 1016 if on || self.mouse_encoding == Some(number) => {
                self.mouse_encoding = on.then_some(number);
            }
            _ => {
                if let Some(flag) = ModeFlags::from_number(number) {
                    self.flags.set(flag, on);
                }
            }
        }
    }
}
