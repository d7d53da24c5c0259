//! The record of who did what, whether by console, command, ManageSieve or mail.
//!
//! An entry is written after the act, and a failure to write it is logged. It never undoes the act, since an
//! administrator must be able to delete mail on a full disk.

use std::fmt::{self, Display};
use std::time::Duration;

use serde::Serialize;

use crate::database::{Conditions, Database, Result, Row, Schema, Sql, like_literal, params};
use crate::smtp::site::{Domains, MailboxKey};
use crate::spool::{StoredCopy, new_id};
use crate::system::clock::Time;
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::text::escape::{Escaped, clip};
use crate::text::hex::digest;
use crate::text::named_enum;
use crate::text::names::search_terms;

pub const SCHEMA: Schema = Schema {
    name: "audit",
    steps: &["CREATE TABLE audit (id TEXT PRIMARY KEY, moment BIGINT NOT NULL, who TEXT NOT NULL, via TEXT NOT NULL,
                  client TEXT NOT NULL, act TEXT NOT NULL, owner TEXT NOT NULL, copy TEXT NOT NULL, detail TEXT NOT NULL);
              CREATE INDEX audit_by_copy ON audit (copy) WHERE copy <> ''"],
};

const MOST_ENTRIES: i64 = 1_000_000;
const LONGEST_DETAIL: usize = 500;

/// Whoever asks for something to be done.
#[derive(Clone, Debug)]
pub struct Actor {
    /// A mailbox or, for a command, a user of the system.
    pub name: String,
    pub via: Via,
    /// The address from which they came. It is empty for a command that was typed on this machine.
    pub client: String,
}

/// The name, escaped for the log.
impl Display for Actor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.name).fmt(f)
    }
}

named_enum! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub enum Via {
        Console = "console",
        Command = "command",
        ManageSieve = "managesieve",
        /// A link in a notice or a digest, which needs no login.
        Link = "link",
        /// A reply to a notice.
        Mail = "mail",
    }
}

