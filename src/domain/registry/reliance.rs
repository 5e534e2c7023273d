//! The one rule for whether a provider may be relied on.

use super::{Assessment, Ground, Standing, StandingReason};

/// What a provider is to be relied on for.
#[derive(Clone, Copy)]
pub enum Reliance {
    /// Approving their request without a reviewer.
    Approving,
    /// Leaving an earlier approval in force.
    KeepingAnApproval,
    /// Attesting to treating a patient.
    Attesting,
    /// Receiving a patient's claims.
    ReceivingClaims { allows_lapsed: bool },
}

impl Assessment {
    /// Returns the worst reason not to rely on the provider for this, or `None` if there is none.
    pub fn objection(&self, reliance: Reliance) -> Option<&StandingReason> {
        let is_stopped = self
            .licenses
            .iter()
            .any(|license| license.status.is_grave());
        self.reasons
            .iter()
            .find(|reason| match (reason.standing, reliance) {
                (None | Some(Standing::Good | Standing::Unknown), _) => false,
                (Some(Standing::Barred), _) | (_, Reliance::Approving) => true,
                (Some(Standing::Review), Reliance::KeepingAnApproval) => {
                    is_stopped && matches!(reason.ground, Ground::License | Ground::Synced)
                }
                (Some(Standing::Review), Reliance::ReceivingClaims { .. }) => true,
                (Some(Standing::Lapsed), Reliance::ReceivingClaims { allows_lapsed }) => {
                    !allows_lapsed
                }
                _ => false,
            })
    }
}
