//! What is typed, and in what rhythm.

use std::time::Duration;

use fastrand::Rng;

pub struct Script {
    pub name: &'static str,
    /// A bash script that starts the application.
    pub application: &'static str,
    /// A word that the application shows once it has started.
    pub ready: &'static str,
    /// What is typed, with symbols for the keys that are not characters.
    text: &'static str,
}

const BASH: &str = r"PS1='\u@\h\$ ' exec bash --norc";

const ZSH: &str = r#"export ZDOTDIR=$(mktemp -d)
echo "PS1='%n@%m$ '; . /usr/share/zsh-autosuggestions/zsh-autosuggestions.zsh" >$ZDOTDIR/.zshrc
exec zsh --no-globalrcs"#;

/// Without the folder of generated completions, fish would start indexing the man pages.
const FISH: &str = r#"export XDG_DATA_HOME=$(mktemp -d)
mkdir -p $XDG_DATA_HOME/fish/generated_completions
exec fish -C 'set fish_greeting; function fish_prompt; echo -n "alice@server> "; end'"#;

/// Commands that come again, so that the shell suggests them. Suggestions are typed out, departed
/// from, corrected and accepted.
const REPEATED_COMMANDS: &str = "echo hello⏎\
    echo hello⏎\
    echo hello from the train⏎\
    echo help is on its wya⌫⌫ay⏎\
    echo hello from the ferry⏎\
    printf '%s\\n' one two three⏎\
    printf '%s\\n' one two three⏎\
    printf '%s→⏎\
    echo help is on its way⏎\
    echo hello frm←o→ the train⏎\
    echo hello from the fr⌫erry⏎";

pub const SCRIPTS: &[Script] = &[
    Script {
        name: "bash",
        application: BASH,
        ready: "alice@server",
        text: "mkdir -p projcet⌫⌫⌫ect/src project/docs⏎\
               cd proj⇥⏎\
               echo 'a remote shell that survives a bad netwrok⌫⌫⌫ork' > README⏎\
               ls⏎\
               grep -n remte README←←←←←←←←←o⏎\
               for name in client server; do touch src/$name.rs; doen⌫⌫ne⏎\
               find . -type f | sort | head -n 2⏎\
               ↑⌫5⏎\
               wc -l README←←←←←←←⌫w→→→→→→→ src/client.rs⏎\
               cat README | tr a-z A-Z | cut -d ' ' -f 2,3⏎",
    },
    Script {
        name: "vim",
        application: "exec vim --clean -n notes.txt",
        ready: "notes.txt",
        text: "iThe train left the station at nine, and teh⌫⌫he signal went with it.⏎\
               Every key took a third of a secnd←←o→→ to come back from the server.⏎\
               A good guess hides that wiat⌫⌫⌫ait, but a bad one is worse than none.⎋\
               kk0wwcwferry⎋\
               GoPasswords must never show, however slow the link←←←←radio →→→→ may be.⏎\
               That is all for tody⌫ay.⎋\
               :set ignorecase⏎",
    },
    Script {
        name: "bash, wide characters",
        application: BASH,
        ready: "alice@server",
        text: "echo 今日は電車の中から作業をしていまし⌫す⏎\
               echo 网络很慢但是打字流畅←←依然→→ > 笔记⏎\
               cat 笔记⏎\
               echo 느린 연결에서도 글자가 바로 보입니다⏎",
    },
    Script {
        name: "zsh",
        application: ZSH,
        ready: "alice@server",
        text: REPEATED_COMMANDS,
    },
    Script {
        name: "fish",
        application: FISH,
        ready: "alice@server",
        text: REPEATED_COMMANDS,
    },
];

pub struct Key {
    /// The time since the key before.
    pub delay: Duration,
    pub bytes: String,
}

impl Script {
    /// About 80 words a minute within a phrase, with pauses to read and to correct.
    pub fn keys(&self, seed: u64) -> impl Iterator<Item = Key> {
        let mut rng = Rng::with_seed(seed);
        let mut previous = '⏎';
        self.text.chars().map(move |symbol| {
            let milliseconds = match (std::mem::replace(&mut previous, symbol), symbol) {
                ('⏎' | '⎋' | '⇥' | '↑', _) => 250..1000,
                (before, '⌫' | '←' | '→') if before != symbol => 250..500,
                _ => 70..230,
            };
            Key {
                delay: Duration::from_millis(rng.u64(milliseconds)),
                bytes: bytes(symbol),
            }
        })
    }
}

/// What a key sends. The arrows are application cursor keys, which both clients ask their terminal
/// for, and which all of the applications accept.
fn bytes(symbol: char) -> String {
    match symbol {
        '⏎' => "\r".into(),
        '⌫' => "\x7f".into(),
        '⇥' => "\t".into(),
        '⎋' => "\x1b".into(),
        '↑' => "\x1bOA".into(),
        '→' => "\x1bOC".into(),
        '←' => "\x1bOD".into(),
        _ => symbol.into(),
    }
}
