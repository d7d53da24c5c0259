//! A part of a pattern that every match must hold, in a form that can be followed both ways from any point in it.
//!
//! A fragment may accept more than its pattern does, and never less. It keeps no state from one text to the next.

use regex_syntax::hir::{Class, Hir, HirKind, Look, Repetition};

use super::text_index::SEPARATOR;

/// A pattern of more steps is left to the test itself.
const MAX_STEPS: usize = 2000;
/// The same goes for a pattern that nests deeper, because each level adds to the work on all the levels below.
const MAX_DEPTH: usize = 40;
/// A group that must repeat more often than this is only followed so many times.
const MAX_COPIES: u32 = 16;
/// The most characters in a class of characters outside ASCII, which the parser makes of `(ä|ö)`.
const MAX_CHARACTERS: usize = 64;

/// Point `n` is between step `n - 1` and step `n`.
pub type Point = u16;

pub enum Step {
    /// One byte, which is either of these.
    Byte([u8; 2]),
    /// From `min` to `max` bytes of a class. The largest `max` stands for no limit.
    Run {
        class: Box<ByteSet>,
        min: u16,
        max: u16,
    },
    Look(Look),
    /// Reads nothing, and leads on to one or two points in each direction.
    Fork {
        ahead: [Point; 2],
        behind: [Point; 2],
    },
}

#[derive(Default)]
pub struct ByteSet([u64; 4]);

impl ByteSet {
    pub fn has(&self, byte: u8) -> bool {
        self.0[usize::from(byte / 64)] >> (byte % 64) & 1 == 1
    }

    /// Its lowest byte and its highest.
    pub fn bounds(&self) -> Option<(u8, u8)> {
        let mut words = (0..4).zip(self.0).filter(|(_, bits)| *bits != 0);
        let first = words.next()?;
        let last = words.next_back().unwrap_or(first);
        Some((64 * first.0 + first.1.trailing_zeros() as u8, 64 * last.0 + last.1.ilog2() as u8))
    }
}

/// The points that a match passes.
pub enum Route {
    At(Point),
    All(Vec<Route>),
    Any(Vec<Route>),
}

/// Cuts a pattern at each `.*` or `.+` that is outside any group. A pattern that nests too deep gives nothing.
pub fn between_gaps(tree: &Hir) -> Vec<&[Hir]> {
    let is_gap = |part: &Hir| {
        matches!(part.kind(), HirKind::Repetition(Repetition { max: None, sub, .. })
            if bytes_of(sub).is_some_and(|bytes| bytes.len() == 256))
    };
    match tree.kind() {
        _ if !is_shallow(tree) => Vec::new(),
        HirKind::Concat(parts) => parts.split(is_gap).collect(),
        _ => vec![std::slice::from_ref(tree)],
    }
}

pub fn is_shallow(tree: &Hir) -> bool {
    fn depth(tree: &Hir) -> usize {
        1 + tree.kind().subs().iter().map(depth).max().unwrap_or(0)
    }
    depth(tree) <= MAX_DEPTH
}

/// The bytes that `tree` matches, if it always matches exactly one.
pub fn bytes_of(tree: &Hir) -> Option<Vec<u8>> {
    let class = match tree.kind() {
        HirKind::Literal(literal) if literal.0.len() == 1 => return Some(literal.0.to_vec()),
        HirKind::Capture(group) => return bytes_of(&group.sub),
        HirKind::Class(Class::Bytes(class)) => class,
        HirKind::Class(Class::Unicode(class)) => &class.to_byte_class()?,
        _ => return None,
    };
    Some(class.iter().flat_map(|range| range.start()..=range.end()).collect())
}

#[derive(Default)]
pub struct Steps(pub Vec<Step>);

impl Steps {
    /// Appends the steps of each part in turn. `None` if they are too many.
    pub fn add_all(&mut self, parts: &[Hir]) -> Option<Route> {
        parts.iter().map(|part| self.add(part)).collect::<Option<_>>().map(Route::All)
    }

