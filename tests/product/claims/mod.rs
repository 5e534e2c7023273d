//! Patient rosters, and who is given their claims.

mod grounds;
mod isolation;
mod patient_rosters;
mod release;
mod sources;
