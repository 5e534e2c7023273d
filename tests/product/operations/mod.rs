//! Running a server: backups, crashes, limits, earlier formats and the demo.

mod backups;
mod damage;
mod demo;
mod durability;
mod encrypted_backups;
mod erasure;
mod failing_disk;
mod formats;
mod interruptions;
mod kills;
mod large_files;
mod limits;
mod repair;
mod serving;
