//! Strings with variables in them (RFC 5229) and encoded characters (RFC 5228 §2.4.2.4).
//!
//! Values are bytes: a wildcard can take half a character, and mail need not be UTF-8.

use std::borrow::Cow;
use std::cell::Cell;
use std::collections::{HashMap, HashSet};

use smallvec::SmallVec;

/// Most lists in a script have one string, and most tests find one value.
pub type Values<'a> = SmallVec<[Cow<'a, [u8]>; 2]>;

pub type List = Box<[Str]>;
/// The match variables, if the match type sets them.
pub type Captures = Option<Vec<Value>>;

pub fn owned<'a>(text: impl Into<String>) -> Cow<'a, [u8]> {
    text.into().into_bytes().into()
}

/// A longer value is cut, as RFC 5229 §6 requires.
pub const MAX_VALUE: usize = 64 << 10;
const MAX_VARIABLES: usize = 256;
const MAX_EXPANSION: usize = 2 << 20;
/// The most bytes in all the variables of a script and of the scripts that it includes.
const MAX_TOTAL: usize = MAX_VARIABLES * MAX_VALUE;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Variable {
    /// In lower case. The empty name holds the flags of imap4flags.
    pub name: Box<str>,
    pub is_global: bool,
}

impl Variable {
    pub fn flags() -> Self {
        Self { name: "".into(), is_global: true }
    }

    /// `globals` are the names that `global` has declared (RFC 6609 §3.4).
    pub fn parse(name: &[u8], globals: &HashSet<Box<str>>) -> Option<Self> {
        let name = str::from_utf8(name).ok()?.to_ascii_lowercase();
        let (name, has_namespace) = name.strip_prefix("global.").map_or((&*name, false), |name| (name, true));
        is_identifier(name.as_bytes())
            .then(|| Self { name: name.into(), is_global: has_namespace || globals.contains(name) })
    }
}

fn is_identifier(name: &[u8]) -> bool {
    name.first().is_some_and(|first| !first.is_ascii_digit())
        && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

#[derive(Clone, Debug)]
pub enum Piece {
    Text(Box<[u8]>),
    Variable(Variable),
    Match(usize),
}

#[derive(Clone, Debug)]
pub enum Str {
    Constant(Box<[u8]>),
    Pieces(Box<[Piece]>),
}

/// Calls `visit` with the text before each `${…}` and the text inside it. If `visit` returns false, that `${…}` stays
/// part of the plain text. Returns the text after the last one that `visit` accepted.
fn each_reference<E>(
    text: &[u8],
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool, E>,
) -> Result<&[u8], E> {
    let mut done = 0;
    for open in memchr::memmem::find_iter(text, b"${") {
        let inside = &text[open + 2..];
        if let Some(length) = memchr::memchr2(b'}', b'$', inside).filter(|&length| inside[length] == b'}')
            && visit(&text[done..open], &inside[..length])?
        {
            done = open + length + 3;
        }
    }
    Ok(&text[done..])
}

impl Str {
    pub fn with_variables(text: &[u8], globals: &HashSet<Box<str>>) -> Result<Self, String> {
        let mut pieces = Vec::new();
        let rest = each_reference(text, |before, name| {
            let piece = if let Some(variable) = Variable::parse(name, globals) {
                Piece::Variable(variable)
            } else if !name.is_empty() && name.iter().all(u8::is_ascii_digit) {
                Piece::Match(String::from_utf8_lossy(name).parse().unwrap_or(usize::MAX))
            } else if name.contains(&b'.') && name.split(|&byte| byte == b'.').all(is_identifier) {
                return Err(format!("`${{{}}}` names an unknown namespace", String::from_utf8_lossy(name)));
            } else {
                return Ok(false);
            };
            pieces.extend([Piece::Text(before.into()), piece]);
            Ok(true)
        })?;
        if pieces.is_empty() {
            return Ok(Self::Constant(text.into()));
        }
        pieces.push(Piece::Text(rest.into()));
        Ok(Self::Pieces(pieces.into()))
    }

    /// The string with its variables unexpanded.
    pub fn written(&self) -> String {
        let piece = |piece: &Piece| match piece {
            Piece::Text(text) => String::from_utf8_lossy(text).into_owned(),
            Piece::Variable(variable) => format!("${{{}}}", variable.name),
            Piece::Match(number) => format!("${{{number}}}"),
        };
        match self {
            Self::Constant(text) => String::from_utf8_lossy(text).into(),
            Self::Pieces(pieces) => pieces.iter().map(piece).collect(),
        }
    }

    pub fn constant(&self) -> Option<&[u8]> {
        if let Self::Constant(text) = self { Some(text) } else { None }
    }
}

pub fn decode_characters(text: &[u8]) -> Result<Vec<u8>, String> {
    let mut out = Vec::new();
    let rest = each_reference(text, |before, inside| {
        let Some((kind, numbers)) = str::from_utf8(inside).ok().and_then(|inside| inside.split_once(':'))
        else {
            return Ok(false);
        };
        let numbers: Vec<_> = numbers.split_ascii_whitespace().collect();
        let is_hex = kind.eq_ignore_ascii_case("hex");
        let fits = |number: &&str| {
            number.bytes().all(|digit| digit.is_ascii_hexdigit()) && !(is_hex && number.len() > 2)
        };
        if !(is_hex || kind.eq_ignore_ascii_case("unicode"))
            || numbers.is_empty()
            || !numbers.iter().all(fits)
        {
            return Ok(false);
        }
        out.extend_from_slice(before);
        for number in numbers {
            match u32::from_str_radix(number, 16).ok().and_then(char::from_u32) {
                Some(c) if is_hex => out.push(c as u8),
                Some(c) => out.extend(c.to_string().bytes()),
                None => return Err(format!("`{number}` is not a Unicode character")),
            }
        }
        Ok(true)
    })?;
    Ok([&out, rest].concat())
}

/// The modifiers of `set`, in the order in which they apply (RFC 5229 §4.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Modifier {
    Lower,
    Upper,
    LowerFirst,
    UpperFirst,
    QuoteWildcard,
    QuoteRegex,
    EncodeUrl,
    Length,
}

