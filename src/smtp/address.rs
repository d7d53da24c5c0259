//! Envelope addresses: the bytes that came, and what they mean.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::text::escape::Escaped;
use crate::text::file::lenient_text;
use crate::text::names::{fold_case, other_spelling};

/// An address from the envelope or from a rule. It holds no control character, so it is safe in
/// an SMTP command and in a header. The default is the null sender.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Address {
    /// As written, less brackets, comments, display name and source route. Not always UTF-8.
    spelling: Arc<[u8]>,
    local: Arc<str>,
    domain: Arc<str>,
    /// Whether it came with a source route.
    routed: bool,
}

impl Address {
    /// Parses the path of a MAIL or RCPT command. It never fails, because we must handle whatever the MTA accepted.
    pub fn from_path(path: &[u8]) -> Self {
        let mut spelling = addr_spec(path);
        strip_list_syntax(&mut spelling);
        let mut routed = false;
        while spelling.starts_with(b"@") && strip_route(&mut spelling) {
            routed = true;
            strip_list_syntax(&mut spelling);
        }
        let text = lenient_text(&spelling);
        let (mut local, mut at) = (String::with_capacity(text.len()), None);
        let (mut quoted, mut chars) = (false, text.chars());
        while let Some(c) = chars.next() {
            match c {
                '"' => quoted = !quoted,
                '\\' => local.extend(chars.next()),
                '@' if !quoted => {
                    at = Some(local.len());
                    local.push(c);
                }
                _ => local.push(c),
            }
        }
        let domain = at.map_or("", |at| local[at + 1..].trim_end_matches('.')).into();
        local.truncate(at.unwrap_or(local.len()));
        Self { spelling: spelling.into(), local: local.into(), domain, routed }
    }

    /// `local` is unquoted; an empty `domain` leaves the address unqualified.
    pub fn new(local: &str, domain: &str) -> Self {
        let mut path = if is_dot_atom(local) { local.to_owned() } else { quote(local) };
        if !domain.is_empty() {
            path.push('@');
            path.push_str(domain);
        }
        Self::from_path(path.as_bytes())
    }

    pub fn is_null(&self) -> bool {
        self.spelling.is_empty()
    }

    pub fn spelling(&self) -> &[u8] {
        &self.spelling
    }

    /// The spelling as text; bytes that are not UTF-8 are read as Windows-1252.
    pub fn text(&self) -> std::borrow::Cow<'_, str> {
        lenient_text(&self.spelling)
    }

    /// The local part without its quoting.
    pub fn local(&self) -> &str {
        &self.local
    }

    /// Without a trailing dot; empty if the address is unqualified.
    pub fn domain(&self) -> &str {
        &self.domain
    }

    /// `local@domain` without quoting, as patterns match it.
    pub fn plain(&self) -> String {
        if self.domain.is_empty() {
            self.local.to_string()
        } else {
            [&self.local, "@", &self.domain].concat()
        }
    }

    /// Equal for addresses that differ only in letter case or quoting.
    pub fn key(&self) -> String {
        self.plain().to_lowercase()
    }

    /// A form that is equal for addresses that Postfix treats as the same, such as `roß@` and `ROSS@`.
    pub fn folded(&self) -> String {
        fold_case(&self.plain())
    }

    /// The same address with the other spelling of its domain, if that is an international one.
    pub fn respelled(&self) -> Option<Self> {
        Some(Self::new(&self.local, &other_spelling(&self.domain)?))
    }

    /// In angle brackets, as SMTP has it.
    pub fn path(&self) -> Vec<u8> {
        [b"<", &*self.spelling, b">"].concat()
    }

    /// Whether the address has no source route, no `%`, `!` or `@` in its local part, and no quotes that could hide
    /// one.
    pub fn is_simple(&self) -> bool {
        !self.routed && !self.spelling.contains(&b'"') && !self.local.contains(['%', '!', '@'])
    }

    /// Whether the domain could be a name in the public DNS, unlike `localhost` or `[192.0.2.1]`.
    pub fn has_public_domain(&self) -> bool {
        self.domain.contains('.') && !self.domain.starts_with('[')
    }

    /// Whether it is a mailbox by RFC 5321 §4.1.2, with the UTF-8 of RFC 6531.
    pub fn is_well_formed(&self) -> bool {
        let Some((local, domain)) =
            str::from_utf8(&self.spelling).ok().and_then(|text| text.rsplit_once('@'))
        else {
            return false;
        };
        let quoted = local.len() > 2 && local.replace('\\', "") == quote(&self.local).replace('\\', "");
        self.spelling.len() <= 254
            && (is_dot_atom(local) || quoted)
            && (is_domain(domain.strip_suffix('.').unwrap_or(domain)) || address_literal(domain).is_some())
    }
}

