//! `alacritty_terminal`, as a reference emulator and as a stand-in for the user's terminal.

use alacritty_terminal::event::VoidListener;
use alacritty_terminal::index::{Column, Line};
use alacritty_terminal::term::cell::{self, Flags};
use alacritty_terminal::term::test::TermSize;
use alacritty_terminal::term::{Config, Term};
use alacritty_terminal::vte::ansi;
use mpmosh::internals::terminal::{
    Attributes, Cell, Color, Position, Rgb, Screen, Size, Style, Underline,
};

use crate::{at, cells};

pub struct Alacritty {
    pub term: Term<VoidListener>,
    parser: ansi::Processor,
}

impl Alacritty {
    pub fn new(size: Size) -> Alacritty {
        let size = TermSize::new(size.columns().into(), size.rows().into());
        Alacritty {
            term: Term::new(Config::default(), &size, VoidListener),
            parser: ansi::Processor::new(),
        }
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.parser.advance(&mut self.term, bytes);
    }

    pub fn cursor(&self) -> Position {
        let point = self.term.grid().cursor.point;
        at(point.line.0 as u16, point.column.0 as u16)
    }

    pub fn cell(&self, position: Position) -> &cell::Cell {
        &self.term.grid()[Line(position.row.into())][Column(position.column.into())]
    }

    pub fn text(&self, position: Position) -> String {
        let cell = self.cell(position);
        // Alacritty stores a tab character in the cell where the tab began.
        let base = if cell.c == '\t' { ' ' } else { cell.c };
        [&[base], cell.zerowidth().unwrap_or_default()]
            .concat()
            .iter()
            .collect()
    }

    /// Asserts that the cursor, and each cell for which `compared` is true, match `screen`.
    #[track_caller]
    pub fn assert_shows(&self, screen: &Screen, compared: impl Fn(&Cell) -> bool, context: &str) {
        for (position, cell) in cells(screen).filter(|(_, cell)| cell.width() > 0 && compared(cell))
        {
            let theirs = self.cell(position);
            let link = theirs.hyperlink();
            assert_eq!(
                (
                    &*self.text(position),
                    style(theirs),
                    link.as_ref().map(|link| link.uri())
                ),
                (
                    cell.text(),
                    comparable_style(cell),
                    cell.link().map(|link| link.uri())
                ),
                "at {position:?}, {context}"
            );
        }
        assert_eq!(self.cursor(), screen.cursor(), "{context}");
    }
}

const ATTRIBUTES: [(Flags, Attributes); 6] = [
    (Flags::BOLD, Attributes::BOLD),
    (Flags::DIM, Attributes::DIM),
    (Flags::ITALIC, Attributes::ITALIC),
    (Flags::INVERSE, Attributes::INVERSE),
    (Flags::HIDDEN, Attributes::HIDDEN),
    (Flags::STRIKEOUT, Attributes::STRIKE),
];

fn attributes(has: impl Fn(&(Flags, Attributes)) -> bool) -> Attributes {
    ATTRIBUTES
        .into_iter()
        .filter(has)
        .fold(Attributes::empty(), |all, (_, one)| all | one)
}

/// The cell's style without blinking and overlining, which Alacritty lacks.
fn comparable_style(cell: &Cell) -> Style {
    Style {
        attributes: attributes(|&(_, attribute)| cell.style().attributes.contains(attribute)),
        ..cell.style()
    }
}

fn style(cell: &cell::Cell) -> Style {
    let underlines = [
        (Flags::UNDERLINE, Underline::Single),
        (Flags::DOUBLE_UNDERLINE, Underline::Double),
        (Flags::UNDERCURL, Underline::Curly),
        (Flags::DOTTED_UNDERLINE, Underline::Dotted),
        (Flags::DASHED_UNDERLINE, Underline::Dashed),
    ];
    let underline = underlines
        .into_iter()
        .find(|&(flag, _)| cell.flags.contains(flag));
    Style {
        foreground: color(cell.fg),
        background: color(cell.bg),
        attributes: attributes(|&(flag, _)| cell.flags.contains(flag)),
        underline: underline.map_or(Underline::None, |(_, underline)| underline),
        underline_color: cell.underline_color().map_or(Color::Default, color),
    }
}

fn color(color: ansi::Color) -> Color {
    match color {
        ansi::Color::Named(name) if (name as usize) < 16 => Color::Ansi(name as u8),
        ansi::Color::Named(_) => Color::Default,
        ansi::Color::Indexed(index) => Color::Indexed(index),
        ansi::Color::Spec(rgb) => Color::Rgb(Rgb::new(rgb.r, rgb.g, rgb.b)),
    }
}
