//! The NPPES files, and NUCC's taxonomy. Columns are found by name, so every release of them reads alike.

use std::collections::BTreeSet;

use jiff::civil::Date;

use crate::{
    domain::registry::{
        Npi,
        nppes::{
            Address, Attached, Details, Endpoint, NppesProvider, OrganizationName, OtherIdentifier,
            PersonName, SideRows, Specialty, Taxonomy,
        },
    },
    services::import::{
        dates::DateOrder,
        table::{Header, Row, as_typed},
    },
};

const TAXONOMY_SLOTS: usize = 15;
const IDENTIFIER_SLOTS: usize = 50;

/// The positions of some columns, of which any may be absent.
struct Group<const N: usize>([Option<usize>; N]);

impl<const N: usize> Group<N> {
    /// In `pattern`, `{}` stands for each part.
    fn named(header: &Header, pattern: &str, parts: [&str; N]) -> Self {
        Self(parts.map(|part| {
            header
                .position_starting(&pattern.replace("{}", part))
                .filter(|_| !part.is_empty())
        }))
    }

    fn read(&self, row: &Row) -> [String; N] {
        self.0.map(|at| {
            at.map(|at| as_typed(row.cell(at)))
                .filter(|cell| *cell != "<UNAVAIL>")
                .unwrap_or_default()
                .into()
        })
    }
}

impl Group<7> {
    fn name(&self, row: &Row) -> PersonName {
        let [last, first, middle, prefix, suffix, credential, type_code] = self.read(row);
        PersonName {
            last,
            first,
            middle,
            prefix,
            suffix,
            credential,
            type_code,
        }
    }
}

impl Group<8> {
    fn address(&self, row: &Row) -> Address {
        let [
            line_1,
            line_2,
            city,
            state,
            mut postal_code,
            country,
            phone,
            fax,
        ] = self.read(row);
        // A spreadsheet drops a ZIP code's leading zeros.
        if ["US", ""].contains(&&*country)
            && postal_code.bytes().all(|byte| byte.is_ascii_digit())
            && matches!(postal_code.len(), 3 | 4 | 7 | 8)
        {
            postal_code = format!(
                "{postal_code:0>width$}",
                width = if postal_code.len() < 5 { 5 } else { 9 }
            );
        }
        Address {
            line_1,
            line_2,
            city,
            state,
            postal_code,
            country,
            phone,
            fax,
        }
    }
}

pub struct MainColumns {
    basics: Group<8>,
    names: [Group<7>; 3],
    addresses: [Group<8>; 2],
    details: Group<7>,
    taxonomies: Vec<Group<5>>,
    identifiers: Vec<Group<4>>,
}

enum Columns {
    Main(Box<MainColumns>),
    Deactivations(Group<1>),
    Names(Group<2>),
    Places(Group<8>),
    Endpoints(Group<10>),
}

pub struct NppesFile {
    pub header: Header,
    npi: usize,
    columns: Columns,
    pub date_order: DateOrder,
    /// Side files have no dates in them, but CMS ends their names with one.
    as_of: Option<Date>,
}

/// What one row states.
pub enum Stated {
    Provider {
        npi: Npi,
        entry: Option<Box<NppesProvider>>,
        deactivated_on: Option<Date>,
    },
    Side(Attached),
}

impl NppesFile {
    pub fn detect(header: &Header, name: &str) -> Option<Self> {
        let (npi, has) = (header.position("NPI")?, |name| {
            header.position_starting(name).is_some()
        });
        let place = "Provider Secondary Practice Location Address {}";
        let columns = if has("Entity Type Code") {
            Columns::Main(MainColumns::of(header).into())
        } else if has("NPPES Deactivation Date") {
            Columns::Deactivations(Group::named(header, "{}", ["NPPES Deactivation Date"]))
        } else if has("Provider Other Organization Name") {
            Columns::Names(Group::named(
                header,
                "Provider Other Organization {}",
                ["Name", "Name Type Code"],
            ))
        } else if has("Provider Secondary Practice Location Address") {
            let mut group = Group::named(
                header,
                place,
                [
                    "Address Line 1",
                    "Address Line 2",
                    "City",
                    "State",
                    "Postal",
                    "Country",
                    "Telephone Number",
                    "Fax",
                ],
            );
            group.0[7] =
                group.0[7].or(header.position("Provider Practice Location Address Fax Number"));
            Columns::Places(group)
        } else if has("Endpoint Type") {
            let parts = [
                "Endpoint Type",
                "Endpoint Type Description",
                "Endpoint",
                "Endpoint Description",
                "Affiliation",
                "Affiliation Legal",
                "Use Code",
                "Use Description",
                "Content Type",
                "Content Description",
            ];
            Columns::Endpoints(Group::named(header, "{}", parts))
        } else {
            return None;
        };
        let runs = name
            .rsplit('/')
            .next()
            .unwrap_or_default()
            .split(|letter: char| !letter.is_ascii_digit());
        let as_of = runs
            .filter(|run| run.len() == 8)
            .filter_map(|run| DateOrder::default().parse(run).ok())
            .next_back();
        Some(Self {
            header: header.clone(),
            npi,
            columns,
            date_order: DateOrder::default(),
            as_of,
        })
    }

