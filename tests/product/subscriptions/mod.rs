//! Subscriptions: their topics, hooks and websockets.

mod hooks;
mod topics;
mod websockets;
