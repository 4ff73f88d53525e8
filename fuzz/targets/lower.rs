#![no_main]

use racelens_ir::{Project, Symbol, program};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    racelens_fuzz::with_unit(bytes, |db, unit| {
        let project = Project::new(db, vec![unit], Default::default(), Vec::new(), Default::default());
        let declared = racelens_syntax::unit::index(db, unit).own_entries().flat_map(|entry| &entry.declares);
        for symbol in declared.map(|declared| racelens_ir::symbol_of(db, unit, declared.name)).chain([Symbol::start()]) {
            racelens_ir::body(db, program::programs(db, project)[0], symbol);
        }
    });
});
