//! A regular expression that is searched without backtracking, in time linear in the text.

use std::ops::Range;
use std::sync::OnceLock;

use regex_automata::hybrid::LazyStateID;
use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson;
use regex_automata::util::{start, syntax};
use regex_automata::{Input, meta};
use regex_syntax::hir::Hir;

use super::unfinished::Unfinished;
use crate::system::work::Work;

/// The most bytes of memory that one compiled expression may take.
const SIZE_LIMIT: usize = 1 << 20;
/// The length is limited because parsing a pattern takes some hundred times its length in memory.
const LONGEST_PATTERN: usize = 128 << 10;
/// A search of up to this size, in states times bytes, is charged for its worst case. A larger one first runs as a
/// `Stream`, which counts the work that it really does.
const SHORT_SEARCH: usize = 100_000;
/// A search of over this size, in states times bytes, is an error, because finding the groups cannot be interrupted.
const LONGEST_SEARCH: usize = 200_000_000;
/// The most bytes of states that one search works out, unless [`Regex::with_cache`] allows more.
pub const SMALL_CACHE: usize = 64 << 10;

/// Each engine is built when it is first used, since most expressions are always ruled out and need none.
#[derive(Debug)]
pub struct Regex {
    /// Gives captures, for values in memory.
    whole: OnceLock<Result<meta::Regex, String>>,
    /// For a `Stream`.
    states: OnceLock<Result<thompson::NFA, String>>,
    translated: Box<str>,
    flags: Flags,
    /// The most bytes of states that the engine keeps between searches. With `None` it keeps none, because for the
    /// thousands of expressions in users' scripts such caches could take gigabytes.
    cache: Option<usize>,
    /// Roughly the number of states: the most work that one byte of input can cause.
    pub weight: usize,
}

/// How an expression is read. Each letter is one of Perl's flags `i`, `m`, `s` and `x`.
#[derive(Clone, Copy, Debug)]
pub struct Flags(syntax::Config);

impl Flags {
    pub fn of(letters: &str) -> Self {
        let options = syntax::Config::new()
            .unicode(false)
            .utf8(false)
            .case_insensitive(letters.contains('i'))
            .multi_line(letters.contains('m'))
            .dot_matches_new_line(letters.contains('s'))
            .ignore_whitespace(letters.contains('x'));
        Self(options)
    }

    /// The parsed form of `translated`, if it has one.
    pub fn tree(self, translated: &str) -> Option<Hir> {
        syntax::parse_with(translated, &self.0).ok()
    }
}

fn nfa(translated: &str, flags: Flags) -> Result<thompson::NFA, String> {
    if translated.len() > LONGEST_PATTERN {
        return Err("it is too large".into());
    }
    let config = thompson::Config::new().utf8(false).nfa_size_limit(Some(SIZE_LIMIT));
    thompson::Compiler::new().syntax(flags.0).configure(config).build(translated).map_err(|error| {
        match (error.size_limit(), std::error::Error::source(&error)) {
            // The last line names the fault; those above it quote our translation.
            (None, Some(source)) => {
                source.to_string().lines().last().unwrap_or_default().replace("error: ", "")
            }
            _ => "it is too large".into(),
        }
    })
}

/// An automaton that is fed a value a piece at a time, and is charged for the work that it really does.
pub struct Stream {
    automaton: DFA,
    cache: Cache,
    state: LazyStateID,
}

impl Stream {
    pub fn new(translated: &str, flags: Flags, work: &Work) -> Result<Self, Unfinished> {
        Self::of(nfa(translated, flags).map_err(Unfinished::too_complex)?, work)
    }

    fn of(nfa: thompson::NFA, work: &Work) -> Result<Self, Unfinished> {
        work.spend(20_000 + 300 * nfa.states().len())?;
        let config = DFA::config().skip_cache_capacity_check(true);
        let automaton =
            DFA::builder().configure(config).build_from_nfa(nfa).map_err(Unfinished::too_complex)?;
        let mut stream = Self { cache: automaton.create_cache(), automaton, state: LazyStateID::default() };
        stream.restart()?;
        Ok(stream)
    }

    pub fn restart(&mut self) -> Result<(), Unfinished> {
        self.state = self
            .automaton
            .start_state(&mut self.cache, &start::Config::new())
            .map_err(Unfinished::too_complex)?;
        Ok(())
    }

