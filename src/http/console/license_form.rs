//! The forms on a license's page: the license itself, and a new board action.

use jiff::civil::Date;

use super::{FormFields, form::choice};
use crate::{
    domain::registry::{BoardAction, License, LicenseCode, LicenseStatus, LicenseTypes, Statement},
    http::support::Problem,
    services::import,
};

/// Fills the license form from a license on file.
pub fn filled_from(license: &License, version: u64) -> FormFields {
    let stated = &license.stated;
    let day = |day: Option<Date>| day.map(|day| day.to_string());
    // Words that only repeat the status would go on saying it after the status is changed.
    let repeats_status = [stated.status.code(), stated.status.label()]
        .iter()
        .any(|word| word.eq_ignore_ascii_case(&stated.board_status));
    let board_status = if repeats_status {
        None
    } else {
        Some(stated.board_status.clone())
    };
    let fields = [
        ("version", Some(version.to_string())),
        ("first_name", Some(stated.first_name.clone())),
        ("middle_name", stated.middle_name.clone()),
        ("last_name", Some(stated.last_name.clone())),
        ("suffix", stated.suffix.clone()),
        ("town", stated.town.clone()),
        ("status", Some(stated.status.code().into())),
        ("board_status", board_status),
        ("npi", license.roster_npi.map(String::from)),
        ("issued_by", stated.issued_by.clone()),
        ("date_issued", day(stated.date_issued)),
        ("expiration_date", day(stated.date_expires)),
    ];
    fields
        .into_iter()
        .map(|(name, value)| (name, value.unwrap_or_default()))
        .collect()
}

/// Gives a field's text, if it is filled, with each run of white space made one space.
fn single_spaced(fields: &FormFields, name: &str) -> Option<String> {
    fields
        .filled(name)
        .map(|text| text.split_whitespace().collect::<Vec<_>>().join(" "))
}

/// Reads the license form. `earlier` is what is on file, and is absent for a new license.
pub fn statement(
    fields: &FormFields,
    earlier: Option<Statement>,
    types: &LicenseTypes,
) -> Result<Statement, Problem> {
    let status: LicenseStatus = fields.required("status")?;
    let board_status = board_status(fields, status, earlier.as_ref())?;
    let base = match earlier {
        Some(earlier) => earlier,
        None => {
            let [state, license_type, number] =
                ["state", "type", "number"].map(|name| fields.get(name).trim());
            let code =
                LicenseCode::new(state, license_type, number).map_err(Problem::bad_request)?;
            let credential = types.credential(&code).map_err(Problem::bad_request)?;
            Statement::new(code, credential.into(), status)
        }
    };
    let date_issued: Option<Date> = fields.optional("date_issued")?;
    let date_expires: Option<Date> = fields.optional("expiration_date")?;
    if date_issued
        .zip(date_expires)
        .is_some_and(|(issued, expires)| expires < issued)
    {
        return Err(Problem::bad_request(
            "the license would expire before it was issued",
        ));
    }
    // A program written for an earlier form does not send these, and must not erase them.
    let unless_absent = |name, on_file| {
        if fields.all(name).next().is_some() {
            single_spaced(fields, name)
        } else {
            on_file
        }
    };
    Ok(Statement {
        first_name: single_spaced(fields, "first_name").unwrap_or_default(),
        middle_name: unless_absent("middle_name", base.middle_name),
        last_name: single_spaced(fields, "last_name")
            .ok_or_else(|| Problem::bad_request("the last name is missing"))?,
        suffix: unless_absent("suffix", base.suffix),
        town: unless_absent("town", base.town),
        former_names: base.former_names,
        board_status,
        npi: fields.optional("npi")?,
        issued_by: single_spaced(fields, "issued_by"),
        date_issued,
        date_expires,
        ..Statement::new(base.code, base.credential, status)
    })
}

/// Chooses the board's own words for the status. The earlier words are kept only as long as the
/// status stays the same.
fn board_status(
    fields: &FormFields,
    status: LicenseStatus,
    earlier: Option<&Statement>,
) -> Result<String, Problem> {
    let typed = single_spaced(fields, "board_status");
    if let Some(earlier) = earlier
        && typed
            .as_ref()
            .is_none_or(|typed| *typed == earlier.board_status)
    {
        return Ok(if earlier.status == status {
            earlier.board_status.clone()
        } else {
            status.label().into()
        });
    }
    match typed {
        Some(typed) if import::contradicts(&typed, status) => Err(Problem::bad_request(format!(
            "the board's word {typed:?} means another status than the one chosen"
        ))),
        Some(typed) => Ok(typed),
        None => Ok(status.label().into()),
    }
}

/// Reads the form for a new board action.
pub fn board_action(fields: &FormFields) -> Result<BoardAction, Problem> {
    let action = BoardAction {
        starts: fields.optional("first_day")?,
        ends: fields.optional("last_day")?,
        summary: single_spaced(fields, "summary"),
        order: fields.optional("link_to_the_order")?,
        ..BoardAction::of_kind(choice(&fields.required::<String>("kind")?)?)
    };
    if action
        .starts
        .zip(action.ends)
        .is_some_and(|(starts, ends)| ends < starts)
    {
        return Err(Problem::bad_request(
            "the action would end before it starts",
        ));
    }
    Ok(action)
}
