//! Finds, adds, changes and removes accounts.

use anyhow::{Result, bail, ensure};

use super::locks::unlock;
use super::password;
use crate::config::Config;
use crate::config::values::Domain;
use crate::database::{self, Database, Sql, params};
use crate::directory::ldap::Ldap;
use crate::directory::postfix::Postfix;
use crate::policy::Policy;
use crate::service::Stores;
use crate::service::audit::{Act, Actor, Audit};
use crate::service::rules::Change;
use crate::smtp::address::{Address, is_domain, is_dot_atom};
use crate::smtp::site::{Mailbox, MailboxKey, Site};
use crate::spool::{CopyState, Filter};
use crate::state::State;
use crate::system::clock::Time;
use crate::text::escape::{Escaped, clip};
use crate::text::names::unicode_domain;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    User,
    /// Looks after the mail and the people of these domains, and of no others.
    DomainAdmin(Vec<String>),
    Admin,
}

#[derive(Clone, Debug)]
pub struct Account {
    pub mailbox: Mailbox,
    pub role: Role,
    /// When the password was last set. `None` if LDAP or Dovecot keeps the password.
    pub changed: Option<Time>,
    pub(super) hash: Option<String>,
}

impl Account {
    pub fn is_admin(&self) -> bool {
        self.role == Role::Admin
    }

    pub fn domains(&self) -> &[String] {
        if let Role::DomainAdmin(domains) = &self.role { domains } else { &[] }
    }
}

/// Removes an account with its logins and links, and gives whether there was one.
pub fn remove_in(sql: &mut dyn Sql, name: &MailboxKey) -> database::Result<bool> {
    sql.execute("DELETE FROM account_tokens WHERE name = $1", params![name])?;
    Ok(sql.execute("DELETE FROM accounts WHERE name = $1", params![name])? > 0)
}

/// Renames an account, and ends the logins under both names.
pub fn rename_in(sql: &mut dyn Sql, old: &MailboxKey, new: &MailboxKey) -> database::Result<()> {
    sql.execute("DELETE FROM account_tokens WHERE name IN ($1, $2)", params![old, new])?;
    sql.execute("UPDATE accounts SET name = $2 WHERE name = $1", params![old, new]).map(drop)
}

#[derive(Clone, Copy)]
pub struct Accounts<'a> {
    pub config: &'a Config,
    pub site: &'a Site,
    pub ldap: Option<&'a Ldap>,
    pub postfix: Option<&'a Postfix>,
    pub database: &'a Database,
    pub state: &'a State,
}

impl<'a> Accounts<'a> {
    pub fn of(policy: &'a Policy, stores: &'a Stores, state: &'a State) -> Self {
        let Policy { config, site, ldap, postfix, .. } = policy;
        Self {
            config,
            site,
            ldap: ldap.as_deref(),
            postfix: postfix.as_ref(),
            database: &stores.database,
            state,
        }
    }

    /// The mailbox for a login name, which must be a plain `user` or `user@domain`. With any other spelling, LDAP or
    /// Dovecot could check one person's password while we take the name for another person.
    pub fn mailbox(&self, name: &str) -> Result<Mailbox> {
        let name = name.trim().to_lowercase();
        let mailbox = self.site.mailbox_named(&name);
        let is_plain = name == mailbox.key().as_str() || (name == mailbox.user && mailbox.is_local);
        ensure!(
            is_plain && name.len() <= 254 && is_dot_atom(&mailbox.user),
            "`{}` is not a name such as ann or ann@example.org",
            Escaped(clip(&name, 100))
        );
        Ok(mailbox)
    }

    /// Asks Postfix's tables whether the mailbox's domain is one of ours, and gives the mailbox as it is with that
    /// knowledge.
    pub(super) async fn with_domain_known(&self, mailbox: Mailbox) -> database::Result<Mailbox> {
        let Some(postfix) = self.postfix else { return Ok(mailbox) };
        postfix.learn_domain(self.site, &mailbox.address).await.map_err(|why| database::Error::Io(why.0))?;
        Ok(self.site.mailbox(&mailbox.address))
    }

    /// As [`Self::mailbox`], with what Postfix's tables say of the domain.
    pub async fn known_mailbox(&self, name: &str) -> Result<Mailbox> {
        Ok(self.with_domain_known(self.mailbox(name)?).await?)
    }

    /// The role of a new account, which is to administer the site, or these domains, or nothing.
    pub async fn role(&self, is_admin: bool, domains: &[impl AsRef<str>]) -> Result<Role> {
        let mut own = Vec::new();
        for domain in domains {
            own.push(self.own_domain(domain.as_ref()).await?);
        }
        ensure!(!is_admin || own.is_empty(), "an account administers either the whole site or some domains");
        if is_admin {
            return Ok(Role::Admin);
        }
        Ok(if own.is_empty() { Role::User } else { Role::DomainAdmin(own) })
    }

    /// The canonical form of a domain that somebody is to administer. It fails unless we take mail for the domain.
    pub async fn own_domain(&self, name: &str) -> Result<String> {
        let name = name.trim().trim_start_matches('@');
        ensure!(is_domain(name), "`{}` is not a domain such as example.org", Escaped(name));
        let mailbox = self.with_domain_known(self.site.mailbox(&Address::new("postmaster", name))).await?;
        let is_named = |domain: &Domain| unicode_domain(&domain.0) == mailbox.domain;
        let is_relayed = self.site.relays_for(&mailbox.domain)
            || self.config.filter_discard.digest_domains.iter().any(is_named);
        ensure!(
            mailbox.is_local || is_relayed,
            "{name} is not one of this site's domains; see `domains` under [site]"
        );
        Ok(mailbox.domain)
    }

