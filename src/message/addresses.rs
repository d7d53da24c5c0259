//! Addresses in header fields (RFC 5322 §3.4).
//!
//! [`parse_list`] takes only what the RFC allows. [`find_all`] also reads what mail programs put up with.
//! mail-parser's reader is not used for that, since it makes addresses of display names.

use std::iter::Peekable;

use super::encoded_words;
use crate::smtp::address::{Address, is_atom_char};

#[derive(Debug, PartialEq)]
enum Token {
    /// An atom with its dots, or a quoted string without its quotes.
    Word(String),
    Literal(String),
    Special(char),
}

/// The tokens of a field, and whether every quote, comment and bracket in it is closed.
fn tokens(text: &str) -> (Vec<Token>, bool) {
    let (mut tokens, mut rest) = (Vec::new(), text);
    // The opening characters already found to have no closer. Not searching for those again keeps the time linear.
    let mut unclosed = String::new();
    let mut has_odd_quote = text.replace("\\\\", "").replace("\\\"", "").matches('"').count() % 2 == 1;
    while let Some(c) = rest.chars().next() {
        let length = match c {
            _ if c.is_whitespace() => c.len_utf8(),
            // An unpaired quote right after a letter or digit opens no string, as in `27" Monitor`.
            '"' if has_odd_quote && text[..text.len() - rest.len()].ends_with(char::is_alphanumeric) => {
                has_odd_quote = false;
                1
            }
            '(' | '"' | '[' => match if unclosed.contains(c) { None } else { enclosed(rest) } {
                Some((content, length)) => {
                    match c {
                        '"' => tokens.push(Token::Word(content)),
                        '[' => tokens.push(Token::Literal(format!("[{content}]"))),
                        _ => {}
                    }
                    length
                }
                // An opener that is never closed counts as part of a display name, which runs up to the next `<`.
                None => {
                    if !unclosed.contains(c) {
                        unclosed.push(c);
                    }
                    rest.find('<').unwrap_or(rest.len())
                }
            },
            _ if c == '.' || is_atom_char(c) => {
                let atom = || {
                    rest.find(|c: char| c.is_whitespace() || (c != '.' && !is_atom_char(c)))
                        .unwrap_or(rest.len())
                };
                let length = encoded_name(rest).unwrap_or_else(atom);
                tokens.push(Token::Word(rest[..length].into()));
                length
            }
            _ => {
                tokens.push(Token::Special(c));
                c.len_utf8()
            }
        };
        rest = &rest[length..];
    }
    (with_whole_domains(tokens), unclosed.is_empty())
}

/// Joins a domain that blanks or comments have parted at a dot, as in `ann@example (x) .org` (RFC 5322 §4.4).
fn with_whole_domains(tokens: Vec<Token>) -> Vec<Token> {
    let (mut joined, mut tokens) = (Vec::with_capacity(tokens.len()), tokens.into_iter().peekable());
    while let Some(token) = tokens.next() {
        let starts_an_address = tokens.peek() == Some(&Token::Special('@'));
        match (&mut joined[..], token) {
            ([.., Token::Special('@'), Token::Word(domain)], Token::Word(more))
                if !starts_an_address && (domain.ends_with('.') || more.starts_with('.')) =>
            {
                *domain += &more
            }
            (_, token) => joined.push(token),
        }
    }
    joined
}

/// What stands between the opener at the start of `text` and its closer, and the length with both.
fn enclosed(text: &str) -> Option<(String, usize)> {
    let mut chars = text.char_indices();
    let (_, opener) = chars.next()?;
    let (mut content, mut depth) = (String::new(), 1_usize);
    while let Some((at, c)) = chars.next() {
        match (opener, c) {
            (_, '\\') => content.push(chars.next()?.1),
            ('(', '(') => depth += 1,
            ('(', ')') if depth > 1 => depth -= 1,
            ('(', ')') | ('"', '"') | ('[', ']') => return Some((content, at + 1)),
            _ => content.push(c),
        }
    }
    None
}

/// The length of the encoded word at the start of `text`. Mailers leave commas and `@` unencoded in them.
fn encoded_name(text: &str) -> Option<usize> {
    let word = encoded_words::at_start(text)?;
    (!word.contains(' ') && !text[word.len()..].starts_with('@')).then_some(word.len())
}

