//! Licenses as they are published, board actions and standing.

mod board_actions;
mod mlvs;
mod standing;
mod static_tree;
