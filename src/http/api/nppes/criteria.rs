//! Reads the NPPES API's query parameters, and refuses those that the original refuses.

use serde::Serialize;

use crate::domain::registry::{
    nppes_search::{AddressPurpose, NppesCriteria, TextOrPrefix},
    plain,
};

const NAMES: [&str; 3] = ["first_name", "last_name", "organization_name"];
const ADDRESS: [&str; 4] = ["state", "city", "postal_code", "country_code"];
const OTHERS: [&str; 10] = [
    "version",
    "number",
    "enumeration_type",
    "taxonomy_description",
    "use_first_name_alias",
    "name_purpose",
    "address_purpose",
    "limit",
    "skip",
    "pretty",
];

/// These parameters are each enough for a search. So are the `NAMES`, and a foreign country.
const SUFFICIENT: [&str; 4] = ["number", "taxonomy_description", "city", "postal_code"];

const DEFAULT_LIMIT: usize = 10;
const LARGEST_LIMIT: usize = 200;
const LARGEST_SKIP: usize = 1_000;
const SHORTEST_PREFIX: usize = 2;
const NPI_DIGITS: usize = 10;

/// One of the API's errors, as it is sent.
#[derive(Serialize)]
pub struct NppesError {
    description: String,
    field: String,
    /// The original API's number for this kind of error.
    number: &'static str,
}

impl NppesError {
    fn new(field: &str, number: &'static str, description: &str) -> Self {
        Self {
            description: description.into(),
            field: field.into(),
            number,
        }
    }

    fn invalid_value(field: &str, description: &str) -> Self {
        Self::new(field, "05", description)
    }
}

/// What to search for, and which of the results to give.
pub struct NppesQuery {
    pub criteria: NppesCriteria,
    pub skip: usize,
    pub limit: usize,
}

/// Reads a query's parameters, and stops at the first error.
pub fn parse(parameters: &[(String, String)]) -> Result<NppesQuery, NppesError> {
    let given = NppesParameters(parameters);
    if given.get("version") != Some("2.1") {
        return Err(NppesError::new(
            "version",
            "17",
            "Unsupported version: use version=2.1",
        ));
    }
    given.check_names()?;
    let mut query = NppesQuery {
        criteria: given.criteria()?,
        skip: given.whole_number("skip", 0)?.min(LARGEST_SKIP),
        limit: given
            .whole_number("limit", DEFAULT_LIMIT)?
            .clamp(1, LARGEST_LIMIT),
    };
    if let Some(text) = given.get("number") {
        let has_npi_form =
            text.len() == NPI_DIGITS && text.bytes().all(|byte| byte.is_ascii_digit());
        match text.parse() {
            Ok(npi) => query.criteria.npi = Some(npi),
            // No provider has a number with a wrong check digit, so the result is empty.
            Err(_) if has_npi_form => {
                query.skip = 0;
                query.limit = 0;
            }
            Err(_) => return Err(NppesError::new("number", "06", "An NPI has 10 digits")),
        }
    }
    given.check_narrow_enough()?;
    Ok(query)
}

struct NppesParameters<'a>(&'a [(String, String)]);

