//! Finds a fragment by its anchors, which are the points in it where only a few trigrams can stand.
//!
//! Every match passes certain anchors. Those whose trigrams are rarest in the text at hand are chosen, and the fragment
//! is followed from each offset that has one of these trigrams. So the common words in a pattern cost nothing.

use regex_syntax::hir::{Hir, Look};
use smallvec::SmallVec;

use super::fragment::{Point, Route, Step, Steps, Walker};
use super::front::Front;
use super::shape::Shape;
use super::text_index::{Piece, SEPARATOR, Trigram, symbol, trigram};

/// The most anchors that are kept where any one would do.
const MAX_CHOICES: usize = 10;
/// A point where more trigrams can stand is found by a scan.
const MAX_TRIGRAMS: usize = 200;
/// The most steps that are taken to list the trigrams of one point.
const MAX_LISTING: usize = 200;
/// Where trigrams are listed, this stands for any byte outside ASCII.
const ANY_HIGH: u8 = 0xFF;
/// A class with more bytes outside ASCII is taken to have them all.
const MAX_HIGH: usize = 4;
/// A shape that starts with a class of common bytes is rare if it has this length.
const LONG_SHAPE: usize = 12;
/// An anchor that needs a scan is taken to be this common, so that it is chosen only where no trigram is rare.
const BYTE_COUNT: usize = 500;
/// Following a fragment from so many offsets is quicker than looking for a rarer anchor.
const RARE_ENOUGH: usize = 8;
/// Roughly how many of 1,000 bytes of prose are of each symbol. It only decides which anchors are kept.
const SHARES: [u8; 32] = [
    62, 12, 24, 30, 95, 17, 15, 38, 56, 2, 6, 31, 20, 54, 58, 16, 1, 48, 50, 68, 22, 8, 14, 2, 14, 1, 10,
    180, 6, 20, 6, 6,
];

pub struct Fragment {
    steps: Box<[Step]>,
    anchors: Anchors,
}

pub enum Anchors {
    Trigrams(Point, SmallVec<[Trigram; 4]>),
    /// A point with too many trigrams, which must have one of these bytes.
    Byte(Point, [u8; 2]),
    /// A point with too many trigrams, where bytes stand that prose seldom has.
    Front(Point, Front),
    /// A point with too many trigrams, where a shape of this length starts that prose seldom has.
    Shape(Point, usize),
    /// A point that must be at the start of a part.
    Start(Point),
    /// Every match passes all of these. The one that is likeliest to be rare comes first.
    All(Box<[Anchors]>),
    Any(Box<[Anchors]>),
}

impl Fragment {
    /// `None` if some match would pass no anchor.
    pub fn new(parts: &[Hir]) -> Option<Self> {
        let mut steps = Steps::default();
        let route = steps.add_all(parts)?;
        // Every text has the `^` of a pattern such as `^.*word`.
        if steps.0.iter().all(|step| matches!(step, Step::Look(_))) {
            return None;
        }
        let examples: Vec<_> = steps.0.iter().map(examples).chain([examples_among(0..=255)]).collect();
        let anchors = Lister { steps: &steps.0, examples: &examples }.along(&route)?;
        Some(Self { steps: steps.0.into(), anchors })
    }

    /// Roughly the memory that it takes.
    pub fn size(&self) -> usize {
        let of_step = |step: &Step| size_of::<Step>() + if matches!(step, Step::Run { .. }) { 48 } else { 0 };
        size_of::<Self>() + self.steps.iter().map(of_step).sum::<usize>() + self.anchors.size()
    }