named_enum! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
    pub enum Act {
        Release = "release",
        Delete = "delete",
        Accept = "accept",
        Reject = "reject",
        /// The reading of somebody else's mail
        Read = "read",
        /// A change to a Sieve script
        Script = "script",
        /// A change to the rules for senders, the out-of-office reply or the digest
        Rules = "rules",
        /// A change to an account, or the export, erasure or renaming of a user
        Account = "account",
        /// A lifted block or suspension, or a change to a cluster-wide list
        Block = "block",
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct AuditEntry {
    pub id: String,
    #[serde(serialize_with = "Time::serialize_as_text")]
    pub time: Time,
    pub who: String,
    pub via: String,
    pub client: String,
    pub act: String,
    /// The mailbox, or the `@domain`, whose mail, script, rules or account it was. Empty if it concerns the whole site.
    pub owner: String,
    /// The id of the copy, for an act on mail.
    pub copy: String,
    pub detail: String,
}

impl AuditEntry {
    fn new(actor: &Actor, act: Act, owner: &MailboxKey, detail: &str) -> Self {
        Self {
            id: new_id(),
            time: Time::now(),
            who: actor.name.clone(),
            via: actor.via.name().into(),
            client: actor.client.clone(),
            act: act.name().into(),
            owner: owner.to_string(),
            copy: String::new(),
            detail: clip(detail, LONGEST_DETAIL).into(),
        }
    }

    fn from_row(mut row: Row) -> Result<Self> {
        Ok(Self {
            id: row.text()?,
            time: row.time()?,
            who: row.text()?,
            via: row.text()?,
            client: row.text()?,
            act: row.text()?,
            owner: row.text()?,
            copy: row.text()?,
            detail: row.text()?,
        })
    }
}

/// Each part that is set narrows the search.
#[derive(Clone, Default)]
pub struct AuditSearch {
    /// Only what this person did, or what was done to what is theirs.
    pub person: Option<MailboxKey>,
    /// Only what was done to the mailboxes of these domains.
    pub domains: Option<Domains>,
    pub act: Option<Act>,
    /// Words and quoted phrases that must each occur somewhere in the entry.
    pub words: String,
    pub after: Option<Time>,
    pub before: Option<Time>,
    /// For paging: only ids below this one.
    pub before_id: Option<String>,
    pub limit: usize,
}

impl AuditSearch {
    fn conditions(&self) -> Conditions {
        const WHAT: &str = "via || ' ' || act || ' ' || owner || ' ' || copy || ' ' || detail";
        // A domain's administrator is not shown people from outside the domain, and must not find them by guessing.
        let who = if self.domains.is_some() { "" } else { "who || ' ' || client || ' ' || " };
        let has_word = format!("LOWER({who}{WHAT}) LIKE LOWER($) ESCAPE '!'");
        let mut all = Conditions::default();
        if let Some(person) = &self.person {
            all.with_any("owner = $ OR who = $", [person.to_string(), stand_in_for(person).to_string()]);
        }
        if let Some(domains) = &self.domains {
            all.with_owner_in(domains);
        }
        if let Some(act) = self.act {
            all.with_text("act = $", act.name());
        }
        for term in search_terms(&self.words) {
            all.with_text(&has_word, format!("%{}%", like_literal(&term)));
        }
        all.with_time("moment >= $", self.after);
        all.with_time("moment < $", self.before);
        if let Some(id) = &self.before_id {
            all.with_text("id < $", id);
        }
        all
    }
}

/// The name under which the record keeps somebody who has been erased. Only whoever knows the address can tell who it is.
pub(super) fn stand_in_for(person: &MailboxKey) -> MailboxKey {
    MailboxKey::from_stored(format!("erased-{}", &digest(person.as_str())[..12]))
}

#[derive(Clone, Copy)]
pub struct Audit<'a>(pub &'a Database);

impl Audit<'_> {
    pub async fn record(self, actor: &Actor, act: Act, owner: &MailboxKey, detail: &str) {
        self.write(vec![AuditEntry::new(actor, act, owner, detail)]).await
    }

    /// Records the same act for each of these copies.
    pub async fn record_mail(self, actor: &Actor, act: Act, copies: &[StoredCopy]) {
        let entry = |copy: &StoredCopy| {
            let detail =
                format!("“{}” from {} to {}", copy.subject, copy.envelope.sender, copy.envelope.recipient);
            AuditEntry { copy: copy.id.to_string(), ..AuditEntry::new(actor, act, &copy.owner, &detail) }
        };
        if !copies.is_empty() {
            self.write(copies.iter().map(entry).collect()).await
        }
    }

    async fn write(self, entries: Vec<AuditEntry>) {
        let write = move |sql: &mut dyn Sql| {
            for AuditEntry { id, time, who, via, client, act, owner, copy, detail } in &entries {
                sql.execute(
                    "INSERT INTO audit VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)",
                    params![id, *time, who, via, client, act, owner, copy, detail],
                )?;
            }
            Ok(())
        };
        if let Err(error) = self.0.write(write).await {
            lookup_failed(LookupKind::Spool, "an act is missing from the record of who did what", error);
        }
    }

    /// The newest entries that match.
    pub async fn search(self, search: &AuditSearch) -> Result<Vec<AuditEntry>> {
        self.select(search.conditions(), search.limit).await
    }

    /// The last release, deletion, acceptance or rejection of a copy.
    pub async fn last_handling(self, copy: &str) -> Result<Option<AuditEntry>> {
        let mut conditions = Conditions::default();
        conditions.with_text("copy <> '' AND copy = $ AND act <> 'read'", copy);
        Ok(self.select(conditions, 1).await?.pop())
    }

    async fn select(self, conditions: Conditions, limit: usize) -> Result<Vec<AuditEntry>> {
        let statement =
            format!("SELECT * FROM audit WHERE {} ORDER BY id DESC LIMIT {limit}", conditions.clause());
        let rows = self.0.read(move |sql| sql.query(&statement, &conditions.params())).await?;
        rows.into_iter().map(AuditEntry::from_row).collect()
    }

    /// Deletes the entries that are older than `retain`, and the oldest ones beyond a million.
    pub(super) async fn expire(self, retain: Duration) -> Result<()> {
        let is_old =
            "moment < $1 OR id <= COALESCE((SELECT id FROM audit ORDER BY id DESC LIMIT 1 OFFSET $2), '')";
        let oldest = Time::now() - retain;
        // Check with a read first. Unlike a write, a read costs no disk sync and works on a full disk.
        let any = format!("SELECT id FROM (SELECT * FROM audit ORDER BY id LIMIT 1) AS first WHERE {is_old}");
        if self.0.read(move |sql| sql.query_one(&any, params![oldest, MOST_ENTRIES])).await?.is_some() {
            let delete = format!("DELETE FROM audit WHERE {is_old}");
            self.0.write(move |sql| sql.execute(&delete, params![oldest, MOST_ENTRIES])).await?;
        }
        Ok(())
    }
}

