//! `held` and `outbox`. They work whether or not the server is running.

mod acting;
pub mod listing;
mod search;

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use clap::Subcommand;
use tempfile::TempDir;

use self::acting::{Desk, Selection};
use self::search::HeldSearch;
use super::examples::examples;
use super::output::Form;
use super::setup::{become_owner, load_config};
use crate::config::Config;
use crate::service::audit::Act;
use crate::service::handling::Disposal;
use crate::service::{SPOOL_FILE, Stores, route};
use crate::smtp::address::Address;
use crate::spool::{Attempt, Choice, CopyState, Filter};
use crate::text::wording::count;

#[derive(Subcommand)]
pub enum Held {
    /// List retained and held copies, newest first
    #[command(after_help = examples(&["held list --to ann --since 2d", "held list --state held --text 'gift card'"]))]
    List(HeldSearch),
    /// Show a copy's envelope, why it is here, and its header
    #[command(after_help = examples(&["held show 1ma8hsqc1ehqdkk"]))]
    Show {
        /// As `held list` gives it
        id: String,
        /// Print the whole message as it is, and nothing else
        #[arg(long)]
        raw: bool,
    },
    /// Deliver copies, unfiltered
    ///
    /// With an id, --to releases that recipient's copy of the message. Anyone else is sent an extra copy.
    ///
    /// Without an id, it asks first. The question counts the held mail, the programs and the forgeries among the copies that it
    /// can examine in three seconds. Mail that arrives after the question is left alone. If the work is interrupted, run it
    /// again: no copy is sent twice.
    #[command(after_help = examples(&["held release 1ma8hsqc1ehqdkk", "held release --rule 'Prize spam' --since 2026-12-24T09:00"]))]
    Release(Selection),
    /// List what waits for a list's moderator or an approver, and for whom
    #[command(after_help = examples(&["held waiting --for mod@example.org"]))]
    Waiting {
        /// Only what this moderator may answer
        #[arg(long = "for", value_name = "ADDR")]
        moderator: Option<Address>,
    },
    /// Accept a message that waits for a moderator or an approver
    ///
    /// With an id alone, it is delivered at once. With a token or --as, this counts as that person's approval.
    #[command(after_help = examples(&["held accept 1ma8hsqc1ehqdkk --as mod@example.org"]))]
    Accept {
        /// The copy's id, or a token from a notice
        id: String,
        /// Count only as this moderator's approval
        #[arg(long = "as", value_name = "ADDR")]
        moderator: Option<Address>,
    },
    /// Reject a message that waits for a moderator or an approver; it is then retained
    #[command(after_help = examples(&["held reject 1ma8hsqc1ehqdkk"]))]
    Reject {
        /// The copy's id, or a token from a notice
        id: String,
    },
    /// Delete copies for good
    #[command(after_help = examples(&["held delete 1ma8hsqc1ehqdkk", "held delete --from pest.example --yes"]))]
    Delete(Selection),
}

#[derive(Subcommand)]
pub enum Outbox {
    /// List the copies that are waiting
    #[command(after_help = examples(&["outbox list"]))]
    List,
    /// Try to send them all now
    #[command(after_help = examples(&["outbox flush"]))]
    Flush,
}

/// Opens the stores without creating a spool, since a new one would hide the loss of the old from `backup` and from the
/// operator. If there is no spool, an empty one in a temporary folder is used.
pub fn open_existing(config: &Config) -> Result<(Stores, Option<TempDir>)> {
    let spool = config.state_dir().join(SPOOL_FILE);
    if config.postgres().is_some() || spool.try_exists().unwrap_or(true) {
        return Ok((Stores::open(config)?, None));
    }
    eprintln!("There is no spool at {}. The server makes one when it starts.", spool.display());
    let folder = TempDir::new()?;
    Ok((Stores::open_in(config, folder.path().into())?, Some(folder)))
}

pub async fn held(config: &Path, command: Held, form: Form) -> Result<bool> {
    let config = load_config(config)?;
    let actor = become_owner(&config)?;
    let (stores, _stand_in) = open_existing(&config)?;
    let desk = Desk { stores: &stores, config: &config, site: config.to_site(), actor, form };
    let result = carry_out(&desk, command).await;
    stores.records.save(&config).await;
    result
}

async fn carry_out(desk: &Desk<'_>, command: Held) -> Result<bool> {
    let Desk { stores, site, form, .. } = desk;
    match command {
        Held::List(search) => {
            let filter = search.into_filter(site, &[&CopyState::AT_REST[..], &[CopyState::Waiting]].concat());
            listing::list(&stores.spool, filter, *form).await?
        }
        Held::Show { id, raw } => show(desk, &id, raw).await?,
        Held::Waiting { moderator } => {
            listing::waiting(stores, moderator.map(|one| site.mailbox(&one).key()), *form).await?
        }
        Held::Accept { id, moderator } => desk.answer(&id, Choice::Accept, moderator).await?,
        Held::Reject { id } => desk.answer(&id, Choice::Reject, None).await?,
        Held::Release(selection) => return desk.handle(selection, Disposal::Release).await,
        Held::Delete(selection) => return desk.handle(selection, Disposal::Delete).await,
    }
    Ok(true)
}

async fn show(desk: &Desk<'_>, id: &str, is_raw: bool) -> Result<()> {
    let spool = &desk.stores.spool;
    let copy = spool.described(&desk.find(id).await?).await;
    desk.stores.audit().record_mail(&desk.actor, Act::Read, std::slice::from_ref(&copy)).await;
    if !is_raw {
        return listing::show(desk.stores, &copy, desk.form).await;
    }
    let mail = spool.mail(&copy).await?;
    for number in 0.. {
        let Some(piece) = spool.piece(&mail, number).await? else { break };
        std::io::stdout().write_all(&piece)?;
    }
    Ok(())
}

pub async fn outbox(config: &Path, command: Outbox, form: Form) -> Result<bool> {
    let config = load_config(config)?;
    become_owner(&config)?;
    let (stores, _stand_in) = open_existing(&config)?;
    match command {
        Outbox::List => {
            let outgoing = Filter { states: vec![CopyState::Outgoing], ..Filter::default() };
            listing::list(&stores.spool, outgoing, form).await?;
            Ok(true)
        }
        Outbox::Flush => {
            stores.spool.hasten().await?;
            let attempts = stores.outbox.send_all(route(&config, &config.to_site())).await?;
            stores.records.save(&config).await;
            let sent = attempts.iter().filter(|(_, attempt)| *attempt == Attempt::Sent).count();
            say!("sent {sent} of {}", count(attempts.len(), "message"))?;
            Ok(sent == attempts.len())
        }
    }
}