    /// Adds anchors to `chosen`, of which every match passes at least one. They must serve for all pieces of a text,
    /// since a match can reach from one piece into the next.
    pub fn choose<'a>(&'a self, piece: &Piece, chosen: &mut Vec<&'a Anchors>) {
        self.anchors.choose(piece, chosen);
    }

    /// The same anchor in a form that needs no index, if it has one.
    pub fn without_index(&self, anchor: &Anchors) -> Option<Anchors> {
        let Anchors::Trigrams(point, _) = anchor else { return None };
        let front = Front::of(&self.steps[usize::from(*point)..]);
        front.is_rare().then_some(Anchors::Front(*point, front))
    }

    /// Whether a match may pass `anchor` in this piece.
    pub fn may_pass(&self, anchor: &Anchors, piece: &Piece, walker: &mut Walker<'_>) -> bool {
        walker.spend(match anchor {
            Anchors::Front(..) => piece.bytes.len() / 60,
            Anchors::Trigrams(_, trigrams) => trigrams.len() / 4,
            Anchors::Shape(_, length) => piece.bytes.len() / (12 * length),
            _ => piece.bytes.len() / 200,
        });
        if walker.allowance == 0 {
            return true;
        }
        let mut may_pass = |point: &Point, at| walker.may_pass(&self.steps, *point, at);
        match anchor {
            Anchors::Trigrams(point, trigrams) => {
                trigrams.iter().any(|&one| piece.offsets(one).any(|at| may_pass(point, at)))
            }
            Anchors::Byte(point, bytes) => piece.offsets_of_either(*bytes).any(|at| may_pass(point, at)),
            Anchors::Front(point, front) => {
                front.find(&piece.bytes, piece.own.clone()).any(|at| may_pass(point, at))
            }
            Anchors::Start(point) => {
                piece.offsets_of_either([SEPARATOR; 2]).any(|at| may_pass(point, at + 1))
            }
            Anchors::Shape(point, _) => {
                let shape = Shape::new(&self.steps[usize::from(*point)..], walker);
                let mut offsets = piece.own.clone();
                while let Some(at) = shape.find(&piece.bytes, offsets.clone(), walker) {
                    if walker.may_pass(&self.steps, *point, at) {
                        return true;
                    }
                    offsets.start = at + 1;
                }
                false
            }
            _ => true,
        }
    }
}

impl Anchors {
    fn choose<'a>(&'a self, piece: &Piece, chosen: &mut Vec<&'a Self>) {
        match self {
            Self::All(all) => rarest(all, piece).0.choose(piece, chosen),
            Self::Any(choices) => choices.iter().for_each(|one| one.choose(piece, chosen)),
            _ => chosen.push(self),
        }
    }

    /// The number of offsets that the rarest of these anchors have.
    fn count(&self, piece: &Piece) -> usize {
        match self {
            Self::Trigrams(_, trigrams) => trigrams.iter().map(|&one| piece.count(one)).sum(),
            Self::Byte(..) => BYTE_COUNT,
            Self::Front(..) | Self::Shape(..) => BYTE_COUNT + 1,
            Self::Start(_) => 1,
            Self::All(all) => rarest(all, piece).1,
            Self::Any(choices) => choices.iter().map(|one| one.count(piece)).sum(),
        }
    }

    /// What [`Self::count`] may be in a billion bytes of prose, with something added for the work of counting.
    fn guess(&self) -> usize {
        let share = |symbol: Trigram| usize::from(SHARES[usize::from(symbol % 32)]);
        // A symbol seldom follows itself, least of all the space.
        let after =
            |pair: Trigram| if (pair >> 5) % 32 == pair % 32 { share(pair) / 10 } else { share(pair) };
        match self {
            Self::Trigrams(_, trigrams) => {
                trigrams.iter().map(|one| 2000 + share(one >> 10) * after(one >> 5) * after(*one)).sum()
            }
            Self::Byte(_, [byte, _]) => 1_000_000 * share(symbol(*byte).into()),
            Self::Front(..) => 19_000_000,
            Self::Shape(_, length) => 20_000_000 - length,
            Self::Start(_) => 100_000,
            Self::All(all) => all[0].guess(),
            Self::Any(choices) => choices.iter().map(Self::guess).sum(),
        }
    }

    fn size(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Trigrams(_, trigrams) => size_of_val(&**trigrams),
                Self::Byte(..) | Self::Front(..) | Self::Shape(..) | Self::Start(_) => 0,
                Self::All(inner) | Self::Any(inner) => 16 + inner.iter().map(Self::size).sum::<usize>(),
            }
    }
}

/// The rarest of `all` with its count, or the first that is rare enough.
fn rarest<'a>(all: &'a [Anchors], piece: &Piece) -> (&'a Anchors, usize) {
    let mut rarest = (&all[0], usize::MAX);
    for one in all {
        let count = one.count(piece);
        if count < rarest.1 {
            rarest = (one, count);
        }
        if count <= RARE_ENOUGH {
            break;
        }
    }
    rarest
}

type Examples = SmallVec<[u8; 16]>;

/// One byte for each symbol that a step can read.
fn examples(step: &Step) -> Examples {
    match step {
        Step::Byte(pair) => examples_among(pair.iter().copied()),
        Step::Run { class, .. } => examples_among((0..=255).filter(|&byte| class.has(byte))),
        Step::Look(_) | Step::Fork { .. } => Examples::new(),
    }
}

