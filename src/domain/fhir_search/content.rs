//! `_content`: one search box. Every word must be found, typos are forgiven, and better matches rank first.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::{
    Reader, SearchError,
    clause::{Clause, has, reference_parameter},
    reader::space,
    terms, text,
};
use crate::{
    fhir::{Parameter, ResourceType},
    storage::{
        index::{Fingerprint, Hit, Pattern, Query},
        log::Seq,
    },
};

const MOST_WORDS: usize = 10;
const LONGEST_WORD: usize = 64;
const LETTERS_FOR_ONE_TYPO: usize = 4;
const LETTERS_FOR_TWO_TYPOS: usize = 8;

/// Where a word is found, and what that is worth.
const NAME: (&str, f64) = ("_content:name", 1.0);
const SPECIALTY: (&str, f64) = ("_content:specialty", 0.7);
const PLACE: (&str, f64) = ("_content:place", 0.6);
const NUMBERS: [(&str, f64); 3] = [
    ("identifier", 1.0),
    ("license", 1.0),
    ("claimed-license", 0.8),
];

type Result<T> = std::result::Result<T, SearchError>;

#[derive(Clone)]
pub struct Word {
    /// As typed, if it has a digit and so may be an NPI, a license or a ZIP code.
    number: Option<String>,
    /// Ways to match the text, each with its worth.
    spellings: Vec<(Pattern, f64)>,
}

pub fn words(query: &str) -> Result<Vec<Word>> {
    let mut all = Vec::new();
    for typed in query.split(|letter: char| letter.is_whitespace() || letter == ',') {
        let folded = text::words(typed);
        if typed.contains(|letter: char| letter.is_ascii_digit()) {
            let (number, joined) = (
                typed.trim_matches(|letter: char| !letter.is_alphanumeric()),
                folded.concat(),
            );
            all.push(Word {
                number: Some(number.into()),
                spellings: spellings(&joined, 0),
            });
        } else {
            all.extend(folded.iter().take(MOST_WORDS + 1).map(|word| Word {
                number: None,
                spellings: spellings(word, word.chars().count()),
            }));
        }
        if all.len() > MOST_WORDS {
            return Err(SearchError::TooCostly(format!(
                "at most {MOST_WORDS} words can be searched"
            )));
        }
    }
    if all.is_empty() {
        Err(SearchError::Invalid("expected a word".into()))
    } else {
        Ok(all)
    }
}

/// `letters` decides how many typos are forgiven.
fn spellings(word: &str, letters: usize) -> Vec<(Pattern, f64)> {
    let mut all = vec![
        (Pattern::Equal(word.into()), 1.0),
        (Pattern::Prefix(word.into()), 0.7),
    ];
    all.extend(
        (LETTERS_FOR_ONE_TYPO..=LONGEST_WORD)
            .contains(&letters)
            .then(|| (Pattern::similar(word, false), 0.5)),
    );
    all.extend(
        (LETTERS_FOR_TWO_TYPOS..=LONGEST_WORD)
            .contains(&letters)
            .then(|| (Pattern::similar(word, true), 0.3)),
    );
    all
}

impl Word {
    fn queries(&self, kind: ResourceType, places: &[(&str, f64)]) -> Vec<(Query, f64)> {
        let mut queries = Vec::new();
        let mut add = |(code, weight): (&str, f64), pattern: &Pattern, worth: f64| {
            queries.extend(
                kind.parameter(code)
                    .map(|parameter| (has(parameter, pattern), weight * worth)),
            );
        };
        for &place in places {
            self.spellings
                .iter()
                .for_each(|(pattern, worth)| add(place, pattern, *worth));
        }
        if let Some(typed) = self.number.as_ref().filter(|_| places.contains(&NAME)) {
            let mut cases = vec![typed.clone(), typed.to_ascii_uppercase()];
            cases.dedup();
            for (number, place) in cases
                .iter()
                .flat_map(|number| NUMBERS.map(|place| (number, place)))
            {
                add(place, &terms::token(None, number), 1.0);
                // A few digits start too many numbers to mean one.
                if number.len() >= 5 {
                    add(place, &Pattern::Prefix(number.clone().into()), 0.5);
                }
            }
            add(
                ("address-postalcode", PLACE.1),
                &terms::starting_with(typed),
                1.0,
            );
        }
        queries
    }
}

/// Each match, with a score from 0 to 1.
pub type Scores = HashMap<Seq, (Hit, f64)>;

/// Resources with their scores. One that was found only through its roles has not been met itself.
type Found = HashMap<Fingerprint, (Option<Hit>, f64)>;

