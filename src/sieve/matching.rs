//! A test's match type, comparator and keys (RFC 5228 §2.7), and how a value is matched against them.

use std::ops::Range;

use super::call::{Call, any};
use super::casemap::Coded;
use super::compare::{Comparator, Relation};
use super::facts::{Privilege, Reference};
use super::groups;
use super::inputs::Inputs;
use super::key_set::KeySet;
use super::machine::Machine;
use super::step::{Break, Step};
use super::strings::{Captures, List, Str, Value, Values};
use super::syntax::Fault;
use super::tags::{TagGroup, Takes, tags};
use crate::pattern::{Glob, Regex, SMALL_CACHE};
use crate::text::diagnostic::suggest;
use crate::text::file::lenient_text;

/// The most automaton states that all the regular expressions of one script may have together.
const MAX_REGEX_WEIGHT: usize = 500_000;
/// The same for a script of the operator's.
const MAX_SYSTEM_REGEX_WEIGHT: usize = 2_000_000;
/// The most automaton states for all the regular expressions that one test builds from variables.
const MAX_BUILT_WEIGHT: usize = 100_000;
/// `:contains` searches a value of up to this length in place, without making a case-folded copy.
const SHORT_VALUE: usize = 128;

pub const COMPARATOR: TagGroup = tags(Takes::String, &["comparator"]);
pub const BASIC_MATCH: TagGroup = tags(Takes::Nothing, &["is", "contains", "matches"]);
pub const REGEX: TagGroup = tags(Takes::Nothing, &["regex"]).needing("regex");
const RELATIONAL: TagGroup = tags(Takes::String, &["value", "count"]).needing("relational");
const LIST: TagGroup = tags(Takes::Nothing, &["list"]).needing("extlists");

/// The tags of a match.
pub const MATCH_TYPE: &[TagGroup] = &[COMPARATOR, BASIC_MATCH, REGEX, RELATIONAL, LIST];
pub const MATCH_TYPE_BUT_LIST: &[TagGroup] = &[COMPARATOR, BASIC_MATCH, REGEX, RELATIONAL];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MatchType {
    #[default]
    Is,
    Contains,
    Matches,
    Regex,
    Value(Relation),
    Count(Relation),
    List,
}

pub struct Matching {
    pub kind: MatchType,
    pub comparator: Comparator,
    pub keys: List,
    /// For `:regex`, the compiled form of each key, or `None` where the key holds a variable.
    pub regexes: Box<[Option<Regex>]>,
    key_set: Option<KeySet>,
}

impl Matching {
    /// Reads the match type and comparator from the call's tags, and then the keys that come next.
    pub fn read(call: &mut Call<'_>) -> Result<Self, Fault> {
        let relation = |name| match call.tags.strings(name) {
            Some((at, [text])) => Relation::named(&lenient_text(text).to_ascii_lowercase())
                .ok_or_else(|| Fault::new(at, "unknown relation", "use gt, ge, lt, le, eq or ne")),
            _ => Ok(Relation::Equal),
        };
        let kind = call.tags.choice(&[
            ("is", MatchType::Is),
            ("contains", MatchType::Contains),
            ("matches", MatchType::Matches),
            ("regex", MatchType::Regex),
            ("list", MatchType::List),
            ("value", MatchType::Value(relation("value")?)),
            ("count", MatchType::Count(relation("count")?)),
        ]);
        let kind = kind?.unwrap_or_default();
        let comparator = read_comparator(call, kind)?;
        let (at, keys) = call.raw_list("the strings to look for")?;
        let keys = call.checked_list(at, keys, any)?;
        let mut regexes = Vec::new();
        for key in &keys {
            match (kind, key.constant()) {
                (MatchType::Regex, pattern) => regexes.push(compile_regex(call, at, pattern, comparator)?),
                (MatchType::List, Some(name)) => call.refer_to(Reference::List(name.into())),
                _ => {}
            }
        }
        Ok(Self { kind, comparator, keys, regexes: regexes.into(), key_set: None })
    }

    /// Reads keys if any argument is left.
    pub fn read_optional(call: &mut Call<'_>) -> Result<Option<Self>, Fault> {
        (call.remaining() > 0).then(|| Self::read(call)).transpose()
    }