/// Reads an address that a person wrote, with or without a display name.
impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = Self::from_path(text.as_bytes());
        if is_all_of(text.trim(), &address) && address.is_well_formed() && !text.contains(char::is_control) {
            Ok(address)
        } else {
            Err(format!("`{text}` is not an address such as ann@example.org"))
        }
    }
}

/// Whether `text` holds nothing but `address`, or a display name and `address` in angle brackets.
fn is_all_of(text: &str, address: &Address) -> bool {
    let without_bracket = text.strip_suffix('>').unwrap_or(text);
    let Some(front) = without_bracket.strip_suffix(&*address.text()) else { return false };
    match front.strip_suffix('<') {
        Some(name) => !name.contains(['<', '>']) && text.ends_with('>'),
        None => front.is_empty(),
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_null() { f.write_str("<>") } else { Escaped(&self.spelling).fmt(f) }
    }
}

impl Serialize for Address {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&Escaped(&self.spelling))
    }
}

/// What stands in the innermost angle brackets, without comments and unquoted white space.
fn addr_spec(path: &[u8]) -> Vec<u8> {
    let mut spec = Vec::with_capacity(path.len());
    let (mut quoted, mut comments) = (false, 0_usize);
    let mut bytes = path.iter().copied().filter(|byte| !byte.is_ascii_control());
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => match bytes.next() {
                Some(next) if comments == 0 => spec.extend([byte, next]),
                _ => {}
            },
            b'(' if !quoted => comments += 1,
            b')' if comments > 0 => comments -= 1,
            _ if comments > 0 => {}
            b'"' => {
                quoted = !quoted;
                spec.push(byte);
            }
            b'<' if !quoted => spec.clear(),
            b'>' if !quoted => break,
            b' ' if !quoted => {}
            _ => spec.push(byte),
        }
    }
    if quoted {
        spec.push(b'"');
    }
    spec
}

/// Postfix reads a path as it would a header's list of addresses (RFC 5322 §3.4). So it takes
/// `,ann@example.org` and `group:ann@example.org;` for Ann's address.
fn strip_list_syntax(spec: &mut Vec<u8>) {
    let is_separator = |byte: &u8| matches!(byte, b',' | b';');
    let mut is_group = false;
    while spec.last().is_some_and(is_separator) && !spec[..spec.len() - 1].ends_with(b"\\") {
        is_group |= spec.pop() == Some(b';');
    }
    let mut start = 0;
    if is_group {
        let mut is_quoted = false;
        for (at, &byte) in spec.iter().enumerate() {
            match byte {
                b'"' => is_quoted = !is_quoted,
                b'\\' => break,
                b'@' if !is_quoted => break,
                b':' if !is_quoted => start = at + 1,
                _ => {}
            }
        }
    }
    start += spec[start..].iter().take_while(|byte| is_separator(byte)).count();
    spec.drain(..start);
}

/// Drops `@a,@b:` from the front (RFC 5321 appendix C), and says whether it was there.
fn strip_route(spec: &mut Vec<u8>) -> bool {
    let (mut in_literal, mut start) = (false, 0);
    for (at, &byte) in spec.iter().enumerate() {
        match byte {
            b'"' | b'\\' => break,
            b'[' | b']' => in_literal = byte == b'[',
            b':' if !in_literal && spec[start] == b'@' => start = at + 1,
            _ => {}
        }
    }
    spec.drain(..start);
    start > 0
}

