//! Finds, erases and moves all that we keep about one person.
//!
//! Erasing and renaming go through several stores, one after another. If either is interrupted, running it again finishes it.

use std::sync::Arc;

use anyhow::{Result, ensure};
use serde::Serialize;

use super::accounts::{self, Account, Accounts};
use super::audit::{self, Act, Actor, AuditEntry, AuditSearch};
use super::rules::{self, Rules};
use super::{Stores, drafts};
use crate::database::Sql;
use crate::policy::Policy;
use crate::scripts::Collection;
use crate::smtp::site::{Mailbox, MailboxKey};
use crate::spool::{CopyState, Filter};
use crate::system::clock::Time;
use crate::tracking::Record;

/// Takes the place of an erased person in other people's records.
const ERASED: &str = "(erased)";

/// Mail in these states is exported, but is neither erased nor moved: its sender has been told that it was accepted.
pub const ON_ITS_WAY: [CopyState; 2] = [CopyState::Waiting, CopyState::Outgoing];

pub struct PersonalData<'a> {
    pub policy: &'a Arc<Policy>,
    pub stores: &'a Stores,
    pub accounts: Accounts<'a>,
    pub person: Mailbox,
}

/// What is kept about a person, apart from their mail and their tracking records.
pub struct Belongings {
    pub account: Option<Account>,
    pub scripts: Collection,
    pub drafts: Vec<(String, String)>,
    pub rules: Rules,
}

/// How much of each kind there is, or has been erased or moved.
#[derive(Serialize)]
pub struct Amounts {
    pub account: bool,
    pub scripts: usize,
    pub rules: usize,
    pub messages: usize,
    pub records: usize,
    /// Messages that wait for approval or in the outbox, and are left as they are.
    pub on_their_way: usize,
}

/// Tells whether an address in a record is one person's, in any of its spellings.
#[derive(Clone)]
struct Person {
    policy: Arc<Policy>,
    key: MailboxKey,
}

impl Person {
    fn is(&self, address: &str) -> bool {
        !address.is_empty() && self.policy.site.mailbox_named(address).key() == self.key
    }

    /// A trial's record names no mailbox.
    fn owns(&self, record: &Record) -> bool {
        record.mailbox == self.key.as_str() || (record.mailbox.is_empty() && self.is(&record.recipient))
    }

    fn is_named_in(&self, text: &str) -> bool {
        let mut words = text.split(|c: char| c.is_whitespace() || "<>,;:\"".contains(c));
        words.any(|word| word.contains('@') && self.is(word))
    }

    fn has_sent(&self, record: &Record) -> bool {
        self.is(&record.sender) || self.is(&record.login) || self.is_named_in(&record.about.from)
    }

    /// Their own records are given whole. A record of mail that they sent leaves out what its recipient did with it.
    fn exported(&self, record: Record) -> Option<Record> {
        if self.owns(&record) {
            return Some(record);
        }
        if !self.has_sent(&record) {
            return None;
        }
        let Record { time, client, sender, login, recipient, about, .. } = record;
        let event = "sent by them".into();
        Some(Record { time, event, client, sender, login, recipient, about, ..Record::default() })
    }

    /// Their own records go. Other people keep theirs, without this person's name.
    fn erased_from(&self, mut record: Record) -> Option<Record> {
        if self.owns(&record) {
            return None;
        }
        if self.has_sent(&record) {
            (record.sender, record.login, record.client) = (ERASED.into(), String::new(), String::new());
            record.about.from.clear();
        }
        for text in [&mut record.recipient, &mut record.by, &mut record.detail, &mut record.comment] {
            if self.is_named_in(text) {
                *text = ERASED.into();
            }
        }
        Some(record)
    }
}