    fn add(&mut self, tree: &Hir) -> Option<Route> {
        if let Some(bytes) = bytes_of(tree) {
            return self.add_run(&bytes, 1, Some(1));
        }
        match tree.kind() {
            HirKind::Literal(literal) => literal
                .0
                .iter()
                .map(|&byte| self.push(Step::Byte([byte; 2])).map(Route::At))
                .collect::<Option<_>>()
                .map(Route::All),
            HirKind::Look(look) => self.push(Step::Look(*look)).map(Route::At),
            HirKind::Capture(group) => self.add(&group.sub),
            HirKind::Alternation(choices) => self.add_choices(choices),
            HirKind::Class(Class::Unicode(class)) => {
                let characters = class.iter().flat_map(|range| range.start()..=range.end());
                let choices: Vec<_> = characters
                    .take(MAX_CHARACTERS + 1)
                    .map(|one| Hir::literal(one.to_string().as_bytes()))
                    .collect();
                if choices.len() > MAX_CHARACTERS { None } else { self.add_choices(&choices) }
            }
            HirKind::Repetition(repeated) => match bytes_of(&repeated.sub) {
                Some(bytes) => self.add_run(&bytes, repeated.min, repeated.max),
                None => self.add_repeated(&repeated.sub, repeated.min, repeated.max),
            },
            kind => self.add_all(kind.subs()),
        }
    }

    fn add_run(&mut self, bytes: &[u8], min: u32, max: Option<u32>) -> Option<Route> {
        let step = match (bytes, min, max) {
            (&[one], 1, Some(1)) => Step::Byte([one; 2]),
            (&[one, other], 1, Some(1)) => Step::Byte([one, other]),
            _ => {
                let mut class = Box::<ByteSet>::default();
                bytes.iter().for_each(|byte| class.0[usize::from(byte / 64)] |= 1 << (byte % 64));
                let short = |count: u32| count.try_into().unwrap_or(u16::MAX);
                Step::Run { class, min: short(min), max: max.map_or(u16::MAX, short) }
            }
        };
        self.push(step).map(Route::At)
    }

    fn add_choices(&mut self, choices: &[Hir]) -> Option<Route> {
        if let [only] = choices {
            return self.add(only);
        }
        let (front, back) = choices.split_at(choices.len() / 2);
        self.add_either(|steps| steps.add_choices(front), |steps| steps.add_choices(back))
    }

    /// Lays out a fork, one choice, a fork, the other choice, and a fork.
    fn add_either(
        &mut self,
        add_first: impl FnOnce(&mut Self) -> Option<Route>,
        add_second: impl FnOnce(&mut Self) -> Option<Route>,
    ) -> Option<Route> {
        let (open, first) = (self.reserve()?, add_first(self)?);
        let (middle, second) = (self.reserve()?, add_second(self)?);
        let close = self.reserve()?;
        self.fork(open, [open + 1, middle + 1], [open; 2]);
        self.fork(middle, [close + 1; 2], [open; 2]);
        self.fork(close, [close + 1; 2], [middle, close]);
        Some(Route::Any(vec![first, second]))
    }

    /// Lays out the copies that must be there. If more may follow, the last is a loop. Gives the route of the first.
    fn add_repeated(&mut self, sub: &Hir, min: u32, max: Option<u32>) -> Option<Route> {
        if min == 0 {
            return self.add_either(|steps| steps.add_all(&[]), |steps| steps.add_repeated(sub, 1, max));
        }
        let (copies, mut first) = (MAX_COPIES.min(min), None);
        let may_go_on = max != Some(copies);
        for _ in u32::from(may_go_on)..copies {
            first = first.or(Some(self.add(sub)?));
        }
        if may_go_on {
            let (open, route, close) = (self.reserve()?, self.add(sub)?, self.reserve()?);
            self.fork(open, [open + 1; 2], [open, close]);
            self.fork(close, [close + 1, open + 1], [close; 2]);
            first = first.or(Some(route));
        }
        first
    }

