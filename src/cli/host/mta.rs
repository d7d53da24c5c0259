//! Postfix's settings beside ours, and what each of its ports is for.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use anyhow::{Result, anyhow};

use crate::config::values::{HostPort, Listen};
use crate::config::{Config, ListedMilter, PostfixSettings, SmtpPort, postfix_command};

#[derive(Clone, Copy)]
pub struct Mta<'a> {
    pub postfix: &'a Arc<PostfixSettings>,
    pub config: &'a Config,
}

/// Postfix's settings, from the folder in `site.postfix` or else from Postfix's default folder. `None` if the MTA is
/// not Postfix.
pub fn postfix_settings(config: &Config) -> Result<Option<Arc<PostfixSettings>>> {
    if config.postfix.is_some() || config.site.virtusertable.is_some() {
        return Ok(config.postfix.clone());
    }
    let Some(folder) = default_folder().filter(|folder| folder.join("main.cf").exists()) else {
        return Ok(None);
    };
    let settings = PostfixSettings::read(&folder)
        .map_err(|why| anyhow!("cannot read Postfix's settings ({why}); see `postfix check`"))?;
    Ok(Some(Arc::new(settings)))
}

pub fn has_sendmail(config: &Config) -> bool {
    config.site.virtusertable.is_some()
        || ["mc", "cf"].iter().any(|end| Path::new(&format!("/etc/mail/sendmail.{end}")).exists())
}

fn default_folder() -> Option<PathBuf> {
    let output = Command::new(postfix_command("postconf")).args(["-dh", "config_directory"]).output().ok()?;
    let built_in = Path::new(String::from_utf8_lossy(&output.stdout).trim()).to_owned();
    output.status.success().then(|| std::env::var_os("MAIL_CONFIG").map_or(built_in, PathBuf::from))
}

