//! Patient rosters, and who is given their claims.

mod patient_rosters;
mod release;
