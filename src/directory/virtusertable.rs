//! Follows an address as Sendmail will: through its virtusertable, and then through its aliases.

use std::collections::HashMap;

use nix::unistd::User;

use super::aliases::{Aliases, Target};
use super::expansion::{Expansion, MAX_DEPTH, MAX_STEPS, Member, enclose};
use crate::smtp::address::Address;
use crate::smtp::site::{Mailbox, Site};
use crate::system::blocking;
use crate::text::diagnostic::{Location, Report};
use crate::text::file::TextFile;

#[derive(Debug, Default)]
pub struct VirtuserTable(HashMap<String, Line>);

#[derive(Debug)]
struct Line {
    value: String,
    at: Location,
}

impl VirtuserTable {
    /// Reads the text that `makemap` is given.
    pub fn parse(file: &TextFile, report: &mut Report) -> Self {
        let mut entries = HashMap::<String, Line>::new();
        for (number, line) in file.entries(&[]).filter(|(_, line)| !line.starts_with('#')) {
            let Some((key, value)) = line.split_once(char::is_whitespace) else {
                report.push(
                    file.place_of(line).error("this entry has no target", "write one address after the key"),
                );
                continue;
            };
            if value.trim().contains([' ', '\t', ',']) && !value.trim().starts_with("error:") {
                report.push(file.place_of(line).warning(
                    "Sendmail reads all that follows the key as one address",
                    "give a comment a line of its own, and name an alias for several targets",
                ));
            }
            if let Some(first) = entries.get(&key.to_lowercase()) {
                let cause = format!("this key already stands at {}, which is the one that counts", first.at);
                report.push(file.place_of(line).warning(cause, "remove one of them"));
            } else {
                entries.insert(
                    key.to_lowercase(),
                    Line { value: value.trim().into(), at: file.location(number) },
                );
            }
        }
        Self(entries)
    }

    /// The entry for `address`, in the order of Sendmail's rules, and its value with `%1`, `%2` and `%3` filled in.
    fn find(&self, address: &Address) -> Option<(&Line, String)> {
        let (local, domain) = (address.local(), address.domain());
        let (user, detail) = local.split_at(local.find('+').unwrap_or(local.len()));
        let names = match detail {
            "" => vec![local.into(), String::new()],
            "+" => vec![local.into(), format!("{user}+*"), user.into(), "+*".into(), String::new()],
            _ => vec![
                local.into(),
                format!("{user}++"),
                format!("{user}+*"),
                user.into(),
                "++".into(),
                "+*".into(),
                String::new(),
            ],
        };
        let entry_for = |name: &String| self.0.get(&format!("{name}@{domain}").to_lowercase());
        let (index, entry) =
            names.iter().enumerate().find_map(|(index, name)| Some((index, entry_for(name)?)))?;
        let arguments =
            if index == 0 { [local, "", ""] } else { [user, detail.get(1..).unwrap_or_default(), detail] };
        Some((entry, fill(&entry.value, arguments)))
    }

    /// Expands `address`. `None` if it is neither mapped nor an alias. An inner alias for which `stays` is true is not
    /// expanded, and becomes a member itself.
    ///
    /// `user` is the local user that Sendmail has resolved the address to, if Sendmail has told us. That overrides our
    /// own reading of the table.
    pub fn expand(
        &self,
        aliases: &Aliases,
        site: &Site,
        address: &Address,
        user: Option<&str>,
        stays: &dyn Fn(&Mailbox) -> bool,
    ) -> Option<Expansion> {
        let mut walk =
            Walk { table: self, aliases, site, stays, open_aliases: Vec::new(), steps: 0, at: None };
        let mut end = walk.map(address.clone());
        let mut is_corrected = false;
        if let Some(user) = user.map(|user| Address::from_path(user.as_bytes())) {
            is_corrected = match &end {
                End::User(ours) => ours.key() != user.key() || is_past_the_aliases(&user),
                End::Elsewhere(address) => !stays(&site.mailbox(address)),
                End::Refused(_) => true,
            };
            if is_corrected {
                end = End::User(user);
            }
        }
        let members =
            walk.deliver(end, None).unwrap_or_else(|Runaway| vec![Member::opaque(site.mailbox(address))]);
        (is_corrected || walk.at.is_some()).then(|| Expansion::new(members, walk.at))
    }
}