impl Modifier {
    pub fn apply(self, mut value: Vec<u8>) -> Vec<u8> {
        match self {
            Self::Lower => value.make_ascii_lowercase(),
            Self::Upper => value.make_ascii_uppercase(),
            Self::LowerFirst => value.iter_mut().take(1).for_each(u8::make_ascii_lowercase),
            Self::UpperFirst => value.iter_mut().take(1).for_each(u8::make_ascii_uppercase),
            Self::QuoteWildcard => return quote(&value, br"*?\"),
            Self::QuoteRegex => return quote(&value, br"*?\.[](){}+|^$"),
            Self::EncodeUrl => {
                const RESERVED: &percent_encoding::AsciiSet =
                    &percent_encoding::NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
                return percent_encoding::percent_encode(&value, RESERVED).to_string().into();
            }
            Self::Length => return String::from_utf8_lossy(&value).chars().count().to_string().into(),
        }
        value
    }
}

/// Puts a backslash before each of the `special` bytes.
fn quote(value: &[u8], special: &[u8]) -> Vec<u8> {
    let mut quoted = Vec::with_capacity(value.len());
    for &byte in value {
        if special.contains(&byte) {
            quoted.push(b'\\');
        }
        quoted.push(byte);
    }
    quoted
}

/// The value of a variable.
#[derive(Clone, Debug)]
pub struct Value {
    bytes: Vec<u8>,
    /// Whether it lacks some of its text, or was made from a value that does.
    is_cut: bool,
}

impl Value {
    pub fn new(text: &[u8], is_cut: bool) -> Self {
        if text.len() <= MAX_VALUE {
            return Self { bytes: text.into(), is_cut };
        }
        let is_character_start = |&end: &usize| text[end] & 0xC0 != 0x80;
        let end = (MAX_VALUE - 3..=MAX_VALUE).rev().find(is_character_start).unwrap_or(MAX_VALUE);
        Self { bytes: text[..end].into(), is_cut: true }
    }
}

/// The variables that one script can see.
#[derive(Clone, Debug, Default)]
pub struct Scope {
    locals: HashMap<Box<str>, Value>,
    globals: HashMap<Box<str>, Value>,
    matches: Vec<Value>,
    /// The bytes of all variables, with those of the scripts that include this one.
    total: usize,
    /// Bytes that expansions have made, and that have yet to be counted as work.
    expanded: Cell<usize>,
    /// Whether the current operation has read a value that was cut.
    pub has_read_cut_value: Cell<bool>,
}

/// The local and match variables of a script, put aside while a script that it includes runs.
pub struct Hidden {
    locals: HashMap<Box<str>, Value>,
    matches: Vec<Value>,
}

impl Scope {
    pub fn enter_include(&mut self) -> Hidden {
        Hidden { locals: std::mem::take(&mut self.locals), matches: std::mem::take(&mut self.matches) }
    }

