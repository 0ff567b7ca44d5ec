//! A cluster file is refused with a message, or gives tables and reads back as it is written.
#![no_main]

use std::hint::black_box;
use std::sync::Arc;

use cluster::{Config, Routes};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match Config::from_bytes(bytes) {
    Err(error) => assert!(!error.to_string().is_empty()),
    Ok(config) => {
        let text = config.to_toml().unwrap();
        let again = Config::from_bytes(text.as_bytes()).unwrap();
        assert_eq!(again.to_toml().unwrap(), text);
        black_box(config.warnings());
        black_box(Routes::new(Arc::new(config)));
    }
});