pub fn is_past_the_aliases(user: &Address) -> bool {
    user.spelling().contains(&b'\\')
}

/// Sendmail applies no alias to a name that has a backslash in it.
pub fn past_the_aliases(user: &Address) -> Option<Address> {
    user.is_simple().then(|| Address::from_path(&[b"\\", user.spelling()].concat()))
}

/// Fills in `%1`, `%2` and `%3` in one pass, so that a `%` in the sender's text is not read as another argument.
fn fill(value: &str, arguments: [&str; 3]) -> String {
    let mut pieces = value.split('%');
    let mut filled = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece.split_at_checked(1) {
            Some(("1", rest)) => filled.extend([arguments[0], rest]),
            Some(("2", rest)) => filled.extend([arguments[1], rest]),
            Some(("3", rest)) => filled.extend([arguments[2], rest]),
            _ => filled.extend(["%", piece]),
        }
    }
    filled
}

/// The expansion is too large or too deep. Sendmail reports that itself, if it is given the address unchanged.
struct Runaway;

struct Walk<'a> {
    table: &'a VirtuserTable,
    aliases: &'a Aliases,
    site: &'a Site,
    stays: &'a dyn Fn(&Mailbox) -> bool,
    /// The aliases that are being expanded, from the outermost.
    open_aliases: Vec<OpenAlias>,
    steps: usize,
    /// The first entry that applied.
    at: Option<Location>,
}

struct OpenAlias {
    key: String,
    /// The name that led to the alias, which may have a subaddress that the key lacks.
    user: String,
}

/// Where the virtusertable leaves an address.
enum End {
    /// A name without a domain, which the aliases see next.
    User(Address),
    /// Another site's address, or one for which `stays` is true.
    Elsewhere(Address),
    /// The address loops, or its entry is an `error:`. Sendmail reports that itself, if it is given the address.
    Refused(Address),
}

