//! `disconnect`. It can be run again, and then goes on where it had to stop.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::apply::{AFTER_DRY_RUN, Application, ensure_root};
use super::under_way;
use crate::cli::host::dovecot::Dovecot;
use crate::cli::host::mta::{self, Mta};
use crate::cli::plan::{self, Plan, SAVED_FOLDER};
use crate::cli::setup::load_config;
use crate::config::PostfixSettings;
use crate::text::wording::count;

const SENDMAIL_CF: &str = "/etc/mail/sendmail.cf";
const FOR_SENDMAIL: &str = "Take the INPUT_MAIL_FILTER line that names sievegate out of sendmail.mc, rebuild sendmail.cf and \
    restart Sendmail. Take out the other lines that name it once `sievegate outbox list` shows nothing.";

pub async fn disconnect(path: &Path, is_dry_run: bool) -> Result<()> {
    let config = load_config(path)?;
    let postfix = mta::postfix_settings(&config)?;
    let mta = postfix.as_ref().map(|postfix| Mta { postfix, config: &config });
    let dovecot = Dovecot::read(postfix.as_deref()).unwrap_or_else(|why| {
        eprintln!("sievegate: Dovecot is left as it is, since its settings cannot be used: {why}");
        None
    });
    let first = mta.map(plan::to_stop_filtering).transpose()?.unwrap_or_default();
    let rest = plan::to_remove_the_rest(mta, dovecot.as_ref())?;
    let sendmail_calls_us = mta.is_none() && sendmail_calls_us();
    if first.is_empty() && rest.is_empty() && !sendmail_calls_us {
        return Ok(say!("This host is not connected, and nothing was changed.")?);
    }
    say!("{}", (first.summary() + &rest.summary()).trim_start())?;
    if sendmail_calls_us {
        say!("{FOR_SENDMAIL}")?;
        ensure!(
            is_dry_run || rest.is_empty(),
            "Sendmail still calls sievegate, so Dovecot's script stays; run this again afterwards"
        );
        return Ok(());
    }
    if is_dry_run {
        return Ok(say!("{AFTER_DRY_RUN}")?);
    }
    ensure_root()?;

    let is_running = postfix.as_deref().is_some_and(under_way::postfix_is_running);
    apply(first, is_running).await?;
    if let Some(waiting) = under_way::wait_for_the_end(path, &config, postfix.as_deref()).await? {
        bail!(
            "the MTA no longer calls sievegate, but {waiting}.\n\
             So the return ports and Dovecot's script stay for now; run `sievegate disconnect` again later."
        );
    }
    // Read Postfix's settings again, because the first plan has changed its files.
    let postfix = match postfix {
        Some(old) => Some(Arc::new(PostfixSettings::read(&old.folder).map_err(anyhow::Error::msg)?)),
        None => None,
    };
    let mta = postfix.as_ref().map(|postfix| Mta { postfix, config: &config });
    apply(plan::to_remove_the_rest(mta, dovecot.as_ref())?, is_running).await?;
    for folder in postfix.iter().map(|postfix| &*postfix.folder).chain(dovecot.as_ref().map(Dovecot::folder))
    {
        let _ = std::fs::remove_dir_all(folder.join(SAVED_FOLDER));
    }
    say!("Disconnected. sievegate can be stopped now.")?;
    match under_way::stored_copies(path) {
        0 => Ok(()),
        stored => Ok(say!(
            "Its spool still has {}. To release one, connect again.",
            count(stored, "retained or held message")
        )?),
    }
}

async fn apply(mut plan: Plan, postfix_is_running: bool) -> Result<()> {
    plan.postfix_is_stopped = !postfix_is_running;
    Application { plan: &plan, saves_files: false, service_user: None }.carry_out(async { Ok(()) }).await
}

fn sendmail_calls_us() -> bool {
    let text = String::from_utf8_lossy(&std::fs::read(SENDMAIL_CF).unwrap_or_default()).into_owned();
    text.lines().any(|line| line.starts_with("Xsievegate,"))
}