    pub fn leave_include(&mut self, hidden: Hidden) {
        self.total -= self.locals.values().map(|value| value.bytes.len()).sum::<usize>();
        (self.locals, self.matches) = (hidden.locals, hidden.matches);
    }

    /// The bytes of all variables.
    pub fn size(&self) -> usize {
        self.total + self.matches.first().map_or(0, |whole| whole.bytes.len())
    }

    pub fn set_matches(&mut self, captures: Captures) {
        if let Some(captures) = captures {
            self.matches = captures;
        }
    }

    pub fn take_expanded(&self) -> usize {
        self.expanded.take()
    }

    pub fn get(&self, variable: &Variable) -> &[u8] {
        let values = if variable.is_global { &self.globals } else { &self.locals };
        self.read(values.get(&variable.name))
    }

    fn read<'a>(&self, value: Option<&'a Value>) -> &'a [u8] {
        let Some(Value { bytes, is_cut }) = value else { return &[] };
        self.has_read_cut_value.update(|earlier| earlier || *is_cut);
        bytes
    }

    /// Fails if the current operation has read a value that was cut. It must then neither change the mail nor say that a
    /// text lacks something.
    pub fn require_whole_values(&self) -> Result<(), String> {
        if self.has_read_cut_value.get() {
            return Err(format!("this needs the whole of a variable that was cut at {MAX_VALUE} bytes"));
        }
        Ok(())
    }

    pub fn set(&mut self, variable: &Variable, text: Vec<u8>) -> Result<(), String> {
        let value = Value::new(&text, self.has_read_cut_value.get());
        self.total += value.bytes.len();
        let values = if variable.is_global { &mut self.globals } else { &mut self.locals };
        self.total -= values.insert(variable.name.clone(), value).map_or(0, |old| old.bytes.len());
        if values.len() > MAX_VARIABLES {
            Err(format!("the script sets over {MAX_VARIABLES} variables"))
        } else if self.total > MAX_TOTAL {
            Err(format!("the variables hold over {MAX_TOTAL} bytes"))
        } else {
            Ok(())
        }
    }

    pub fn expand<'a>(&self, string: &'a Str) -> Result<Cow<'a, [u8]>, String> {
        let pieces = match string {
            Str::Constant(text) => return Ok(Cow::Borrowed(text)),
            Str::Pieces(pieces) => pieces,
        };
        let mut out = Vec::new();
        for piece in pieces {
            out.extend_from_slice(match piece {
                Piece::Text(text) => text,
                Piece::Variable(variable) => self.get(variable),
                Piece::Match(number) => self.read(self.matches.get(*number)),
            });
            if out.len() > MAX_EXPANSION {
                return Err(too_long());
            }
        }
        self.expanded.set(self.expanded.get() + out.len());
        Ok(out.into())
    }

    pub fn expand_all<'a>(&self, strings: &'a [Str]) -> Result<Values<'a>, String> {
        let (mut values, mut total) = (Values::with_capacity(strings.len()), 0);
        for string in strings {
            let value = self.expand(string)?;
            total += value.len();
            if total > MAX_EXPANSION {
                return Err(too_long());
            }
            values.push(value);
        }
        Ok(values)
    }
}

fn too_long() -> String {
    format!("variables make a string or list of over {MAX_EXPANSION} bytes")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn a_value_is_substituted_once_and_the_rest_stays(noise in "[${}! ]{0,8}", value in "[a-z${}]{0,8}") {
            let (mut scope, none) = (Scope::default(), HashSet::new());
            scope.set(&Variable::parse(b"a", &none).unwrap(), value.clone().into()).unwrap();
            let string = Str::with_variables(format!("{noise}${{A}}{noise}").as_bytes(), &none).unwrap();
            prop_assert_eq!(scope.expand(&string).unwrap(), format!("{noise}{value}{noise}").into_bytes());
        }

        #[test]
        fn encoded_characters_decode_to_what_was_encoded(c: char, noise in "[${}:! ]{0,8}") {
            let encoded = format!("{noise}${{Unicode: {:x} }}${{hex:41 2}}${{hex:123}}", u32::from(c));
            prop_assert_eq!(decode_characters(encoded.as_bytes()).unwrap(), format!("{noise}{c}A\u{2}${{hex:123}}").into_bytes());
        }
    }
}
