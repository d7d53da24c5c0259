//! What a command can ask of a server.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::policy::{give_back_notice, vacation_marks};
use crate::protection::{blocks, lift_suspension, suspensions, trusts};
use crate::service::accounts;
use crate::sieve::duplicate_marks;
use crate::smtp::site::MailboxKey;
use crate::state::{Fact, KeyPart, Space, State, client_key, compound_key};
use crate::system::clock::Time;

/// A command that gets no answer in time carries the request out itself, so a request can be carried out twice. At
/// worst that doubles a line in the log, or allows one notice more.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "request", rename_all = "snake_case")]
pub enum Request {
    /// Lists the temporary blocks and the suspended logins.
    ListBlocks,
    LiftSuspension {
        login: MailboxKey,
    },
    /// Without an address, all temporary blocks are lifted.
    LiftBlocks {
        ip: Option<IpAddr>,
    },
    /// Read-then-send: `user` has just logged in to the mail store from `ip`.
    Trust {
        ip: IpAddr,
        user: String,
    },
    ListLocks,
    Unlock {
        name: String,
    },
    /// A list's notice to this mailbox has been accepted, so it no longer counts against `notices_per_day`.
    GiveBackNotice {
        mailbox: String,
    },
    /// Lists the marks that a mailbox has left: of its vacation replies, its `duplicate` tests and its wrong passwords.
    ListMarks {
        mailbox: MailboxKey,
    },
    EraseMarks {
        mailbox: MailboxKey,
    },
    /// Asks what is wrong with the stores as the server has them open. Without a server, nothing is.
    ListTroubles,
    /// Writes a line to the server's log. The command has escaped the line already.
    Log {
        line: String,
    },
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Answer {
    /// The blocks that were listed or lifted, each with its client, sorted by the time at which they expire.
    pub blocks: Vec<(String, Fact)>,
    /// The suspensions that were listed or lifted, each with its login.
    #[serde(default)]
    pub suspensions: Vec<(String, Fact)>,
    pub locked_names: Vec<String>,
    /// The keys of the marks that were listed or erased.
    #[serde(default)]
    pub marks: Vec<String>,
    #[serde(default)]
    pub troubles: Vec<String>,
}

impl Request {
    pub(super) fn changes_state(&self) -> bool {
        !matches!(
            self,
            Self::ListBlocks
                | Self::ListLocks
                | Self::ListTroubles
                | Self::ListMarks { .. }
                | Self::Log { .. }
        )
    }

