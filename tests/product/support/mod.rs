//! Helpers that the tests share: a data folder, a server, and clients for each protocol.

pub mod browser;
pub mod clinic;
pub mod faults;
pub mod harness;
pub mod jobs;
pub mod listener;
pub mod provisioner;
pub mod random;
pub mod requests;
pub mod restricted;
pub mod signer;
pub mod subscriber;
pub mod subscribing;
pub mod tokens;