impl NppesParameters<'_> {
    /// Returns a parameter's first value, trimmed. An empty one counts as absent.
    fn get(&self, name: &str) -> Option<&str> {
        let (_, value) = self.0.iter().find(|(given, _)| given == name)?;
        Some(value.trim()).filter(|value| !value.is_empty())
    }

    /// Returns a parameter's value in capitals, or an empty string if it is absent.
    fn uppercase(&self, name: &str) -> String {
        self.get(name).unwrap_or_default().to_ascii_uppercase()
    }

    fn whole_number(&self, name: &str, default: usize) -> Result<usize, NppesError> {
        let Some(text) = self.get(name) else {
            return Ok(default);
        };
        text.parse()
            .map_err(|_| NppesError::invalid_value(name, "This must be a whole number"))
    }

    /// Reads a text to match, which may end in the wildcard `*`.
    fn pattern(&self, name: &str) -> Result<Option<TextOrPrefix>, NppesError> {
        let Some(text) = self.get(name) else {
            return Ok(None);
        };
        let prefix = text.strip_suffix('*');
        if prefix.is_some_and(|prefix| plain(prefix).chars().count() < SHORTEST_PREFIX) {
            let description = "A wildcard needs at least two characters before it";
            return Err(NppesError::new(name, "03", description));
        }
        // A five-digit ZIP code finds the nine-digit ones in it.
        let is_prefix = prefix.is_some() || name == "postal_code";
        Ok(Some(TextOrPrefix::new(text, is_prefix)))
    }

    fn check_names(&self) -> Result<(), NppesError> {
        for (name, value) in self.0 {
            let name = name.as_str();
            let is_known =
                NAMES.contains(&name) || ADDRESS.contains(&name) || OTHERS.contains(&name);
            if !value.is_empty() && !is_known {
                return Err(NppesError::new(
                    name,
                    "02",
                    "This is not a search criterion",
                ));
            }
        }
        Ok(())
    }

    /// Reads every criterion but the NPI.
    fn criteria(&self) -> Result<NppesCriteria, NppesError> {
        let is_organization = match self.uppercase("enumeration_type").as_str() {
            "" => None,
            "NPI-1" => Some(false),
            "NPI-2" => Some(true),
            _ => {
                let description = "This must be NPI-1 or NPI-2";
                return Err(NppesError::invalid_value("enumeration_type", description));
            }
        };
        let purposes = match self.uppercase("address_purpose").as_str() {
            "" => vec![
                AddressPurpose::Mailing,
                AddressPurpose::Primary,
                AddressPurpose::Secondary,
            ],
            "LOCATION" => vec![AddressPurpose::Primary, AddressPurpose::Secondary],
            "MAILING" => vec![AddressPurpose::Mailing],
            "PRIMARY" => vec![AddressPurpose::Primary],
            "SECONDARY" => vec![AddressPurpose::Secondary],
            _ => {
                let description = "This must be LOCATION, MAILING, PRIMARY or SECONDARY";
                return Err(NppesError::invalid_value("address_purpose", description));
            }
        };
        let names_official = match self.uppercase("name_purpose").as_str() {
            "" | "PROVIDER" => false,
            "AO" => true,
            _ => {
                let description = "This must be AO or Provider";
                return Err(NppesError::invalid_value("name_purpose", description));
            }
        };
        Ok(NppesCriteria {
            is_organization,
            purposes,
            names_official,
            first_name: self.pattern("first_name")?,
            last_name: self.pattern("last_name")?,
            organization_name: self.pattern("organization_name")?,
            taxonomy: self
                .get("taxonomy_description")
                .map(|text| text.trim_end_matches('*').into()),
            address: [
                self.pattern("state")?,
                self.pattern("city")?,
                self.pattern("postal_code")?,
                self.pattern("country_code")?,
            ],
            npi: None,
        })
    }

    /// Refuses a search that would match a whole state, or every person or organization.
    fn check_narrow_enough(&self) -> Result<(), NppesError> {
        let is_given = |name: &str| self.get(name).is_some();
        let is_foreign = !matches!(self.uppercase("country_code").as_str(), "" | "US");
        if is_foreign || SUFFICIENT.into_iter().chain(NAMES).any(is_given) {
            Ok(())
        } else if is_given("state") {
            Err(NppesError::new(
                "state",
                "07",
                "state needs another search criterion",
            ))
        } else if is_given("enumeration_type") {
            let description = "enumeration_type needs another search criterion";
            Err(NppesError::new("enumeration_type", "09", description))
        } else {
            Err(NppesError::new(
                "generic",
                "04",
                "No valid search criteria were given",
            ))
        }
    }
}
