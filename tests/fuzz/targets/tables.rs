//! Fuzzes the readers of CSV and spreadsheets.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| recant_fuzz::tables(bytes));
