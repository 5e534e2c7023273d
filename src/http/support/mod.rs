//! What every route needs, whatever its protocol. Nothing here may import a protocol or a page.

pub mod body;
pub mod call;
mod context;
pub mod download;
mod error_code;
pub mod job_status;
pub mod problem;
pub mod route;
mod socket;
pub mod websocket;
pub mod workload;

pub use call::{Call, with_header};
pub use context::{RequestContext, Site};
pub use error_code::ErrorCode;
pub use problem::Problem;
pub use route::{Access, Protocol, Reply, Route};
pub use socket::note_socket;
