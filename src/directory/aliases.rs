//! Aliases in the text of Postfix's virtual(5) or of aliases(5), expanded as the MTA will.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::expansion::{Expansion, MAX_DEPTH, MAX_MEMBERS, MAX_STEPS, Member};
use crate::smtp::address::Address;
use crate::smtp::site::{Mailbox, Site};
use crate::text::diagnostic::{Location, Place, Report};
use crate::text::file::TextFile;
use crate::text::names::with_unicode_labels;

/// How many bytes longer than the starting address an address may grow during expansion. A catch-all that leads back to
/// itself adds a subaddress each time round. Postfix stops at a length of 1,000.
const MAX_GROWTH: usize = 1000;

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Address(Address),
    /// `@example.net`: the same local part in that domain.
    Domain(String),
    /// `\user`. Sendmail applies no further alias to it, and Postfix reads it as `user`.
    User(Address),
    /// A pipe, a file or `:include:`: only the MTA can deliver to it.
    Opaque,
}

#[derive(Clone, Debug)]
pub struct Alias {
    pub targets: Vec<Target>,
    /// Whether a subaddress that the key did not name goes on to the targets. By default Postfix
    /// does that for virtual(5) and not for aliases(5).
    pub passes_subaddress: bool,
    /// The name of its `owner-` entry, which becomes the envelope sender of its targets' copies.
    pub owner: Option<String>,
    pub at: Location,
}

/// The alias that covers a mailbox.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    pub alias: &'a Alias,
    /// Whether its key names the subaddress too.
    pub is_exact: bool,
}

#[derive(Debug, Default)]
pub struct Aliases(HashMap<String, Alias>);

/// Names the syntax that marks an entry as a Messaging Server mailing list. `None` for an ordinary entry.
fn list_form(key: &str, targets: &str) -> Option<&'static str> {
    for target in targets.split(',').map(str::trim).chain([key]) {
        if target.starts_with('<') && !target.contains('>') {
            return Some("`<file`");
        } else if target.starts_with('[') && target.contains(']') {
            return Some("a named parameter such as `[auth_list]`");
        }
    }
    None
}

impl Aliases {
    /// If two files have the same key, the entry in the first file counts.
    pub fn parse(files: &[TextFile], report: &mut Report) -> Self {
        let mut all = HashMap::new();
        for file in files {
            for (key, alias) in Self::parse_file(file, report) {
                all.entry(key).or_insert(alias);
            }
        }
        let owned: Vec<String> =
            all.keys().filter_map(|key| key.strip_prefix("owner-")).map(str::to_owned).collect();
        for name in owned {
            // Only aliases(5) has owners.
            if let Some(alias) = all.get_mut(&name).filter(|alias| !alias.passes_subaddress) {
                alias.owner = Some(format!("owner-{name}"));
            }
        }
        Self(all)
    }

    fn parse_file(file: &TextFile, report: &mut Report) -> HashMap<String, Alias> {
        let mut aliases = HashMap::<String, Alias>::new();
        for (number, line, text) in file.folded_lines() {
            let key_end =
                split_unquoted(&text, |c| c == ':' || c.is_whitespace()).next().unwrap_or_default().len();
            let (key, rest) = text.split_at(key_end);
            let after_colon =
                rest.trim_start().strip_prefix(':').filter(|rest| !rest.starts_with("include:"));
            let mut targets = targets(after_colon.unwrap_or(rest), after_colon.is_some());
            if let Some(form) = list_form(key, after_colon.unwrap_or(rest)) {
                let cause = format!(
                    "{form} is Messaging Server's and PMDF's, so this alias is left to the MTA, with no rules on who may write to it"
                );
                report.push(
                    file.place_of(line)
                        .warning(cause, "list its members here, and gate it with a [list] section"),
                );
                targets = vec![Target::Opaque];
            } else if let Some((cause, cure)) = slip(key, rest) {
                report.push(file.place_of(line).warning(cause, cure));
            }
            let key = if key.starts_with('@') {
                key.to_lowercase()
            } else {
                Address::from_path(key.as_bytes()).key()
            };
            let key = with_unicode_labels(&key).into_owned();
            if targets.is_empty() {
                report.push(
                    file.place_of(line)
                        .error("this alias has no target", "write the addresses after the name"),
                );
            } else if let Some(first) = aliases.get(&key) {
                let cause =
                    format!("this alias already stands at {}, which is the one that counts", first.at);
                report.push(file.place_of(line).warning(cause, "remove one of them"));
            } else {
                let passes_subaddress = after_colon.is_none();
                aliases.insert(
                    key,
                    Alias { targets, passes_subaddress, owner: None, at: file.location(number) },
                );
            }
        }
        aliases
    }

