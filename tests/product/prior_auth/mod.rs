//! Prior authorization.

mod debug;
mod decisions;
mod events;
mod holds;
mod submitting;
