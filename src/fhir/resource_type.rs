//! The resource types that are served at `/fhir`.

use super::{Parameter, ParameterKind, Structure};

/// Defines [`ResourceType`], with one variant for each name.
macro_rules! resource_types {
    ($($name:ident)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum ResourceType { $($name),* }

        impl ResourceType {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$name => stringify!($name)),* }
            }

            pub fn from_name(name: &str) -> Option<Self> {
                match name { $(stringify!($name) => Some(Self::$name),)* _ => None }
            }
        }
    };
}

resource_types! {
    AuditEvent CareTeam Consent Endpoint Group HealthcareService InsurancePlan List Location
    Organization OrganizationAffiliation Practitioner PractitionerRole VerificationResult
}

impl ResourceType {
    /// Tells whether the type belongs to the provider directory, as all but `AuditEvent` do.
    pub fn is_in_directory(self) -> bool {
        self != Self::AuditEvent
    }

    /// Returns the provider directory's types.
    pub fn directory() -> impl Iterator<Item = Self> + Clone {
        Self::ALL
            .iter()
            .copied()
            .filter(|kind| kind.is_in_directory())
    }

    /// Returns the type with this name, if it is one of the provider directory's.
    pub fn in_directory(name: &str) -> Option<Self> {
        Self::from_name(name).filter(|kind| kind.is_in_directory())
    }

    /// Returns the type's search parameters that refer to other resources.
    pub fn references(self) -> impl Iterator<Item = &'static Parameter> {
        self.parameters()
            .iter()
            .filter(|parameter| parameter.kind == ParameterKind::Reference)
    }

    pub fn structure(self) -> &'static Structure {
        Structure::of_resource(self.name()).expect("every served type is one of R4's")
    }
}

impl std::fmt::Display for ResourceType {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(self.name())
    }
}

impl serde::Serialize for ResourceType {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl<'de> serde::Deserialize<'de> for ResourceType {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?;
        Self::from_name(&name).ok_or_else(|| {
            serde::de::Error::custom(format!("{name:?} is not a type that is served here"))
        })
    }
}
