//! `user`: exports, erases or moves all that is kept about one address.

use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Subcommand;
use serde_json::{Value, json};

use super::examples::examples;
use super::held::listing::Listed;
use super::held::open_existing;
use super::output::{Form, json, print_json};
use super::question::confirm;
use super::setup::{become_owner, load_policy};
use super::track::record_as_json;
use crate::service::accounts::Accounts;
use crate::service::audit::{Act, Actor};
use crate::service::control::{self, Request};
use crate::service::personal_data::{Amounts, Belongings, ON_ITS_WAY, PersonalData};
use crate::spool::CopyState;
use crate::state::State;
use crate::text::file::lenient_text;
use crate::text::wording::count;

#[derive(Subcommand)]
pub enum User {
    /// Print the account, scripts, rules, retained mail and records of an address, as one JSON object
    #[command(after_help = examples(&["user export ann@example.org"]))]
    Export {
        /// The mailbox, such as ann@example.org
        #[arg(value_name = "ADDR")]
        address: String,
    },
    /// Remove the account, scripts, rules, retained mail and records of an address for good
    ///
    /// Other recipients keep their copies. The address is also taken out of their tracking records, and in the record of who
    /// did what a digest takes its place. What stays is mail in the outbox, counters that expire by themselves, the log,
    /// backups, and files that the operator wrote, such as a household's script. If it is interrupted, run it again.
    #[command(after_help = examples(&["user erase ann@example.org"]))]
    Erase {
        /// The mailbox, such as ann@example.org
        #[arg(value_name = "ADDR")]
        address: String,
        /// Do not ask first
        #[arg(long, short)]
        yes: bool,
    },
    /// Move the account, scripts, rules, retained mail and records of an address to another
    ///
    /// It refuses to replace what the new address already has, and does not change the MTA's aliases. If it is interrupted, run
    /// it again.
    #[command(after_help = examples(&["user rename ann@example.org ann.lee@example.org"]))]
    Rename {
        /// The old address
        #[arg(value_name = "ADDR")]
        address: String,
        /// The new address
        new: String,
    },
}

pub async fn run(config: &Path, command: User, form: Form) -> Result<()> {
    let policy = load_policy(config)?;
    let actor = become_owner(&policy.config)?;
    let (stores, _stand_in) = open_existing(&policy.config)?;
    let state = State::default();
    let accounts = Accounts::of(&policy, &stores, &state);
    let (User::Export { address } | User::Erase { address, .. } | User::Rename { address, .. }) = &command;
    let data = PersonalData {
        policy: &policy,
        stores: &stores,
        accounts,
        person: accounts.known_mailbox(address).await?,
    };
    let (done, amounts) = match command {
        User::Export { .. } => return export(&data, &actor).await,
        User::Erase { yes, .. } => {
            if !yes {
                let what = describe(&data.amounts().await?);
                confirm(&format!(
                    "{} has {what}. Erase these, and all records of the address, for good?",
                    data.person
                ))?;
            }
            ("erased", data.erase(&actor).await?)
        }
        User::Rename { new, .. } => {
            ("moved", data.rename(&accounts.known_mailbox(&new).await?, &actor).await?)
        }
    };
    control::ask(&policy.config, Request::EraseMarks { mailbox: data.person.key() }).await?;
    if form == Form::Json {
        return Ok(print_json(&amounts)?);
    }
    say!("{done} {}, and {}", describe(&amounts), count(amounts.records, "tracking record"))?;
    if amounts.on_their_way > 0 {
        say!(
            "left waiting for approval or in the outbox: {}; see `held list` and `outbox list`",
            amounts.on_their_way
        )?;
    }
    Ok(())
}

fn describe(Amounts { account, scripts, rules, messages, .. }: &Amounts) -> String {
    let account = if *account { "an account" } else { "no account" };
    format!(
        "{account}, {}, {} and {}",
        count(*scripts, "script"),
        count(*rules, "rule"),
        count(*messages, "message")
    )
}

async fn export(data: &PersonalData<'_>, actor: &Actor) -> Result<()> {
    let Belongings { account, scripts, drafts, rules } = data.belongings().await?;
    let marks =
        control::ask(&data.policy.config, Request::ListMarks { mailbox: data.person.key() }).await?.marks;
    let account = account.map(|account| {
        let password_set = account.changed.map(|time| time.to_string());
        json!({ "admin": account.is_admin(), "domains": account.domains(), "password_set": password_set })
    });
    let script = |(name, text): (&String, &Vec<u8>)| json!({ "name": name, "active": scripts.active() == Some(name), "text": lenient_text(text) });
    let all_but_mail = json!({
        "address": data.person.key(),
        "account": account,
        "scripts": scripts.scripts.iter().map(script).collect::<Value>(),
        "drafts": drafts.iter().map(|(name, text)| json!({ "name": name, "text": text })).collect::<Value>(),
        "rules": rules,
        "records": data.records().await?.iter().map(record_as_json).collect::<Result<Value>>()?,
        "acts": data.acts().await?,
        "marks": marks,
    });
    data.stores
        .audit()
        .record(actor, Act::Account, &data.person.key(), "exported the user's data and mail")
        .await;
    // The mail is added to the object one message at a time, since all of it may not fit in memory.
    let (mut out, text) = (BufWriter::new(std::io::stdout()), json(&all_but_mail)?);
    write!(out, "{},\"mail\":[", &text[..text.len() - 1])?;
    write_mail(data, &mut out).await?;
    writeln!(out, "]}}")?;
    Ok(out.flush()?)
}

async fn write_mail(data: &PersonalData<'_>, out: &mut impl Write) -> Result<()> {
    let states = [&CopyState::AT_REST[..], &ON_ITS_WAY].concat();
    let (spool, mut filter, mut separator) = (&data.stores.spool, data.mail(&states), "");
    filter.limit = 100;
    loop {
        let page = spool.list(filter.clone()).await?;
        let Some(last) = page.last() else { return Ok(()) };
        filter.before_id = Some(last.id.to_string());
        for copy in &page {
            let mut value = serde_json::to_value(Listed::from(&spool.described(copy).await))?;
            match String::from_utf8(spool.bytes(copy, usize::MAX).await?) {
                Ok(text) => value["message"] = text.into(),
                Err(other) => value["message_base64"] = BASE64_STANDARD.encode(other.as_bytes()).into(),
            }
            write!(out, "{separator}\n{}", json(&value)?)?;
            separator = ",";
        }
    }
}
