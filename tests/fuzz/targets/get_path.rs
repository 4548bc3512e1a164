//! Fuzzes the reader of an OCSP GET's path.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| recant_fuzz::get_path(bytes));
