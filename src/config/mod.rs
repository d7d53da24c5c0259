//! `sievegate.toml`. Every key has a default, and an unknown key is an error.

mod access;
pub mod document;
mod entrance;
mod list;
mod list_zone;
mod port_facts;
mod ports;
mod postfix;
mod protection;
mod rates;
mod reinjection;
mod restrictions;
mod secrets;
mod sections;
mod servers;
mod sieve;
mod site;
mod spool;
mod table_text;
pub mod tls;
pub mod urls;
mod users;
pub mod values;
pub mod without_secrets;

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;

pub use self::access::{AccessSection, AuthRewrite, ChannelSection, RecipientTables};
pub use self::entrance::{CONTENT_CHECKS, Entrance};
pub use self::list::*;
pub use self::list_zone::ListZone;
use self::port_facts::PortFacts;
pub use self::ports::{ListedMilter, SmtpPort};
pub use self::postfix::*;
pub use self::protection::*;
pub use self::rates::{Rate, Rates};
pub use self::reinjection::Reinjection;
pub use self::restrictions::RestrictionsSection;
pub use self::sections::*;
pub use self::servers::*;
pub use self::sieve::*;
pub use self::spool::*;
pub use self::table_text::{has_action, table_text};
pub use self::users::*;
use self::values::FilePath;
use crate::smtp::address::is_domain;
use crate::smtp::envelope::Channel;
use crate::smtp::site::Site;
use crate::text::diagnostic::Place;
use crate::text::file::{Loader, TextFile};

const SIZE_LIMIT: u64 = 16 << 20;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sections {
    pub milter: MilterSection,
    pub log: LogSection,
    pub limits: LimitsSection,
    pub site: SiteSection,
    pub access: AccessSection,
    pub restrictions: RestrictionsSection,
    pub sieve: SieveSection,
    pub channel: BTreeMap<Channel, ChannelSection>,
    pub filter_discard: FilterDiscardSection,
    pub outbox: OutboxSection,
    pub tracking: Option<TrackingSection>,
    pub dns: DnsSection,
    pub meter: BTreeMap<String, MeterSection>,
    pub list: BTreeMap<String, ListSection>,
    pub list_commands: ListCommandsSection,
    pub protection: ProtectionSection,
    pub metrics: Option<MetricsSection>,
    pub accounts: AccountsSection,
    pub tls: Option<TlsSection>,
    pub managesieve: Option<ManageSieveSection>,
    pub console: Option<ConsoleSection>,
    pub ldap: Option<LdapSection>,
    pub cluster: Option<ClusterSection>,
    secrets: BTreeMap<String, FilePath>,
}

#[derive(Debug)]
pub struct Config {
    sections: Sections,
    file: TextFile,
    folder: PathBuf,
    /// Postfix's own settings, if `site.postfix` names them.
    pub postfix: Option<Arc<PostfixSettings>>,
    pub reinjection: Reinjection,
    pub ports: PortFacts,
    pub secrets: secrets::Secrets,
}

impl Deref for Config {
    type Target = Sections;

    fn deref(&self) -> &Sections {
        &self.sections
    }
}

impl Config {
    /// Loads the configuration. `Some` does not mean success: the loader's report may still hold errors.
    pub fn load(path: &Path, loader: &mut Loader) -> Option<Self> {
        let file = loader.read(path, SIZE_LIMIT)?;
        let mut sections: Sections = document::parse(&file, &mut loader.report)?;
        document::lint_units::<Sections>(&file, &mut loader.report);
        let folder: PathBuf = path.parent().unwrap_or(Path::new("")).into();
        let secrets = secrets::Secrets::read(&sections.secrets, &folder, loader);
        sections.sieve.dialect = sections.access.dialect;
        secrets.fill_servers(sections.ldap.as_mut(), sections.cluster.as_mut());
        secrets.fill_zones(&mut sections.protection.rbl);
        secrets.fill_zones(&mut sections.protection.dnswl);
        let mut config = Self {
            sections,
            file,
            folder,
            postfix: None,
            reinjection: Reinjection::default(),
            ports: PortFacts::default(),
            secrets,
        };
        config.check_secrets(loader);
        config.postfix = config.read_postfix(loader).map(Arc::new);
        config.reinjection = Reinjection::of(&config.milter, config.postfix.as_deref());
        if let Some(postfix) = &config.postfix {
            config.ports = PortFacts::of(postfix, &config.milter.listen);
        }
        Some(config)
    }