impl<'a> Mta<'a> {
    /// The port of master.cf that answers at this address.
    pub fn port_at(self, address: &HostPort) -> Option<SmtpPort<'a>> {
        self.postfix.smtp_ports().into_iter().find(|port| {
            let is_this_host = port.host() == Some(&address.host)
                || (address.is_loopback() && (port.is_on_loopback() || port.host().is_none()));
            is_this_host && port.number() == Some(address.port)
        })
    }

    /// Whether `[outbox]` has this port's number for one of the return ports.
    pub fn outbox_names(self, port: SmtpPort<'_>) -> bool {
        self.config.outbox.return_ports().any(|address| port.number() == Some(address.port))
    }

    fn is_return_port(self, port: SmtpPort<'_>) -> bool {
        !port.is_main() && (self.outbox_names(port) || (port.is_shipped() && port.is_on_loopback()))
    }

    /// Every port but the return ports.
    pub fn site_ports(self) -> Vec<SmtpPort<'a>> {
        self.postfix.smtp_ports().into_iter().filter(|&port| !self.is_return_port(port)).collect()
    }

    /// The first port that is for the site's own users alone.
    pub fn submission_port(self) -> Option<SmtpPort<'a>> {
        self.site_ports().into_iter().find(|port| {
            let has_own_logins = port.overrides("smtpd_sasl_auth_enable") && takes_logins(*port);
            let is_originating = port.setting("milter_macro_daemon_name") == "ORIGINATING";
            let has_its_number = matches!(
                port.name.rsplit(':').next(),
                Some("submission" | "submissions" | "smtps" | "587" | "465")
            );
            !port.is_main() && !port.is_way_back() && (has_own_logins || is_originating || has_its_number)
        })
    }

    pub fn has_pipe_filter(self) -> bool {
        self.site_ports().iter().any(|port| self.postfix.is_pipe(port.setting("content_filter")))
    }

    /// How Postfix names our socket. A chrooted smtpd needs a path from the queue folder.
    pub fn our_socket(self) -> String {
        match &self.config.milter.listen {
            Listen::Tcp(address) if matches!(&*address.host, "0.0.0.0" | "::") => {
                format!("inet:localhost:{}", address.port)
            }
            Listen::Tcp(address) => format!("inet:{address}"),
            Listen::Unix(path) => {
                let path = std::path::absolute(self.config.path(path)).unwrap_or_default();
                format!(
                    "unix:{}",
                    path.strip_prefix(self.postfix.get("queue_directory")).unwrap_or(&path).display()
                )
            }
        }
    }

    pub fn is_ours(self, milter: ListedMilter<'_>) -> bool {
        milter.is_at(&self.config.milter.listen)
    }

    /// Whether sievegate is missing from a list of milters.
    pub fn lacks_us(self, list: &str) -> bool {
        self.ours_among(&ListedMilter::list(list)).is_none()
    }

    pub fn ours_among<'m>(self, milters: &[ListedMilter<'m>]) -> Option<ListedMilter<'m>> {
        milters.iter().copied().find(|&milter| self.is_ours(milter))
    }

    /// The items of a list of milters, without sievegate.
    pub fn others_among(self, list: &str) -> Vec<&str> {
        let milters = ListedMilter::list(list).into_iter();
        milters.filter(|&milter| !self.is_ours(milter)).map(|milter| milter.0).collect()
    }

    pub fn calls_us(self, port: SmtpPort<'_>) -> bool {
        self.ours_among(&port.milters()).is_some()
    }

    /// The milters that should sign our notices: one that is recognized as a signer or, failing that, the other milters
    /// that the site's own mail passes through.
    pub fn signers(self) -> Vec<String> {
        let (postfix, ports) = (self.postfix, self.site_ports());
        let calls_milters = |port: &SmtpPort<'_>| !port.has_option("no_milters");
        let list_of = |port: SmtpPort<'a>| self.others_among(port.setting("smtpd_milters"));
        let mut of_own_mail = vec![self.others_among(postfix.local_setting("non_smtpd_milters"))];
        of_own_mail.extend(self.submission_port().filter(calls_milters).map(list_of));
        let of_all_ports = ports.into_iter().filter(calls_milters).flat_map(list_of);
        let candidates: Vec<_> =
            of_own_mail.iter().flatten().copied().chain(of_all_ports).map(ListedMilter).collect();

        // Rspamd may only be scanning, so a milter that does nothing but sign comes first.
        let opendkim = opendkim_socket();
        let only_signs = |milter: &&ListedMilter<'_>| {
            (milter.looks_like_a_signer() && !milter.looks_like_a_scanner())
                || opendkim.as_ref().is_some_and(|socket| milter.is_at(socket))
        };
        let known = candidates
            .iter()
            .find(only_signs)
            .or(candidates.iter().find(|milter| milter.looks_like_a_signer()));
        let signers = match known {
            Some(signer) => vec![signer.0],
            None => of_own_mail.into_iter().find(|list| !list.is_empty()).unwrap_or_default(),
        };
        signers.into_iter().map(|milter| outside_the_chroot(postfix, ListedMilter(milter))).collect()
    }
}

fn takes_logins(port: SmtpPort<'_>) -> bool {
    port.setting("smtpd_sasl_auth_enable").eq_ignore_ascii_case("yes")
}

fn opendkim_socket() -> Option<Listen> {
    let text = std::fs::read_to_string("/etc/opendkim.conf").ok()?;
    text.lines().find_map(|line| line.strip_prefix("Socket")?.trim().parse().ok())
}

/// Makes a socket path that is absolute within Postfix's chroot relative to the queue folder. The return ports have no
/// chroot, and a relative path works with or without one.
fn outside_the_chroot(settings: &PostfixSettings, milter: ListedMilter<'_>) -> String {
    match milter.socket().split_once(":/") {
        Some((kind, path)) if Path::new(settings.get("queue_directory")).join(path).exists() => {
            milter.0.replacen(milter.socket(), &format!("{kind}:{path}"), 1)
        }
        _ => milter.0.into(),
    }
}
