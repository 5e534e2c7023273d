//! The schemas of Users and Groups, and the small builders with which they are written.

use std::sync::LazyLock;

use super::{Attribute, AttributeType, Mutability};

/// The URN of this server's read-only extension, which shows a User's standing.
pub const STANDING: &str = "urn:bonafide:scim:schemas:extension:standing:1.0:User";
pub const ENTERPRISE: &str = "urn:ietf:params:scim:schemas:extension:enterprise:2.0:User";
/// The `userType` of a person who has an individual NPI.
pub const CLINICIAN: &str = "NPI-1";
/// The `organizationType` of a facility.
pub const FACILITY: &str = "npi-2";

/// Defines an optional, writable string. The other builders start from this.
fn text(name: &'static str, description: &'static str) -> Attribute {
    Attribute {
        name,
        description,
        kind: AttributeType::String,
        mutability: Mutability::ReadWrite,
        is_list: false,
        is_required: false,
        is_case_exact: false,
        canonical: &[],
        is_closed: false,
        is_computed: false,
        refers_to: &[],
        parts: Vec::new(),
    }
}

fn flag(name: &'static str, description: &'static str) -> Attribute {
    Attribute {
        kind: AttributeType::Boolean,
        ..text(name, description)
    }
}

fn time(name: &'static str, description: &'static str) -> Attribute {
    Attribute {
        kind: AttributeType::DateTime,
        ..text(name, description)
    }
}

fn url(
    name: &'static str,
    description: &'static str,
    refers_to: &'static [&'static str],
) -> Attribute {
    Attribute {
        kind: AttributeType::Reference,
        refers_to,
        ..text(name, description).case_exact()
    }
}

/// Defines the `$ref` of a reference to a resource on this server.
fn own_url(refers_to: &'static [&'static str]) -> Attribute {
    url("$ref", "Its URL here.", refers_to).computed()
}

fn complex(
    name: &'static str,
    description: &'static str,
    parts: impl Into<Vec<Attribute>>,
) -> Attribute {
    Attribute {
        kind: AttributeType::Complex,
        parts: parts.into(),
        ..text(name, description)
    }
}

/// Defines a list in SCIM's usual form, with a `value`, `display`, `type` and `primary`.
fn labeled_list(
    name: &'static str,
    description: &'static str,
    value: Attribute,
    types: &'static [&'static str],
) -> Attribute {
    let parts = [
        value,
        text("display", "As it is shown."),
        text("type", "What it is for.").suggesting(types),
        primary(),
    ];
    complex(name, description, parts).list()
}

fn primary() -> Attribute {
    flag(
        "primary",
        "Whether it is the preferred one. At most one is.",
    )
}

impl Attribute {
    fn list(self) -> Self {
        Self {
            is_list: true,
            ..self
        }
    }

    fn required(self) -> Self {
        Self {
            is_required: true,
            ..self
        }
    }

    fn case_exact(self) -> Self {
        Self {
            is_case_exact: true,
            ..self
        }
    }

    fn computed(self) -> Self {
        Self {
            is_computed: true,
            ..self
        }
    }

    /// Lists the usual values, and still allows others.
    fn suggesting(self, canonical: &'static [&'static str]) -> Self {
        Self { canonical, ..self }
    }

    /// Allows only these values.
    fn one_of(self, canonical: &'static [&'static str]) -> Self {
        Self {
            canonical,
            is_closed: true,
            ..self
        }
    }

    fn immutable(self) -> Self {
        Self {
            mutability: Mutability::Immutable,
            ..self
        }
    }

    /// Makes the attribute and all its parts read-only.
    fn read_only(self) -> Self {
        Self {
            mutability: Mutability::ReadOnly,
            parts: self.parts.into_iter().map(Self::read_only).collect(),
            ..self
        }
    }
}

/// Adds the attributes that every resource has.
fn with_common_attributes(own: impl Into<Vec<Attribute>>) -> Vec<Attribute> {
    let meta = [
        text("resourceType", "User or Group.").case_exact(),
        time("created", "When it was made."),
        time("lastModified", "When it last changed."),
        url("location", "Its URL.", &["uri"]).computed(),
        text("version", "Its ETag.").case_exact().computed(),
    ];
    let first = [
        text("schemas", "The schemas that it uses.")
            .list()
            .computed()
            .read_only(),
        text("id", "Given by the server.").case_exact().read_only(),
    ];
    [
        first.into(),
        own.into(),
        vec![complex("meta", "Facts about the record.", meta).read_only()],
    ]
    .concat()
}

fn external_id() -> Attribute {
    text("externalId", "The client's own name for it.").case_exact()
}

