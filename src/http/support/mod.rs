//! What every route needs, whatever its protocol. Nothing here may import a protocol or a page.

pub mod body;
pub mod call;
pub mod download;
pub mod problem;
pub mod route;
pub mod websocket;
pub mod workload;

pub use call::{Call, Site, with_header};
pub use problem::Problem;
pub use route::{Access, Protocol, Reply, Route};
pub use websocket::note_socket;
