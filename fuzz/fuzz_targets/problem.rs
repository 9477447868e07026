#![no_main]

libfuzzer_sys::fuzz_target!(|input: &str| mvbsde_fuzz::problem(input));