    /// Reads keys that only [`Keys::find`] will look at, so that many of them can become one matcher.
    pub fn read_with_key_set(call: &mut Call<'_>) -> Result<Self, Fault> {
        let matching = Self::read(call)?;
        let key_set = matching.plain_keys().and_then(|keys| match matching.kind {
            MatchType::Is => KeySet::whole(&keys, matching.comparator),
            MatchType::Contains => KeySet::parts(&keys, matching.comparator),
            _ => None,
        });
        if let Some(set) = &key_set {
            call.script.grow(set.size(), call.at);
            // A key set looks for all its keys in one pass, so the weight does not depend on their number.
            call.weight = 100;
        }
        Ok(Self { key_set, ..matching })
    }

    /// The keys, if they hold no variables and compare as bytes do.
    pub fn plain_keys(&self) -> Option<Vec<&[u8]>> {
        match self.comparator {
            Comparator::Octet | Comparator::Casemap => self.keys.iter().map(Str::constant).collect(),
            Comparator::Numeric | Comparator::Unicode => None,
        }
    }

    /// Expands the variables in the keys, and compiles the regular expressions that had any.
    pub fn expand(&self, machine: &Machine<'_>) -> Step<Keys<'_>> {
        let keys =
            if self.key_set.is_some() { Values::new() } else { machine.scope.expand_all(&self.keys)? };
        let (mut built, mut weight) = (Vec::new(), 0);
        for (key, ready) in keys.iter().zip(&self.regexes) {
            if ready.is_some() {
                built.push(None);
                continue;
            }
            machine.work.spend(50_000 + 500 * key.len())?;
            let regex = self.comparator.regex(key)?;
            machine.work.spend(1000 * regex.weight)?;
            weight += regex.weight + 100;
            if weight > MAX_BUILT_WEIGHT {
                return Err(Break::Error("this test's regular expressions are too large together".into()));
            }
            built.push(Some(regex));
        }
        Ok(Keys { matching: self, keys, built })
    }
}

fn read_comparator(call: &Call<'_>, kind: MatchType) -> Result<Comparator, Fault> {
    const NAMES: [&str; 4] = ["i;octet", "i;ascii-casemap", "i;ascii-numeric", "i;unicode-casemap"];
    let Some((at, [name])) = call.tags.strings("comparator") else { return Ok(Comparator::default()) };
    let name = String::from_utf8_lossy(name).to_ascii_lowercase();
    let need = || call.script.need(&format!("comparator-{name}"), &name, at);
    match &*name {
        "i;octet" => Ok(Comparator::Octet),
        "i;ascii-casemap" => Ok(Comparator::Casemap),
        "i;ascii-numeric" if matches!(kind, MatchType::Contains | MatchType::Matches | MatchType::Regex) => {
            Err(Fault::new(at, "i;ascii-numeric cannot match part of a value", "use `:is` or `:value`"))
        }
        "i;unicode-casemap" if kind == MatchType::Regex => Err(Fault::new(
            at,
            "i;unicode-casemap does not work with `:regex`",
            "use `:matches`, or write both cases, as in (ä|Ä)",
        )),
        "i;unicode-casemap" => need().map(|()| Comparator::Unicode),
        "i;ascii-numeric" => need().map(|()| Comparator::Numeric),
        _ => Err(Fault::new(at, format!("unknown comparator `{name}`"), suggest(&name, NAMES))),
    }
}

/// Compiles one key of `:regex`. `pattern` is `None` for a key with variables, which is compiled only at run time.
fn compile_regex(
    call: &mut Call<'_>,
    at: usize,
    pattern: Option<&[u8]>,
    comparator: Comparator,
) -> Result<Option<Regex>, Fault> {
    // The script already has its error, so the work would be wasted.
    if call.script.is_too_large() {
        return Ok(None);
    }
    let is_system = call.script.privilege == Privilege::System;
    let limit = if is_system { MAX_SYSTEM_REGEX_WEIGHT } else { MAX_REGEX_WEIGHT };
    if call.script.regex_weight > limit {
        let cause = "the script's regular expressions are too large together";
        return Err(Fault::new(at, cause, "use `:contains` or `:matches`"));
    }
    let Some(pattern) = pattern else {
        call.weight += 1 << 12;
        return Ok(None);
    };
    let regex = comparator.regex(pattern);
    // An expression that fails to compile still counts as a large one, because the attempt can cost as much.
    call.script.regex_weight += regex.as_ref().map_or(20_000, |regex| regex.weight + 100);
    let regex = regex.map_err(|cause| Fault::new(at, cause, "write a POSIX extended regular expression"))?;
    call.weight += regex.weight;
    call.script.grow(2048 + 128 * regex.weight, at);
    Ok(Some(if is_system { regex.with_cache(SMALL_CACHE) } else { regex }))
}

/// A test's keys, with their variables expanded. If the test has a key set, `keys` is empty.
pub struct Keys<'a> {
    pub matching: &'a Matching,
    pub keys: Values<'a>,
    built: Vec<Option<Regex>>,
}