/// Makes an address, without the single quotes that Outlook puts round one.
fn address(local: &str, domain: &str) -> Address {
    let (local, domain) = local.strip_prefix('\'').zip(domain.strip_suffix('\'')).unwrap_or((local, domain));
    Address::new(local, domain)
}

struct Parser(Peekable<std::vec::IntoIter<Token>>);

impl Parser {
    fn eat(&mut self, special: char) -> bool {
        self.0.next_if_eq(&Token::Special(special)).is_some()
    }

    fn words(&mut self) -> Vec<String> {
        let mut words = Vec::new();
        while let Some(Token::Word(word)) = self.0.next_if(|token| matches!(token, Token::Word(_))) {
            words.push(word);
        }
        words
    }

    fn domain(&mut self) -> Option<String> {
        match self.0.next()? {
            Token::Word(domain) | Token::Literal(domain) => Some(domain),
            Token::Special(_) => None,
        }
    }

    /// The rest of an address whose local part has been read as `words`.
    fn addr_spec(&mut self, words: &[String]) -> Option<Address> {
        let dotted = words.windows(2).all(|pair| pair[0].ends_with('.') || pair[1].starts_with('.'));
        let valid = !words.is_empty() && dotted && self.eat('@');
        let domain = self.domain()?;
        if valid { Some(address(&words.concat(), &domain)) } else { None }
    }

    fn angle_addr(&mut self) -> Option<Address> {
        while self.eat('@') {
            self.domain()?;
            if !self.eat(',') && !self.eat(':') {
                return None;
            }
        }
        let words = self.words();
        let address = self.addr_spec(&words)?;
        if self.eat('>') { Some(address) } else { None }
    }

    fn list(&mut self) -> Option<Vec<Address>> {
        let (mut addresses, mut in_group) = (Vec::new(), false);
        while self.0.peek().is_some() {
            let words = self.words();
            if !in_group && !words.is_empty() && self.eat(':') {
                in_group = true;
                continue;
            } else if self.eat('<') {
                addresses.push(self.angle_addr()?);
            } else if !words.is_empty() {
                addresses.push(self.addr_spec(&words)?);
            }
            in_group = in_group && !self.eat(';');
            if !self.eat(',') && self.0.peek().is_some() {
                return None;
            }
        }
        (!in_group).then_some(addresses)
    }
}

/// One address, with any name, comments and blanks that the RFC allows round it.
pub fn parse_one(text: &str) -> Result<Address, String> {
    text.parse().or_else(|error| match parse_well_formed(text).as_deref() {
        Some([address]) => Ok(address.clone()),
        _ => Err(error),
    })
}

/// Parses a list of addresses that a person wrote. Returns `None` if any of it is malformed, or it is a group.
pub fn parse_well_formed(text: &str) -> Option<Vec<Address>> {
    let is_plain = !text.contains(char::is_control) && !text.trim_end().ends_with([';', ',']);
    parse_list(text).filter(|addresses| is_plain && addresses.iter().all(Address::is_well_formed))
}

/// The addresses of an unfolded field, group members included. `None` if it is malformed.
pub fn parse_list(value: &str) -> Option<Vec<Address>> {
    let (tokens, is_closed) = tokens(value);
    if is_closed { Parser(tokens.into_iter().peekable()).list() } else { None }
}

/// Every address that a mail program would reply to. None comes from a display name or a comment.
pub fn find_all(value: &str) -> Vec<Address> {
    parse_list(value).unwrap_or_else(|| recover(&tokens(value).0))
}

/// Picks the addresses out of a malformed list. In each item, whatever stands before a `<` is a display name.
fn recover(mut rest: &[Token]) -> Vec<Address> {
    let find = |tokens: &[Token], ends: &str| {
        tokens
            .iter()
            .position(|token| matches!(token, Token::Special(c) if ends.contains(*c)))
            .unwrap_or(tokens.len())
    };
    let mut addresses = Vec::new();
    while !rest.is_empty() {
        let (before, after) = rest.split_at(find(rest, ",;<"));
        rest = after.get(1..).unwrap_or_default();
        if after.first() != Some(&Token::Special('<')) {
            addresses.extend(bare_addresses(before));
            continue;
        }
        let has_route = rest.first() == Some(&Token::Special('@'));
        let (inside, after) = rest.split_at(find(rest, if has_route { "<>" } else { ",;<>" }));
        let route = inside.iter().rposition(|token| has_route && *token == Token::Special(':'));
        addresses.extend(bare_addresses(&inside[route.unwrap_or(0)..]));
        rest = after;
    }
    addresses
}