    /// `None` if `mailbox` is no alias. Keys without a domain cover the primary one.
    pub fn expand(&self, site: &Site, mailbox: Mailbox) -> Option<Expansion> {
        let mut walk = Walk::new(site, mailbox);
        while let Some(mailbox) = walk.next() {
            walk.answer(self.find(&mailbox, site.is_in_primary(&mailbox)), mailbox);
        }
        walk.finish()
    }

    /// Warns of each alias whose targets cannot all be sent a copy of their own.
    pub fn lint(&self, site: &Site, expand: impl Fn(Mailbox) -> Option<Expansion>, report: &mut Report) {
        for (key, alias) in &self.0 {
            let probe = if key.starts_with('@') { format!("anyone{key}") } else { key.clone() };
            if expand(site.mailbox_named(&probe)).is_some_and(|expansion| !expansion.can_be_split()) {
                report.push(Place::from(alias.at.clone()).warning(
                    format!("`{key}` leads to a pipe, a file, an include or itself, so it is delivered whole if any target keeps"),
                    "to give each target its own verdict, list only final addresses",
                ));
            }
        }
    }

    /// The entries whose keys have no domain.
    pub fn bare_keys(&self) -> impl Iterator<Item = (&String, &Alias)> {
        self.0.iter().filter(|(key, _)| !key.contains('@'))
    }

    /// The first entry that has a target without a domain.
    pub fn with_bare_target(&self) -> Option<&Alias> {
        let is_bare =
            |target: &Target| matches!(target, Target::Address(address) if address.domain().is_empty());
        self.0.values().filter(|alias| alias.targets.iter().any(is_bare)).min_by_key(|alias| &alias.at)
    }

    /// The entry with exactly this key, which is in lower case.
    pub fn named(&self, key: &str) -> Option<&Alias> {
        self.0.get(&*with_unicode_labels(key))
    }

    /// The alias for `mailbox` in the order of virtual(5).
    /// `takes_bare_names` says whether keys without a domain cover it.
    pub fn find(&self, mailbox: &Mailbox, takes_bare_names: bool) -> Option<Found<'_>> {
        if self.0.is_empty() {
            return None;
        }
        let local = mailbox.address.local().to_lowercase();
        let keys = [
            Some((format!("{local}@{}", mailbox.domain), true)),
            Some((mailbox.key().to_string(), false)),
            takes_bare_names.then_some((local, true)),
            takes_bare_names.then(|| (mailbox.user.clone(), false)),
            Some((format!("@{}", mailbox.domain), false)),
        ];
        keys.into_iter()
            .flatten()
            .find_map(|(key, is_exact)| Some(Found { alias: self.named(&key)?, is_exact }))
    }
}