/// Puts `new` in the place of `old`, as the one who acted and as the owner.
pub(super) fn rename_in(sql: &mut dyn Sql, old: &MailboxKey, new: &MailboxKey) -> Result<()> {
    sql.execute("UPDATE audit SET owner = $2 WHERE owner = $1", params![old, new])?;
    sql.execute("UPDATE audit SET who = $2 WHERE who = $1", params![old, new]).map(drop)
}

/// Takes a person out of the record. The acts themselves stay, or an administrator could hide one by erasing its victim.
pub(super) fn erase_in(sql: &mut dyn Sql, person: &MailboxKey) -> Result<()> {
    sql.execute("UPDATE audit SET detail = '' WHERE owner = $1", params![person])?;
    let candidates = "SELECT id, detail FROM audit WHERE LOWER(detail) LIKE $1 ESCAPE '!'";
    for mut row in sql.query(candidates, params![&format!("%{}%", like_literal(person.as_str()))])? {
        let id = row.text()?;
        if mentions(&row.text()?, person.as_str()) {
            sql.execute("UPDATE audit SET detail = '' WHERE id = $1", params![&id])?;
        }
    }
    sql.execute("UPDATE audit SET client = '' WHERE who = $1", params![person])?;
    rename_in(sql, person, &stand_in_for(person))
}

/// Whether `text` has this lower-case address as a whole, and not only as a part of somebody else's.
fn mentions(text: &str, address: &str) -> bool {
    // Only ASCII counts, because some languages put no space between a word and an address.
    let (text, is_of_name) = (text.to_lowercase(), |c: char| c.is_ascii_alphanumeric() || "-_".contains(c));
    text.match_indices(address).any(|(at, _)| {
        let (before, after) = (&text[..at], &text[at + address.len()..]);
        let before = before.strip_suffix(['.', '+', '\'']).unwrap_or(before);
        !before.ends_with(is_of_name) && !after.strip_prefix('.').unwrap_or(after).starts_with(is_of_name)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_longer_address_is_somebody_elses() {
        for (text, is_mentioned) in [
            ("“Hi” from Ann@example.org to bob@example.org", true),
            ("from joann@example.org to <ann@example.org>", true),
            ("renamed from ann@example.org.", true),
            ("“请联系ann@example.org谢谢”", true),
            ("“Write to 'ann@example.org...now'”", true),
            ("from o'ann@example.org", false),
            ("from joann@example.org", false),
            ("from jo.ann@example.org", false),
            ("from ann@example.org.uk", false),
        ] {
            assert_eq!(mentions(text, "ann@example.org"), is_mentioned, "{text}");
        }
    }
}