    /// Reports each `${NAME}` that no secret has replaced.
    fn check_secrets(&self, loader: &mut Loader) {
        for (key, lists) in [("rbl", &self.protection.rbl), ("dnswl", &self.protection.dnswl)] {
            if lists.iter().any(|list| !is_domain(list.zone.with_key())) {
                let cure = "name each `${NAME}` under [secrets], and keep only the key in its file";
                loader.report.push(self.place(&["protection", key]).error("a zone is not a domain", cure));
            }
        }
        if let Some(offset) = self.file.text.find(without_secrets::SECRET_REMOVED) {
            let place = Place::from(self.file.location(self.file.line_of(offset)));
            let cause = "this file comes from `history export`, which has left a secret out";
            loader.report.push(place.warning(cause, "put the secret back before the file goes live"));
        }
        let cluster = self.cluster.as_ref();
        for (key, text) in [
            (["ldap", "password"], self.ldap.as_ref().map(|ldap| &ldap.password)),
            (["cluster", "redis"], cluster.and_then(|cluster| cluster.redis.as_ref())),
            (["cluster", "postgres"], self.postgres()),
        ] {
            if text.is_some_and(|text| text.0.split_once("${").is_some_and(|(_, rest)| rest.contains('}'))) {
                let cause = "`${…}` names no secret here, so it stands for itself";
                loader.report.push(self.place(&key).warning(cause, "name its file under [secrets]"));
            }
        }
    }

    /// Reads Postfix's settings. It is no error if /etc/postfix has no main.cf, so that the starter configuration runs
    /// on any host.
    fn read_postfix(&self, loader: &mut Loader) -> Option<PostfixSettings> {
        let folder = self.path(self.site.postfix.as_ref()?);
        let main = folder.join("main.cf");
        loader.watch(&main);
        loader.watch(&folder.join("master.cf"));
        let place = self.place(&["site", "postfix"]);
        if matches!(main.try_exists(), Ok(false)) {
            if folder != Path::new("/etc/postfix") {
                let cause = format!("there is no {}", main.display());
                loader
                    .report
                    .push(place.error(cause, "name the folder that `postconf config_directory` prints"));
            }
            return None;
        }
        let settings = PostfixSettings::read(&folder).map_err(|why| {
            let cure =
                "see that `postconf -xP` works for this user; it fails on a setting that refers to itself";
            place.error(format!("cannot read Postfix's settings: {why}"), cure)
        });
        let settings = loader.report.take(settings)?;
        settings.named_files.iter().for_each(|file| loader.watch(file));
        Some(settings)
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn path(&self, path: &FilePath) -> PathBuf {
        self.folder.join(path.0.to_str().map_or(&*path.0, |text| Path::new(urls::without_url_scheme(text))))
    }

    /// Reads the file that a key names, if it is set.
    pub fn read(&self, path: Option<&FilePath>, limit: u64, loader: &mut Loader) -> Option<TextFile> {
        loader.read(&self.path(path?), limit)
    }

    /// Where a key is written, such as `["sieve", "user"]`.
    pub fn place(&self, key: &[&str]) -> Place {
        document::place_of(&self.file, key)
    }

    /// Whether `limits.message_size` is the site's own rule, which FROM_ACCESS may raise. The MTA's limit must then be
    /// higher, so every body is measured here.
    pub fn measures_every_body(&self) -> bool {
        self.access.raise_limits && self.limits.message_size.0 != LimitsSection::default().message_size.0
    }

    pub fn state_dir(&self) -> PathBuf {
        match &self.site.state_dir {
            Some(path) => self.path(path),
            None if self.folder.starts_with("/etc") => "/var/lib/sievegate".into(),
            None => self.folder.join("var"),
        }
    }

    /// The folder of the scripts that stand for the rules which people set in the console. `None` if nobody can set any.
    pub fn rules_folder(&self) -> Option<PathBuf> {
        (self.console.is_some() || self.postgres().is_some()).then(|| self.state_dir().join("rules"))
    }

    pub fn postgres(&self) -> Option<&Secret> {
        self.cluster.as_ref()?.postgres.as_ref()
    }

    /// The base URL for links in mail, without a final slash. It comes only from the configuration, never from a
    /// request's Host field.
    pub fn console_url(&self) -> Option<&str> {
        Some(self.console.as_ref()?.url.as_ref()?.trim_end_matches('/'))
    }

    pub fn to_site(&self) -> Site {
        site::build(&self.site, self.postfix.as_deref())
    }
}