/// An expansion under way. The caller does each look-up, which may have to wait for a directory.
pub struct Walk<'a> {
    site: &'a Site,
    /// The domain of a target that has none.
    bare_domain: &'a str,
    start: Mailbox,
    /// The mailboxes still to look up.
    pending: Vec<(Mailbox, Ancestry)>,
    /// The aliases that led to the mailbox that [`Self::next`] last returned.
    ancestry: Ancestry,
    steps: usize,
    seen: HashSet<String>,
    members: Vec<Member>,
    /// Whether the alias also leads to something that only the MTA can follow, such as a pipe, a file or a loop.
    is_partly_opaque: bool,
    /// The entry of the outermost alias.
    at: Option<Location>,
}

/// The aliases that led to a mailbox.
#[derive(Clone, Default)]
struct Ancestry {
    addresses: Arc<[String]>,
    /// The `owner-` address of the innermost of these aliases that has one.
    owner: Option<Address>,
}

impl<'a> Walk<'a> {
    pub fn new(site: &'a Site, start: Mailbox) -> Self {
        Self {
            site,
            bare_domain: &site.primary,
            pending: vec![(start.clone(), Ancestry::default())],
            start,
            ancestry: Ancestry::default(),
            steps: 0,
            seen: HashSet::new(),
            members: Vec::new(),
            is_partly_opaque: false,
            at: None,
        }
    }

    pub fn with_bare_targets_in(self, bare_domain: &'a str) -> Self {
        Self { bare_domain, ..self }
    }

    pub fn next(&mut self) -> Option<Mailbox> {
        let longest = self.start.address.key().len() + MAX_GROWTH;
        while let Some((mailbox, ancestry)) = self.pending.pop() {
            let key = mailbox.address.key();
            if key.len() > longest || ancestry.addresses.len() > MAX_DEPTH || self.seen.len() > MAX_MEMBERS {
                self.give_up();
            } else if ancestry.addresses.contains(&key) {
                self.is_partly_opaque = true;
            } else if self.seen.insert(key) {
                self.ancestry = ancestry;
                return Some(mailbox);
            }
        }
        None
    }

    /// The mailboxes that are already known to need a look-up after the current one, in order.
    pub fn upcoming(&self) -> impl Iterator<Item = &Mailbox> {
        self.pending.iter().rev().map(|(mailbox, _)| mailbox)
    }

    /// Stops expanding, and leaves the rest of the alias to the MTA.
    fn give_up(&mut self) {
        crate::system::limits::Limit::AliasSize.reached(&self.start.address);
        self.is_partly_opaque = true;
        self.pending.clear();
    }

    /// Takes what was found for the mailbox that [`Self::next`] gave.
    pub fn answer(&mut self, found: Option<Found<'_>>, mailbox: Mailbox) {
        let own_address = Some(mailbox.envelope_address().clone());
        let Some(Found { alias, is_exact }) = found else {
            return self.members.push(Member::person(mailbox, own_address, self.ancestry.owner.clone()));
        };
        self.steps += alias.targets.len();
        if self.steps > MAX_STEPS {
            self.at.get_or_insert_with(|| alias.at.clone());
            return self.give_up();
        }
        let is_opaque = alias.targets.iter().any(|target| matches!(target, Target::Opaque | Target::User(_)));
        let passes_subaddress = alias.passes_subaddress && !is_exact;
        let targets =
            alias.targets.iter().filter_map(|target| self.target(target, &mailbox, passes_subaddress));
        let (itself, others): (Vec<_>, Vec<_>) = targets.partition(|target| {
            target.key() == mailbox.key() && (!is_exact || target.subaddress == mailbox.subaddress)
        });
        let leads_elsewhere = is_opaque || !others.is_empty();
        if leads_elsewhere {
            self.at.get_or_insert_with(|| alias.at.clone());
            self.is_partly_opaque |= is_opaque;
        }
        let ancestry = Ancestry {
            addresses: [&self.ancestry.addresses[..], &[mailbox.address.key()]].concat().into(),
            owner: alias
                .owner
                .as_ref()
                .map(|name| Address::new(name, mailbox.own_address().domain()))
                .or(self.ancestry.owner.clone()),
        };
        self.pending.extend(others.into_iter().rev().map(|target| (target, ancestry.clone())));
        if !itself.is_empty() {
            // If the alias also leads elsewhere, this member has no address of their own: the MTA would expand that
            // address again.
            let address = if leads_elsewhere { None } else { own_address };
            self.members.push(Member::person(mailbox, address, ancestry.owner));
        }
    }

