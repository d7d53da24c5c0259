//! The left column of an entry.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::SyntaxError;

const MAX_WILDCARDS: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub enum Class {
    Any,
    Ranges(Box<[(char, char)]>),
}

impl Class {
    pub fn contains(&self, c: char) -> bool {
        let Self::Ranges(ranges) = self else { return true };
        let within = |c: char| ranges.iter().any(|&(low, high)| (low..=high).contains(&c));
        within(c.to_ascii_lowercase()) || within(c.to_ascii_uppercase())
    }

    fn named(letter: char) -> Option<Self> {
        let ranges: &[(char, char)] = match letter.to_ascii_uppercase() {
            'A' => &[('a', 'z')],
            'B' => &[('0', '1')],
            'D' => &[('0', '9')],
            'H' | 'X' => &[('0', '9'), ('a', 'f')],
            'O' => &[('0', '7')],
            'S' => &[('a', 'z'), ('0', '9'), ('_', '_'), ('$', '$')],
            'T' => &[(' ', ' '), ('\t', '\t'), ('\x0B', '\x0B')],
            _ => return None,
        };
        Some(Self::Ranges(ranges.into()))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Shape {
    /// In lower case.
    Literal(Box<str>),
    One(Class),
    Longest(Class),
    Shortest(Class),
    /// `$n*`, as the index of the element that it repeats.
    Again(usize),
    Network(IpNet),
}

#[derive(Clone, Debug)]
pub struct Pattern {
    pub(super) elements: Box<[Shape]>,
    /// The element behind each of `$0`, `$1` and so on.
    pub(super) saved: Box<[usize]>,
}

impl Pattern {
    pub fn parse(source: &str) -> Result<Self, SyntaxError> {
        let mut parser = Parser { source, at: 0 };
        let (mut elements, mut saved, mut literal) = (Vec::new(), Vec::new(), String::new());
        let (mut shortest, mut save, mut wildcards) = (false, true, 0);
        let flush = |literal: &mut String, elements: &mut Vec<Shape>| {
            if !literal.is_empty() {
                elements.push(Shape::Literal(std::mem::take(literal).into()));
            }
        };
        while let Some(c) = parser.next() {
            let start = parser.at - c.len_utf8();
            let error = |cause: &str, cure: &str| SyntaxError::new(start, cause, cure);
            let shape = match (c, if c == '$' { parser.next() } else { None }) {
                ('*', _) => Shape::Longest(Class::Any),
                ('%', _) => Shape::One(Class::Any),
                ('$', None) => return Err(error("the pattern ends in `$`", "write `$$` for a dollar sign")),
                (_, Some('_')) => {
                    shortest = true;
                    continue;
                }
                (_, Some(modifier @ ('@' | '^'))) => {
                    save = modifier == '^';
                    continue;
                }
                (_, Some('[')) => parser.set(start).and_then(|class| parser.repetition(class, start))?,
                (_, Some(open @ ('(' | '<' | '{'))) => Shape::Network(parser.network(open, start)?),
                (_, Some(digit @ '0'..='9')) => {
                    match (saved.get(digit as usize - '0' as usize), parser.next()) {
                        (Some(&element), Some('*')) => Shape::Again(element),
                        (Some(_), _) => return Err(error("a back match lacks its `*`", "write it as `$0*`")),
                        (None, _) => {
                            let cause = format!("no wildcard {digit} stands to the left of `${digit}*`");
                            return Err(error(&cause, "wildcards are numbered from 0"));
                        }
                    }
                }
                (_, Some(letter)) if letter.is_ascii_alphabetic() => match Class::named(letter) {
                    Some(class) => parser.repetition(class, start)?,
                    None => {
                        let cause = format!("`${letter}` means nothing in a pattern");
                        return Err(error(
                            &cause,
                            "put white space before the template, or write `$$` for `$`",
                        ));
                    }
                },
                (_, quoted) => {
                    literal.push(quoted.unwrap_or(c).to_ascii_lowercase());
                    continue;
                }
            };
            wildcards += 1;
            if wildcards > MAX_WILDCARDS {
                return Err(error(&format!("over {MAX_WILDCARDS} wildcards"), "split the entry"));
            }
            flush(&mut literal, &mut elements);
            if save {
                saved.push(elements.len());
            }
            elements.push(match shape {
                Shape::Longest(class) if shortest => Shape::Shortest(class),
                shape => shape,
            });
            (shortest, save) = (false, true);
        }
        flush(&mut literal, &mut elements);
        Ok(Self { elements: elements.into(), saved: saved.into() })
    }

    /// How many wildcards a template can name.
    pub fn saved(&self) -> usize {
        self.saved.len()
    }

    /// The fewest `|`-separated fields that an input must have.
    pub fn fields(&self) -> usize {
        1 + self.literals().map(|literal| literal.matches('|').count()).sum::<usize>()
    }

    pub(super) fn literals(&self) -> impl Iterator<Item = &str> {
        self.elements.iter().filter_map(|shape| match shape {
            Shape::Literal(text) => Some(&**text),
            _ => None,
        })
    }

    pub(super) fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.elements.iter().filter_map(|shape| match shape {
            Shape::Network(network) => Some(*network),
            _ => None,
        })
    }
}

struct Parser<'a> {
    source: &'a str,
    at: usize,
}

