#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mpmosh_fuzz::keeper(input));
