//! Fuzzes the readers of requests, responses, CRLs, certificates and keys.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| recant_fuzz::der(bytes));
