//! A domain's DMARC record (RFC 9989 §4.7).

use crate::message::signatures::tag;
use crate::text::named_enum;

named_enum! {
    /// What a domain asks to be done with mail that fails.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
    pub enum Request {
        None = "none",
        Quarantine = "quarantine",
        Reject = "reject",
    }
}

impl Request {
    fn parse(text: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| text.eq_ignore_ascii_case(known.name()))
    }

    fn milder(self) -> Self {
        if self == Self::Reject { Self::Quarantine } else { Self::None }
    }
}

/// The requests of the tags `p`, `sp` and `np`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Requests {
    pub own: Request,
    pub subdomain: Request,
    pub absent_subdomain: Request,
}

impl Requests {
    const NONE: Self = Self { own: Request::None, subdomain: Request::None, absent_subdomain: Request::None };

    /// A record that is being tested, by `t=y` or by RFC 7489's `pct` under 100, asks for the next milder treatment.
    /// So a message's fate does not depend on chance.
    fn parse(text: &str) -> Option<Self> {
        let own = Request::parse(tag(text, "p")?)?;
        let subdomain = tag(text, "sp").map_or(Some(own), Request::parse)?;
        let absent_subdomain = tag(text, "np").map_or(Some(subdomain), Request::parse)?;
        let is_partial =
            tag(text, "pct").and_then(|share| share.parse().ok()).is_some_and(|share: u8| share < 100);
        let applied =
            |request: Request| if is_partial || has(text, "t", "y") { request.milder() } else { request };
        Some(Self {
            own: applied(own),
            subdomain: applied(subdomain),
            absent_subdomain: applied(absent_subdomain),
        })
    }
}

/// What the tag `psd` says of the name at which the record stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    PublicSuffix,
    Organization,
    Unstated,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record {
    /// `None` if the record has neither a valid policy nor an `rua`, so that DMARC does not apply (§4.10.1).
    pub requests: Option<Requests>,
    pub role: Role,
    pub is_strict_for_dkim: bool,
    pub is_strict_for_spf: bool,
}

fn has(text: &str, name: &str, value: &str) -> bool {
    tag(text, name).is_some_and(|own| own.eq_ignore_ascii_case(value))
}

impl Record {
    /// `None` if the text is no DMARC record.
    pub fn parse(text: &str) -> Option<Self> {
        if tag(text.split(';').next()?, "v")? != "DMARC1" {
            return None;
        }
        let role = match tag(text, "psd") {
            Some("y" | "Y") => Role::PublicSuffix,
            Some("n" | "N") => Role::Organization,
            _ => Role::Unstated,
        };
        Some(Self {
            requests: Requests::parse(text).or(tag(text, "rua").map(|_| Requests::NONE)),
            role,
            is_strict_for_dkim: has(text, "adkim", "s"),
            is_strict_for_spf: has(text, "aspf", "s"),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn order_blanks_and_unknown_tags_make_no_difference(
            tags in Just(vec!["p=Reject", "sp=quarantine", "adkim=S", "pct=100", "psd=n", "x=p=none", "", "junk"]).prop_shuffle(),
            gap in "[ \t]{0,2}",
        ) {
            let text = format!("v=DMARC1;{}", tags.join(";")).replace('=', &format!("{gap}={gap}")).replace(';', &format!("{gap};{gap}"));
            let requests = Requests { own: Request::Reject, subdomain: Request::Quarantine, absent_subdomain: Request::Quarantine };
            let record = Record { requests: Some(requests), role: Role::Organization, is_strict_for_dkim: true, is_strict_for_spf: false };
            prop_assert_eq!(Record::parse(&text), Some(record));
        }
    }
}
