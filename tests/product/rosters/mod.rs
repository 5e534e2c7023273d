//! Importing boards' rosters.

mod board_files;
mod cases;
mod columns;
mod damage;
mod native;
mod professions;
mod report;
mod scrambles;
mod wrong_yes;
