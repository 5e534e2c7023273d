//! Decides what one list's import lifts, and what answers will say of the list from then on.

use anyhow::Result;
use jiff::{ToSpan, civil::Date};

use super::{
    row::EntryRole,
    tally::{ListTally, key_of},
    wholeness::ListGap,
};
use crate::{
    domain::registry::{Exclusion, ListId, Source, SourceKind},
    services::import::{
        PlaceInFile, WarningKind,
        plan::{Planner, without_folders},
    },
    storage::ledger::Record,
};

/// A month's additions may be dated this long before the last list.
const MONTHS_OF_BACKDATING: i32 = 6;

/// Plans the import of all of one list's files. `file` is the name of the first.
pub fn plan_list(
    list: &ListId,
    tally: &ListTally,
    file: &str,
    planner: &mut Planner,
) -> Result<()> {
    let id = list.to_string();
    let earlier = Source::get(planner.snapshot, &id)?;
    let on_file = ListOnFile::read(list, tally, planner)?;
    let only_removes = !tally.has_listings && !tally.listed.is_empty();
    if only_removes {
        let total = on_file.total;
        let ended = on_file.ended;
        let removed = on_file.into_removed(tally);
        planner.check_lifted_share(file, ended + removed.len(), total);
        planner.changes.lifted.extend(removed);
        return Ok(());
    }

    // Rows end exclusions even if the file is partial, and so lifts none by leaving it out.
    planner.check_lifted_share(file, on_file.ended, on_file.total);
    let kind = if list.is_leie() {
        SourceKind::ExclusionList
    } else {
        SourceKind::OtherList
    };
    let mut source = Source::new(id, kind, without_folders(file), planner.context.today);
    source.is_stale = earlier.as_ref().is_some_and(|earlier| earlier.is_stale);
    let options = planner.context.options;
    let gap = gap(tally, earlier.as_ref(), planner)?;
    if let Some(gap) = gap.filter(|gap| !(gap.is_inferred() && options.is_whole)) {
        warn_of_gap(&gap, file, planner);
        source.gap = Some(gap.to_string());
        source.stated_date = earlier.as_ref().map(Source::date).or(tally.date());
        source.last_rows = earlier.map(|earlier| earlier.last_rows).unwrap_or_default();
        planner.changes.sources.push(source);
        return Ok(());
    }

    source.newest_row = tally.newest_row;
    source.stated_date = options.as_of.or(tally.stated_date);
    source.last_rows.clone_from(&tally.last_rows);
    if let Some(earlier) = earlier.filter(|earlier| on_file.is_only_added_to(tally, earlier))
        && !options.is_whole
    {
        let cause = "it has only new exclusions, so they were added to the list on file, and none \
                     was lifted";
        planner
            .report
            .warn(WarningKind::KnownByValues, &PlaceInFile::file(file), cause);
        source.gap = earlier.gap;
        source.last_rows = earlier.last_rows;
    } else {
        lift_unlisted(on_file, tally, file, planner);
    }
    planner.changes.sources.push(source);
    Ok(())
}

/// Returns the date of the whole list on file, if the import calls itself older. Such a copy would
/// lift later additions, and bring back those who have since been taken off.
pub fn newer_copy_on_file(
    list: &ListId,
    tally: &ListTally,
    planner: &Planner,
) -> Result<Option<Date>> {
    let options = planner.context.options;
    let Some(stated) = options.as_of.or(tally.stated_date) else {
        return Ok(None);
    };
    if list.is_leie() || options.is_whole {
        return Ok(None);
    }
    let earlier = Source::get(planner.snapshot, &list.to_string())?;
    let whole = earlier.filter(|earlier| earlier.gap.is_none());
    let date = whole.and_then(|earlier| earlier.stated_date);
    Ok(date.filter(|&date| date > stated))
}

/// The list's exclusions on file, as the import finds them.
struct ListOnFile {
    total: usize,
    /// How many are in force, and are ended by their rows in the import.
    ended: usize,
    /// Those that no row of the import lists.
    unlisted: Vec<Exclusion>,
}

