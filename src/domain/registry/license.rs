//! A license on file: what was stated of it, whose it is, and what its dates make of it today.

use std::ops::Range;

use jiff::{ToSpan, civil::Date};
use serde::{Deserialize, Serialize};

use super::{
    BoardAction, LicenseCode, LicenseStatus, Npi, Standing, Statement, Subject,
    day_terms::{AFTER_EVERY_DAY, day_term, month_term, within},
    fields::{ABOUT, CLAIM},
};
use crate::storage::{
    Result,
    index::{Field, Pattern, Query, Terms},
    ledger::{Record, Records, Snapshot},
    log::Origin,
};

const SOURCE: Field = Field::named("license.source");
/// The state and type of a license that a roster gave, as in "WV-MDR".
const BOARD: Field = Field::named("license.board");
const STATED_STATUS: Field = Field::named("license.status");
/// The month in which an active license expires.
const EXPIRES: Field = Field::named("license.expires");
/// The day on which an active license expires, while it does not count as overdue.
const NOT_OVERDUE: Field = Field::named("license.not-overdue");
/// The day on which an overdue license expired.
const OVERDUE: Field = Field::named("license.overdue");
const NEXT_ACTION_DAY: Field = Field::named("license.next-action-day");

/// The status code that released programs know for a license whose status is unclear, or that was
/// withdrawn.
const WITHHELD: &str = "WITHHELD";

/// How a license came to be known as an NPI's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Link {
    Roster,
    /// By state, number and surname, in NPPES.
    Matched,
    Confirmed,
}

/// How many days an active license may be past its expiration date before it is overdue. Boards
/// need time to record renewals.
#[derive(Clone, Copy)]
pub struct GraceDays(pub u16);

impl GraceDays {
    /// An active license that expired before this day is overdue.
    fn cutoff(self, today: Date) -> Date {
        today.saturating_sub(i32::from(self.0).days())
    }
}

/// What a license's dates made of it when they were last applied.
///
/// It is stored, and not worked out at each read, so that one commit changes every protocol's
/// answer and tells the subscribers. [`License::due`] finds the licenses for which it is out of
/// date.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DateEffects {
    /// The gravest status that a board action in force, or an issue date still to come, imposes.
    #[serde(skip_serializing_if = "Option::is_none")]
    imposed: Option<LicenseStatus>,
    /// The day on which `imposed` last changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    changed_on: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_action_day: Option<Date>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    is_overdue: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    awaits_issue: bool,
}

impl DateEffects {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct License {
    pub stated: Statement,
    /// The id of the roster that listed it last. Only that roster can withdraw it by leaving it
    /// out.
    pub source: String,
    pub origin: Origin,
    /// The last NPI that a roster gave for this person.
    pub roster_npi: Option<Npi>,
    pub holder: Option<(Npi, Link)>,
    pub withdrawn_on: Option<Date>,
    /// How staff last left it by hand, and when. Only a row with a later date can make it any
    /// better.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub left_by_staff: Option<(LicenseStatus, Date)>,
    /// The board actions that were entered by hand. No import changes them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub staff_actions: Vec<BoardAction>,
    #[serde(default, skip_serializing_if = "DateEffects::is_empty")]
    pub date_effects: DateEffects,
    /// The day on which a statement was first stored.
    pub first_stored: Date,
    /// The day on which the statement last changed.
    pub last_stored: Date,
}

impl License {
    /// A license that is not linked to an NPI yet, and whose dates have not been applied.
    pub fn new(stated: Statement, source: String, origin: Origin, today: Date) -> Self {
        Self {
            roster_npi: stated.npi,
            stated,
            source,
            origin,
            holder: None,
            withdrawn_on: None,
            left_by_staff: None,
            staff_actions: Vec::new(),
            date_effects: DateEffects::default(),
            first_stored: today,
            last_stored: today,
        }
    }

    pub fn npi(&self) -> Option<Npi> {
        self.holder.map(|(npi, _)| npi)
    }

    pub fn subject(&self) -> Subject {
        self.npi()
            .map_or_else(|| Subject::License(self.stated.code.clone()), Subject::Npi)
    }

    /// False for an applicant, of whom no public answer may show a trace.
    pub fn is_public(&self) -> bool {
        self.stated.status != LicenseStatus::Applicant
    }

    /// The board's actions, a roster's first and then those entered by hand.
    pub fn actions(&self) -> impl Iterator<Item = &BoardAction> {
        self.stated.actions.iter().chain(&self.staff_actions)
    }

    /// The status in force: the gravest of the stated one and those that board actions impose.
    /// Leaving a roster makes an active license inactive, and does not clear a revoked or suspended
    /// one.
    pub fn status(&self) -> LicenseStatus {
        let stated = self.stated.status;
        if !self.is_public() {
            return stated;
        }
        let status = stated.min(self.date_effects.imposed.unwrap_or(stated));
        if self.withdrawn_on.is_some() {
            status.min(LicenseStatus::Inactive)
        } else {
            status
        }
    }

    /// Whether it is active, as the board says, but past its expiration date by more than the grace
    /// period.
    pub fn is_overdue(&self) -> bool {
        self.date_effects.is_overdue && self.status().is_active()
    }

