//! The yearly figures that the federal rule CMS-0057-F has a payer publish. They cover all
//! organizations together.

use serde::Serialize;

use super::{Disposition, ReviewHistory};
use crate::{
    storage::{
        Result,
        index::Query,
        ledger::{Record, Snapshot},
    },
    system::clock::utc_date,
};

/// The figures that the rule asks for and this server cannot give, each with the reason.
const NO_DATA: [(&str, &str); 3] = [
    (
        "services_requiring_authorization",
        "no data: any service may be asked for, and the rules need not list them all",
    ),
    (
        "standard_approved_after_appeal_percent",
        "no data: appeals are not recorded",
    ),
    (
        "approved_after_extended_review_percent",
        "no data: extensions of a deadline are not recorded",
    ),
];

const SECONDS_PER_HOUR: f64 = 3_600.0;

#[derive(Serialize)]
pub struct Metric {
    pub name: String,
    pub value: Option<serde_json::Number>,
    /// Why there is no value.
    pub note: Option<&'static str>,
}

#[derive(Serialize)]
pub struct Metrics {
    pub year: i16,
    pub metrics: Vec<Metric>,
}

/// One review that ended in a decision.
struct DecidedReview {
    result: Disposition,
    hours: f64,
    was_late: bool,
}

impl Metrics {
    /// Returns each figure that exists for both kinds of request, with its standard and its
    /// expedited value.
    pub fn side_by_side(&self) -> impl Iterator<Item = (&str, [Option<&serde_json::Number>; 2])> {
        self.metrics.iter().filter_map(|standard| {
            let name = standard.name.strip_prefix("standard_")?;
            let expedited = self
                .metrics
                .iter()
                .find(|other| other.name.strip_prefix("expedited_") == Some(name))?;
            Some((name, [standard.value.as_ref(), expedited.value.as_ref()]))
        })
    }

    pub fn to_csv(&self) -> anyhow::Result<Vec<u8>> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(["year", "metric", "value", "note"])?;
        for Metric { name, value, note } in &self.metrics {
            writer.serialize((
                self.year,
                name,
                value.as_ref().map(ToString::to_string),
                note,
            ))?;
        }
        Ok(writer.into_inner()?)
    }

    /// Computes the figures for the requests decided in a year, in UTC. A request that was canceled
    /// while pended was never decided.
    pub fn of_year(snapshot: &Snapshot, year: i16) -> Result<Self> {
        let mut standard = Vec::new();
        let mut expedited = Vec::new();
        for entry in snapshot.each(ReviewHistory::SPACE, &Query::kind(ReviewHistory::KIND))? {
            let Some(history) = ReviewHistory::of(&entry?).transpose()? else {
                continue;
            };
            for review in history.reviews {
                let Some((ended, result)) = review.ended else {
                    continue;
                };
                if utc_date(ended).year() != year || result == Disposition::Cancelled {
                    continue;
                }
                let decided = DecidedReview {
                    result,
                    hours: ended.duration_since(review.received).as_secs_f64() / SECONDS_PER_HOUR,
                    was_late: ended > review.deadline,
                };
                if review.is_expedited {
                    expedited.push(decided);
                } else {
                    standard.push(decided);
                }
            }
        }
        let missing = NO_DATA.map(|(name, note)| Metric {
            name: name.into(),
            value: None,
            note: Some(note),
        });
        Ok(Self {
            year,
            metrics: figures("standard", standard)
                .chain(figures("expedited", expedited))
                .chain(missing)
                .collect(),
        })
    }
}

fn figures(urgency: &str, mut decided: Vec<DecidedReview>) -> impl Iterator<Item = Metric> {
    decided.sort_by(|a, b| a.hours.total_cmp(&b.hours));
    let count = decided.len();
    let late_count = decided.iter().filter(|one| one.was_late).count();
    // With no reviews, each of the following is NaN, which `rounded` turns into no value.
    let percent = |result| {
        decided.iter().filter(|one| one.result == result).count() as f64 * 100.0 / count as f64
    };
    let mean_hours = decided.iter().map(|one| one.hours).sum::<f64>() / count as f64;
    let hours_at = |at: usize| decided.get(at).map_or(f64::NAN, |one| one.hours);
    let median_hours = (hours_at(count.saturating_sub(1) / 2) + hours_at(count / 2)) / 2.0;
    let rounded = |value: f64| serde_json::Number::from_f64((value * 100.0).round() / 100.0);
    let values = [
        ("decided", Some(count.into())),
        ("decided_late", Some(late_count.into())),
        ("approved_percent", rounded(percent(Disposition::Granted))),
        (
            "partly_approved_percent",
            rounded(percent(Disposition::Partial)),
        ),
        ("denied_percent", rounded(percent(Disposition::Denied))),
        ("mean_hours", rounded(mean_hours)),
        ("median_hours", rounded(median_hours)),
    ];
    values.into_iter().map(move |(name, value)| Metric {
        name: format!("{urgency}_{name}"),
        note: value
            .is_none()
            .then_some("no data: no such request was decided in this year"),
        value,
    })
}