fn bare_addresses(tokens: &[Token]) -> impl Iterator<Item = Address> {
    let mut previous_domain = None;
    tokens.windows(3).enumerate().filter_map(move |(index, three)| {
        let [Token::Word(local), Token::Special('@'), Token::Word(domain) | Token::Literal(domain)] = three
        else {
            return None;
        };
        // In `a@b@c`, the domain of the first address is not the local part of a second.
        if previous_domain.replace(index + 2) == Some(index) {
            return None;
        }
        (!local.is_empty() && !domain.trim_matches('.').is_empty()).then(|| address(local, domain))
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn plain(value: &str) -> Option<String> {
        Some(parse_list(value)?.iter().map(Address::plain).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn names_comments_groups_and_routes_are_left_out() {
        let value =
            r#""B, <x@y>" <b@x.test>, c@x.test (d@e), Team: J. K <@r,@s:j@x.test>, k@[::1];, Nobody:;"#;
        assert_eq!(plain(value).unwrap(), "b@x.test c@x.test j@x.test k@[::1]");
    }

    #[test]
    fn malformed_lists_are_told_apart() {
        for value in ["ann", "<>", "a b@x.test", "a@x.test b@x.test", "\"a@x.test", "T: a@x.test", "a@"] {
            assert_eq!(plain(value), None, "{value}");
        }
    }

    #[test]
    fn one_bad_item_hides_no_good_one() {
        for (value, found) in [
            ("a@x.test, Smith, Bob <b@x.test>", "a b"),
            ("a@x.test; b@x.test;", "a b"),
            ("a@x.test, <>, , nobody, b@x.test c@x.test", "a b c"),
            ("no@x.test <b@x.test>", "b"),
            ("Shop [no@x.test] <b@x.test> via List (no@x.test)", "b"),
            ("\"no@x.test, Bob <b@x.test>, c@x.test", "b c"),
            ("Bob :( <b@x.test>", "b"),
            ("27\" Monitor <a@x.test>, \"Bo\" <b@x.test\u{A0}>", "a b"),
            ("b@x.test (Bob no@x.test", "b"),
            ("Bob <b@x.test, Cy <<c@x.test>>", "b c"),
            ("'a@x.test', b@x.test<mailto:b@x.test>", "a b"),
            ("=?utf-8?q?no@x.test,?= <b@x.test>", "b"),
            ("Team: a@x.test, J <@r.test,@s.test:b@x.test>", "a b"),
            ("a@x().test, B <b@x. test>, c@x (y) . (z) test, nobody", "a b c"),
            ("no@x.test <>", ""),
            ("\"no@x.test\"", ""),
        ] {
            let locals: Vec<_> =
                find_all(value).iter().map(|address| address.plain().replace("@x.test", "")).collect();
            assert_eq!(locals.join(" "), found, "{value}");
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn an_unquoted_name_cannot_either(name in r#"(no@x\.test|[a.:@ \[\]()"\\]){0,8}"#) {
            let found = find_all(&format!("{name} <b@x.test>"));
            prop_assert_eq!(found.iter().map(Address::plain).collect::<Vec<_>>(), ["b@x.test"]);
        }

        #[test]
        fn a_display_name_cannot_pose_as_the_address(name in "[ -~]{0,30}", local in "[ -~]{1,12}") {
            let address = Address::new(&local, "x.test");
            let value = format!("{} <{}>", crate::smtp::address::quote(&name), address.text());
            prop_assert_eq!(parse_list(&value), Some(vec![address]));
        }

        #[test]
        fn every_address_found_is_safe_in_a_command(value in r#"[a@<>()"\\ .:;,\[\]\n]{0,24}"#) {
            prop_assert!(find_all(&value).iter().all(|address| !address.spelling().contains(&b'\n')));
        }
    }
}
