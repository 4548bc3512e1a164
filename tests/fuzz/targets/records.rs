//! Fuzzes the readers of indexes, JSON lines, exports and cfssl's db-config.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| recant_fuzz::records(bytes));
