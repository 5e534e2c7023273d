//! SMART's `system/` scopes, v1 and v2, and the rights of our own that no such scope implies.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::fhir::Structure;

/// The letters of a v2 scope. The letter at position `n` stands for bit `n` of [`Permissions`].
const LETTERS: &str = "cruds";

/// A subset of create, read, update, delete and search.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Permissions(u8);

impl Permissions {
    pub const CREATE: Self = Self(0b00001);
    pub const READ: Self = Self(0b00010);
    pub const UPDATE: Self = Self(0b00100);
    pub const DELETE: Self = Self(0b01000);
    pub const SEARCH: Self = Self(0b10000);
    pub const ALL: Self = Self(0b11111);
    /// The suffixes of v1 scopes, with the permissions that each stands for.
    const V1: [(&str, Self); 3] = [
        ("read", Self(Self::READ.0 | Self::SEARCH.0)),
        (
            "write",
            Self(Self::CREATE.0 | Self::UPDATE.0 | Self::DELETE.0),
        ),
        ("*", Self::ALL),
    ];

    /// Reads the suffix of a v2 scope, whose letters must be in the order of [`LETTERS`].
    fn from_letters(letters: &str) -> Option<Self> {
        let positions: Vec<_> = letters
            .chars()
            .map(|letter| LETTERS.find(letter))
            .collect::<Option<_>>()?;
        let is_in_order = !positions.is_empty() && positions.is_sorted_by(|a, b| a < b);
        is_in_order.then(|| Self(positions.iter().map(|at| 1 << at).sum()))
    }

    fn covers(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl fmt::Display for Permissions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, letter) in LETTERS.chars().enumerate() {
            if self.0 & (1 << position) != 0 {
                write!(formatter, "{letter}")?;
            }
        }
        Ok(())
    }
}

/// A right that is given by a scope of this server's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    /// Allows seeing the directory's restricted content.
    Restricted,
    /// Allows deciding prior-authorization requests.
    Review,
    /// Allows managing the organization's staff by SCIM.
    Scim,
    /// Allows what `Scim` does, with laxer rules for identity providers that do not know H-SCIM.
    Provisioning,
    /// Allows everything that the operator may do.
    Admin,
}

impl Right {
    const ALL: [Self; 5] = [
        Self::Restricted,
        Self::Review,
        Self::Scim,
        Self::Provisioning,
        Self::Admin,
    ];

    /// Returns the scope that gives this right.
    pub fn name(self) -> &'static str {
        match self {
            Self::Restricted => "restricted",
            Self::Review => "review",
            Self::Scim => "scim",
            Self::Provisioning => "scim-provisioning",
            Self::Admin => "admin",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Scope {
    /// Permissions on the resource type `kind`, or on all types if it is `*`.
    System {
        kind: String,
        permissions: Permissions,
        /// Whether it was written in v1's form, in which it is then written back.
        is_v1: bool,
    },
    Own(Right),
}

impl Scope {
    fn parse(text: &str) -> Option<Self> {
        let Some(rest) = text.strip_prefix("system/") else {
            return Right::ALL
                .into_iter()
                .find(|right| right.name() == text)
                .map(Self::Own);
        };
        let (kind, suffix) = rest.split_once('.')?;
        let v1 = Permissions::V1
            .iter()
            .find(|(name, _)| *name == suffix)
            .map(|(_, permissions)| *permissions);
        let permissions = v1.or_else(|| Permissions::from_letters(suffix))?;
        (kind == "*" || Structure::of_resource(kind).is_some()).then(|| Self::System {
            kind: kind.into(),
            permissions,
            is_v1: v1.is_some(),
        })
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Own(right) => formatter.write_str(right.name()),
            Self::System {
                kind,
                permissions,
                is_v1,
            } => match Permissions::V1.iter().find(|(_, v1)| v1 == permissions) {
                Some((name, _)) if *is_v1 => write!(formatter, "system/{kind}.{name}"),
                _ => write!(formatter, "system/{kind}.{permissions}"),
            },
        }
    }
}

/// A set of scopes, in the order in which they were given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Scopes(Vec<Scope>);

impl Scopes {
    /// Returns `system/*.*`, which includes no [`Right`].
    pub fn all_resources() -> Self {
        Self(vec![Scope::System {
            kind: "*".into(),
            permissions: Permissions::ALL,
            is_v1: true,
        }])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Tells whether these scopes give a right, directly or through a wider one.
    pub fn has(&self, right: Right) -> bool {
        self.lists(right)
            || self.lists(Right::Admin)
            || (right == Right::Scim && self.lists(Right::Provisioning))
    }

    /// Tells whether the right's own scope is among these.
    pub(super) fn lists(&self, right: Right) -> bool {
        self.0.contains(&Scope::Own(right))
    }

    /// Tells whether these scopes allow all of `wanted` on the resource type `kind`.
    pub fn permit(&self, kind: &str, wanted: Permissions) -> bool {
        self.permissions_on(kind).covers(wanted)
    }

    /// Returns the part of the requested scopes that these allow. The rest is left out without an
    /// error, whether or not it is understood.
    pub fn grant(&self, request: &str) -> Self {
        let mut granted = Self::default();
        for scope in request.split_whitespace().filter_map(Scope::parse) {
            match scope {
                Scope::Own(right) if self.has(right) => granted.add(scope),
                Scope::Own(_) => {}
                Scope::System {
                    kind,
                    permissions: asked,
                    is_v1,
                } => {
                    let mut grant_on = |kind: &str| {
                        let permissions = Permissions(asked.0 & self.permissions_on(kind).0);
                        if !granted.permit(kind, permissions) {
                            granted.add(Scope::System {
                                kind: kind.into(),
                                permissions,
                                is_v1,
                            });
                        }
                    };
                    grant_on(&kind);
                    // A request for every type is also met, type by type, by narrower scopes.
                    if kind == "*" {
                        for own_kind in self.kinds() {
                            grant_on(own_kind);
                        }
                    }
                }
            }
        }
        granted
    }

    /// Lists the resource type, or `*`, of each `system/` scope.
    fn kinds(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|scope| match scope {
            Scope::System { kind, .. } => Some(kind.as_str()),
            Scope::Own(_) => None,
        })
    }

