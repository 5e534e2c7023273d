//! Prior authorization.

mod debug;
mod decisions;
mod events;
mod finding;
mod holds;
mod submitting;