    /// Whether only its issue date, which is still to come, keeps it from being active.
    fn awaits_issue(&self) -> bool {
        self.date_effects.awaits_issue && self.status() == LicenseStatus::Inactive
    }

    /// Whether there are grounds to say that the holder may practice under it.
    pub fn is_in_force(&self) -> bool {
        self.status().is_active() && !self.is_overdue()
    }

    /// Whether the record cannot tell if the holder may practice under it.
    pub fn is_in_doubt(&self) -> bool {
        let status = self.status();
        status.is_unclear() || status == LicenseStatus::UnderReview || self.is_overdue()
    }

    /// The standing of someone who has this license alone.
    pub fn standing(&self) -> Standing {
        if self.is_overdue() {
            Standing::Review
        } else {
            self.status().standing()
        }
    }

    /// The status as a code, for FHIR, a license's history and an import's preview.
    pub fn status_code(&self) -> &'static str {
        let status = self.status();
        let is_merely_withdrawn = self.withdrawn_on.is_some() && !status.is_grave();
        if status.is_unclear() || is_merely_withdrawn {
            WITHHELD
        } else {
            status.code()
        }
    }

    /// One of the six codes that programs written for format 1 know: MLVS's five, and WITHHELD for
    /// any other status.
    pub fn coarse_status_code(&self) -> &'static str {
        match self.status() {
            _ if self.document().is_none() => WITHHELD,
            LicenseStatus::Probation => LicenseStatus::Restricted.code(),
            status => status.code(),
        }
    }

    /// The status for people, in a word or two.
    pub fn label(&self) -> &'static str {
        if self.is_overdue() {
            "Past its expiration date"
        } else if self.withdrawn_on.is_some() && self.standing() == Standing::Lapsed {
            "No longer listed"
        } else if self.awaits_issue() {
            "Not yet in force"
        } else {
            self.status().label()
        }
    }

    /// A sentence that gives the status and its grounds, without a capital or a period.
    pub fn explanation(&self) -> String {
        let code = &self.stated.code;
        let board_word = &self.stated.board_status;
        let status = self.status();
        let label = status.label().to_lowercase();
        if let Some(day) = self.withdrawn_on {
            let how = match self.origin.person() {
                Some(_) => format!("it was withdrawn on {day}"),
                None => format!("the board's roster of {day} no longer lists it"),
            };
            let last_status = if board_word.is_empty() {
                self.stated.status.label()
            } else {
                board_word
            };
            return format!("{code} is not active: {how}; its last status was {last_status:?}");
        }
        if let Some(expiry) = self.expiry()
            && self.is_overdue()
        {
            let when = if self.stated.date_expires.is_some() {
                "on"
            } else {
                "around"
            };
            return format!(
                "{code} is listed as {label}, but it expired {when} {expiry} \
                 and no renewal is on file"
            );
        }
        if let Some(day) = self.stated.date_issued
            && self.awaits_issue()
        {
            return format!("{code} is not in force until its issue date, {day}");
        }
        if status != self.stated.status {
            return format!("{code} is {label} by an action of the board");
        }
        if let Some(doubt) = self.stated.doubt() {
            return format!("{code} is not verified: {doubt}");
        }
        let sentence = match status {
            LicenseStatus::Deceased => format!("the holder of {code} has died"),
            LicenseStatus::Applicant => format!("{code} is an application"),
            _ => format!("{code} is {label}"),
        };
        let is_plain_active =
            status == LicenseStatus::Active && board_word.eq_ignore_ascii_case(&label);
        if is_plain_active || board_word.is_empty() {
            return sentence;
        }
        format!("{sentence} (the board says {board_word:?})")
    }

    pub fn created_at(&self) -> Date {
        self.stated
            .created_at
            .unwrap_or(self.first_stored.min(self.updated_at()))
    }

    /// The day of the statement on file: the roster's own date for it, or else the day on which it
    /// was stored.
    pub fn restated_on(&self) -> Date {
        self.stated.updated_at.unwrap_or(self.last_stored)
    }

    /// The day of the last change, which may be that on which a board action started or ended.
    pub fn updated_at(&self) -> Date {
        let restated = self.restated_on();
        restated.max(self.date_effects.changed_on.unwrap_or(restated))
    }

    /// Moves to `today` each day of our own noting that is later, since a wrong clock gave it. The
    /// dates that a board or staff stated stay.
    pub fn take_back_days_after(&mut self, today: Date) {
        let noted_days = [
            Some(&mut self.first_stored),
            Some(&mut self.last_stored),
            self.withdrawn_on.as_mut(),
            self.left_by_staff.as_mut().map(|(_, day)| day),
            self.date_effects.changed_on.as_mut(),
        ];
        for day in noted_days.into_iter().flatten() {
            *day = today.min(*day);
        }
    }

    fn expiry(&self) -> Option<Date> {
        self.stated.date_expires.or(self.stated.rough_expiry)
    }

    /// Puts the license in force, starts and ends board actions, and marks it as overdue or not, as
    /// its dates require on that day.
    pub fn apply_dates(&mut self, today: Date, grace: GraceDays) {
        let coming_issue = self
            .stated
            .date_issued
            .filter(|&day| day > today && self.stated.status.is_active());
        let imposed = self
            .actions()
            .filter_map(|action| action.status_on(today))
            .chain(coming_issue.map(|_| LicenseStatus::Inactive))
            .min();
        let earlier = &self.date_effects;
        let has_expired = self
            .expiry()
            .is_some_and(|expiry| expiry < grace.cutoff(today));
        self.date_effects = DateEffects {
            imposed,
            changed_on: if imposed == earlier.imposed {
                earlier.changed_on
            } else {
                Some(today)
            },
            next_action_day: self
                .actions()
                .filter_map(|action| action.next_change(today))
                .chain(coming_issue)
                .min(),
            is_overdue: has_expired && self.stated.status.is_active(),
            awaits_issue: coming_issue.is_some(),
        };
    }

    /// The licenses that [`Self::apply_dates`] would change on that day. A longer grace period than
    /// before counts too.
    pub fn due(today: Date, grace: GraceDays) -> Query {
        let cutoff = grace.cutoff(today);
        Query::Any(vec![
            within(NOT_OVERDUE, day_term(Date::MIN)..day_term(cutoff)),
            within(OVERDUE, day_term(cutoff)..AFTER_EVERY_DAY.into()),
            within(
                NEXT_ACTION_DAY,
                day_term(Date::MIN)..day_term(today.saturating_add(1.day())),
            ),
        ])
    }

    /// The active licenses that expire from the month of the first day on, and before that of the
    /// last.
    pub fn expiring(months: Range<Date>) -> Query {
        within(EXPIRES, month_term(months.start)..month_term(months.end))
    }

    pub fn all(snapshot: &Snapshot) -> Result<impl Iterator<Item = Result<Self>>> {
        Self::matching(snapshot, Query::kind(Self::KIND))
    }

    pub fn of_source(
        snapshot: &Snapshot,
        source: &str,
    ) -> Result<impl Iterator<Item = Result<Self>>> {
        Self::matching(snapshot, Query::Has(SOURCE, Pattern::Equal(source.into())))
    }

    pub fn stated_as(
        snapshot: &Snapshot,
        status: LicenseStatus,
    ) -> Result<impl Iterator<Item = Result<Self>>> {
        Self::matching(
            snapshot,
            Query::Has(STATED_STATUS, Pattern::Equal(status.code().into())),
        )
    }

    /// The licenses of a state, of any type, that have this number but for punctuation, a prefix or
    /// leading zeros.
    pub fn codes_with_similar_number(
        records: &impl Records,
        state: &str,
        number: &str,
    ) -> Result<Vec<LicenseCode>> {
        let Some(claim) = super::code::claim(state, number) else {
            return Ok(Vec::new());
        };
        let claimants = records.linked(Self::SPACE, CLAIM, &claim)?;
        let keys = claimants
            .iter()
            .map(|entry| &entry.header.key)
            .filter(|key| key.kind() == Self::KIND);
        Ok(keys.filter_map(|key| key.id().parse().ok()).collect())
    }

    /// Whether a roster has given any license of this state, and of this type if one is named.
    pub fn is_board_on_file(
        records: &impl Records,
        state: &str,
        license_type: Option<&str>,
    ) -> Result<bool> {
        let start = format!("{state}-{}", license_type.unwrap_or_default());
        let query = Query::Has(BOARD, Pattern::Prefix(start.into()));
        Ok(records.estimate(Self::SPACE, &query)? > 0)
    }

    pub fn matching(
        snapshot: &Snapshot,
        query: Query,
    ) -> Result<impl Iterator<Item = Result<Self>>> {
        Ok(snapshot
            .each(Self::SPACE, &query)?
            .map(|entry| entry?.parse()))
    }
}

