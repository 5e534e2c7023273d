//! `_content`: one search box. Every word must be found, typos are forgiven, and better matches rank first.

use foldhash::HashMap;

use super::{
    Reader, SearchError,
    clause::{Clause, has, reference_parameter},
    join::references_to,
    reader::space,
    terms, text,
};
use crate::{
    fhir::ResourceType,
    search::{Hit, Pattern, Query},
    store::Seq,
};

const MOST_WORDS: usize = 10;
const LONGEST_WORD: usize = 64;
const LETTERS_FOR_ONE_TYPO: usize = 4;
const LETTERS_FOR_TWO_TYPOS: usize = 8;

/// Where a word is found, and what that is worth.
const NAME: (&str, f64) = ("_content:name", 1.0);
const SPECIALTY: (&str, f64) = ("_content:specialty", 0.7);
const PLACE: (&str, f64) = ("_content:place", 0.6);
const NUMBERS: [(&str, f64); 3] = [("identifier", 1.0), ("license", 1.0), ("claimed-license", 0.8)];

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
            let (number, joined) = (typed.trim_matches(|letter: char| !letter.is_alphanumeric()), folded.concat());
            all.push(Word { number: Some(number.into()), spellings: spellings(&joined, 0) });
        } else {
            all.extend(
                folded
                    .iter()
                    .take(MOST_WORDS + 1)
                    .map(|word| Word { number: None, spellings: spellings(word, word.chars().count()) }),
            );
        }
        if all.len() > MOST_WORDS {
            return Err(SearchError::TooCostly(format!("at most {MOST_WORDS} words can be searched")));
        }
    }
    if all.is_empty() { Err(SearchError::Invalid("expected a word".into())) } else { Ok(all) }
}

/// `letters` decides how many typos are forgiven.
fn spellings(word: &str, letters: usize) -> Vec<(Pattern, f64)> {
    let mut all = vec![(Pattern::Equal(word.into()), 1.0), (Pattern::Prefix(word.into()), 0.7)];
    all.extend((LETTERS_FOR_ONE_TYPO..=LONGEST_WORD).contains(&letters).then(|| (Pattern::similar(word, false), 0.5)));
    all.extend((LETTERS_FOR_TWO_TYPOS..=LONGEST_WORD).contains(&letters).then(|| (Pattern::similar(word, true), 0.3)));
    all
}

impl Word {
    fn queries(&self, kind: ResourceType, places: &[(&str, f64)]) -> Vec<(Query, f64)> {
        let mut queries = Vec::new();
        let mut add = |(code, weight): (&str, f64), pattern: &Pattern, worth: f64| {
            queries.extend(kind.parameter(code).map(|parameter| (has(parameter, pattern), weight * worth)));
        };
        for &place in places {
            self.spellings.iter().for_each(|(pattern, worth)| add(place, pattern, *worth));
        }
        if let Some(typed) = self.number.as_ref().filter(|_| places.contains(&NAME)) {
            let mut cases = vec![typed.clone(), typed.to_ascii_uppercase()];
            cases.dedup();
            for (number, place) in cases.iter().flat_map(|number| NUMBERS.map(|place| (number, place))) {
                add(place, &terms::token(None, number), 1.0);
                // A few digits start too many numbers to mean one.
                if number.len() >= 5 {
                    add(place, &Pattern::Prefix(number.clone().into()), 0.5);
                }
            }
            add(("address-postalcode", PLACE.1), &terms::starting_with(typed), 1.0);
        }
        queries
    }
}

/// Each match, with a score from 0 to 1.
pub type Scores = HashMap<Seq, (Hit, f64)>;

/// The ways in which one word can be found, and roughly how many resources that gives.
struct Ways {
    own: Vec<(Query, f64)>,
    /// A Practitioner's specialty and workplace are usually in its roles.
    through_roles: Vec<(Query, f64)>,
    breadth: usize,
}

