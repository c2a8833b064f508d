//! Compares what the client holds with the reference terminal, and names the first difference.

use mpmosh::internals::terminal::{
    Attributes, Backlog, Cell, Color, Dialect, Line, Position, Screen, Style, Underline,
};

/// The attributes that the stock wire carries.
const STOCK_ATTRIBUTES: [Attributes; 5] = [
    Attributes::BOLD,
    Attributes::ITALIC,
    Attributes::BLINK,
    Attributes::INVERSE,
    Attributes::HIDDEN,
];

/// Resets what the stock wire does not carry: cursor blinking, the application keypad, alternate
/// scroll, pixel mouse positions, 8-bit meta, the alternate screen's flag, the cursor's shape and
/// redefined colours.
const RESET_NATIVE_ONLY_SETTINGS: &[u8] = b"\x1b[?12;66;1007;1016;1034;1049l\x1b[0 q\
    \x1b]104\x07\x1b]110\x07\x1b]111\x07\x1b]112\x07";

/// The native dialect's OSC commands that set the number of bells and of clipboard copies.
const EVENT_COUNTERS: [u16; 2] = [6000, 6001];

/// How a client differs from the reference terminal.
#[derive(Debug)]
#[expect(dead_code, reason = "only failure messages read the fields")]
pub enum Difference {
    /// Some typed keys have not reached the command.
    Input,
    Size,
    Cursor,
    Text(Position),
    Style(Position),
    Hyperlink(Position),
    /// This row wraps into the next on one screen only.
    Wrap(u16),
    Title,
    /// A mode, the cursor's shape, the icon name, a redefined colour, the clipboard or the bell.
    Settings,
    /// The primary screen differs, while the alternate screen hides it.
    HiddenPrimary(Box<Difference>),
    /// The scrollback differs from this line on.
    History(usize),
}

/// Compares everything, as is right for the multipath wire.
pub fn compare_screens(shown: &Screen, expected: &Screen) -> Result<(), Difference> {
    if shown == expected {
        return Ok(());
    }
    require(shown.size() == expected.size(), Difference::Size)?;
    for position in positions(expected) {
        let (shown, expected) = (shown.cell(position), expected.cell(position));
        require(shown.text() == expected.text(), Difference::Text(position))?;
        require(
            shown.style() == expected.style(),
            Difference::Style(position),
        )?;
        require(
            shown.link() == expected.link(),
            Difference::Hyperlink(position),
        )?;
    }
    for row in 0..expected.size().rows() {
        require(
            shown.is_wrapped(row) == expected.is_wrapped(row),
            Difference::Wrap(row),
        )?;
    }
    require(shown.cursor() == expected.cursor(), Difference::Cursor)?;
    require(shown.title() == expected.title(), Difference::Title)?;
    Err(Difference::Settings)
}

/// Compares all that the stock wire carries. The client must have nothing more than that.
pub fn compare_stock_screens(shown: &Screen, expected: &Screen) -> Result<(), Difference> {
    let mut carried = with_events_as_flags(expected);
    carried.apply(RESET_NATIVE_ONLY_SETTINGS, Dialect::Native);
    for position in positions(expected) {
        let cell = expected.cell(position);
        if cell.width() > 0 && (cell.style() != Style::default() || cell.link().is_some()) {
            carried.set_cell(position, Cell::new(cell.text(), stock_style(cell.style())));
        }
    }
    compare_screens(&with_events_as_flags(shown), &carried)
}

/// Compares the lines' text, styles, hyperlinks, widths and wrapping.
pub fn compare_history(received: &[Line], expected: &Backlog) -> Result<(), Difference> {
    let pairs = received.iter().zip(expected.since(0));
    let same = pairs.take_while(|(left, right)| left == right).count();
    let is_complete = same == received.len() && same == expected.since(0).count();
    require(is_complete, Difference::History(same))
}

/// Reduces the counts of bells and copies to 0 or 1: a stock diff carries many events as one.
fn with_events_as_flags(screen: &Screen) -> Screen {
    EVENT_COUNTERS
        .iter()
        .fold(screen.clone(), |screen, command| {
            let with_count = |count: u8| {
                let mut screen = screen.clone();
                screen.apply(
                    format!("\x1b]{command};{count}\x07").as_bytes(),
                    Dialect::Native,
                );
                screen
            };
            with_count((with_count(0) != screen).into())
        })
}

/// What a stock client shows for `style`, by the table in `docs/manual/terminal.md`.
fn stock_style(style: Style) -> Style {
    let carried = STOCK_ATTRIBUTES
        .into_iter()
        .filter(|&attribute| style.attributes.contains(attribute));
    Style {
        attributes: carried.fold(Attributes::empty(), |all, attribute| all | attribute),
        underline: match style.underline {
            Underline::None => Underline::None,
            _ => Underline::Single,
        },
        underline_color: Color::Default,
        ..style
    }
}

fn positions(screen: &Screen) -> impl Iterator<Item = Position> {
    let size = screen.size();
    (0..size.rows())
        .flat_map(move |row| (0..size.columns()).map(move |column| Position { row, column }))
}

fn require(is_same: bool, difference: Difference) -> Result<(), Difference> {
    is_same.then_some(()).ok_or(difference)
}
