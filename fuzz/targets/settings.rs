#![no_main]

use racelens::settings::Settings;

libfuzzer_sys::fuzz_target!(|text: &str| {
    drop(Settings::from_toml(text));
    drop(serde_json::from_str(text).map(|value| Settings::from_editor(&value)));
});
