//! The yearly figures that CMS-0057-F has a payer publish.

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
struct Decided {
    result: Disposition,
    hours: f64,
    was_late: bool,
}

impl Metrics {
    /// Each figure that is kept for both, for standard and for expedited requests.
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

    /// Of the requests decided in the year, in UTC. One that was cancelled while pended was never
    /// decided.
    pub fn of_year(snapshot: &Snapshot, year: i16) -> Result<Self> {
        let (mut standard, mut expedited) = (Vec::new(), Vec::new());
        for entry in snapshot.each(ReviewHistory::SPACE, &Query::kind(ReviewHistory::KIND))? {
            for review in ReviewHistory::of(&entry?)
                .transpose()?
                .into_iter()
                .flat_map(|docket| docket.reviews)
            {
                if let Some((at, result)) = review.ended.filter(|(at, result)| {
                    utc_date(*at).year() == year && *result != Disposition::Cancelled
                }) {
                    let hours = at.duration_since(review.received).as_secs_f64() / 3_600.0;
                    (if review.is_expedited {
                        &mut expedited
                    } else {
                        &mut standard
                    })
                    .push(Decided {
                        result,
                        hours,
                        was_late: at > review.deadline,
                    });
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

fn figures(urgency: &str, mut decided: Vec<Decided>) -> impl Iterator<Item = Metric> {
    decided.sort_by(|a, b| a.hours.total_cmp(&b.hours));
    let count = decided.len();
    let share = |result| {
        decided.iter().filter(|one| one.result == result).count() as f64 * 100.0 / count as f64
    };
    let middle = |at: usize| decided.get(at / 2).map_or(f64::NAN, |one| one.hours);
    let counts = [
        ("decided", count),
        (
            "decided_late",
            decided.iter().filter(|one| one.was_late).count(),
        ),
    ]
    .map(|(name, count)| (name, Some(count.into())));
    let ratios = [
        ("approved_percent", share(Disposition::Granted)),
        ("partly_approved_percent", share(Disposition::Partial)),
        ("denied_percent", share(Disposition::Denied)),
        (
            "mean_hours",
            decided.iter().map(|one| one.hours).sum::<f64>() / count as f64,
        ),
        (
            "median_hours",
            (middle(count.saturating_sub(1)) + middle(count)) / 2.0,
        ),
    ];
    let rounded = ratios.map(|(name, value)| {
        (
            name,
            serde_json::Number::from_f64((value * 100.0).round() / 100.0),
        )
    });
    counts
        .into_iter()
        .chain(rounded)
        .map(move |(name, value)| Metric {
            name: format!("{urgency}_{name}"),
            note: value
                .is_none()
                .then_some("no data: no such request was decided in this year"),
            value,
        })
}
