#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| doorward::fuzzing::mcp_json(input));
