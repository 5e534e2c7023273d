//! What Bonafide needs from the computer: the time, files, log lines and connections to other
//! servers.
//!
//! This is the lowest layer. It knows nothing of the product, and may import no other layer.

pub mod checksum;
pub mod clock;
pub mod fs;
pub mod http_client;
pub mod logging;
pub mod lost_mapping;
pub mod memory;
pub mod thread;