    /// `None` for a target that only the MTA can deliver to.
    fn target(&self, target: &Target, alias: &Mailbox, passes_subaddress: bool) -> Option<Mailbox> {
        let address = match target {
            Target::Opaque | Target::User(_) => return None,
            Target::Domain(domain) => Address::new(alias.address.local(), domain),
            Target::Address(address) => {
                let domain = if address.domain().is_empty() { self.bare_domain } else { address.domain() };
                match &alias.subaddress {
                    Some(subaddress) if passes_subaddress => Address::new(
                        &format!("{}{}{subaddress}", address.local(), self.site.delimiter()),
                        domain,
                    ),
                    _ if address.domain().is_empty() => Address::new(address.local(), domain),
                    _ => address.clone(),
                }
            }
        };
        Some(self.site.mailbox(&address))
    }

    /// `None` if the address is no alias.
    pub fn finish(mut self) -> Option<Expansion> {
        if self.is_partly_opaque {
            self.members.push(Member::opaque(self.start));
        }
        Some(Expansion::new(self.members, Some(self.at?)))
    }
}

/// Finds a typing mistake that makes the MTA read an entry differently than it was meant. Returns the cause and the
/// cure.
fn slip(key: &str, targets: &str) -> Option<(&'static str, &'static str)> {
    let words = || [key].into_iter().chain(split_unquoted(targets, |c| c == ',' || c.is_whitespace()));
    if split_unquoted(key, |c| matches!(c, ',' | ';')).count() > 1 {
        Some((
            "this name holds a comma or a semicolon, so no mail is likely to match it",
            "write one name, and then white space or a colon",
        ))
    } else if !targets.contains(['|', '/']) && split_unquoted(targets, |c| c == ';').count() > 1 {
        Some(("a semicolon stands between these targets, and the MTA may not read it as we do", "use commas"))
    } else if [key, targets].iter().any(|text| text.contains(['‘', '’', '“', '”', '，', '；', '：']))
    {
        Some(("a curly quote or a full-width mark is read as part of an address", "type it again in ASCII"))
    } else if targets.contains(['|', '/']) {
        None
    } else if words().any(|word| word.starts_with('\'') && word.ends_with('\'')) {
        Some(("single quotes are read as part of an address", "remove them"))
    } else if words().any(|word| word.to_ascii_lowercase().starts_with("mailto:")) {
        Some(("`mailto:` is read as part of an address", "remove it"))
    } else if words().skip(1).any(|word| word.len() > 1 && word.ends_with(':') && word != ":include:") {
        Some((
            "an indented line goes on with this entry, though it looks like one of its own",
            "start that line in column 1",
        ))
    } else {
        None
    }
}

fn split_unquoted(text: &str, is_separator: impl Fn(char) -> bool) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    text.split(move |c| {
        is_quoted ^= c == '"';
        !is_quoted && is_separator(c)
    })
}

