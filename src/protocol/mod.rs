//! Wire formats: MCP, JOSE and HTTP header names. No I/O.

pub mod jose;
pub mod mcp;
pub mod names;
pub mod reserved;