impl PersonalData<'_> {
    fn key(&self) -> MailboxKey {
        self.person.key()
    }

    fn in_records(&self) -> Person {
        Person { policy: self.policy.clone(), key: self.key() }
    }

    /// Finds their mail in these states.
    pub fn mail(&self, states: &[CopyState]) -> Filter {
        Filter { states: states.into(), owner: Some(self.key()), ..Filter::default() }
    }

    pub async fn belongings(&self) -> Result<Belongings> {
        self.belongings_of(&self.person).await
    }

    async fn belongings_of(&self, person: &Mailbox) -> Result<Belongings> {
        let mut scripts = self.policy.scripts.library.collections.load(&self.policy.site, person).await?;
        scripts.reconcile(Time::now());
        Ok(Belongings {
            account: Some(self.accounts.find(person).await?).filter(|account| account.changed.is_some()),
            scripts,
            drafts: self.stores.drafts().of(person.key()).await?,
            rules: self.stores.rules().of(person.key()).await?,
        })
    }

    pub async fn records(&self) -> Result<Vec<Record>> {
        let person = self.in_records();
        let Some(tracking) = self.stores.records.existing().await? else { return Ok(Vec::new()) };
        Ok(tracking.collect(&move |record| person.exported(record)).await?)
    }

    pub async fn acts(&self) -> Result<Vec<AuditEntry>> {
        let search =
            AuditSearch { person: Some(self.key()), limit: i32::MAX as usize, ..AuditSearch::default() };
        Ok(self.stores.audit().search(&search).await?)
    }

    /// How much there is. `records` is left at 0, since counting them takes as long as erasing them.
    pub async fn amounts(&self) -> Result<Amounts> {
        let Belongings { account, scripts, rules, .. } = self.belongings().await?;
        Ok(Amounts {
            account: account.is_some(),
            scripts: scripts.scripts.len(),
            rules: rules.senders.len() + usize::from(rules.away.or(rules.earlier_away).is_some()),
            messages: self.stores.spool.count(&self.mail(&CopyState::AT_REST)).await?,
            records: 0,
            on_their_way: self.stores.spool.count(&self.mail(&ON_ITS_WAY)).await?,
        })
    }

    pub async fn erase(&self, actor: &Actor) -> Result<Amounts> {
        let (mut amounts, key) = (self.amounts().await?, self.key());
        let write = move |sql: &mut dyn Sql| {
            accounts::remove_in(sql, &key)?;
            rules::erase_in(sql, &key)?;
            drafts::erase_in(sql, &key)?;
            audit::erase_in(sql, &key)
        };
        self.stores.database.write(write).await?;
        self.stores
            .audit()
            .record(actor, Act::Account, &audit::stand_in_for(&self.key()), "erased the user")
            .await;
        self.stores.rules().write_scripts(self.policy, None).await?;
        self.policy.scripts.library.collections.erase(&self.policy.site, &self.person).await?;
        amounts.messages = self.stores.spool.erase_owner(self.key()).await?;
        self.stores.spool.tidy().await?;
        if let Some(tracking) = self.stores.records.existing().await? {
            let person = self.in_records();
            amounts.records = tracking.rewrite(Arc::new(move |record| person.erased_from(record))).await?;
        }
        Ok(amounts)
    }

    /// Fails, and changes nothing, if the move would replace something that `new` has.
    pub async fn rename(&self, new: &Mailbox, actor: &Actor) -> Result<Amounts> {
        ensure!(new.key() != self.key(), "the two addresses are the same mailbox, {new}");
        let (own, theirs) = (self.belongings().await?, self.belongings_of(new).await?);
        let has_scripts = !own.scripts.scripts.is_empty();
        let has_rules = own.rules != Rules::default();
        let has_other_scripts =
            !theirs.scripts.scripts.is_empty() && theirs.scripts.scripts != own.scripts.scripts;
        for (clashes, what) in [
            (own.account.is_some() && theirs.account.is_some(), "an account"),
            (has_rules && theirs.rules != Rules::default(), "rules"),
            (has_scripts && has_other_scripts, "scripts"),
        ] {
            ensure!(
                !clashes,
                "{new} has {what} already, so nothing was moved; see `user export {new}` and `user erase`"
            );
        }
        let mut amounts = self.amounts().await?;
        if has_scripts {
            self.move_scripts(&own.scripts, new).await?;
        }
        let (old_key, new_key) = (self.key(), new.key());
        let write = move |sql: &mut dyn Sql| {
            accounts::rename_in(sql, &old_key, &new_key)?;
            if has_rules {
                rules::rename_in(sql, &old_key, &new_key)?;
            }
            drafts::rename_in(sql, &old_key, &new_key)?;
            audit::rename_in(sql, &old_key, &new_key)
        };
        self.stores.database.write(write).await?;
        self.stores
            .audit()
            .record(actor, Act::Account, &new.key(), &format!("renamed from {}", self.key()))
            .await;
        self.stores.rules().write_scripts(self.policy, None).await?;
        amounts.messages = self.stores.spool.rename_owner(self.key(), new.key(), new.own_address()).await?;
        if let Some(tracking) = self.stores.records.existing().await? {
            let (old_key, new_key) = (self.key().to_string(), new.key().to_string());
            let moved = move |mut record: Record| {
                if record.mailbox == old_key {
                    record.mailbox.clone_from(&new_key);
                }
                Some(record)
            };
            amounts.records = tracking.rewrite(Arc::new(moved)).await?;
        }
        Ok(amounts)
    }

    async fn move_scripts(&self, scripts: &Collection, new: &Mailbox) -> Result<()> {
        let (collections, site) = (&self.policy.scripts.library.collections, &self.policy.site);
        let give = async || collections.save(site, new, &collections.load(site, new).await?, scripts).await;
        give().await?;
        collections.erase(site, &self.person).await?;
        // Both addresses may lead to one LDAP entry, which the erasing has then emptied.
        Ok(give().await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::file::Loader;

    fn ann() -> Person {
        let settings = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&settings, "site.domains = ['example.org']").unwrap();
        let policy = Arc::new(Policy::load(settings.path(), &mut Loader::default()).unwrap());
        Person { key: policy.site.mailbox_named("ann@example.org").key(), policy }
    }

    fn discard(sender: &str, mailbox: &str) -> Record {
        let (recipient, mailbox) = (mailbox.into(), mailbox.into());
        Record { event: "discard".into(), sender: sender.into(), recipient, mailbox, ..Record::default() }
    }

    #[tokio::test]
    async fn erasing_drops_their_own_records_and_takes_their_name_out_of_the_others() {
        let ann = ann();
        let sender_left = |record| ann.erased_from(record).map(|record| record.sender);
        assert_eq!(sender_left(discard("bob@example.org", "ann@example.org")), None);
        assert_eq!(sender_left(discard("Ann+x@example.org", "bob@example.org")).unwrap(), ERASED);
        assert_eq!(
            sender_left(discard("joann@example.org", "bob@example.org")).unwrap(),
            "joann@example.org"
        );
    }

    #[tokio::test]
    async fn an_export_does_not_tell_what_a_recipient_did_with_their_mail() {
        let ann = ann();
        let event_shown = |record| ann.exported(record).map(|record| record.event);
        assert_eq!(event_shown(discard("bob@example.org", "ann@example.org")).unwrap(), "discard");
        assert_eq!(event_shown(discard("ann@example.org", "bob@example.org")).unwrap(), "sent by them");
        assert_eq!(event_shown(discard("cy@example.org", "bob@example.org")), None);
    }
}