    pub fn is_side_file(&self) -> bool {
        !matches!(self.columns, Columns::Main(_) | Columns::Deactivations(_))
    }

    pub fn title(&self) -> &'static str {
        match self.columns {
            Columns::Main(_) => "NPPES providers",
            Columns::Deactivations(_) => "NPPES deactivations",
            Columns::Names(_) => "NPPES other names",
            Columns::Places(_) => "NPPES practice locations",
            Columns::Endpoints(_) => "NPPES endpoints",
        }
    }

    pub fn read(&self, row: &Row) -> Result<Stated, String> {
        self.header.check_width(row)?;
        let text = as_typed(row.cell(self.npi));
        let npi = Npi::in_cell(text)
            .map_err(|fault| format!("the NPI {text:?} {fault}"))?
            .ok_or("there is no NPI")?;
        let rows = match &self.columns {
            Columns::Main(columns) => return columns.read(npi, row, self.date_order),
            Columns::Deactivations(date) => {
                let on = self
                    .date_order
                    .in_cell("the deactivation date", &date.read(row)[0])?
                    .ok_or("there is no deactivation date")?;
                return Ok(Stated::Provider {
                    npi,
                    entry: None,
                    deactivated_on: Some(on),
                });
            }
            Columns::Names(group) => {
                let [name, type_code] = group.read(row);
                SideRows::Names(BTreeSet::from([OrganizationName { name, type_code }]))
            }
            Columns::Places(group) => SideRows::Places(BTreeSet::from([group.address(row)])),
            Columns::Endpoints(group) => {
                let [
                    kind,
                    kind_description,
                    address,
                    description,
                    affiliation,
                    affiliation_name,
                    use_code,
                    use_description,
                    content_type,
                    content_description,
                ] = group.read(row);
                if address.is_empty() || kind.is_empty() {
                    return Err("there is no endpoint, or no endpoint type".into());
                }
                let endpoint = Endpoint {
                    kind,
                    kind_description,
                    address,
                    description,
                    affiliation,
                    affiliation_name,
                    use_code,
                    use_description,
                    content_type,
                    content_description,
                };
                SideRows::Endpoints(BTreeSet::from([endpoint]))
            }
        };
        Ok(Stated::Side(Attached {
            npi,
            as_of: self.as_of,
            rows,
        }))
    }
}

impl MainColumns {
    fn of(header: &Header) -> Self {
        let name_parts = [
            "Last Name",
            "First Name",
            "Middle Name",
            "Name Prefix",
            "Name Suffix",
            "Credential",
            "Last Name Type Code",
        ];
        let address = |which: &str| {
            let mut group = Group::named(
                header,
                &format!("Provider Business {which} Address {{}}"),
                [
                    "",
                    "",
                    "City",
                    "State",
                    "Postal",
                    "Country",
                    "Telephone",
                    "Fax",
                ],
            );
            group.0[..2].copy_from_slice(
                &Group::named(
                    header,
                    &format!("Provider {{}} Line Business {which} Address"),
                    ["First", "Second"],
                )
                .0,
            );
            group
        };
        let sex = if header.position("Provider Sex Code").is_some() {
            "Provider Sex Code"
        } else {
            "Provider Gender Code"
        };
        let taxonomy = [
            "Healthcare Provider Taxonomy Code",
            "Provider License Number",
            "Provider License Number State Code",
            "Healthcare Provider Primary Taxonomy Switch",
            "Healthcare Provider Taxonomy Group",
        ];
        Self {
            basics: Group::named(
                header,
                "{}",
                [
                    "Entity Type Code",
                    "Provider Organization Name",
                    "Provider Other Organization Name",
                    "Provider Other Organization Name Type Code",
                    "Provider Enumeration Date",
                    "Last Update Date",
                    "NPI Deactivation Date",
                    "NPI Reactivation Date",
                ],
            ),
            names: ["Provider {}", "Provider Other {}", "Authorized Official {}"]
                .map(|pattern| Group::named(header, pattern, name_parts)),
            addresses: ["Mailing", "Practice Location"].map(address),
            details: Group::named(
                header,
                "{}",
                [
                    sex,
                    "Is Sole Proprietor",
                    "Is Organization Subpart",
                    "Parent Organization LBN",
                    "Authorized Official Title",
                    "Authorized Official Telephone",
                    "Certification Date",
                ],
            ),
            taxonomies: (1..=TAXONOMY_SLOTS)
                .map(|slot| Group::named(header, &format!("{{}}_{slot}"), taxonomy))
                .collect(),
            identifiers: (1..=IDENTIFIER_SLOTS)
                .map(|slot| {
                    Group::named(
                        header,
                        &format!("Other Provider {{}}_{slot}"),
                        [
                            "Identifier",
                            "Identifier Type Code",
                            "Identifier State",
                            "Identifier Issuer",
                        ],
                    )
                })
                .collect(),
        }
    }

