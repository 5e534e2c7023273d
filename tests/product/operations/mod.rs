//! Running a server: backups, crashes, limits, earlier formats and the demo.

mod backups;
mod demo;
mod durability;
mod formats;
mod kills;
mod limits;
mod serving;
