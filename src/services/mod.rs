//! Work that spans many records or takes a while: imports, exports, following another server,
//! notifying subscribers and screening staff.
//!
//! A service is given what it needs as arguments. It may not know of the `App`, its settings,
//! routes or commands. This layer may import `domain` and the layers below that.

pub mod export;
pub mod import;
pub mod screening;
pub mod subscriptions;
pub mod sync;