/// The ways in which one word can be found.
struct Ways {
    own: Vec<(Query, f64)>,
    /// A Practitioner's specialty and workplace are usually in its roles.
    through_roles: Vec<(Query, f64)>,
}

impl Reader<'_> {
    pub(super) fn score(&self, kind: ResourceType, words: &[Word]) -> Result<Scores> {
        // A name usually ends with its rarest word, which leaves the fewest candidates.
        let mut total: Option<Found> = None;
        for word in words.iter().rev() {
            let mut found = self.score_word(kind, word, total.as_ref())?;
            for (resource, (hit, score)) in &mut found {
                let (earlier_hit, sum) = total
                    .as_ref()
                    .and_then(|total| total.get(resource))
                    .copied()
                    .unwrap_or_default();
                (*hit, *score) = (hit.or(earlier_hit), *score / words.len() as f64 + sum);
            }
            total = Some(found);
        }
        let mut total = total.unwrap_or_default();
        let unmet: HashSet<_> = total
            .iter()
            .filter(|(_, (hit, _))| hit.is_none())
            .map(|(resource, _)| *resource)
            .collect();
        if !unmet.is_empty() {
            self.records.fingerprints(
                space(kind),
                &self.live(kind, Query::Among(unmet.into()))?,
                None,
                &mut |hit, own| {
                    total.entry(own).and_modify(|(unknown, _)| *unknown = hit);
                },
            )?;
        }
        Ok(total
            .into_values()
            .filter_map(|(hit, score)| Some((hit?.seq, (hit?, score))))
            .collect())
    }

    /// What [`Self::score`] finds, as a query.
    pub(super) fn having_words(&self, kind: ResourceType, words: &[Word]) -> Result<Query> {
        let having = |word| {
            let (Ways { own, through_roles }, holder) = (self.ways(kind, word)?, holder()?);
            let roles = self.matches(
                holder.resource,
                Query::Any(through_roles.into_iter().map(|(query, _)| query).collect()),
            )?;
            Ok(Query::Any(
                own.into_iter()
                    .map(|(query, _)| query)
                    .chain([self.referred_to_by(&roles, holder, kind)?])
                    .collect(),
            ))
        };
        words
            .iter()
            .map(having)
            .collect::<Result<_>>()
            .map(Query::All)
    }

    fn ways(&self, kind: ResourceType, word: &Word) -> Result<Ways> {
        let (role, location) = (ResourceType::PractitionerRole, ResourceType::Location);
        let uses_roles = kind == ResourceType::Practitioner && self.may_reach(role);
        let mut through_roles =
            word.queries(role, if uses_roles { &[SPECIALTY, PLACE] } else { &[] });
        // Following a town to its roles is costly, so each is followed only for its best spelling.
        let mut better = Vec::new();
        for (query, worth) in word.queries(
            location,
            if uses_roles && self.may_reach(location) {
                &[PLACE]
            } else {
                &[]
            },
        ) {
            let towns = Clause::Indexed(query.clone().except(Query::Any(better.clone())));
            through_roles.push((
                self.compile(
                    role,
                    &Clause::Chain(
                        reference_parameter(role, "location")?,
                        vec![(location, towns)],
                    ),
                )?,
                worth,
            ));
            better.push(query);
        }
        Ok(Ways {
            own: word.queries(kind, &[NAME, SPECIALTY, PLACE]),
            through_roles,
        })
    }

    /// `candidates` are what the words before it have left.
    fn score_word(
        &self,
        kind: ResourceType,
        word: &Word,
        candidates: Option<&Found>,
    ) -> Result<Found> {
        let (Ways { own, through_roles }, holder, mut found) =
            (self.ways(kind, word)?, holder()?, Found::default());
        let mut offer = |resource, hit: Option<Hit>, worth: f64| {
            let (known, best) = found.entry(resource).or_default();
            (*known, *best) = (known.or(hit), best.max(worth));
        };
        let among = candidates
            .map(|candidates| Query::Among(Arc::new(candidates.keys().copied().collect())));
        // No other type has these fields.
        for (query, worth) in own {
            let query = Query::All([query].into_iter().chain(among.clone()).collect());
            self.records.fingerprints(
                space(kind),
                &self.sighted(query)?,
                None,
                &mut |hit, own| offer(own, hit, worth),
            )?;
        }
        for (query, worth) in through_roles {
            self.referred(&self.live(holder.resource, query)?, holder, &mut |target| {
                if candidates.is_none_or(|candidates| candidates.contains_key(&target)) {
                    offer(target, None, worth);
                }
            })?;
        }
        Ok(found)
    }
}

fn holder() -> Result<&'static Parameter> {
    reference_parameter(ResourceType::PractitionerRole, "practitioner")
}
