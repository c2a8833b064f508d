//! A session with scrollback on one terminal, beside another that runs the command itself.

use std::time::Duration;

use alacritty_terminal::event::VoidListener;
use alacritty_terminal::grid::Dimensions;
use alacritty_terminal::index::{Column, Line};
use alacritty_terminal::term::cell::Flags;
use alacritty_terminal::term::test::TermSize;
use alacritty_terminal::term::{Config, Term};
use alacritty_terminal::vte::ansi::{Color, NamedColor, Processor};
use mpmosh::internals::login::{Capability, Terms, Wire};
use mpmosh::internals::terminal::{AlternateScreen, Display, DisplayOptions, Size};
use mpmosh::multipath::Scheduler;

use crate::network::{Link, ms, secs};
use crate::world::World;

/// What both terminals show before the session.
const BEFORE: &[u8] = b"earlier\r\n$ mpmosh host\r\n";

pub struct Desk {
    pub world: World,
    pub local: Terminal,
    pub direct: Terminal,
    display: Display,
    size: Size,
}

impl Desk {
    pub fn new(links: Vec<Link>, seed: u64) -> Self {
        let wire = Wire::Multipath(Terms {
            capabilities: [Capability::Scrollback].into(),
            ..Terms::default()
        });
        let world = World::on(&wire, Scheduler::Adaptive, links, seed);
        let size = world.client.screen().size();
        let mut desk = Self {
            world,
            local: Terminal::new(size),
            direct: Terminal::new(size),
            display: Display::with_scrollback(DisplayOptions {
                alternate_screen: AlternateScreen::WithApplication,
                title_prefix: None,
            }),
            size,
        };
        desk.send(Display::open);
        desk.run(secs(1));
        desk
    }

    /// The command writes `output`, through a pty.
    pub fn print(&mut self, output: &str) {
        let output = output.replace('\n', "\r\n");
        self.world.print(output.as_bytes());
        self.direct.write(output.as_bytes());
    }

    pub fn resize(&mut self, columns: u16, rows: u16) {
        self.size = Size::new(columns, rows);
        self.local.resize(self.size);
        self.direct.resize(self.size);
        self.display.resize(self.size);
        self.world.client.resize(self.world.now, self.size);
    }

    /// Lets time pass, and draws as it does.
    pub fn run(&mut self, duration: Duration) {
        let end = self.world.now + duration;
        while self.world.now < end {
            self.world.run(ms(25).min(end - self.world.now));
            self.display.add_history(self.world.client.take_history());
            self.draw();
        }
    }

    /// Ends the display, as the client does when the session is over.
    pub fn finish(&mut self) {
        self.display
            .add_history(self.world.client.take_last_history());
        self.draw();
        self.send(Display::close);
    }

    /// Lends the terminal to a local shell, which writes `output`.
    pub fn suspend(&mut self, output: &str) {
        self.send(Display::close);
        self.local.write(output.as_bytes());
        self.send(Display::open);
    }

    #[track_caller]
    pub fn assert_same(&self, context: &str) {
        let (local, direct) = (self.local.lines(), self.direct.lines());
        for (index, (local, direct)) in local.iter().zip(&direct).enumerate() {
            assert_eq!(local, direct, "line {index}, {context}");
        }
        assert_eq!(local.len(), direct.len(), "{context}");
    }

    fn draw(&mut self) {
        let screen = self.display.fit(self.world.client.screen(), self.size);
        self.send(|display, out| display.draw(&screen, out));
    }

    fn send(&mut self, write: impl FnOnce(&mut Display, &mut Vec<u8>)) {
        let mut out = Vec::new();
        write(&mut self.display, &mut out);
        self.local.write(&out);
    }
}

pub struct Terminal {
    term: Term<VoidListener>,
    parser: Processor,
}

impl Terminal {
    fn new(size: Size) -> Self {
        let config = Config {
            scrolling_history: 30_000,
            ..Config::default()
        };
        let mut terminal = Self {
            term: Term::new(config, &dimensions(size), VoidListener),
            parser: Processor::new(),
        };
        terminal.write(BEFORE);
        terminal
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.parser.advance(&mut self.term, bytes);
    }

    /// How many rows have scrolled off.
    pub fn history_size(&self) -> usize {
        self.term.history_size()
    }

    /// The history and then the screen, as a copy of it would read, with each change of colour.
    pub fn lines(&self) -> Vec<String> {
        let (grid, mut text) = (self.term.grid(), String::new());
        let mut color = Color::Named(NamedColor::Foreground);
        for row in (grid.topmost_line().0..=grid.bottommost_line().0).map(|row| &grid[Line(row)]) {
            let wraps = row[grid.last_column()].flags.contains(Flags::WRAPLINE);
            let cells = &row[..Column(grid.columns())];
            let last = cells.iter().rposition(|cell| wraps || cell.c != ' ');
            for cell in &cells[..last.map_or(0, |last| last + 1)] {
                let spacers = Flags::WIDE_CHAR_SPACER | Flags::LEADING_WIDE_CHAR_SPACER;
                if !cell.flags.intersects(spacers) {
                    if std::mem::replace(&mut color, cell.fg) != cell.fg {
                        text += &format!("<{color:?}>");
                    }
                    text.push(cell.c);
                }
            }
            text.extend((!wraps).then_some('\n'));
        }
        let lines = text.trim_end().lines();
        lines.map(|line| line.trim_end().into()).collect()
    }

    fn resize(&mut self, size: Size) {
        self.term.resize(dimensions(size));
    }
}

fn dimensions(size: Size) -> TermSize {
    TermSize::new(size.columns().into(), size.rows().into())
}
