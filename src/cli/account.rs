//! The `account` command, which manages who can log in to ManageSieve and the console.

use std::io::{BufRead, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;

use super::examples::examples;
use super::output::{Form, print_json};
use super::setup::{become_owner, load_config};
use crate::config::Config;
use crate::directory::postfix::Postfix;
use crate::service::Stores;
use crate::service::accounts::{Accounts, password_rules};
use crate::service::audit::{Act, Actor};
use crate::service::control::{self, Request};
use crate::smtp::site::{Mailbox, MailboxKey};
use crate::state::State;
use crate::text::file::{lenient_text, narrow};

#[derive(Subcommand)]
pub enum Account {
    /// Add an account; its password comes from a prompt or standard input
    #[command(after_help = examples(&["account add ann", "account add kim@example.net --domain-admin example.net"]))]
    Add {
        /// Its address, or a user's name in the primary domain
        name: String,
        /// Let it manage the whole site in the console
        #[arg(long)]
        admin: bool,
        /// Let it manage this domain in the console, and nothing else; repeat for several
        #[arg(long, value_name = "DOMAIN", conflicts_with = "admin", value_delimiter = ',')]
        domain_admin: Vec<String>,
    },
    /// Set a new password, unlock the account and end its logins
    #[command(after_help = examples(&["account passwd ann"]))]
    Passwd {
        /// Its address, or a user's name in the primary domain
        name: String,
    },
    /// Lift the lock that wrong passwords put on a name, and its suspension if it has sent too much
    #[command(after_help = examples(&["account unlock ann"]))]
    Unlock {
        /// Its address, or a user's name in the primary domain
        name: String,
    },
    /// Remove an account and turn its out-of-office reply off; `user erase` removes its scripts and mail too
    #[command(after_help = examples(&["account remove ann"]))]
    Remove {
        /// Its address, or a user's name in the primary domain
        name: String,
    },
    /// List the accounts
    #[command(after_help = examples(&["account list"]))]
    List,
}

fn read_password(config: &Config) -> Result<String> {
    if !std::io::stdin().is_terminal() {
        let mut bytes = Vec::new();
        std::io::stdin().lock().take(4096).read_until(b'\n', &mut bytes)?;
        // In UTF-16 the line end has a second byte.
        if bytes.starts_with(b"\xFF\xFE") && bytes.len() % 2 == 1 {
            bytes.push(0);
        }
        let bytes = narrow(bytes).map_err(anyhow::Error::msg)?;
        return Ok(lenient_text(&bytes).trim_end_matches(['\r', '\n']).into());
    }
    let ask = |prompt: String| rpassword::prompt_password(prompt).context("cannot read the password");
    let password = ask(format!("New password ({}): ", password_rules(&config.accounts)))?;
    ensure!(ask("Again: ".into())? == password, "the two passwords differ");
    Ok(password)
}

async fn unlock(config: &Config, mailbox: &Mailbox) -> Result<()> {
    control::ask(config, Request::Unlock { name: mailbox.key().as_str().into() }).await.map(drop)
}

/// Blocks and suspensions are not in the spool's database, so one can be lifted while that is down.
pub async fn put_lifting_on_record(config: &Config, actor: &Actor, owner: &MailboxKey, what: &str) {
    match Stores::open(config) {
        Ok(stores) => stores.audit().record(actor, Act::Block, owner, what).await,
        Err(error) => tracing::warn!("this is missing from the record of who did what: {error:#}"),
    }
}

/// Lets a login send again, and returns whether it was suspended.
pub async fn lift_suspension(config: &Config, login: &str, actor: &Actor) -> Result<bool> {
    let login = config.to_site().mailbox_named(login);
    let lifted = control::ask(config, Request::LiftSuspension { login: login.key() }).await?.suspensions;
    if !lifted.is_empty() {
        control::ask(config, Request::Log { line: format!("suspension lifted login={login} by={actor}") })
            .await?;
        put_lifting_on_record(config, actor, &login.key(), "lifted the suspension").await;
        say!("lifted the suspension of {login}")?;
    }
    Ok(!lifted.is_empty())
}

async fn locked(config: &Config) -> Result<Vec<MailboxKey>> {
    let names = control::ask(config, Request::ListLocks).await?.locked_names;
    Ok(names.into_iter().map(MailboxKey::from_stored).collect())
}

pub async fn run(config: &Path, command: Account, form: Form) -> Result<()> {
    let config = load_config(config)?;
    let password = match command {
        Account::Add { .. } | Account::Passwd { .. } => read_password(&config)?,
        _ => String::new(),
    };
    let actor = become_owner(&config)?;
    let postfix = config.postfix.clone().map(Postfix::new);
    // An empty `State` is enough here. The locks on names are in the server's state, and control requests read and lift
    // them.
    let (site, stores, state) = (config.to_site(), Stores::open(&config)?, State::default());
    let accounts = Accounts {
        config: &config,
        site: &site,
        ldap: None,
        postfix: postfix.as_ref(),
        database: &stores.database,
        state: &state,
    };
    match command {
        Account::Add { name, admin, domain_admin } => {
            let mailbox = accounts.mailbox(&name)?;
            accounts.add(&mailbox, &password, accounts.role(admin, &domain_admin).await?, &actor).await?;
            say!("added {mailbox}")?;
        }
        Account::Passwd { name } => {
            let mailbox = accounts.mailbox(&name)?;
            accounts.set_password(&mailbox, &password, &actor).await?;
            unlock(&config, &mailbox).await?;
        }
        Account::Unlock { name } => {
            let mailbox = accounts.mailbox(&name)?;
            unlock(&config, &mailbox).await?;
            accounts.unlock(&mailbox.key(), &actor).await;
            lift_suspension(&config, &name, &actor).await?;
        }
        Account::Remove { name } => {
            say!("{}", accounts.remove(&stores, &accounts.mailbox(&name)?, &actor).await?)?
        }
        Account::List if form == Form::Json => {
            let (all, locked) = (accounts.list().await?, locked(&config).await?);
            let shown = all.iter().map(|account| {
                let (name, expired) = (account.mailbox.key(), accounts.has_expired(account));
                serde_json::json!({ "name": name.as_str(), "admin": account.is_admin(), "domains": account.domains(), "locked": locked.contains(&name), "expired": expired })
            });
            print_json(&shown.collect::<Vec<_>>())?
        }
        Account::List => {
            let locked = locked(&config).await?;
            for account in accounts.list().await? {
                let mut line = account.mailbox.to_string();
                if account.is_admin() {
                    line += "  admin";
                }
                if !account.domains().is_empty() {
                    line += &format!("  admin of {}", account.domains().join(", "));
                }
                if locked.contains(&account.mailbox.key()) {
                    line += "  locked";
                }
                if accounts.has_expired(&account) {
                    line += "  expired";
                }
                say!("{line}")?;
            }
        }
    }
    Ok(())
}