impl Parser<'_> {
    fn next(&mut self) -> Option<char> {
        self.source[self.at..].chars().next().inspect(|c| self.at += c.len_utf8())
    }

    fn repetition(&mut self, class: Class, start: usize) -> Result<Shape, SyntaxError> {
        match self.next() {
            Some('*') => Ok(Shape::Longest(class)),
            Some('%') => Ok(Shape::One(class)),
            _ => Err(SyntaxError::new(
                start,
                "a character class is not followed by `*` or `%`",
                "add one of them",
            )),
        }
    }

    fn set(&mut self, start: usize) -> Result<Class, SyntaxError> {
        let unclosed = || SyntaxError::new(start, "`$[` is never closed", "add `]`");
        let (mut ranges, mut in_range): (Vec<(char, char)>, _) = (Vec::new(), false);
        loop {
            let c = match self.next().ok_or_else(unclosed)? {
                ']' => return Ok(Class::Ranges(ranges.into())),
                '-' if !ranges.is_empty() && !in_range && !self.source[self.at..].starts_with(']') => {
                    in_range = true;
                    continue;
                }
                '\\' => self.next().ok_or_else(unclosed)?,
                '$' if self.source[self.at..].starts_with([' ', '\t']) => self.next().ok_or_else(unclosed)?,
                c => c,
            };
            let open_range = if std::mem::take(&mut in_range) { ranges.last_mut() } else { None };
            match open_range {
                Some((low, _)) if *low > c => {
                    return Err(SyntaxError::new(
                        start,
                        format!("the range {low}-{c} is empty"),
                        "swap its ends",
                    ));
                }
                Some((_, high)) => *high = c,
                None => ranges.push((c, c)),
            }
        }
    }

    fn network(&mut self, open: char, start: usize) -> Result<IpNet, SyntaxError> {
        let (close, example) = match open {
            '(' => (')', "$(192.0.2.0/24)"),
            '<' => ('>', "$<192.0.2.0/8>"),
            _ => ('}', "${2001:db8::/32}"),
        };
        let network = self.source[self.at..].split_once(close).and_then(|(inside, _)| {
            self.at += inside.len() + 1;
            let (address, bits) =
                inside.split_once('/').map_or((inside, None), |(address, bits)| (address, Some(bits)));
            let (address, width) = match open {
                '{' => (IpAddr::V6(address.parse().ok()?), 128_u8),
                _ => (IpAddr::V4(dotted_quad(address)?), 32),
            };
            let length = match bits {
                None => width,
                Some(bits) if open == '<' => width.checked_sub(bits.parse().ok()?)?,
                Some(bits) => bits.parse().ok()?,
            };
            Some(IpNet::new(address, length).ok()?.trunc())
        });
        let cure = format!("write it as {example}; IPv4 goes in `$(…)` and IPv6 in `${{…}}`");
        network.ok_or_else(|| SyntaxError::new(start, "this is not an address form", cure))
    }
}

/// Parses an IPv4 address. Unlike the standard parser it accepts leading zeros, as decimal, since existing tables have
/// them.
pub fn dotted_quad(text: &str) -> Option<Ipv4Addr> {
    let mut numbers = text
        .split('.')
        .map(|part| if part.len() <= 3 && !part.starts_with('+') { part.parse::<u8>().ok() } else { None });
    let octets = [numbers.next()??, numbers.next()??, numbers.next()??, numbers.next()??];
    numbers.next().is_none().then(|| octets.into())
}

/// The whole IPv4 address that starts at `at`, and where it ends.
pub(super) fn ipv4_at(input: &str, at: usize) -> Option<(IpAddr, usize)> {
    let (before, rest) = input.as_bytes().split_at(at);
    if !rest.first()?.is_ascii_digit() || matches!(before, [.., b'0'..=b'9'] | [.., b'0'..=b'9', b'.']) {
        return None;
    }
    let length = rest.iter().take(17).take_while(|&&byte| byte.is_ascii_digit() || byte == b'.').count();
    let text = input[at..at + length].trim_end_matches('.');
    Some((dotted_quad(text)?.into(), at + text.len()))
}

/// The whole IPv6 address that starts at `at`, and where it ends.
pub(super) fn ipv6_at(input: &str, at: usize) -> Option<(IpAddr, usize)> {
    let is_part = |byte: &u8| byte.is_ascii_hexdigit() || matches!(byte, b':' | b'.');
    let (before, rest) = input.as_bytes().split_at(at);
    let is_tagged = || before.last_chunk::<5>().is_some_and(|tag| tag.eq_ignore_ascii_case(b"ipv6:"));
    if !is_part(rest.first()?) || (before.last().is_some_and(is_part) && !is_tagged()) {
        return None;
    }
    let length = rest.iter().take(46).take_while(|byte| is_part(byte)).count();
    Some((input[at..at + length].parse::<Ipv6Addr>().ok()?.into(), at + length))
}
