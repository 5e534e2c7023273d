//! Prior authorization.

mod cases;
mod debug;
mod decisions;
mod events;
mod finding;
mod grounds;
mod holds;
mod submitting;