impl Walk<'_> {
    fn map(&mut self, mut address: Address) -> End {
        for _ in 0..MAX_DEPTH {
            let mailbox = self.site.mailbox(&address);
            if !mailbox.is_local || (self.stays)(&mailbox) {
                return End::Elsewhere(address);
            }
            let reached = mailbox.envelope_address();
            if reached.domain().is_empty() {
                return End::User(reached.clone());
            }
            match self.table.find(reached) {
                None => return End::User(Address::new(reached.local(), "")),
                Some((_, value)) if value.starts_with("error:") => break,
                Some((entry, value)) => {
                    self.at.get_or_insert_with(|| entry.at.clone());
                    address = Address::from_path(value.as_bytes());
                }
            }
        }
        End::Refused(address)
    }

    /// `sender` is set by an `owner-` alias.
    fn deliver(&mut self, end: End, sender: Option<Address>) -> Result<Vec<Member>, Runaway> {
        self.steps += 1;
        if self.steps > MAX_STEPS || self.open_aliases.len() > MAX_DEPTH {
            return Err(Runaway);
        }
        match end {
            End::User(user) if !is_past_the_aliases(&user) => {
                let mut members = self.enclosing_user(&user, &sender).into_iter().collect::<Vec<_>>();
                members.extend(self.local_user(user, sender)?);
                Ok(members)
            }
            End::Refused(address) => {
                let member = Member::person(self.site.mailbox(&address), Some(address), sender);
                Ok(vec![Member { is_person: false, ..member }])
            }
            End::User(address) | End::Elsewhere(address) => {
                Ok(vec![Member::person(self.site.mailbox(&address), Some(address), sender)])
            }
        }
    }

    fn is_open(&self, key: &str) -> bool {
        self.open_aliases.iter().any(|open| open.key == key)
    }

    /// If an alias such as `ann+news` names itself, Sendmail looks for a user of that name. Since there is
    /// none, it delivers to the nearest enclosing alias that is also a user.
    fn enclosing_user(&self, user: &Address, sender: &Option<Address>) -> Option<Member> {
        if !user.local().contains('+') || !self.is_open(&user.key()) {
            return None;
        }
        let is_user =
            |open: &&OpenAlias| matches!(blocking::run(|| User::from_name(&open.user)), Ok(Some(_)));
        let user = Address::new(&self.open_aliases.iter().rfind(is_user)?.user, "");
        Some(Member::person(self.site.mailbox(&user), past_the_aliases(&user), sender.clone()))
    }

    /// Sendmail tries `ann+news`, then `ann+*`, and then `ann`. An alias that leads back to its own name
    /// passes the mail on to the next of those, and the last to the user.
    fn local_user(&mut self, user: Address, sender: Option<Address>) -> Result<Vec<Member>, Runaway> {
        let mailbox = self.site.mailbox(&user);
        let mut names = vec![user.key()];
        if let Some((plain, _)) = user.key().split_once('+') {
            names.extend([format!("{plain}+*"), plain.into()]);
        }
        let meets_open_alias = names.iter().any(|name| self.is_open(name));
        names.retain(|name| !self.is_open(name));
        let aliases = self.aliases;
        let Some((alias, name)) = names.into_iter().find_map(|name| Some((aliases.named(&name)?, name)))
        else {
            let address = if meets_open_alias { past_the_aliases(&user) } else { Some(user) };
            return Ok(vec![Member::person(mailbox, address, sender)]);
        };
        self.at.get_or_insert_with(|| alias.at.clone());
        self.open_aliases.push(OpenAlias { key: name, user: user.key() });
        let owner = alias.owner.as_ref().map(|name| self.owner_address(name)).or_else(|| sender.clone());
        let mut members = Vec::new();
        for target in &alias.targets {
            match target {
                Target::Address(target) | Target::User(target) => {
                    let end = self.map(target.clone());
                    members.extend(self.deliver(end, owner.clone())?);
                }
                Target::Domain(_) | Target::Opaque => members.push(Member::opaque(mailbox.clone())),
            }
        }
        self.open_aliases.pop();
        enclose(&mut members, Some(user), sender);
        Ok(members)
    }

    /// Sendmail takes the target of an `owner-` entry if there is just one, and otherwise its name.
    fn owner_address(&self, name: &str) -> Address {
        match self.aliases.named(name).map(|entry| &entry.targets[..]) {
            Some([Target::Address(only)]) if !only.domain().is_empty() => only.clone(),
            Some([Target::Address(only)]) => Address::new(only.local(), &self.site.hostname),
            _ => Address::new(name, &self.site.hostname),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn members(table: &str, aliases: &str, address: &str) -> Option<Vec<Member>> {
        let site = Site::new("mx.example.org", &["example.org".into(), "example.com".into()], &[], "+");
        let table = VirtuserTable::parse(&TextFile::new("virtusertable", table), &mut Report::default());
        let aliases = Aliases::parse(&[TextFile::new("aliases", aliases)], &mut Report::default());
        Some(
            table.expand(&aliases, &site, &Address::from_path(address.as_bytes()), None, &|_| false)?.members,
        )
    }

    #[test]
    fn the_table_comes_before_the_aliases() {
        let table = "desk@example.org ann\nsales+*@example.com team%3\n@example.com %1@far.test\n";
        for (address, expected) in [
            ("Desk@example.org", Some("ann")),
            ("sales+x@example.com", Some("ann bob")),
            ("who+x@example.com", Some("who@far.test")),
            ("team@example.org", Some("ann bob")),
            ("ann@example.org", None),
        ] {
            let addresses = members(table, "team: desk@example.org, bob", address).map(|members| {
                members
                    .into_iter()
                    .map(|member| member.path.address.unwrap().plain())
                    .collect::<Vec<_>>()
                    .join(" ")
            });
            assert_eq!(addresses.as_deref(), expected, "{address}");
        }
        assert_eq!(fill("%1-%2%", ["%2", "b", ""]), "%2-b%");
    }

    #[test]
    fn more_than_one_word_after_a_key_is_named() {
        let text =
            "a@example.org ann, bob\nb@example.org ann # sales\nc@example.org error:nouser No such user\n";
        let mut report = Report::default();
        VirtuserTable::parse(&TextFile::new("virtusertable", text), &mut report);
        assert_eq!(report.warnings(), 2);
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn an_alias_leads_to_someone(
            table in "([ab]?(\\+\\*)?@example.org ([ab]|%1)(%3)?(@example.org)?\n){0,3}",
            aliases in "([ab]: [ab](\\+x)?(@example.org)?(, [abc|])?\n){0,2}",
        ) {
            prop_assert!(members(&table, &aliases, "a+x@example.org").is_none_or(|members| !members.is_empty()));
        }
    }
}
