//! The rules that a User or Group must meet before it is stored.
//!
//! Most rules apply only to values that a write changes, so that a value accepted under laxer
//! settings does not block later changes to other attributes.

use super::{
    Attribute, Cause, NpiCheck, Result, ScimEditor, ScimKind, ScimResource, ScimWarning,
    edit::Nesting,
    resource::CHILD_LISTS,
    schemas::{CLINICIAN, FACILITY},
};
use crate::{
    domain::registry::{InvalidNpi, Npi},
    fhir::{items, text},
    storage::ledger::Record,
};

/// The limit on a Group's members, and separately on its subgroups.
pub(super) const MAX_CHILDREN: usize = 50_000;
/// The limit on the elements of any other list.
const MAX_ELEMENTS: usize = 100;

impl ScimEditor<'_> {
    /// Checks each attribute against its schema, and then the NPI.
    pub(super) fn check_attributes(
        &mut self,
        resource: &ScimResource,
        earlier: Option<&ScimResource>,
    ) -> Result<()> {
        for attribute in resource.kind.attributes() {
            if attribute.is_stored_as_sent() {
                self.check_attribute(attribute, resource, earlier)?;
            }
        }
        let is_clinician = resource.value("userType") == CLINICIAN;
        match resource.npi() {
            Some(npi) if resource.has_changed("npi", earlier) => self.check_npi("npi", npi),
            None if is_clinician && self.mode.npi_check == NpiCheck::Off => {
                self.notes.push(ScimWarning::NoNpi);
                Ok(())
            }
            None if is_clinician => {
                Err(Cause::InvalidValue.because("npi is required when userType is NPI-1"))
            }
            _ => Ok(()),
        }
    }

    fn check_attribute(
        &self,
        attribute: &Attribute,
        resource: &ScimResource,
        earlier: Option<&ScimResource>,
    ) -> Result<()> {
        let name = attribute.name;
        let value = resource.value(name);
        let refuse = |fault: &str| Err(Cause::InvalidValue.because(format!("{name} {fault}")));

        // An identity provider has user types of its own.
        let is_exempt = self.mode.is_provisioning && name == "userType";
        let must_be_canonical =
            attribute.is_closed && !is_exempt && resource.has_changed(name, earlier);
        match text(value) {
            None if attribute.is_required => return refuse("is required"),
            Some(word) if must_be_canonical && !attribute.canonical.contains(&word) => {
                let choices = attribute.canonical.join(", ");
                return refuse(&format!("must be one of {choices}"));
            }
            _ => {}
        }

        let elements = items(value);
        let limit = if CHILD_LISTS.contains(&name) {
            MAX_CHILDREN
        } else {
            MAX_ELEMENTS
        };
        if elements.len() > limit {
            return refuse(&format!("may have {limit} elements"));
        }
        let primaries = elements.iter().filter(|element| element["primary"] == true);
        if primaries.count() > 1 {
            return refuse("may have one primary element");
        }
        Ok(())
    }

    /// Refuses or notes a faulty NPI in the attribute `name`, as [`NpiCheck`] says.
    pub(super) fn check_npi(&mut self, name: &str, npi: &str) -> Result<()> {
        match npi.parse::<Npi>() {
            Ok(_) => {}
            Err(InvalidNpi::CheckDigit) if self.mode.npi_check != NpiCheck::CheckDigit => {
                let is_about_it =
                    |note: &ScimWarning| matches!(note, ScimWarning::BadNpi(noted) if noted == npi);
                if !self.notes.iter().any(is_about_it) {
                    self.notes.push(ScimWarning::BadNpi(npi.into()));
                }
            }
            Err(_) if self.mode.npi_check == NpiCheck::Off => self.notes.push(ScimWarning::NoNpi),
            Err(fault) => {
                return Err(Cause::InvalidValue.because(format!("{name}: an NPI {fault}")));
            }
        }
        Ok(())
    }

    /// Checks that no other resource of this organization has the same identifying name.
    pub(super) fn check_unique(
        &self,
        resource: &ScimResource,
        earlier: Option<&ScimResource>,
        nesting: Nesting,
    ) -> Result<()> {
        let unique_names: &[&str] = match resource.kind {
            ScimKind::User => &["userName"],
            ScimKind::Group if nesting == Nesting::InsideGroup => &[],
            // Entra ID finds a Group by its name.
            ScimKind::Group if self.mode.is_provisioning => &["externalId", "displayName"],
            ScimKind::Group => &["externalId"],
        };
        for &name in unique_names {
            if !resource.has_changed(name, earlier) {
                continue;
            }
            for other in self.find_with(resource.kind, name, resource.value(name))? {
                if self.clashes(resource, &other, name)? {
                    let kind = other.kind.name();
                    let detail = format!("the {kind} {} has this {name}", other.id);
                    return Err(Cause::Uniqueness.because(detail));
                }
            }
        }
        Ok(())
    }

    /// Tells whether it is a fault that two resources have the same value for `name`.
    fn clashes(&self, resource: &ScimResource, other: &ScimResource, name: &str) -> Result<bool> {
        if other.id == resource.id {
            return Ok(false);
        }
        if name != "externalId" {
            return Ok(true);
        }
        // In H-SCIM, all Groups of one organization share its `externalId`. So that is unique only
        // among the Groups that head an organization.
        let is_own_child = resource.children().any(|id| id == other.id());
        Ok(
            !is_own_child
                && self.heads_organization(other)?
                && self.heads_organization(resource)?,
        )
    }

    /// Tells whether a Group is neither a facility nor inside another Group.
    pub(super) fn heads_organization(&self, group: &ScimResource) -> Result<bool> {
        Ok(group.value("organizationType") != FACILITY
            && group.parents(self.transaction)?.is_empty())
    }
}
