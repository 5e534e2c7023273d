//! Files out.

mod csv2mlvs;
mod mlvs_tree;

pub use csv2mlvs::csv2mlvs;
pub use mlvs_tree::{Tree, TreeLayout};
