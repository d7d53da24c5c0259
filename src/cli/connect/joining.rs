//! The `connect` command, which makes Postfix call sievegate and Dovecot file its mail.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio::net::TcpStream;

use super::apply::{AFTER_DRY_RUN, Application, ensure_root, saved_folder};
use super::programs::ask_ours;
use crate::cli::doctor::Findings;
use crate::cli::host::dovecot::Dovecot;
use crate::cli::host::mta::{self, Mta};
use crate::cli::host::probe::milter_answers;
use crate::cli::host::unit::Unit;
use crate::cli::host::user::ServiceUser;
use crate::cli::plan::{self, Plan};
use crate::cli::setup::load_config;
use crate::config::values::{HostPort, Listen};
use crate::config::{Config, Folders};
use crate::text::escape::Escaped;

const SENDMAIL_LINES: &str = include_str!("../../../config/sendmail/sievegate.m4");
/// How long to wait for sievegate to answer, and for Postfix to open each return port.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a server that was started a moment ago gets to open its socket.
const STARTING_TIME: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(50);

pub async fn connect(path: &Path, is_dry_run: bool) -> Result<()> {
    let config = load_config(path)?;
    let postfix = mta::postfix_settings(&config)?;
    ensure!(
        postfix.is_some() || mta::has_sendmail(&config),
        "there is neither Postfix nor Sendmail here; if Postfix has another folder, name it as `postfix` under [site]"
    );
    let mta = postfix.as_ref().map(|postfix| Mta { postfix, config: &config });
    let mut dovecot = None;
    if config.sieve.folders == Folders::Header {
        dovecot = Dovecot::read(postfix.as_deref())
            .map_err(|why| anyhow!("nothing was changed, since Dovecot's settings cannot be used: {why}"))?;
    }
    let plan = plan::to_connect(&config, mta, dovecot.as_ref())?;
    let obstacles: Vec<_> = plan
        .steps
        .iter()
        .filter(|step| step.is_obstacle())
        .map(|step| Escaped(step.to_string()).to_string())
        .collect();
    ensure!(obstacles.is_empty(), "nothing was changed, since\n{}", obstacles.join("\n"));
    if !is_dry_run {
        ensure_root()?;
        wait_for_sievegate(&config)
            .await
            .context("nothing was changed, since Postfix would defer all mail")?;
    }

    if !plan.is_empty() {
        say!("{}", plan.summary().trim_start())?;
    }
    if mta.is_none() {
        say!("{}", sendmail_lines(&config))?;
    }
    match (plan.is_empty(), is_dry_run) {
        (true, _) if mta.is_none() => Ok(()),
        (true, _) => Ok(say!("This host is connected already, and nothing was changed.")?),
        (false, true) => Ok(say!("{AFTER_DRY_RUN}")?),
        (false, false) => apply(path, &config, &plan).await,
    }
}

async fn wait_for_sievegate(config: &Config) -> Result<()> {
    let started = Instant::now();
    loop {
        let answer = tokio::time::timeout(PATIENCE, milter_answers(config)).await;
        match answer.context("sievegate does not answer; read its log")? {
            Err(_) if started.elapsed() < STARTING_TIME => tokio::time::sleep(PAUSE).await,
            answer => return answer.map(drop),
        }
    }
}

async fn apply(path: &Path, config: &Config, plan: &Plan) -> Result<()> {
    let user = ServiceUser::of(config, Unit::serving(path).as_ref());
    let application = Application { plan, saves_files: true, service_user: user.as_ref() };
    let findings = application.carry_out(prove(path, config, plan)).await?;
    say!("{findings}\n")?;
    let what = if plan.postfix_folder.is_some() { "Connected" } else { "Dovecot is set up" };
    let saved = saved_folder(plan).filter(|folder| folder.exists());
    let saved =
        saved.map(|folder| format!(" The old files are in {}.", folder.display())).unwrap_or_default();
    Ok(say!("{what}.{saved} `sievegate disconnect` undoes this.")?)
}

async fn prove(path: &Path, config: &Config, plan: &Plan) -> Result<Findings> {
    if plan.postfix_folder.is_some() {
        for address in config.outbox.return_ports() {
            wait_for_port(address).await;
        }
    }
    let mut findings: Findings = ask_ours(path, &["doctor"])?;
    if plan.postfix_folder.is_none() {
        // Sendmail has its return ports only once the operator has added the lines.
        findings.keep_only("Dovecot");
    }
    if findings.failures() > 0 {
        bail!("`doctor` does not pass the result:\n{}", findings.only_failures());
    }
    Ok(findings)
}

/// A reload takes Postfix a moment. If the port stays closed, `doctor` says so.
async fn wait_for_port(address: &HostPort) {
    let started = Instant::now();
    while address.is_loopback()
        && TcpStream::connect(address.pair()).await.is_err()
        && started.elapsed() < PATIENCE
    {
        tokio::time::sleep(PAUSE).await;
    }
}

/// The sendmail.mc lines that ship with sievegate, with this set-up's socket and ports filled in.
fn sendmail_lines(config: &Config) -> String {
    let socket = match &config.milter.listen {
        Listen::Tcp(address) => format!("inet:{}@{}", address.port, address.host),
        Listen::Unix(path) => {
            format!("unix:{}", std::path::absolute(config.path(path)).unwrap_or_default().display())
        }
    };
    let port = |address: &HostPort| format!("Addr={}, Port={}", address.host, address.port);
    // The last paragraph sets up the notice port. It is printed only if `notice_relay` is set, because without a signer
    // that port would defer all notices.
    let (common, for_notices) = SENDMAIL_LINES.rsplit_once("\ndnl\n").unwrap_or((SENDMAIL_LINES, ""));
    let mut lines = common
        .replace("inet:8899@127.0.0.1", &socket)
        .replace("Addr=127.0.0.1, Port=10026", &port(&config.outbox.relay));
    if let Some(address) = &config.outbox.notice_relay {
        lines += &format!(
            "\ndnl\n{}",
            for_notices.trim_end().replace("Addr=127.0.0.1, Port=10027", &port(address))
        );
    }
    format!("{lines}\ndnl\ndnl Then rebuild sendmail.cf, restart Sendmail, and run `sievegate doctor'.")
}