impl Record for License {
    const KIND: &str = "license";

    fn id(&self) -> String {
        self.stated.code.to_string()
    }

    fn describe(&self, terms: &mut Terms) {
        terms.add(SOURCE, &[self.source.as_bytes()]);
        if !self.source.is_empty() {
            let code = &self.stated.code;
            terms.add(
                BOARD,
                &[
                    code.state().as_bytes(),
                    b"-",
                    code.license_type().as_bytes(),
                ],
            );
        }
        terms.add(STATED_STATUS, &[self.stated.status.code().as_bytes()]);
        if let Some(day) = self.stated.date_expires
            && self.status().is_active()
        {
            terms.add(EXPIRES, &[&month_term(day)]);
        }
        if let Some(day) = self.expiry()
            && self.stated.status.is_active()
        {
            let field = if self.date_effects.is_overdue {
                OVERDUE
            } else {
                NOT_OVERDUE
            };
            terms.add(field, &[&day_term(day)]);
        }
        if let Some(day) = self.date_effects.next_action_day {
            terms.add(NEXT_ACTION_DAY, &[&day_term(day)]);
        }
        if let Some(npi) = self.npi() {
            terms.link(ABOUT, npi.as_str());
        }
        if let Some(claim) = self.stated.code.claim() {
            terms.link(CLAIM, &claim);
        }
    }
}