fn examples_among(bytes: impl Iterator<Item = u8>) -> Examples {
    let (mut ascii, mut high): (Examples, Examples) = bytes.partition(u8::is_ascii);
    ascii.sort_unstable_by_key(|&byte| symbol(byte));
    ascii.dedup_by_key(|byte| symbol(*byte));
    high.dedup();
    ascii.extend_from_slice(if high.len() > MAX_HIGH { &[ANY_HIGH] } else { &high });
    ascii
}

/// Works out the anchors of a fragment.
struct Lister<'a> {
    steps: &'a [Step],
    /// For each step, and then for what follows the fragment.
    examples: &'a [Examples],
}

impl Lister<'_> {
    fn along(&self, route: &Route) -> Option<Anchors> {
        match route {
            Route::At(point) => self.at(*point),
            Route::Any(choices) => {
                choices.iter().map(|one| self.along(one)).collect::<Option<_>>().map(Anchors::Any)
            }
            Route::All(parts) => {
                let mut all = Vec::new();
                for anchors in parts.iter().filter_map(|part| self.along(part)) {
                    if let Anchors::All(inner) = anchors { all.extend(inner) } else { all.push(anchors) }
                }
                all.sort_by_cached_key(Anchors::guess);
                all.truncate(MAX_CHOICES);
                if all.len() > 1 { Some(Anchors::All(all.into())) } else { all.pop() }
            }
        }
    }

    fn at(&self, point: Point) -> Option<Anchors> {
        let of_trigrams =
            || self.trigrams_at(point).map(|trigrams| Anchors::Trigrams(point, trigrams.into()));
        match &self.steps[usize::from(point)] {
            Step::Look(Look::Start) => Some(Anchors::Start(point)),
            Step::Byte(bytes) => of_trigrams().or(Some(Anchors::Byte(point, *bytes))),
            Step::Run { class, min: 1.., .. } => of_trigrams().or_else(|| {
                let ahead = &self.steps[usize::from(point)..];
                let (front, length) = (Front::of(ahead), Shape::length_of(ahead));
                if length < LONG_SHAPE && front.is_rare() {
                    return Some(Anchors::Front(point, front));
                }
                let is_rare = length >= LONG_SHAPE || !(class.has(b'e') || class.has(b' '));
                is_rare.then_some(Anchors::Shape(point, length))
            }),
            _ => None,
        }
    }

    /// The trigrams that can stand at a point, unless they are too many.
    fn trigrams_at(&self, point: Point) -> Option<Vec<Trigram>> {
        // Each entry has a point, how many bytes its run has read, and the steps that have read the trigram so far.
        let (mut open, mut found) =
            (vec![(usize::from(point), 0, SmallVec::<[usize; 3]>::new())], Vec::new());
        for _ in 0..MAX_LISTING {
            let Some((point, read, readers)) = open.pop() else { return Some(found) };
            if let [a, b, c] = readers[..] {
                found.extend(combinations([a, b, c].map(|reader| &self.examples[reader]))?);
                found.sort_unstable();
                found.dedup();
                if found.len() > MAX_TRIGRAMS {
                    return None;
                }
                continue;
            }
            let with_this = || readers.iter().copied().chain([point]).collect();
            match self.steps.get(point) {
                None => open.push((point, 0, with_this())),
                Some(Step::Byte(_)) => open.push((point + 1, 0, with_this())),
                Some(Step::Look(_)) => open.push((point + 1, 0, readers)),
                Some(Step::Fork { ahead: [first, second], .. }) => {
                    open.extend((second != first).then(|| (usize::from(*second), 0, readers.clone())));
                    open.push((usize::from(*first), 0, readers));
                }
                Some(Step::Run { min, max, .. }) => {
                    open.extend((read >= *min).then(|| (point + 1, 0, readers.clone())));
                    open.extend((read < *max).then(|| (point, read + 1, with_this())));
                }
            }
        }
        None
    }
}

/// `None` if they are too many, or if one stands for many because all its bytes are outside ASCII.
fn combinations([first, second, third]: [&Examples; 3]) -> Option<Vec<Trigram>> {
    if first.len() * second.len() * third.len() > MAX_TRIGRAMS {
        return None;
    }
    let pairs = first.iter().flat_map(|&a| second.iter().map(move |&b| [a, b]));
    let runs = pairs.flat_map(|[a, b]| third.iter().map(move |&c| [a, b, c]));
    runs.map(|run| (!run.contains(&ANY_HIGH) || run.iter().any(u8::is_ascii)).then(|| trigram(run))).collect()
}