impl ListOnFile {
    fn read(list: &ListId, tally: &ListTally, planner: &Planner) -> Result<Self> {
        let mut on_file = Self {
            total: 0,
            ended: 0,
            unlisted: Vec::new(),
        };
        for entry in planner
            .snapshot
            .each(Exclusion::SPACE, &Exclusion::on_list(list))?
        {
            let entry = entry?;
            on_file.total += 1;
            match tally.listed.get(&key_of(entry.header.key.id())) {
                None => on_file.unlisted.push(entry.parse()?),
                Some(reach) if reach.is_in_force => {}
                Some(_) => {
                    let stored: Exclusion = entry.parse()?;
                    on_file.ended += usize::from(!stored.has_ended);
                }
            }
        }
        Ok(on_file)
    }

    fn into_removed(mut self, tally: &ListTally) -> Vec<Exclusion> {
        self.unlisted
            .retain(|own| tally.has_reinstated(own, EntryRole::Removed));
        self.unlisted
    }

    /// Whether the import is a state's notice of additions, and not its list.
    fn is_only_added_to(&self, tally: &ListTally, earlier: &Source) -> bool {
        let recent = earlier.date().saturating_sub(MONTHS_OF_BACKDATING.months());
        let is_older = |exclusion: &Exclusion| exclusion.excluded_on < Some(recent);
        tally.oldest_start >= Some(recent)
            && self.unlisted.len() + tally.listed.len() >= self.total
            && self.unlisted.iter().filter(|own| is_older(own)).count() > 2
    }
}

fn gap(tally: &ListTally, earlier: Option<&Source>, planner: &Planner) -> Result<Option<ListGap>> {
    // No row has been refused yet, so these are whole files or sheets.
    let unreadable = tally.unreadable_rows + planner.report.refused;
    if let Some(gap @ ListGap::CutInARow) = &tally.gap {
        return Ok(Some(gap.clone()));
    }
    if unreadable > 0 {
        return Ok(Some(ListGap::Unreadable(unreadable)));
    }
    if tally.listed.is_empty() {
        return Ok(Some(ListGap::Empty));
    }
    let last_rows = earlier.map_or(&[][..], |earlier| &earlier.last_rows);
    let is_listed = |id: &String| tally.listed.contains_key(&key_of(id));
    if tally.gap.is_none() && last_rows.len() > 1 && !last_rows.iter().any(is_listed) {
        for id in &tally.last_rows {
            if Exclusion::get(planner.snapshot, id)?.is_some() {
                return Ok(Some(ListGap::LacksLastRows));
            }
        }
    }
    Ok(tally.gap.clone())
}

fn warn_of_gap(gap: &ListGap, file: &str, planner: &mut Planner) {
    let remedy = if gap.is_inferred() {
        "Get the whole list, or if this is it, import it again as the whole list (--full)"
    } else {
        "Get or correct the whole list, and import it again"
    };
    let cause = format_args!(
        "this is not the whole list, because {gap}. Nothing was lifted, and answers will say that \
         the check is partial. {remedy}"
    );
    planner
        .report
        .warn(WarningKind::PartialList, &PlaceInFile::file(file), cause);
}

/// Lifts what the list no longer has. An older copy cannot know of the newer exclusions.
fn lift_unlisted(on_file: ListOnFile, tally: &ListTally, file: &str, planner: &mut Planner) {
    let options = planner.context.options;
    let date = options.as_of.or(tally.date()).unwrap_or(Date::MAX);
    let is_newer = |exclusion: &Exclusion| {
        if exclusion.list.is_leie() {
            return exclusion.listed_as_of > date;
        }
        let listed_on = exclusion
            .excluded_on
            .unwrap_or(Date::MIN)
            .min(exclusion.listed_as_of);
        listed_on > date && !options.is_whole && !options.is_confirmed
    };
    let (kept, lifted): (Vec<_>, Vec<_>) = on_file.unlisted.into_iter().partition(is_newer);
    if kept.iter().any(|exclusion| !exclusion.list.is_leie()) {
        let cause = format_args!(
            "{} exclusions on file are newer than anything in this file, and were kept. If this is \
             the current list, import it again as the whole list (--full)",
            kept.len()
        );
        planner
            .report
            .warn(WarningKind::OlderList, &PlaceInFile::file(file), cause);
    }
    let in_force = lifted.iter().filter(|exclusion| !exclusion.has_ended);
    planner.check_lifted_share(file, in_force.count() + on_file.ended, on_file.total);
    planner.changes.lifted.extend(lifted);
}