/// Parses the right side of an entry. Only aliases(5) has pipes and files, and only virtual(5) separates its targets by
/// white space.
pub(super) fn targets(text: &str, is_aliases: bool) -> Vec<Target> {
    let target = |item: &str| match item.trim_matches('"').as_bytes() {
        [b'|' | b'/' | b':', ..] => Target::Opaque,
        [b'\\', ..] => Target::User(Address::from_path(item.as_bytes())),
        [b'@', ..] if !item.contains(':') => Target::Domain(item[1..].to_owned()),
        _ => Target::Address(Address::from_path(item.as_bytes())),
    };
    let items = split_unquoted(text, |c| {
        c == ',' || (c == ';' && !text.contains(['|', '/', ':'])) || (!is_aliases && c.is_whitespace())
    })
    .map(str::trim);
    let items = items.flat_map(|item| {
        let stays_whole = target(item) == Target::Opaque || item.contains(['<', '(']);
        if stays_whole { vec![item] } else { split_unquoted(item, char::is_whitespace).collect() }
    });
    items.filter(|item| !item.is_empty()).map(target).collect()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn expand(text: &str, address: &str) -> Option<(String, bool)> {
        let site = Site::new("mx.test", &["example.org".into(), "example.net".into()], &[], "+");
        let aliases = Aliases::parse(&[TextFile::new("aliases", text)], &mut Report::default());
        let expansion = aliases.expand(&site, site.mailbox(&address.parse().unwrap()))?;
        let targets: Vec<_> = expansion.people().map(|mailbox| mailbox.address.plain()).collect();
        Some((targets.join(" "), expansion.can_be_split()))
    }

    #[test]
    fn expansion_follows_postfix() {
        let text = "# people\ninfo@example.org ann, team\n  far@x.test\nteam: bob, ann\ninfo+vip@example.org cy\n\
                    @example.net dee@example.net\neve@example.net eve@example.net\n@old.test @example.org\n\
                    ticket: \"|/bin/rt --queue a,b\", ann\nself: self, bob\nping: pong\npong: ping";
        for (address, expected) in [
            ("INFO@example.org", Some(("ann@example.org bob@example.org far@x.test", true))),
            ("info+vip@example.org", Some(("cy@example.org", true))),
            ("team+x@example.org", Some(("bob@example.org ann@example.org", true))),
            ("who+x@example.net", Some(("dee+x@example.net", true))),
            ("bob+x@old.test", Some(("bob+x@example.org", true))),
            ("eve+x@example.net", None),
            ("team@x.test", None),
            ("ticket@example.org", Some(("ann@example.org", false))),
            ("self@example.org", Some(("self@example.org bob@example.org", false))),
            ("ping@example.org", Some(("", false))),
        ] {
            assert_eq!(
                expand(text, address),
                expected.map(|(targets, split)| (targets.into(), split)),
                "{address}"
            );
        }
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn an_alias_that_can_be_split_leads_to_someone(text in "(([abc]|@example.org):? ([abc]|a\\+x|[|\" ,@]){1,4}\n){0,6}") {
            if let Some((targets, can_be_split)) = expand(&text, "a@example.org") {
                prop_assert!(!targets.is_empty() || !can_be_split);
            }
        }
    }

    #[test]
    fn a_runaway_expansion_is_given_up_after_bounded_work() {
        let each =
            |form: &str| (0..300).map(|number| form.replace('#', &number.to_string())).collect::<String>();
        let site = Site::new("mx.example.org", &["example.org".into()], &[], "+");
        for (text, expected) in [
            (format!("@example.org{}", each(" user#+x")), MAX_DEPTH + 1),
            (format!("@example.org{}", each(&format!(" user#+{}", "x".repeat(99)))), 10),
            // One look-up for ann, one for each of the 300 users, and one for each team until the steps run out.
            (
                format!("ann{}\n{}", each(" team#"), each(&format!("team#{}\n", each(" user#")))),
                300 + MAX_STEPS / 300 + 1,
            ),
        ] {
            let aliases = Aliases::parse(&[TextFile::new("virtual", text)], &mut Report::default());
            let (mut walk, mut look_ups) =
                (Walk::new(&site, site.mailbox(&Address::new("ann", "example.org"))), 0);
            while let Some(mailbox) = walk.next() {
                look_ups += 1;
                walk.answer(aliases.find(&mailbox, site.is_in_primary(&mailbox)), mailbox);
            }
            assert_eq!((look_ups, walk.finish().unwrap().can_be_split()), (expected, false));
        }
    }
}