    fn push(&mut self, step: Step) -> Option<Point> {
        self.0.push(step);
        (self.0.len() <= MAX_STEPS).then(|| self.0.len() as Point - 1)
    }

    fn reserve(&mut self) -> Option<Point> {
        self.push(Step::Fork { ahead: [0; 2], behind: [0; 2] })
    }

    fn fork(&mut self, point: Point, ahead: [Point; 2], behind: [Point; 2]) {
        self.0[usize::from(point)] = Step::Fork { ahead, behind };
    }
}

/// Follows fragments through one piece of text, by backtracking.
pub struct Walker<'a> {
    text: &'a [u8],
    /// How many more steps may be tried. When none is left, the answer is that a match is possible.
    pub allowance: usize,
    /// The points and offsets that are still to be tried.
    untried: Vec<(Point, usize)>,
}

impl<'a> Walker<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self { text, allowance: 0, untried: Vec::new() }
    }

    /// Counts other work as so many steps.
    pub fn spend(&mut self, steps: usize) {
        self.allowance = self.allowance.saturating_sub(steps);
    }

    /// Whether a match may pass `point` at offset `at`.
    pub fn may_pass(&mut self, steps: &[Step], point: Point, at: usize) -> bool {
        self.may_finish::<true>(steps, point, at) && self.may_finish::<false>(steps, point, at)
    }

    /// Whether the steps ahead of `point`, or those behind it, may match. They may if the piece ends before they do.
    fn may_finish<const AHEAD: bool>(&mut self, steps: &[Step], mut point: Point, mut at: usize) -> bool {
        let text = self.text;
        let next = |from: usize| if AHEAD { from } else { from.wrapping_sub(1) };
        let moved = |from: usize, by: usize| if AHEAD { from + by } else { from - by };
        self.untried.clear();
        loop {
            let (Some(step), Some(&byte), 1..) =
                (steps.get(next(point.into())), text.get(next(at)), self.allowance)
            else {
                return true;
            };
            self.allowance -= 1;
            point = moved(point.into(), 1) as Point;
            let fits = match step {
                Step::Byte([one, other]) => {
                    at = moved(at, 1);
                    byte == *one || byte == *other
                }
                Step::Look(look) => may_hold(*look, text, at),
                Step::Fork { ahead, behind } => {
                    let [first, second] = *if AHEAD { ahead } else { behind };
                    if second != first {
                        self.untried.push((second, at));
                    }
                    point = first;
                    true
                }
                Step::Run { class, min, max } => {
                    let (min, mut length) = (usize::from(*min), 0);
                    while length < usize::from(*max) {
                        match text.get(next(moved(at, length))) {
                            None => return true,
                            Some(&byte) if class.has(byte) => length += 1,
                            Some(_) => break,
                        }
                        if length > min {
                            self.untried.push((point, moved(at, length)));
                        }
                    }
                    self.spend(length);
                    at = moved(at, min.min(length));
                    length >= min
                }
            };
            if !fits {
                let Some(other) = self.untried.pop() else { return false };
                (point, at) = other;
            }
        }
    }
}

fn may_hold(look: Look, text: &[u8], at: usize) -> bool {
    let Some(&[before, after]) = text.get(at.wrapping_sub(1)..=at) else { return true };
    let is_of_word = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
    match look {
        Look::Start => before == SEPARATOR,
        Look::End => after == SEPARATOR,
        Look::WordAscii => is_of_word(before) != is_of_word(after),
        Look::WordAsciiNegate => is_of_word(before) == is_of_word(after),
        Look::WordStartAscii => !is_of_word(before) && is_of_word(after),
        Look::WordEndAscii => is_of_word(before) && !is_of_word(after),
        _ => true,
    }
}
