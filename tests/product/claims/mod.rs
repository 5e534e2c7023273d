//! Patient rosters, and who is given their claims.

mod isolation;
mod patient_rosters;
mod release;
