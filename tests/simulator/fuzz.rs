//! The fuzz targets, on their stored inputs and on seeded mutations of those.
//!
//! `fuzz/inputs` has examples to start from, and every input that has found a fault.

#[path = "../../fuzz/src/lib.rs"]
mod targets;

use std::fs;
use std::panic::catch_unwind;
use std::path::Path;

use fastrand::Rng;

const SEEDS: u64 = 300;

macro_rules! test_each {
    ($($target:ident),*) => {$(
        #[test]
        fn $target() {
            run(stringify!($target), targets::$target);
        }
    )*};
}

test_each!(
    addresses,
    control,
    emulator,
    fragments,
    handshake,
    instructions,
    keeper,
    reopen,
    snapshot,
    login,
    multipath,
    stock
);

fn run(name: &str, target: fn(&[u8])) {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/inputs");
    let files = fs::read_dir(directory.join(name)).unwrap();
    let mut paths = Vec::from_iter(files.map(|file| file.unwrap().path()));
    paths.sort();
    let inputs = Vec::from_iter(paths.iter().map(|path| fs::read(path).unwrap()));
    for (path, input) in paths.iter().zip(&inputs) {
        assert!(catch_unwind(|| target(input)).is_ok(), "{path:?} failed");
    }
    for seed in 0..SEEDS {
        let input = mutate(&inputs, &mut Rng::with_seed(seed));
        let result = catch_unwind(|| target(&input));
        assert!(
            result.is_ok(),
            "seed {seed} failed: {}",
            input.escape_ascii()
        );
    }
}

/// One of `inputs`, with some spans replaced by noise or by spans of the others.
fn mutate(inputs: &[Vec<u8>], rng: &mut Rng) -> Vec<u8> {
    let span = |input: &[u8], rng: &mut Rng| {
        let start = rng.usize(..=input.len());
        start..input.len().min(start + rng.usize(..20))
    };
    let mut input = rng.choice(inputs).unwrap().clone();
    for _ in 0..rng.u8(1..10) {
        let other = rng.choice(inputs).unwrap();
        let new = match rng.bool() {
            true => other[span(other, rng)].to_vec(),
            false => Vec::from_iter((0..rng.u8(..20)).map(|_| rng.u8(..))),
        };
        input.splice(span(&input, rng), new);
    }
    input
}
