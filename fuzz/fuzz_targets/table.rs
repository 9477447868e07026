#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| mvbsde_fuzz::table(input));
