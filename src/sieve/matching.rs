//! A test's match type, comparator and keys, with what has been prepared from them.

use regex_syntax::hir::Hir;

use super::casemap;
use super::compare::{Comparator, Glob, Relation};
use super::field_index::Pairs;
use super::prepared::{self, KeySet, Literals};
use super::regex::Regex;
use super::strings::Str;

/// For more, the key set alone is quicker.
const MAX_KEYS_AS_PAIRS: usize = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum MatchType {
    #[default]
    Is,
    Contains,
    Matches,
    Regex,
    Value(Relation),
    Count(Relation),
    List,
}

#[derive(Debug, Default)]
pub(super) struct Matching {
    pub kind: MatchType,
    pub comparator: Comparator,
    pub keys: Box<[Str]>,
    /// For `:regex`, each key that holds no variable.
    pub regexes: Box<[Option<Regex>]>,
    /// For a test of values against many constant keys.
    pub key_set: Option<Box<KeySet>>,
    /// For a body test, if every key has some. The test is false of a text that holds none.
    pub literals: Option<Box<[Literals]>>,
}

impl Matching {
    /// The keys, if they hold no variables and compare as bytes do.
    pub fn plain_keys(&self) -> Option<Vec<&[u8]>> {
        let is_plain = matches!(self.comparator, Comparator::Octet | Comparator::Casemap);
        self.keys.iter().map(|key| key.constant().filter(|_| is_plain)).collect()
    }

    pub fn with_key_set(self) -> Self {
        let key_set = self.plain_keys().and_then(|keys| match self.kind {
            MatchType::Is => KeySet::whole(&keys, self.comparator),
            MatchType::Contains => KeySet::parts(&keys, self.comparator),
            _ => None,
        });
        Self { key_set: key_set.map(Box::new), ..self }
    }

    /// Of each key, as a body test reads it.
    pub fn syntax(&self) -> Option<Vec<Hir>> {
        let keys = self.plain_keys()?.into_iter();
        match self.kind {
            MatchType::Contains => keys.map(|key| prepared::syntax_of_part(key, self.comparator)).collect(),
            MatchType::Matches => keys.map(|key| prepared::syntax_of_glob(key, self.comparator)).collect(),
            MatchType::Regex => {
                self.regexes.iter().map(|regex| regex.as_ref()?.tree(self.comparator)).collect()
            }
            _ => None,
        }
    }

    /// A value that matches has all the pairs of one of these.
    pub fn pairs(&self) -> Option<Box<[Pairs]>> {
        let keys = self.plain_keys()?.into_iter();
        match self.kind {
            MatchType::Is | MatchType::Contains if keys.len() <= MAX_KEYS_AS_PAIRS => {
                Some(keys.map(Pairs::of).collect())
            }
            MatchType::Matches => {
                Some(keys.map(|key| Pairs::of(&Glob::new(key).longest_literal())).collect())
            }
            MatchType::Regex => {
                let by_key = self.regexes.iter().map(|regex| prepared::pairs_of_regex(regex.as_ref()?));
                Some(by_key.collect::<Option<Vec<_>>>()?.concat().into())
            }
            _ => None,
        }
    }

    /// The keys as the index of the text has them, if they hold no variables.
    fn folded_keys(&self) -> Option<Vec<Vec<u8>>> {
        let folded = |key: &Str| match self.comparator {
            Comparator::Octet | Comparator::Casemap => key.constant().map(<[u8]>::to_vec),
            Comparator::Unicode => key.constant().map(casemap::fold),
            Comparator::Numeric => None,
        };
        self.keys.iter().map(folded).collect()
    }

    pub fn with_literals(self) -> Self {
        let folded = self.folded_keys();
        let keys = folded.as_ref().map(|keys| keys.iter().map(Vec::as_slice).collect::<Vec<_>>());
        let literals = keys.and_then(|keys| match self.kind {
            MatchType::Contains => Some([prepared::literals_of_parts(&keys)?].into()),
            MatchType::Matches => keys.into_iter().map(prepared::literals_of_glob).collect(),
            MatchType::Regex => {
                self.regexes.iter().map(|regex| prepared::literals_of_regex(regex.as_ref()?)).collect()
            }
            _ => None,
        });
        Self { literals, ..self }
    }

    /// Roughly the memory that it takes beyond its keys.
    pub fn size(&self) -> usize {
        let literals = self.literals.iter().flatten().flatten().map(|literal| 48 + literal.len());
        self.key_set.as_ref().map_or(0, |set| set.size())
            + literals.sum::<usize>()
            + 2048 * self.regexes.len()
            + 128 * self.regex_weight()
    }

    /// An expression that is built at run time could be as large as any.
    pub fn regex_weight(&self) -> usize {
        self.regexes.iter().map(|regex| regex.as_ref().map_or(1 << 12, |regex| regex.weight)).sum()
    }
}