    pub(super) async fn carry_out(self, config: &Config, state: &State) -> Result<Answer> {
        let mut answer = Answer::default();
        match self {
            Self::ListBlocks => {
                answer.blocks = list_blocks(config, state).await?;
                answer.suspensions = list_suspensions(state).await?;
            }
            Self::LiftSuspension { login } => answer.suspensions = lift_login(config, state, &login).await?,
            Self::LiftBlocks { ip } => answer.blocks = lift_blocks(config, state, ip).await?,
            Self::Trust { ip, user } => {
                let lifetime = config.protection.read_then_send.0;
                ensure!(!lifetime.is_zero(), "read-then-send is off in the running server; reload it");
                state.set(&trusts(), &client_key(ip), &user, lifetime, Time::now()).await;
            }
            Self::ListLocks => {
                let locked = accounts::locked(config, state).await;
                answer.locked_names = locked.iter().map(|name| name.as_str().to_owned()).collect();
            }
            Self::Unlock { name } => accounts::unlock(state, &MailboxKey::from_stored(name)).await,
            Self::GiveBackNotice { mailbox } => {
                give_back_notice(config, state, &MailboxKey::from_stored(mailbox)).await
            }
            Self::ListMarks { mailbox } => {
                answer.marks = marks_of(state, &mailbox).await?.into_iter().map(|(_, key)| key).collect()
            }
            Self::EraseMarks { mailbox } => {
                for (space, key) in marks_of(state, &mailbox).await? {
                    state.remove(&space, &key, Time::now()).await;
                    answer.marks.push(key);
                }
            }
            Self::ListTroubles => {}
            Self::Log { line } => tracing::info!("{}", line.replace(char::is_control, " ")),
        }
        Ok(answer)
    }
}

async fn marks_of(state: &State, mailbox: &MailboxKey) -> Result<Vec<(Space, String)>> {
    // The mailbox is the whole of a key, or the first of its parts.
    let as_first_part = compound_key(&[KeyPart::Text(mailbox.as_str())]);
    let is_theirs =
        |key: &String| key == mailbox.as_str() || key.starts_with(as_first_part.trim_end_matches(')'));
    let mut marks = Vec::new();
    for space in [vacation_marks(), accounts::attempts()].into_iter().chain(duplicate_marks(mailbox)) {
        let facts = state.try_list(&space, Time::now()).await.context("cannot read the marks in Redis")?;
        marks.extend(facts.into_iter().map(|(key, _)| key).filter(is_theirs).map(|key| (space.clone(), key)));
    }
    Ok(marks)
}

async fn list_blocks(config: &Config, state: &State) -> Result<Vec<(String, Fact)>> {
    let listed = state.try_list(&blocks(&config.protection), Time::now()).await;
    let mut listed = listed.context("cannot read the blocks in Redis")?;
    listed.sort_by_key(|(_, fact)| fact.expires);
    Ok(listed)
}

async fn list_suspensions(state: &State) -> Result<Vec<(String, Fact)>> {
    let listed = state.try_list(&suspensions(), Time::now()).await;
    let mut listed = listed.context("cannot read the suspensions in Redis")?;
    listed.sort_by_key(|(_, fact)| fact.since);
    Ok(listed)
}

async fn lift_login(config: &Config, state: &State, login: &MailboxKey) -> Result<Vec<(String, Fact)>> {
    let mut lifted = list_suspensions(state).await?;
    lifted.retain(|(name, _)| name == login.as_str());
    let is_lifted = lifted.is_empty() || lift_suspension(&config.protection, state, login).await;
    ensure!(is_lifted, "Redis took no change; see `sievegate doctor`");
    Ok(lifted)
}

async fn lift_blocks(config: &Config, state: &State, ip: Option<IpAddr>) -> Result<Vec<(String, Fact)>> {
    let (space, now, mut lifted) =
        (blocks(&config.protection), Time::now(), list_blocks(config, state).await?);
    if let Some(ip) = ip {
        lifted.retain(|(client, _)| *client == client_key(ip));
        ensure!(!lifted.is_empty(), "that address is not blocked");
    }
    for (client, _) in &lifted {
        state.remove(&space, client, now).await;
    }
    // A removal reports no error if Redis refuses writes, so read the list again to see that the block is gone.
    if let Some((first, _)) = lifted.first() {
        let is_left = list_blocks(config, state).await?.iter().any(|(client, _)| client == first);
        ensure!(!is_left, "Redis took no change; see `sievegate doctor`");
    }
    Ok(lifted)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::clock::{DAY, HOUR};
    use crate::text::file::Loader;

    #[tokio::test]
    async fn an_address_lifts_its_own_block_and_no_address_lifts_all() {
        let settings = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&settings, "site.domains = ['example.org']").unwrap();
        let (config, state) =
            (Config::load(settings.path(), &mut Loader::default()).unwrap(), State::default());
        for (client, lifetime) in [("192.0.2.1", DAY), ("192.0.2.2", HOUR), ("2001:db8::/64", DAY)] {
            state.set(&blocks(&config.protection), client, "a trap", lifetime, Time::now()).await;
        }
        let lift = async |ip: Option<&str>| {
            let request = Request::LiftBlocks { ip: ip.map(|ip| ip.parse().unwrap()) };
            let answer = request.carry_out(&config, &state).await.map_err(|error| error.to_string())?;
            Ok::<_, String>(answer.blocks.into_iter().map(|(client, _)| client).collect::<Vec<_>>().join(" "))
        };
        assert_eq!(lift(Some("2001:db8::7")).await.unwrap(), "2001:db8::/64");
        assert_eq!(lift(Some("2001:db8::7")).await.unwrap_err(), "that address is not blocked");
        assert_eq!(lift(None).await.unwrap(), "192.0.2.2 192.0.2.1");
        assert_eq!(lift(None).await.unwrap(), "");
    }
}
