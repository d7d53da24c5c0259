//! Router records in CommuniGate's notation, used to judge an address and never to rewrite it.

use crate::smtp::address::Address;
use crate::smtp::site::{Mailbox, Site};
use crate::text::names::with_unicode_labels;

const MAX_HOPS: usize = 20;

/// For which addresses a route allows relaying: `NoRelay:`, `Relay:` or `RelayAll:`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Grant {
    None,
    Simple,
    All,
}

#[derive(Debug)]
pub struct Route {
    grant: Grant,
    /// The address that the route matches or, if `is_domain`, the domain. It is in lower case, with at most one `*`.
    from: String,
    is_domain: bool,
    to: String,
}

/// Where an address ends up.
#[derive(Debug, PartialEq, Eq)]
pub enum Routed {
    Error,
    Trap,
    Local,
    Remote { domain: String, may_relay: bool, is_known: bool },
}

impl Route {
    pub fn parse(text: &str, site: &Site) -> Result<Self, String> {
        let lower = text.split(';').next().unwrap_or_default().to_lowercase();
        let bad = || {
            format!(
                "`{text}` is not a route such as `Relay:<joe> = joe@example.net` or `spam.example = error`"
            )
        };
        let (left, to) = lower.split_once('=').map(|(left, to)| (left.trim(), to.trim())).ok_or_else(bad)?;
        let (grant, left) = match left.split_once(':') {
            None => (Grant::Simple, left),
            Some(("relay" | "r", left)) => (Grant::Simple, left.trim()),
            Some(("norelay" | "n", left)) => (Grant::None, left.trim()),
            Some(("relayall", left)) => (Grant::All, left.trim()),
            Some(_) => return Err(bad()),
        };
        let (from, is_domain) = match left.strip_prefix('<').and_then(|left| left.strip_suffix('>')) {
            Some(address) if address.contains('@') => (address.to_owned(), false),
            Some(user) => (format!("{user}@{}", site.primary), false),
            None => (left.to_owned(), true),
        };
        let is_word = |text: &str| {
            !text.is_empty() && !text.contains([' ', '<', '>', '=']) && text.matches('*').count() <= 1
        };
        if is_word(&from) && is_word(to) && !(is_domain && from.contains('@')) {
            Ok(Self { grant, from: with_unicode_labels(&from).into(), is_domain, to: to.into() })
        } else {
            Err(bad())
        }
    }

    pub fn is_trap(&self) -> bool {
        self.to == "spamtrap"
    }

    fn apply(&self, local: &str, domain: &str) -> Option<String> {
        let whole = format!("{local}@{domain}");
        let (whole, domain) = (with_unicode_labels(&whole), &*with_unicode_labels(domain));
        let subject = if self.is_domain { domain } else { &whole };
        let star = match self.from.split_once('*') {
            Some((front, back)) => subject.strip_prefix(front)?.strip_suffix(back)?,
            None if subject == self.from => "",
            None => return None,
        };
        let to = self.to.replace('*', star);
        let is_bare_domain = !to.contains('@')
            && (self.is_domain || self.from.starts_with("*@"))
            && !matches!(&*to, "error" | "spamtrap");
        if is_bare_domain {
            Some(format!("{local}@{to}"))
        } else if self.is_domain && to.contains('@') {
            Some(format!("{local}%{to}"))
        } else {
            Some(to)
        }
    }
}

/// Follows `mailbox` through the routes. `is_simple` says whether the address was simple as the client gave it, before
/// any route in it, such as `user%domain@here`, was resolved.
pub fn follow(routes: &[Route], site: &Site, mailbox: &Mailbox, is_simple: bool) -> Routed {
    let (mut mailbox, mut may_relay, mut is_known) = (mailbox.clone(), false, false);
    for _ in 0..MAX_HOPS {
        let Some((route, to)) =
            routes.iter().find_map(|route| Some((route, route.apply(&mailbox.user, &mailbox.domain)?)))
        else {
            break;
        };
        match &*to {
            "error" => return Routed::Error,
            "spamtrap" => return Routed::Trap,
            _ => {}
        }
        is_known = true;
        may_relay |= route.grant == Grant::All
            || (route.grant == Grant::Simple && is_simple && mailbox.address.is_simple());
        mailbox = site.mailbox(&Address::from_path(to.as_bytes()));
    }
    if mailbox.is_local && mailbox.user == "spamtrap" && routes.iter().any(Route::is_trap) {
        Routed::Trap
    } else if mailbox.is_local {
        Routed::Local
    } else {
        Routed::Remote { domain: mailbox.domain, may_relay, is_known }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn routed(routes: &[&str], address: &str) -> Option<Routed> {
        let (site, address) =
            (Site::new("mx.test", &["example.org".into()], &[], "+"), Address::from_path(address.as_bytes()));
        let routes: Vec<_> =
            routes.iter().map(|route| Route::parse(route, &site).ok()).collect::<Option<_>>()?;
        Some(follow(&routes, &site, &site.mailbox(&address), address.is_simple()))
    }

    #[test]
    fn the_marker_is_set_by_relay_and_never_reset() {
        let routes = [
            "Relay:<joe> = joe5@big.test",
            "NoRelay:big.test = big.test@hop.test.via",
            "NoRelay:<sue> = sue@far.test",
            "backup.test = mx.backup.test",
            "RelayAll:<report-*@open.test> = report-*@far.test",
            "<promo*@bad.test> = error",
            "<bait> = spamtrap",
        ];
        let remote =
            |domain: &str, may_relay| Routed::Remote { domain: domain.into(), may_relay, is_known: true };
        for (address, expected) in [
            ("Joe+x@example.org", remote("hop.test.via", true)),
            ("ann@big.test", remote("hop.test.via", false)),
            ("sue", remote("far.test", false)),
            ("a@backup.test", remote("mx.backup.test", true)),
            ("a%b.test@backup.test", remote("mx.backup.test", false)),
            ("report-a%b.test@open.test", remote("far.test", true)),
            ("promo1@bad.test", Routed::Error),
            ("bait@example.org", Routed::Trap),
            ("ann@example.org", Routed::Local),
        ] {
            assert_eq!(routed(&routes, address), Some(expected), "{address}");
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn norelay_routes_never_grant_relaying(route in "NoRelay:<?[ab*@.]{1,4}>? ?= ?[ab*@.%]{1,5}", address in "[ab]@[ab]") {
            let grants = matches!(routed(&[&route], &address), Some(Routed::Remote { may_relay: true, .. }));
            prop_assert!(!grants);
        }
    }
}