    fn add(&mut self, scope: Scope) {
        if !self.0.contains(&scope) {
            self.0.push(scope);
        }
    }

    fn permissions_on(&self, wanted: &str) -> Permissions {
        let bits = self.0.iter().map(|scope| match scope {
            Scope::System {
                kind, permissions, ..
            } if kind == "*" || kind == wanted => permissions.0,
            Scope::Own(Right::Admin) => u8::MAX,
            _ => 0,
        });
        Permissions(bits.fold(0, |all, more| all | more))
    }
}

/// The error for a word that is not a scope.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not a scope: use system/ with a FHIR type or * and then .read, .write, .* or \
     letters of .cruds; or restricted, review, scim, scim-provisioning or admin"
)]
pub struct InvalidScope(String);

/// Parses the operator's input. Unlike [`Scopes::grant`], it refuses a word that it does not know.
impl FromStr for Scopes {
    type Err = InvalidScope;

    fn from_str(text: &str) -> Result<Self, InvalidScope> {
        let mut scopes = Self::default();
        for word in text.split([' ', ',']).filter(|word| !word.is_empty()) {
            scopes.add(Scope::parse(word).ok_or_else(|| InvalidScope(word.into()))?);
        }
        Ok(scopes)
    }
}

impl TryFrom<String> for Scopes {
    type Error = InvalidScope;

    fn try_from(text: String) -> Result<Self, InvalidScope> {
        text.parse()
    }
}

impl From<Scopes> for String {
    fn from(scopes: Scopes) -> Self {
        scopes.to_string()
    }
}

impl FromIterator<Scopes> for Scopes {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let mut all = Self::default();
        for scope in parts.into_iter().flat_map(|part| part.0) {
            all.add(scope);
        }
        all
    }
}

impl fmt::Display for Scopes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words: Vec<_> = self.0.iter().map(Scope::to_string).collect();
        formatter.write_str(&words.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_is_the_allowed_part_of_the_request_in_its_own_form() {
        for (allowed, asked, granted) in [
            (
                "system/*.*",
                "system/*.read offline_access",
                "system/*.read",
            ),
            ("system/*.read", "system/*.*", "system/*.read"),
            (
                "system/*.read",
                "system/Location.cruds",
                "system/Location.rs",
            ),
            (
                "system/Location.rs system/Group.r",
                "system/*.read",
                "system/Location.read system/Group.r",
            ),
            (
                "system/*.r system/Location.s",
                "system/*.rs",
                "system/*.r system/Location.rs",
            ),
            ("system/Location.read", "system/Practitioner.read", ""),
            ("system/*.*", "restricted review scim admin", ""),
            (
                "system/*.read restricted",
                "system/*.rs restricted",
                "system/*.rs restricted",
            ),
            (
                "system/*.*",
                "system/Location.sr patient/*.read system/Location.rs?name=x",
                "",
            ),
            (
                "admin",
                "system/AuditEvent.rs admin",
                "system/AuditEvent.rs admin",
            ),
        ] {
            assert_eq!(
                allowed.parse::<Scopes>().unwrap().grant(asked).to_string(),
                granted,
                "{allowed} / {asked}"
            );
        }
    }

    #[test]
    fn the_operator_is_told_of_a_misspelled_scope() {
        assert!(
            "system/*.read system/*.raed"
                .parse::<Scopes>()
                .unwrap_err()
                .to_string()
                .starts_with("\"system/*.raed\" is not a scope")
        );
    }
}
