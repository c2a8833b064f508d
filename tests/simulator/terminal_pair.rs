//! Two `alacritty_terminal` instances to compare: one shows a session with scrollback, and the
//! other gets the command's output directly.

use std::time::Duration;

use alacritty_terminal::event::VoidListener;
use alacritty_terminal::grid::Dimensions;
use alacritty_terminal::index::{Column, Line};
use alacritty_terminal::term::cell::Flags;
use alacritty_terminal::term::test::TermSize;
use alacritty_terminal::term::{Config, Term, TermMode};
use alacritty_terminal::vte::ansi::{Color, NamedColor, Processor};
use mpmosh::internals::client::{
    Console, EscapeKey, InterfaceRules, Prediction, Session, Settings,
};
use mpmosh::internals::login::{BacklogSize, Capability, Terms, Wire};
use mpmosh::internals::terminal::Size;
use mpmosh::multipath::{Key, Scheduler};

use crate::network::{Link, ms, secs};
use crate::world::World;

/// What both terminals show before the session.
const INITIAL_CONTENTS: &[u8] = b"earlier\r\n$ mpmosh host\r\n";

pub struct TerminalPair {
    pub world: World,
    /// The user's terminal, on which the client's console draws.
    pub local: Terminal,
    /// The terminal with no session in between.
    pub direct: Terminal,
    console: Console,
}

impl TerminalPair {
    pub fn new(links: Vec<Link>, seed: u64) -> Self {
        Self::with_backlog(links, seed, BacklogSize::DEFAULT)
    }

    pub fn with_backlog(links: Vec<Link>, seed: u64, size: BacklogSize) -> Self {
        let wire = Wire::Multipath(Terms {
            capabilities: [Capability::Scrollback].into(),
            backlog: Some(size),
            ..Terms::default()
        });
        let mut world = World::with_wire(&wire, Scheduler::Adaptive, links, seed);
        world.history = None;
        let size = world.client.screen().size();
        let mut pair = Self {
            local: Terminal::new(size),
            direct: Terminal::new(size),
            console: Console::new(&settings(wire, &world), size),
            world,
        };
        pair.write_to_local(|console, _, out| console.open(out));
        pair.run(secs(1));
        pair
    }

    /// The command writes `output`. Each LF becomes CR LF, as it does in a pty.
    pub fn print(&mut self, output: &str) {
        let output = output.replace('\n', "\r\n");
        self.world.print(output.as_bytes());
        self.direct.write(output.as_bytes());
    }

    /// The user types `keys`, which the command does not read.
    pub fn press(&mut self, keys: &str) {
        let world = &mut self.world;
        world.reads_input = false;
        self.console
            .handle_input(world.now, keys.as_bytes(), &mut world.client);
    }

    pub fn resize(&mut self, columns: u16, rows: u16) {
        let size = Size::new(columns, rows);
        self.local.resize(size);
        self.direct.resize(size);
        self.console
            .resize(self.world.now, size, &mut self.world.client);
    }

    /// Lets time pass, and redraws the local terminal every 25 ms.
    pub fn run(&mut self, duration: Duration) {
        let end = self.world.now + duration;
        while self.world.now < end {
            self.world.run(ms(25).min(end - self.world.now));
            let now = self.world.now;
            self.write_to_local(|console, client, out| console.draw(now, client, |_| None, out));
        }
    }

    /// Restores the local terminal, as the client does when the session is over.
    pub fn finish(&mut self) {
        self.write_to_local(Console::finish);
    }

    /// Suspends the client, lets a local shell write `output`, and resumes the client.
    pub fn suspend(&mut self, output: &str) {
        self.write_to_local(|console, client, out| console.close(client, out));
        self.local.write(output.as_bytes());
        self.write_to_local(|console, _, out| console.open(out));
    }

    /// Asserts that both terminals hold the same history and screen.
    #[track_caller]
    pub fn assert_same(&self, context: &str) {
        let (local, direct) = (self.local.lines(), self.direct.lines());
        for (index, (local, direct)) in local.iter().zip(&direct).enumerate() {
            assert_eq!(local, direct, "line {index}, {context}");
        }
        assert_eq!(local.len(), direct.len(), "{context}");
    }

    fn write_to_local(&mut self, write: impl FnOnce(&mut Console, &mut Session, &mut Vec<u8>)) {
        let mut out = Vec::new();
        write(&mut self.console, &mut self.world.client, &mut out);
        self.local.write(&out);
    }
}

fn settings(wire: Wire, world: &World) -> Settings {
    Settings {
        key: Key::generate(),
        wire,
        servers: world.network.server_addresses(),
        interface: None,
        family: None,
        prediction: Prediction::Experimental,
        overwrite: false,
        escape_key: EscapeKey::default(),
        init_terminal: true,
        scrollback: true,
        prefix_title: false,
        scheduler: Scheduler::Adaptive,
        interfaces: InterfaceRules::default(),
        verbosity: 0,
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
        terminal.write(INITIAL_CONTENTS);
        terminal
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.parser.advance(&mut self.term, bytes);
    }

    /// How many rows have scrolled off.
    pub fn history_size(&self) -> usize {
        self.term.history_size()
    }

    /// Whether the alternate screen is active. The user cannot scroll back while it is.
    pub fn is_alternate(&self) -> bool {
        self.term.mode().contains(TermMode::ALT_SCREEN)
    }

    /// The text of the history and the screen, with wrapped rows joined. Each change of foreground
    /// colour appears as `<colour>`.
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