impl Keys<'_> {
    pub fn regex(&self, index: usize) -> Option<&Regex> {
        self.matching.regexes.get(index)?.as_ref().or(self.built[index].as_ref())
    }

    pub fn count_holds(&self, relation: Relation, count: usize) -> bool {
        let count = count.to_string();
        self.keys.iter().any(|key| relation.holds(self.matching.comparator.order(count.as_bytes(), key)))
    }

    /// `None` if no key matches `value`, and `Some(None)` for a match that sets no match variables. A search that
    /// cannot finish is an error, which ends the run.
    pub fn find(&self, value: &[u8], machine: &Machine<'_>) -> Step<Option<Captures>> {
        let work = &machine.work;
        let Matching { kind, comparator, .. } = *self.matching;
        let folded = std::cell::LazyCell::new(|| comparator.fold(value));
        // A capture from the end of a value that was cut lacks text too.
        let is_cut = machine.scope.has_read_cut_value.get();
        let keep =
            |range: Range<usize>| Value::new(&value[range.clone()], is_cut && range.end == value.len());
        let whole = || keep(0..value.len());
        work.spend(comparator.cost(value.len()) / 4)?;
        if let Some(set) = &self.matching.key_set {
            return Ok(set.matches(value, work)?.then_some(None));
        }
        for (index, key) in self.keys.iter().enumerate() {
            work.spend(15 + 2 * key.len())?;
            if comparator == Comparator::Unicode {
                work.spend(comparator.cost(value.len() + key.len()) / 2)?;
            }
            let found = match kind {
                MatchType::Is | MatchType::Value(_) | MatchType::Count(_) => {
                    work.spend(if comparator == Comparator::Numeric { value.len() } else { 0 })?;
                    let relation = match kind {
                        MatchType::Value(relation) | MatchType::Count(relation) => relation,
                        _ => Relation::Equal,
                    };
                    relation.holds(comparator.order(value, key)).then_some(None)
                }
                MatchType::Contains if value.len() <= SHORT_VALUE && comparator != Comparator::Unicode => {
                    work.spend(value.len())?;
                    comparator.short_contains(value, key).then_some(None)
                }
                MatchType::Contains => {
                    work.spend(100 + value.len() / 4)?;
                    memchr::memmem::find(&folded, &comparator.fold(key)).map(|_| None)
                }
                MatchType::Matches if comparator == Comparator::Unicode => {
                    let coded = Coded::new(key, value)?;
                    Glob::new(&coded.pattern).captures(&coded.value, work)?.map(|ranges| {
                        let is_cut = |range: &Range<usize>| is_cut && range.end == coded.value.len();
                        let parts =
                            ranges.iter().map(|range| Value::new(coded.text(range.clone()), is_cut(range)));
                        Some([whole()].into_iter().chain(parts).collect())
                    })
                }
                MatchType::Matches => {
                    work.spend(50)?;
                    Glob::new(&comparator.fold(key)).captures(&folded, work)?.map(|ranges| {
                        Some([whole()].into_iter().chain(ranges.into_iter().map(keep)).collect())
                    })
                }
                MatchType::List => {
                    work.spend(300 + 3 * value.len())?;
                    let (text, Inputs { definitions, site, .. }) = (lenient_text(value), machine.inputs);
                    let is_listed = match groups::named(key) {
                        Some(group) => machine.groups.has(&group?, &text, site)?,
                        None => definitions.list(key)?.contains(&text),
                    };
                    is_listed.then(|| Some(vec![whole()]))
                }
                MatchType::Regex => {
                    let Some(regex) = self.regex(index) else { continue };
                    let groups = regex.captures(value, work)?;
                    groups.map(|ranges| Some(ranges.into_iter().map(keep).collect()))
                }
            };
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }
}
