#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    racelens_fuzz::with_unit(bytes, |db, unit| drop(racelens_syntax::unit::preprocessed(db, unit)));
});