pub fn is_atom_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "!#$%&'*+-/=?^_`{|}~".contains(c) || !(c.is_ascii() || c.is_control())
}

pub fn is_dot_atom(text: &str) -> bool {
    text.split('.').all(|atom| !atom.is_empty() && atom.chars().all(is_atom_char))
}

pub fn quote(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
}

pub fn is_domain(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.chars().count())
            && !label.starts_with('-')
            && label.chars().all(|c| c.is_alphanumeric() || c == '-' || c == '_')
    };
    text.len() <= 253 && text.split('.').all(is_label)
}

/// The address in `[192.0.2.1]` or `[IPv6:2001:db8::1]`.
pub fn address_literal(text: &str) -> Option<IpAddr> {
    parse_ip(text.strip_prefix('[')?.strip_suffix(']')?)
}

/// Reads an IP address as either MTA writes it. An IPv4-mapped address counts as IPv4.
pub fn parse_ip(text: &str) -> Option<IpAddr> {
    let bare = match text.split_at_checked(5) {
        Some((tag, rest)) if tag.eq_ignore_ascii_case("IPv6:") => rest,
        _ => text,
    };
    let without_zone = bare.split('%').next().unwrap_or(bare);
    without_zone.parse::<IpAddr>().ok().map(|ip| ip.to_canonical())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    #[test]
    fn paths_reduce_to_their_mailbox() {
        for (path, spelling, plain) in [
            ("<Ann@Example.org>", "Ann@Example.org", "Ann@Example.org"),
            ("<@a.test,@[IPv6:::1]:ann@x.test>", "ann@x.test", "ann@x.test"),
            ("<Ann B <ann@x.test>>", "ann@x.test", "ann@x.test"),
            ("<ann(a (nested) comment)@x.test.>", "ann@x.test.", "ann@x.test"),
            (r#"<"a >\"b"@x.test>"#, r#""a >\"b"@x.test"#, r#"a >"b@x.test"#),
            ("<,ann@x.test;>", "ann@x.test", "ann@x.test"),
            ("<my group: @a.test:ann@x.test,;>", "ann@x.test", "ann@x.test"),
            ("postmaster", "postmaster", "postmaster"),
            ("<>", "", ""),
        ] {
            let address = Address::from_path(path.as_bytes());
            assert_eq!((&*address.text(), &*address.plain()), (spelling, plain), "{path}");
        }
    }

    #[test]
    fn bytes_that_are_not_utf_8_survive_and_show_escaped() {
        let address = Address::from_path(b"<caf\xE9@x.test>");
        assert_eq!(address.path(), b"<caf\xE9@x.test>");
        assert_eq!(address.to_string(), r"caf\xE9@x.test");
    }

    #[test]
    fn written_addresses_must_be_whole() {
        for good in ["root@localhost", r#""a b"@x.test"#, "Ann <ann@x.test>", "a@[192.0.2.1]", "é@é.test"] {
            assert!(good.parse::<Address>().is_ok(), "{good}");
        }
        for bad in ["", "ann", "a b@x.test", "a@x.test, b@x.test", "a@x.test\r\nDATA", "a@", "<a@x> <b@x>"] {
            assert!(bad.parse::<Address>().is_err(), "{bad}");
        }
    }

    proptest! {
        #![proptest_config(seeded(1024))]

        #[test]
        fn a_path_reads_back_the_same_and_holds_no_line_break(path in r#"[a-c@<>()"\\ .:,;\[\]\r\n%é]{0,24}"#) {
            let address = Address::from_path(path.as_bytes());
            prop_assert!(!address.spelling().iter().any(u8::is_ascii_control));
            let again = Address::from_path(&address.path());
            prop_assert_eq!(again.spelling(), address.spelling());
        }

        #[test]
        fn any_local_part_can_be_written(local in "[ -~é]{1,20}") {
            let address = Address::new(&local, "x.test");
            prop_assert_eq!((address.local(), address.domain()), (&*local, "x.test"));
            prop_assert!(address.is_well_formed());
        }
    }
}