pub static USER: LazyLock<Vec<Attribute>> = LazyLock::new(|| {
    let value = || text("value", "The value itself.");
    with_common_attributes([
        external_id(),
        text(
            "userName",
            "The name to sign in with. It is unique in the organization, in any case.",
        )
        .required(),
        person_name(),
        text("displayName", "The name to show."),
        text("nickName", "An informal name."),
        url("profileUrl", "A page about the person.", &["external"]),
        text("title", "The job title."),
        text(
            "userType",
            "NPI-1 for a clinician, who needs an npi, or else Employee.",
        )
        .one_of(&[CLINICIAN, "Employee"])
        .required(),
        text("preferredLanguage", "Such as en-US."),
        text("locale", "For dates and numbers, such as en-US."),
        text("timezone", "Such as America/New_York."),
        flag("active", "False once the person has left."),
        Attribute {
            mutability: Mutability::WriteOnly,
            ..text("password", "Accepted, and never kept.").case_exact()
        },
        labeled_list(
            "emails",
            "E-mail addresses.",
            value(),
            &["work", "home", "other"],
        ),
        labeled_list(
            "phoneNumbers",
            "Telephone numbers.",
            value(),
            &["work", "home", "mobile", "fax", "pager", "other"],
        ),
        labeled_list(
            "ims",
            "Chat addresses.",
            value(),
            &["aim", "gtalk", "icq", "xmpp", "msn", "skype", "qq", "yahoo"],
        ),
        labeled_list(
            "photos",
            "Pictures.",
            url("value", "The picture's URL.", &["external"]),
            &["photo", "thumbnail"],
        ),
        addresses(),
        groups_of_user(),
        labeled_list("entitlements", "What the person may have.", value(), &[]),
        labeled_list("roles", "What the person does.", value(), &[]),
        labeled_list(
            "x509Certificates",
            "Certificates.",
            Attribute {
                kind: AttributeType::Binary,
                ..text("value", "DER, in base64.").case_exact()
            },
            &[],
        ),
        text("ial", "The identity assurance level."),
        text("npi", "The individual NPI, of ten digits."),
        enterprise_extension(),
        standing_extension(),
    ])
});

pub static GROUP: LazyLock<Vec<Attribute>> = LazyLock::new(|| {
    with_common_attributes([
        external_id().required(),
        text("displayName", "The name to show.").required(),
        text("organizationType", "npi-2 is a facility.")
            .one_of(&[
                "provider-org",
                "payer-org",
                "other-org",
                "sole-proprietor",
                FACILITY,
            ])
            .required(),
        text("domain", "The organization's Internet domain."),
        text("tin", "The tax number. It is never published."),
        text("tinType", "The kind of tax number.").one_of(&["EIN", "ITIN", "SSN"]),
        text("npi", "Its own NPI, of ten digits."),
        text(
            "npi1s",
            "The NPIs of its members, also in subgroups, and any that a whole document \
             stated.",
        )
        .list()
        .read_only(),
        text(
            "npi2s",
            "The NPIs of its subgroups, and any that a whole document stated.",
        )
        .list()
        .read_only(),
        subgroups(),
        members(),
    ])
});

fn person_name() -> Attribute {
    let parts = [
        text("formatted", "The whole name."),
        text("familyName", "The surname."),
        text("givenName", "The first name."),
        text("middleName", "Any middle names."),
        text("honorificPrefix", "Such as Dr."),
        text("honorificSuffix", "Such as Jr."),
        text("credential", "Such as M.D."),
    ];
    complex("name", "The person's name, in parts.", parts)
}

fn addresses() -> Attribute {
    let parts = [
        text("formatted", "The whole address."),
        text("streetAddress", "The street and number."),
        text("locality", "The city."),
        text("region", "The state."),
        text("postalCode", "The ZIP code."),
        text("country", "Such as US."),
        text("type", "What it is for.").suggesting(&["work", "home", "other"]),
        primary(),
    ];
    complex("addresses", "Postal addresses.", parts).list()
}

fn groups_of_user() -> Attribute {
    let parts = [
        text("value", "The Group's id.").case_exact(),
        own_url(&["Group"]),
        text("display", "The Group's name."),
        text("npi", "The Group's NPI."),
        text("type", "Indirect if it is through a subgroup.").suggesting(&["direct", "indirect"]),
    ];
    complex("groups", "The Groups that the person is in.", parts)
        .list()
        .computed()
        .read_only()
}

fn enterprise_extension() -> Attribute {
    let parts = [
        text("employeeNumber", "The employer's number for the person."),
        text("costCenter", "The cost center."),
        text("organization", "The employer's name."),
        text("division", "The division."),
        text("department", "The department."),
        complex(
            "manager",
            "Whom the person reports to.",
            [
                text("value", "The manager's id.").case_exact(),
                own_url(&["User"]),
                text("displayName", "The manager's name.")
                    .computed()
                    .read_only(),
            ],
        ),
    ];
    complex(ENTERPRISE, "EnterpriseUser", parts)
}

fn standing_extension() -> Attribute {
    let parts = [
        text("standing", "What the record says of the NPI today.").suggesting(&[
            "good",
            "restricted",
            "lapsed",
            "review",
            "barred",
            "unknown",
        ]),
        text("reasons", "Why.").list(),
        flag(
            "exclusionsChecked",
            "Whether the whole federal exclusion list is loaded, and is not stale.",
        ),
        complex(
            "licenses",
            "The licenses with the NPI.",
            [
                text("value", "State, type and number."),
                flag("active", "Whether it is in force."),
                text("status", "Such as ACTIVE, PROBATION, SUSPENDED or RETIRED."),
                text("boardStatus", "In the board's own words."),
                text("expires", "A date."),
            ],
        )
        .list(),
    ];
    complex(STANDING, "Standing", parts).computed().read_only()
}

fn subgroups() -> Attribute {
    let parts = [
        text("value", "The subgroup's id.").case_exact().immutable(),
        own_url(&["Group"]).immutable(),
        text("display", "The subgroup's name.")
            .computed()
            .read_only(),
        text("npi", "The subgroup's NPI.").computed().read_only(),
    ];
    complex("groups", "Its subgroups.", parts).list()
}

fn members() -> Attribute {
    let parts = [
        text("value", "The member's id.").case_exact().immutable(),
        own_url(&["User", "Group"]).immutable(),
        text("type", "Set by the server.")
            .suggesting(&["User", "Group"])
            .immutable(),
        text("display", "As the client sent it."),
        text(
            "npi",
            "The member's NPI, for filters. It is shown with embed=true.",
        )
        .computed()
        .read_only(),
    ];
    complex(
        "members",
        "Its Users, and any Groups that are members.",
        parts,
    )
    .list()
}
