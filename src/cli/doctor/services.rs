//! The server itself, and the servers that it depends on.

use anyhow::{Context, Result, bail, ensure};

use super::findings::Findings;
use crate::cli::host::probe::milter_answers;
use crate::cli::host::user::current_name;
use crate::config::values::Period;
use crate::config::{Config, PasswordCheck};
use crate::directory::ldap::Freshness;
use crate::dns::Dns;
use crate::dns::list::Listing;
use crate::policy::Policy;
use crate::service::accounts::dovecot;
use crate::service::control::{self, Request};
use crate::service::{SPOOL_FILE, Stores};
use crate::spool::{CopyState, Room};
use crate::state::Redis;
use crate::system::clock::{HOUR, Time};
use crate::system::disk::Disk;
use crate::system::lookup::Lookup;
use crate::text::file::Loader;

const OUTSIDE_NAME: &str = "iana.org";

pub async fn examine(policy: &Policy, findings: &mut Findings) {
    let config = &policy.config;
    findings.examine("socket", milter_answers(config)).await;
    findings.examine("state folder", state_folder(config)).await;
    advise_on_max_size(config, findings);
    findings.examine("DNS", dns(policy)).await;
    if let Some(redis) = Redis::load(config, &mut Loader::default()) {
        let answers = async {
            match redis.probe().await {
                Ok(()) => Ok("it answers, and takes writes".into()),
                Err(why) => bail!("it does not answer as mail needs ({why}); check `redis` under [cluster]"),
            }
        };
        findings.examine("Redis", answers).await;
    }
    if let Some(ldap) = &policy.ldap {
        let postmaster = policy.site.mailbox(&policy.site.postmaster());
        let answers = async {
            match ldap.user(&postmaster, &["1.1"], Freshness::Fresh).await {
                Lookup::CouldNotTell(why) => bail!("{why}; check [ldap]"),
                _ => Ok("it answers".into()),
            }
        };
        findings.examine("LDAP", answers).await;
    }
    if config.accounts.check_with == PasswordCheck::Dovecot {
        findings.examine("Dovecot's auth socket", auth_socket(config)).await;
    }
}

/// Reads Dovecot's greeting, and tries no password.
async fn auth_socket(config: &Config) -> Result<String> {
    let (path, user) = (config.path(&config.accounts.dovecot_socket), current_name());
    let mechanisms = dovecot::mechanisms(&path).await.with_context(|| {
        format!(
            "add `unix_listener auth-sievegate {{ user = {user} }}` to Dovecot's `service auth`, and name it as \
             `dovecot_socket` under [accounts]; {user} cannot connect to {}",
            path.display()
        )
    })?;
    ensure!(
        mechanisms.iter().any(|mechanism| mechanism == "PLAIN"),
        "{} does not offer PLAIN; name a socket for clients, and add plain to auth_mechanisms",
        path.display()
    );
    Ok(format!("{user} can check passwords at {}", path.display()))
}

async fn state_folder(config: &Config) -> Result<String> {
    let troubles = control::ask(config, Request::ListTroubles).await?.troubles;
    ensure!(troubles.is_empty(), "the server says: {}", troubles.join("; "));
    let cure =
        || format!("see that {} and its files belong to {}", config.state_dir().display(), current_name());
    let stores = Stores::open(config).with_context(cure)?;
    stores.spool.probe().await.context("cannot write to the spool")?;
    let any_text = stores.database.read(|sql| sql.query("SELECT $1", &["李".into()])).await;
    any_text.context("the database cannot hold every script; make one with the encoding UTF8")?;
    let disk = Disk::of(&stores.folder)?;
    let (free, totals) = (disk.free, stores.spool.totals().await?);
    if let Some(room) = &stores.spool.room {
        room.promise(&[], &config.filter_discard)?;
    }
    ensure!(
        free > 3 * config.limits.message_size.0,
        "only {} MB are free in {}; make room",
        free >> 20,
        stores.folder.display()
    );
    if let Some(age) =
        totals.oldest_outgoing.map(|oldest| Time::now().since(oldest)).filter(|&age| age > HOUR)
    {
        bail!("mail has waited in the outbox for {}; see `sievegate outbox list`", Period(age));
    }
    let held =
        totals.copies.iter().find(|(state, _)| *state == CopyState::Held).map_or(0, |(_, count)| *count);
    Ok(format!("{} is writable, with {} MB free and {held} held", stores.folder.display(), free >> 20))
}

fn advise_on_max_size(config: &Config, findings: &mut Findings) {
    let (folder, settings) = (config.state_dir(), &config.filter_discard);
    let Ok(disk) = Disk::of(&folder) else { return };
    let spool = folder.join(SPOOL_FILE).metadata().map_or(0, |spool| spool.len());
    let room = (spool + disk.free).saturating_sub(Room::reserve(settings, disk));
    let effect = "spam can fill the disk up to its reserve, and mail that is to be retained then gets 451";
    match settings.max_size {
        None => findings.advise("max_size", format!("{effect}; set `max_size` under [filter_discard]")),
        Some(cap) if cap.0 > room && config.postgres().is_none() => {
            findings.advise("max_size", format!("{effect}; lower `max_size` to well under {}MB", room >> 20))
        }
        Some(_) => {}
    }
}

async fn dns(policy: &Policy) -> Result<String> {
    if !policy.uses_dns() {
        return Ok("the policy asks nothing of it".into());
    } else if let Dns::Broken(why) = &*policy.dns {
        bail!("there is no resolver ({why}); set `servers` under [dns]");
    }
    let dns = policy.dns.until(tokio::time::Instant::now() + policy.config.dns.deadline.0);
    if let Lookup::CouldNotTell(why) = dns.mail_exchangers(&policy.site.primary).await {
        bail!("cannot look up {} ({why}); check `servers` under [dns]", policy.site.primary);
    }
    // Look up an outside name too, because a server that does not recurse may still answer for the site's own domain.
    if let Lookup::CouldNotTell(why) = dns.texts(OUTSIDE_NAME).await {
        bail!("cannot look up other domains ({why}); name a resolver that recurses as `servers` under [dns]");
    }
    // RFC 5782 §5: every list holds 127.0.0.2, and none holds 127.0.0.1.
    for zone in policy.config.protection.rbl.iter().map(|list| &list.zone) {
        match (dns.listing([127, 0, 0, 2].into(), zone).await, dns.listing([127, 0, 0, 1].into(), zone).await)
        {
            (Lookup::Found(_), Lookup::Missing) => {}
            (Lookup::CouldNotTell(why), _) => {
                bail!("{zone} does not work ({why}); many lists refuse public resolvers")
            }
            _ => {
                bail!("{zone} does not answer its test addresses as a block list must; remove it from `rbl`")
            }
        }
    }
    for zone in policy.config.protection.dnswl.iter().map(|list| &list.zone) {
        let ask = |last: u8| dns.allow_listing([127, 0, 0, last].into(), zone);
        match (ask(2).await, ask(1).await) {
            (Lookup::Found(Listing::Codes(_)), Lookup::Missing) => {}
            (Lookup::CouldNotTell(why), _) => {
                bail!("{zone} does not work ({why}); many lists refuse public resolvers")
            }
            (Lookup::Found(Listing::Odd(answer)), _) => {
                bail!(
                    "{zone} answers {answer}, which allows nobody; ask it through a resolver of your own, within its quota"
                )
            }
            _ => bail!(
                "{zone} does not answer its test addresses as an allow list must; remove it from `dnswl`"
            ),
        }
    }
    Ok("answers".into())
}