    async fn select(&self, name: Option<MailboxKey>) -> database::Result<Vec<Account>> {
        const ALL: &str = "SELECT name, is_admin, domains, changed, hash FROM accounts";
        let read = move |sql: &mut dyn Sql| match name {
            Some(name) => sql.query(&format!("{ALL} WHERE name = $1"), params![&name]),
            None => sql.query(&format!("{ALL} ORDER BY name"), &[]),
        };
        let account = |mut row: database::Row| {
            let mailbox = self.site.mailbox_named(&row.text()?);
            let role = match (row.int()?, row.text()?) {
                (0, domains) if domains.is_empty() => Role::User,
                (0, domains) => Role::DomainAdmin(domains.split(' ').map(String::from).collect()),
                _ => Role::Admin,
            };
            Ok(Account { mailbox, role, changed: Some(row.time()?), hash: Some(row.text()?) })
        };
        self.database.read(read).await?.into_iter().map(account).collect()
    }

    pub async fn list(&self) -> database::Result<Vec<Account>> {
        self.select(None).await
    }

    /// The mailbox's account. If the database has none, this gives one without a password or administrator's rights.
    pub async fn find(&self, mailbox: &Mailbox) -> database::Result<Account> {
        let outside = || Account { mailbox: mailbox.clone(), role: Role::User, changed: None, hash: None };
        Ok(self.select(Some(mailbox.key())).await?.pop().unwrap_or_else(outside))
    }

    pub fn has_expired(&self, account: &Account) -> bool {
        match (account.changed, self.config.accounts.max_age) {
            (Some(changed), Some(max_age)) => changed + max_age.0 < Time::now(),
            _ => false,
        }
    }

    pub async fn add(&self, mailbox: &Mailbox, password: &str, role: Role, actor: &Actor) -> Result<()> {
        let (name, hash) = (mailbox.key(), password::hash(password, &self.config.accounts).await?);
        let (is_admin, domains, detail) = match role {
            Role::User => (false, String::new(), "added the account".into()),
            Role::DomainAdmin(domains) => {
                (false, domains.join(" "), format!("added the account, to administer {}", domains.join(", ")))
            }
            Role::Admin => (true, String::new(), "added the account, to administer the site".into()),
        };
        let statement = "INSERT INTO accounts VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING";
        let write = move |sql: &mut dyn Sql| {
            let added =
                sql.execute(statement, params![&name, &hash, i64::from(is_admin), Time::now(), &domains])?;
            // End any login made under this name through LDAP or Dovecot, so that it does not gain the new account's
            // rights.
            if added > 0 {
                sql.execute("DELETE FROM account_tokens WHERE name = $1", params![&name])?;
            }
            Ok(added)
        };
        ensure!(self.database.write(write).await? > 0, "{mailbox} has an account already");
        tracing::info!(account = %mailbox, is_admin, by = %actor, "account added");
        self.put_on_record(actor, mailbox, &detail).await;
        Ok(())
    }

    /// Also unlocks the account, and ends its logins and recovery links.
    pub async fn set_password(&self, mailbox: &Mailbox, password: &str, actor: &Actor) -> Result<()> {
        let account = self.find(mailbox).await?;
        ensure!(account.hash.is_some(), "{mailbox} has no account");
        if self.has_expired(&account) && password::verify(password, account.hash).await {
            bail!("that password has expired; choose a new one");
        }
        let (name, hash) = (mailbox.key(), password::hash(password, &self.config.accounts).await?);
        let write = move |sql: &mut dyn Sql| {
            sql.execute(
                "UPDATE accounts SET hash = $2, changed = $3 WHERE name = $1",
                params![&name, &hash, Time::now()],
            )?;
            sql.execute("DELETE FROM account_tokens WHERE name = $1", params![&name])
        };
        self.database.write(write).await?;
        unlock(self.state, &mailbox.key()).await;
        tracing::info!(account = %mailbox, by = %actor, "password changed");
        self.put_on_record(actor, mailbox, "set the password").await;
        Ok(())
    }

    /// Removes an account, and turns its out-of-office reply off. The sentences that it gives say what is still kept.
    pub async fn remove(&self, stores: &Stores, mailbox: &Mailbox, actor: &Actor) -> Result<String> {
        let name = mailbox.key();
        ensure!(self.database.write(move |sql| remove_in(sql, &name)).await?, "{mailbox} has no account");
        tracing::info!(account = %mailbox, by = %actor, "account removed");
        self.put_on_record(actor, mailbox, "removed the account").await;
        let mut done = format!("The account {mailbox} is removed.");
        let rules = stores.rules().of(mailbox.key()).await?;
        if rules.away.is_some() {
            done += " ";
            done += &stores.rules().change(self.config, mailbox.key(), Change::EndAway(None), actor).await?;
        }
        let mail =
            Filter { states: CopyState::AT_REST.into(), owner: Some(mailbox.key()), ..Filter::default() };
        Ok(format!(
            "{done} Its retained mail ({}), its rules for senders ({}), its records and its scripts are kept. The rules \
             and scripts still run, and whoever gets this address next will see it all. To erase it, run \
             `sievegate user erase {mailbox}`.",
            stores.spool.count(&mail).await?,
            rules.senders.len()
        ))
    }

    /// Lifts the lock that wrong passwords have put on a name.
    pub async fn unlock(&self, name: &MailboxKey, actor: &Actor) {
        unlock(self.state, name).await;
        Audit(self.database).record(actor, Act::Account, name, "unlocked the account").await;
    }

    async fn put_on_record(&self, actor: &Actor, mailbox: &Mailbox, what: &str) {
        Audit(self.database).record(actor, Act::Account, &mailbox.key(), what).await
    }
}