    /// Gives whether the value matches, as soon as that is certain.
    pub fn feed(&mut self, bytes: &[u8], work: &Work) -> Result<Option<bool>, Unfinished> {
        let mut state = self.state;
        for piece in bytes.chunks(4096) {
            work.spend(2 * piece.len())?;
            for &byte in piece {
                if state.is_tagged() {
                    return Ok(Some(state.is_match()));
                }
                let known = self.automaton.next_state_untagged(&self.cache, state, byte);
                state = if known.is_unknown() { self.learn(state, byte, work)? } else { known };
            }
        }
        self.state = state;
        Ok(None)
    }

    /// Works out a step that the automaton has not taken before.
    #[cold]
    fn learn(&mut self, state: LazyStateID, byte: u8, work: &Work) -> Result<LazyStateID, Unfinished> {
        work.spend(150 + 6 * self.automaton.get_nfa().states().len())?;
        self.automaton.next_state(&mut self.cache, state, byte).map_err(Unfinished::too_complex)
    }

    /// Whether the value that has been fed matches.
    pub fn finish(&mut self) -> Result<bool, Unfinished> {
        if self.state.is_tagged() {
            return Ok(self.state.is_match());
        }
        let end = self.automaton.next_eoi_state(&mut self.cache, self.state);
        Ok(end.map_err(Unfinished::too_complex)?.is_match())
    }
}

impl Regex {
    /// `translated` comes from one of the front ends, and is in the syntax of the crate regex.
    pub fn new(translated: &str, flags: Flags) -> Result<Self, String> {
        Ok(Self {
            weight: nfa(translated, flags)?.states().len(),
            whole: OnceLock::new(),
            states: OnceLock::new(),
            translated: translated.into(),
            flags,
            cache: None,
        })
    }

    /// Keeps up to so many bytes of states between searches. That pays for expressions that are few and run often.
    pub fn with_cache(self, bytes: usize) -> Self {
        Self { cache: Some(bytes), ..self }
    }

    pub fn tree(&self) -> Option<Hir> {
        self.flags.tree(&self.translated)
    }

    /// Searches without a limit on the work. This is for the operator's own patterns.
    pub fn is_match(&self, text: &[u8]) -> Result<bool, Unfinished> {
        Ok(self.whole()?.is_match(text))
    }

    pub fn stream(&self, work: &Work) -> Result<Stream, Unfinished> {
        let states = self.states.get_or_init(|| nfa(&self.translated, self.flags));
        Stream::of(states.clone().map_err(Unfinished::too_complex)?, work)
    }

    fn whole(&self) -> Result<&meta::Regex, Unfinished> {
        let build = || {
            let config = meta::Config::new()
                .utf8_empty(false)
                .hybrid_cache_capacity(self.cache.unwrap_or(SMALL_CACHE))
                .onepass_size_limit(Some(4 << 10))
                .dfa(false);
            let whole = meta::Builder::new().syntax(self.flags.0).configure(config).build(&self.translated);
            whole.map_err(|error| error.to_string())
        };
        self.whole.get_or_init(build).as_ref().map_err(Unfinished::too_complex)
    }

    /// If `value` matches, returns the range of the whole match and then that of each group.
    pub fn captures(&self, value: &[u8], work: &Work) -> Result<Option<Vec<Range<usize>>>, Unfinished> {
        let (whole, worst) = (self.whole()?, self.weight.saturating_mul(value.len()));
        let finding_groups = worst.saturating_mul(8 + whole.captures_len());
        if worst > LONGEST_SEARCH {
            return Err(Unfinished::TooComplex(
                "this regular expression is too large for a value this long".into(),
            ));
        } else if worst > SHORT_SEARCH {
            let mut stream = self.stream(work)?;
            let is_match = match stream.feed(value, work)? {
                Some(is_match) => is_match,
                None => stream.finish()?,
            };
            if !is_match {
                return Ok(None);
            }
            work.spend(finding_groups)?;
        }
        let mut groups = whole.create_captures();
        work.spend(100 + 2 * worst)?;
        if self.cache.is_some() {
            whole.captures(value, &mut groups);
        } else {
            work.spend(3000 + 8 * self.weight * whole.captures_len())?;
            whole.search_captures_with(&mut whole.create_cache(), &Input::new(value), &mut groups);
        }
        if !groups.is_match() {
            return Ok(None);
        }
        work.spend(if worst > SHORT_SEARCH { 0 } else { finding_groups })?;
        Ok(Some(groups.iter().map(|span| span.map_or(0..0, |span| span.range())).collect()))
    }
}
