//! Screens a provider or a staff list, and records that it was done.

use anyhow::Result;

use crate::{
    app::App,
    domain::{
        access::{
            Caller,
            audit::{self, AuditAction, AuditEvent},
        },
        registry::Subject,
    },
    services::{
        import::{
            Input,
            staff_list::{StaffList, StaffMember},
        },
        screening::{self, Screening},
    },
    storage::ledger::{Record, Transaction},
};

/// Screens one NPI or license.
pub fn provider(app: &App, caller: &Caller, subject: Subject) -> Result<Screening> {
    let event = AuditEvent::new(caller, AuditAction::Screen).on([subject.to_string()]);
    let member = StaffMember {
        subjects: vec![subject],
        ..StaffMember::default()
    };
    let list = StaffList {
        members: vec![member],
        ..StaffList::default()
    };
    screen(app, list, event)
}

/// Screens everyone in the files.
pub fn staff_lists(app: &App, caller: &Caller, inputs: &[&Input]) -> Result<Screening> {
    let scratch = app.ledger.folder().scratch();
    let list = StaffList::read(inputs.iter().copied(), &scratch, app.today())?;
    let names = inputs.iter().map(|input| &input.name);
    screen(
        app,
        list,
        AuditEvent::new(caller, AuditAction::Screen).on(names),
    )
}

fn screen(app: &App, list: StaffList, event: AuditEvent) -> Result<Screening> {
    app.apply_due_dates()?;
    let snapshot = app.ledger.snapshot();
    let screening = screening::screen(&snapshot, list, app.today())?;
    let shown = screening::newly_shown(&snapshot, &screening)?;
    let event = event.saying(summary(&screening));
    let record = move |transaction: &mut Transaction| {
        for matches in shown {
            matches.put(transaction, None)?;
        }
        audit::record(transaction, &event)
    };
    app.ledger.commit(record).wait()?;
    Ok(screening)
}

/// Says how much was screened against what. It names nobody.
fn summary(screening: &Screening) -> String {
    let mut sentences = vec![format!(
        "{} screened, {} need attention",
        screening.people.len(),
        screening.need_attention()
    )];
    let lists = screening.coverage.lists.iter();
    sentences.extend(lists.map(|list| format!("Checked against {list}")));
    sentences.extend(screening.coverage.caveat());
    sentences.extend_from_slice(&screening.unread);
    sentences.join(". ")
}
