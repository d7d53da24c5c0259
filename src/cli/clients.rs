//! `address`, `blocked` and `trust`.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Result, ensure};
use serde_json::json;

use super::account::{lift_suspension, put_lifting_on_record};
use super::arguments::{Blocked, IpOrLogin};
use super::output::{Form, print_json};
use super::setup::{become_owner, load_config, load_policy, replay_surroundings};
use crate::config::Config;
use crate::policy::Session;
use crate::service::control::{self, Answer, Request};
use crate::smtp::site::MailboxKey;
use crate::state::State;
use crate::system::clock::Time;
use crate::text::escape::Escaped;
use crate::text::wording::count;

pub async fn address(config: &Path, ip: IpAddr, form: Form) -> Result<()> {
    let policy = load_policy(config)?;
    let standing = Session::new(policy.clone(), replay_surroundings(&policy, false)).standing_of(ip).await;
    if form == Form::Json {
        return Ok(print_json(
            &json!({ "address": ip, "class": standing.class.name(), "reason": standing.reason, "at": standing.at }),
        )?);
    }
    let at = standing.at.as_ref().map(|at| format!("  ({at})")).unwrap_or_default();
    Ok(say!("{ip} is {}{at}", Escaped(standing.to_string()))?)
}

pub async fn blocked(config: &Path, command: Blocked, form: Form) -> Result<()> {
    let config = load_config(config)?;
    let actor = become_owner(&config)?;
    let ip = match command {
        Blocked::List => return list_blocked(&config, form).await,
        Blocked::Clear { who: Some(IpOrLogin::Login(login)) } => {
            ensure!(lift_suspension(&config, &login, &actor).await?, "that login is not suspended");
            return Ok(());
        }
        Blocked::Clear { who: Some(IpOrLogin::Ip(ip)) } => Some(ip),
        Blocked::Clear { who: None } => None,
    };
    let lifted = control::ask(&config, Request::LiftBlocks { ip }).await?.blocks;
    if !lifted.is_empty() {
        let what = ip.map_or("lifted all temporary blocks".into(), |ip| format!("lifted the block on {ip}"));
        put_lifting_on_record(&config, &actor, &MailboxKey::default(), &what).await;
    }
    Ok(say!("lifted {}", count(lifted.len(), "block"))?)
}

async fn list_blocked(config: &Config, form: Form) -> Result<()> {
    let Answer { blocks, suspensions, .. } = control::ask(config, Request::ListBlocks).await?;
    if form == Form::Json {
        let blocks = blocks.iter().map(
            |(key, fact)| json!({ "address": key, "until": fact.expires.to_string(), "reason": fact.text }),
        );
        let logins = suspensions
            .iter()
            .map(|(key, fact)| json!({ "login": key, "since": fact.since.to_string(), "reason": fact.text }));
        return Ok(print_json(&blocks.chain(logins).collect::<Vec<_>>())?);
    }
    for (client, fact) in &blocks {
        say!("{client:<24} until {}  {}", fact.expires, Escaped(&fact.text))?;
    }
    for (login, fact) in &suspensions {
        say!("{:<24} suspended since {}  {}", Escaped(login).to_string(), fact.since, Escaped(&fact.text))?;
    }
    Ok(())
}

pub async fn trust(config: &Path, ip: IpAddr, user: &str) -> Result<()> {
    let policy = load_policy(config)?;
    become_owner(&policy.config)?;
    policy.guard(&State::default(), Time::now()).may_trust(ip, user).map_err(anyhow::Error::msg)?;
    control::ask(&policy.config, Request::Trust { ip, user: user.into() }).await.map(drop)
}