    fn read(&self, npi: Npi, row: &Row, order: DateOrder) -> Result<Stated, String> {
        let [
            entity,
            organization,
            other_name,
            type_code,
            enumerated,
            updated,
            deactivated,
            reactivated,
        ] = self.basics.read(row);
        let deactivated_on = order.in_cell("NPI Deactivation Date", &deactivated)?;
        let organization = match entity.as_str() {
            "1" => None,
            "2" => Some(organization),
            "" if deactivated_on.is_some() => {
                return Ok(Stated::Provider {
                    npi,
                    entry: None,
                    deactivated_on,
                });
            }
            other => return Err(format!("Entity Type Code is {other:?}, and must be 1 or 2")),
        };
        let [
            sex,
            sole_proprietor,
            subpart,
            parent_name,
            official_title,
            official_phone,
            certified,
        ] = self.details.read(row);
        let taxonomy = |[code, license, state, primary, group]: [String; 5]| Taxonomy {
            code,
            license,
            state,
            primary,
            group,
        };
        let identifier = |[identifier, type_code, state, issuer]: [String; 4]| OtherIdentifier {
            identifier,
            type_code,
            state,
            issuer,
        };
        let entry = NppesProvider {
            npi,
            name: self.names[0].name(row),
            other_name: self.names[1].name(row),
            other_organization: if other_name.is_empty() {
                OrganizationName::default()
            } else {
                OrganizationName {
                    name: other_name,
                    type_code,
                }
            },
            official: self.names[2].name(row),
            details: Details {
                sex,
                sole_proprietor,
                subpart,
                parent_name,
                official_title,
                official_phone,
            },
            mailing: self.addresses[0].address(row),
            practice: self.addresses[1].address(row),
            taxonomies: self
                .taxonomies
                .iter()
                .map(|slot| taxonomy(slot.read(row)))
                .filter(|slot| *slot != Taxonomy::default())
                .collect(),
            identifiers: self
                .identifiers
                .iter()
                .map(|slot| identifier(slot.read(row)))
                .filter(|slot| !slot.identifier.is_empty())
                .collect(),
            enumerated_on: order.in_cell("Provider Enumeration Date", &enumerated)?,
            updated_on: order
                .in_cell("Last Update Date", &updated)?
                .ok_or("there is no Last Update Date")?,
            certified_on: order.in_cell("Certification Date", &certified)?,
            reactivated_on: order.in_cell("NPI Reactivation Date", &reactivated)?,
            organization,
        };
        if entry
            .organization
            .as_ref()
            .unwrap_or(&entry.name.last)
            .is_empty()
        {
            return Err("the provider has no name".into());
        }
        Ok(Stated::Provider {
            npi,
            entry: Some(entry.into()),
            deactivated_on,
        })
    }
}

pub struct TaxonomyFile {
    pub header: Header,
    columns: Group<3>,
}

impl TaxonomyFile {
    pub fn detect(header: &Header) -> Option<Self> {
        let columns = Group::named(header, "{}", ["Code", "Classification", "Specialization"]);
        (columns.0.iter().all(Option::is_some) && header.position("Grouping").is_some()).then(
            || Self {
                header: header.clone(),
                columns,
            },
        )
    }

    /// The name is spelled as CMS's registry API spells it.
    pub fn read(&self, row: &Row) -> Result<Specialty, String> {
        let [code, classification, specialization] = self.columns.read(row);
        if code.len() != 10 || !code.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
            return Err("there is no ten-character taxonomy code".into());
        }
        Ok(Specialty {
            code,
            name: if specialization.is_empty() {
                classification
            } else {
                format!("{classification}, {specialization}")
            },
        })
    }
}