impl Reader<'_> {
    pub(super) fn score(&self, kind: ResourceType, words: &[Word]) -> Result<Scores> {
        let mut all = Vec::new();
        for word in words {
            let mut ways = self.ways(kind, word)?;
            for (query, _) in ways.own.iter().chain(&ways.through_roles).filter(|_| words.len() > 1) {
                ways.breadth += self.records.estimate(space(kind), query)?;
            }
            all.push(ways);
        }
        all.sort_by_key(|ways| ways.breadth);

        let mut total: Option<Scores> = None;
        for ways in all {
            let mut found = self.score_word(kind, ways, total.as_ref())?;
            found.retain(|seq, (_, score)| {
                let earlier = total.as_ref().map_or(Some(0.0), |total| total.get(seq).map(|(_, sum)| *sum));
                *score = *score / words.len() as f64 + earlier.unwrap_or_default();
                earlier.is_some()
            });
            total = Some(found);
        }
        Ok(total.unwrap_or_default())
    }

    /// What [`Self::score`] finds, as a query.
    pub(super) fn having_words(&self, kind: ResourceType, words: &[Word]) -> Result<Query> {
        let having = |word| {
            let queries = self.on_resources(kind, self.ways(kind, word)?, None)?;
            Ok(Query::Any(queries.into_iter().map(|(query, _)| query).collect()))
        };
        words.iter().map(having).collect::<Result<_>>().map(Query::All)
    }

    fn ways(&self, kind: ResourceType, word: &Word) -> Result<Ways> {
        let (role, location) = (ResourceType::PractitionerRole, ResourceType::Location);
        let uses_roles = kind == ResourceType::Practitioner && self.may_reach(role);
        let mut through_roles = word.queries(role, if uses_roles { &[SPECIALTY, PLACE] } else { &[] });
        for (query, worth) in
            word.queries(location, if uses_roles && self.may_reach(location) { &[PLACE] } else { &[] })
        {
            let in_town =
                Clause::Chain(reference_parameter(role, "location")?, vec![(location, Clause::Indexed(query))]);
            through_roles.push((self.compile(role, &in_town)?, worth));
        }
        Ok(Ways { own: word.queries(kind, &[NAME, SPECIALTY, PLACE]), through_roles, breadth: 0 })
    }

    /// Each way as a query on the searched type. With `ids`, only their roles are looked at.
    fn on_resources(&self, kind: ResourceType, ways: Ways, ids: Option<&Vec<String>>) -> Result<Vec<(Query, f64)>> {
        let (mut queries, holder) = (ways.own, reference_parameter(ResourceType::PractitionerRole, "practitioner")?);
        for (query, worth) in ways.through_roles {
            let of_candidates = ids.map(|ids| has(holder, &references_to(kind, ids)));
            let roles =
                self.matches(holder.resource, Query::All([query].into_iter().chain(of_candidates).collect()))?;
            queries.push((Query::records(kind.name(), self.targets(&roles, holder, kind)?), worth));
        }
        Ok(queries)
    }

    /// `candidates` are what rarer words have left. If they are few, only they are looked at.
    fn score_word(&self, kind: ResourceType, ways: Ways, candidates: Option<&Scores>) -> Result<Scores> {
        let few = candidates.filter(|few| few.len() * 20 < ways.breadth);
        let id_of = |seq: &Seq| self.records.entry(*seq).map(|entry| entry.header.key.id().to_owned());
        let ids = few.map(|few| few.keys().map(id_of).collect::<crate::store::Result<Vec<_>>>()).transpose()?;

        let mut found = Scores::default();
        for (query, worth) in self.on_resources(kind, ways, ids.as_ref())? {
            let among = ids.iter().map(|ids| Query::records(kind.name(), ids));
            for hit in self.matches(kind, Query::All([query].into_iter().chain(among).collect()))?.hits {
                let (_, best) = found.entry(hit.seq).or_insert((hit, worth));
                *best = best.max(worth);
            }
        }
        Ok(found)
    }
}
