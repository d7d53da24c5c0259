//! What `init --from postfix:` chooses for this host: the domain, the ports, and how mail is filed into folders.

use std::net::{Ipv4Addr, TcpListener};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::net::TcpStream;

use crate::cli::host::dovecot::{Dovecot, delivers_to_dovecot};
use crate::cli::host::probe::expect_sievegate;
use crate::cli::plan::{installed_script, is_free};
use crate::config::values::{HostPort, Listen};
use crate::config::{ListedMilter, PostfixSettings, table_text};
use crate::directory::postfix::Postfix;
use crate::smtp::address::is_domain;
use crate::smtp::site::DomainClass;
use crate::system::lookup::Lookup;

pub const MILTER_PORT: u16 = 8899;
pub const RELAY_PORT: u16 = 10026;
pub const NOTICE_PORT: u16 = 10027;
/// How many ports are tried, from the usual one up.
const PORTS_TRIED: u16 = 100;
const PROBE_TIME: Duration = Duration::from_secs(2);

pub struct Choices {
    /// `None` if Postfix has its domains only in tables that cannot be listed.
    pub domain: Option<String>,
    pub milter_port: u16,
    pub relay_port: u16,
    pub notice_port: u16,
    /// Why this host cannot use `folders = "header"`. `None` if it can.
    pub no_header_because: Option<String>,
}

impl Choices {
    pub async fn for_host(postfix: &Postfix) -> Result<Self> {
        let settings = &postfix.settings;
        let milter_port = milter_port(settings).await?;
        let relay_port = return_port(settings, "postfix/sievegate", RELAY_PORT, &[milter_port])?;
        let notice_port =
            return_port(settings, "postfix/sievegate-notices", NOTICE_PORT, &[milter_port, relay_port])?;
        Ok(Self {
            domain: primary_domain(postfix).await?,
            milter_port,
            relay_port,
            notice_port,
            no_header_because: why_not_by_header(settings),
        })
    }
}

fn listen(port: u16) -> Listen {
    Listen::Tcp(HostPort { host: "127.0.0.1".into(), port })
}

/// The first of the likely names that Postfix takes mail for. The host's own name comes last.
async fn primary_domain(postfix: &Postfix) -> Result<Option<String>> {
    let settings = &postfix.settings;
    let (named, hostname) = (settings.named_domains(), settings.get("myhostname"));
    let of_class =
        |wanted| named.iter().filter(move |(_, class)| *class == wanted).map(|(domain, _)| domain.as_str());
    let likely = [settings.get("mydomain"), settings.get("myorigin")].into_iter();
    let listed =
        [DomainClass::Hosted, DomainClass::Host, DomainClass::Relayed].into_iter().flat_map(of_class);
    let is_a_site =
        |domain: &&str| *domain != hostname && !domain.starts_with("localhost") && !domain.starts_with('.');
    let parents = hostname.match_indices('.').map(|(dot, _)| &hostname[dot + 1..]);
    let tables = settings
        .list("virtual_mailbox_domains")
        .into_iter()
        .filter_map(table_text)
        .collect::<Vec<_>>()
        .join("\n");
    let in_tables = tables
        .lines()
        .filter_map(|line| line.split_whitespace().next())
        .filter(|key| is_domain(key))
        .take(10);
    for domain in likely.chain(listed).chain(parents).chain(in_tables).filter(is_a_site).chain([hostname]) {
        match postfix.class_of(domain).await {
            Lookup::Found(_) => return Ok(Some(domain.to_lowercase())),
            Lookup::Missing => {}
            Lookup::CouldNotTell(why) => bail!("cannot ask Postfix about {domain} ({why}); run this as root"),
        }
    }
    Ok(None)
}

fn can_bind(port: u16) -> bool {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}

/// Chooses the milter's port. A port also counts as free if sievegate listens on it now, or if Postfix names it only
/// because it was connected to sievegate before.
async fn milter_port(settings: &PostfixSettings) -> Result<u16> {
    let was_connected = settings.smtp_ports().iter().any(|port| port.is_shipped());
    let last = settings.list("smtpd_milters").last().copied();
    for port in MILTER_PORT..MILTER_PORT + PORTS_TRIED {
        let was_ours = was_connected && last.is_some_and(|last| ListedMilter(last).is_at(&listen(port)));
        let is_free =
            if can_bind(port) { was_ours || !settings.uses_port(port) } else { is_sievegate(port).await };
        if is_free {
            return Ok(port);
        }
    }
    bail!("no port from {MILTER_PORT} up is free; see that the loopback interface is up")
}

async fn is_sievegate(port: u16) -> bool {
    let probe = async { expect_sievegate(TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?).await };
    matches!(tokio::time::timeout(PROBE_TIME, probe).await, Ok(Ok(())))
}

/// Chooses a return port's number. If master.cf already has that return port, its number is kept.
fn return_port(settings: &PostfixSettings, syslog_name: &str, usual: u16, chosen: &[u16]) -> Result<u16> {
    let ports = settings.smtp_ports().into_iter().filter(|port| port.host() == Some("127.0.0.1"));
    let existing =
        ports.filter(|port| port.setting("syslog_name") == syslog_name).find_map(|port| port.number());
    let is_usable = |port: &u16| !chosen.contains(port) && is_free(settings, *port);
    let port = existing.or_else(|| (usual..usual + PORTS_TRIED).find(is_usable));
    port.with_context(|| format!("no port from {usual} up is free"))
}

fn why_not_by_header(settings: &PostfixSettings) -> Option<String> {
    match Dovecot::read(Some(settings)) {
        Ok(Some(dovecot)) if installed_script(&dovecot).is_some() => None,
        _ if !delivers_to_dovecot(settings) => {
            Some("Postfix does not hand mail to a Dovecot on this machine".into())
        }
        Ok(Some(dovecot)) if dovecot.has_pigeonhole() => None,
        Ok(Some(_)) => Some("Dovecot has no Sieve plugin, which is in the package dovecot-sieve".into()),
        Ok(None) => Some("there is no doveconf here".into()),
        Err(why) => Some(format!("Dovecot's settings cannot be used ({why})")),
    }
}
