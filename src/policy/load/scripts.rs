//! Which scripts a recipient has, level by level.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::filing_settings::FilingSettings;
use crate::access::{AttachedScript, ScriptSource};
use crate::config::urls::names_directory;
use crate::config::values::FilePath;
use crate::config::{Config, Dialect};
use crate::directory::ldap::Ldap;
use crate::scripts::references::{Personal, Resolver};
use crate::scripts::template::Template;
use crate::scripts::{FILE_LIMIT, Library};
use crate::sieve::{self, Abilities, Fetched, Privilege, Script};
use crate::smtp::address::Address;
use crate::smtp::envelope::Channel;
use crate::smtp::site::{Mailbox, MailboxKey, Site};
use crate::system::lookup::Lookup;
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::text::diagnostic::{Location, Place, Report};
use crate::text::file::{Loader, TextFile};
use crate::text::hex::digest;
use crate::text::stamp::Stamp;
use crate::trace::{Level, Rule};

pub struct LevelScript {
    pub level: Level,
    pub script: Fetched,
}

#[derive(Default)]
struct ChannelScripts {
    source: Option<Arc<Script>>,
    destination: Option<Arc<Script>>,
    user: Option<Template>,
}

pub struct Scripts {
    pub library: Library,
    pub filing: FilingSettings,
    /// The errors for includes and list names in system scripts that refer to nothing. They make `check` and a
    /// reload fail. The server still starts, since no message may ever reach those lines.
    pub unresolved: Report,
    ldap: Option<Arc<Ldap>>,
    system: Option<Arc<Script>>,
    channels: BTreeMap<Channel, ChannelScripts>,
    domain: Option<Template>,
    has_domains_in_ldap: bool,
    household: Option<Template>,
    user: Option<Template>,
    /// The folder of the scripts that are generated from the rules that users set in the console.
    rules_folder: Option<PathBuf>,
}

/// The facts that select the system scripts for one copy.
pub struct SystemLevels<'a> {
    /// The source channel. `None` for a redirect's target, since the message has already been through the system
    /// script and the source channel's script.
    pub source: Option<&'a Channel>,
    /// The destination channel. `None` if the message has already been through that channel's script.
    pub destination: Option<&'a Channel>,
    pub attached: &'a [AttachedScript],
}

impl Scripts {
    pub fn load(
        config: &Config,
        attached: &[(ScriptSource, Place)],
        ldap: Option<Arc<Ldap>>,
        loader: &mut Loader,
    ) -> Self {
        let system_script = |path: &Option<FilePath>, loader: &mut Loader| {
            let file = config.read(path.as_ref(), FILE_LIMIT, loader)?;
            sieve::compile(file, Privilege::System, config.sieve.reading(), &mut loader.report).map(Arc::new)
        };
        let mut channels = BTreeMap::new();
        for (channel, section) in &config.channel {
            let key = ["channel", channel.name(), "filter"];
            let scripts = ChannelScripts {
                source: system_script(&section.source_filter, loader),
                destination: system_script(&section.destination_filter, loader),
                user: Template::load(config, &key, section.filter.as_ref(), loader),
            };
            channels.insert(channel.clone(), scripts);
        }
        let mut attached_at_load = Vec::new();
        for (source, place) in attached {
            let file = match source {
                ScriptSource::File(path) => loader.read(path, FILE_LIMIT),
                ScriptSource::Text(text) => {
                    let decoded =
                        TextFile::decode(inline_name(&place.location), text.clone(), &mut loader.report);
                    loader.report.take(decoded)
                }
            };
            attached_at_load.extend(file.and_then(|file| {
                sieve::compile(file, Privilege::System, config.sieve.reading(), &mut loader.report)
            }));
        }
        let section = &config.sieve;
        let [domain, household, user] =
            [("domain", &section.domain), ("household", &section.household), ("user", &section.user)]
                .map(|(key, source)| Template::load(config, &["sieve", key], source.as_ref(), loader));
        lint_upstream(config, &mut loader.report);
        let mut scripts = Self {
            unresolved: Report::default(),
            library: Library::load(config, ldap.clone(), loader),
            ldap,
            system: system_script(&section.system, loader),
            channels,
            domain,
            has_domains_in_ldap: match &section.domain {
                Some(source) => names_directory(source),
                None => {
                    section.dialect == Some(Dialect::Oracle)
                        && config.ldap.as_ref().is_some_and(|ldap| ldap.scripts)
                }
            },
            household,
            user,
            rules_folder: config.rules_folder(),
            filing: FilingSettings::load(config, loader),
        };
        for folder in scripts.folders(config) {
            scripts.library.known_folders().note(&folder);
        }
        let mut resolver = Resolver::new(&scripts.library);
        for script in scripts.system_scripts().map(Arc::as_ref).chain(&attached_at_load) {
            resolver.follow(script, Personal::Global);
        }
        let Resolver { report, wanted, .. } = resolver;
        loader.watched.extend(wanted.into_iter().map(|path| (path.clone(), Stamp::of(&path).ok().flatten())));
        scripts.unresolved = report;
        scripts
    }

    /// The folders that hold all users' or domains' scripts, and that of the global ones.
    pub(super) fn folders(&self, config: &Config) -> Vec<PathBuf> {
        let outside_homes = self
            .templates()
            .chain(self.library.collections.files.collections())
            .filter(|template| template.files(config.folder()).is_some());
        let global = config.sieve.global.as_ref().map(|folder| config.path(folder));
        let folders = outside_homes.map(|template| template.folder(config.folder())).chain(global);
        folders.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// The templates for the paths of users' own scripts: the site's, and those of channels.
    pub(super) fn users_templates(&self) -> impl Iterator<Item = &Template> {
        self.user.iter().chain(self.channels.values().filter_map(|scripts| scripts.user.as_ref()))
    }

    pub(super) fn domain_template(&self) -> Option<&Template> {
        self.domain.as_ref()
    }

    pub(super) fn system_scripts(&self) -> impl Iterator<Item = &Arc<Script>> {
        self.system.iter().chain(
            self.channels.values().flat_map(|scripts| scripts.source.iter().chain(&scripts.destination)),
        )
    }

    pub(super) fn templates(&self) -> impl Iterator<Item = &Template> {
        [&self.domain, &self.household, &self.user]
            .into_iter()
            .chain(self.channels.values().map(|scripts| &scripts.user))
            .flatten()
    }

    /// Whether any script could have `ability`. Personal scripts can change at any time, so the answer is yes
    /// whenever they are configured.
    pub fn may(&self, ability: impl Fn(&Abilities) -> bool) -> bool {
        self.templates().next().is_some()
            || self.library.collections.remote.is_some()
            || self.households_in_ldap().is_some()
            || self.domains_in_ldap().is_some()
            || self.rules_folder.is_some()
            || self.system_scripts().any(|script| ability(&script.abilities))
    }

    /// The operator's scripts for one copy, from general to specific.
    pub fn of_system(&self, levels: SystemLevels<'_>) -> Vec<LevelScript> {
        let mut scripts = Vec::new();
        let mut add = |level, script: Option<&Arc<Script>>| {
            if let Some(script) = script {
                scripts.push(LevelScript { level, script: Fetched::Script(script.clone()) });
            }
        };
        if let Some(source) = levels.source {
            add(Level::System, self.system.as_ref());
            add(Level::SourceChannel, self.channels.get(source).and_then(|own| own.source.as_ref()));
        }
        if let Some(destination) = levels.destination {
            let own = self.channels.get(destination);
            add(Level::DestinationChannel, own.and_then(|own| own.destination.as_ref()));
        }
        for AttachedScript { source, rule } in levels.attached {
            scripts.push(LevelScript { level: Level::Attached, script: self.attached(source, rule) });
        }
        scripts
    }

    /// A mailbox's domain, household and user scripts, as far as it has them.
    pub async fn of_person(
        &self,
        site: &Site,
        mailbox: &Mailbox,
        channel: &Channel,
    ) -> impl Iterator<Item = LevelScript> + use<> {
        // A template without the domain applies only to local mailboxes. Otherwise an `ann` at another site would
        // get our Ann's script.
        let applies = |template: &&Template| mailbox.is_local || template.uses_domain();
        let mut domain = Fetched::None;
        if let Some(template) = self.domain.as_ref().filter(applies) {
            domain = self.in_file(template, Level::Domain, site, mailbox).await;
        } else if mailbox.is_local
            && let Some(ldap) = self.domains_in_ldap()
        {
            let text = Box::pin(ldap.domain_script(mailbox)).await.map(Some);
            let name = format!("{}/domain", mailbox.domain);
            domain = self.library.looked_up(&name, text, Privilege::Domain).unwrap_or(Fetched::None);
        }
        let household = match (self.household_in_ldap(mailbox).await, self.household.as_ref().filter(applies))
        {
            (Some(fetched), _) => fetched,
            (None, Some(template)) => self.in_file(template, Level::Household, site, mailbox).await,
            (None, None) => Fetched::None,
        };
        let of_channel = self.channels.get(channel).and_then(|own| own.user.as_ref());
        let template = of_channel.or(self.user.as_ref().filter(applies));
        let may_be_remote =
            mailbox.is_local && of_channel.is_none() && !template.is_some_and(Template::reads_entry);
        let remote = if may_be_remote { self.library.remote(mailbox, None).await } else { None };
        let user = match (remote, template) {
            (Some(fetched), _) => fetched,
            (None, Some(template)) => self.in_file(template, Level::User, site, mailbox).await,
            (None, None) => Fetched::None,
        };
        let rules_of = |owner: MailboxKey| match &self.rules_folder {
            Some(folder) => self.library.file(&rules_file(folder, &owner), Privilege::User),
            None => Fetched::None,
        };
        [
            (Level::Domain, domain),
            (Level::DomainRules, rules_of(MailboxKey::of_domain(&mailbox.domain))),
            (Level::Household, household),
            (Level::User, user),
            (Level::UserRules, rules_of(mailbox.key())),
        ]
        .into_iter()
        .filter(|(_, script)| !matches!(script, Fetched::None))
        .map(|(level, script)| LevelScript { level, script })
    }

    /// The file of a domain's script. `None` unless `sieve.domain` gives each domain one file of its own.
    pub fn domain_file(&self, config: &Config, site: &Site, domain: &str) -> Option<PathBuf> {
        let template = self.domain.as_ref()?;
        if !template.uses_domain() || template.uses_user() {
            return None;
        }
        template.path(config.folder(), site, &site.mailbox(&Address::new("postmaster", domain)), None)
    }

    /// The directory, if domains have their scripts there.
    pub fn domains_in_ldap(&self) -> Option<&Ldap> {
        if self.has_domains_in_ldap { self.ldap.as_deref() } else { None }
    }

    fn households_in_ldap(&self) -> Option<&Ldap> {
        self.ldap.as_deref().filter(|ldap| ldap.settings.parental_controls.is_some())
    }

    async fn in_file(&self, template: &Template, level: Level, site: &Site, mailbox: &Mailbox) -> Fetched {
        let ldap = match &self.ldap {
            Some(ldap) if template.reads_entry() => ldap,
            _ => return self.library.for_mailbox(template, level, site, mailbox),
        };
        match Box::pin(template.with_entry(ldap, mailbox)).await {
            Lookup::Found(template) => self.library.for_mailbox(&template, level, site, mailbox),
            Lookup::Missing => Fetched::None,
            Lookup::CouldNotTell(why) => {
                Fetched::CouldNotTell(format!("cannot find the script of {mailbox}: {why}"))
            }
        }
    }

    /// The mailbox's household script from LDAP. `None` means that the caller should look for a script file instead.
    async fn household_in_ldap(&self, mailbox: &Mailbox) -> Option<Fetched> {
        let text = Box::pin(self.households_in_ldap()?.household_script(mailbox)).await;
        self.library.looked_up(&format!("{mailbox}/household"), text.map(Some), Privilege::User)
    }

    fn attached(&self, source: &ScriptSource, rule: &Rule) -> Fetched {
        match source {
            ScriptSource::Text(text) => {
                let name = rule.at.as_ref().map(inline_name).unwrap_or_default();
                self.library.in_entry(&name, text, Privilege::System)
            }
            ScriptSource::File(path) => match self.library.file(path, Privilege::System) {
                Fetched::None => {
                    let why = format!("{rule} attaches a script that does not exist");
                    lookup_failed(LookupKind::Script, &path.to_string_lossy(), why);
                    Fetched::CouldNotTell(format!("{} does not exist", path.display()))
                }
                fetched => fetched,
            },
        }
    }
}

/// The file in `folder` of the script that stands for the rules of a user or a domain.
pub fn rules_file(folder: &Path, owner: &MailboxKey) -> PathBuf {
    folder.join(digest(owner.as_str()) + ".sieve")
}

fn inline_name(at: &Location) -> String {
    format!("data: URL at {at}")
}

fn lint_upstream(config: &Config, report: &mut Report) {
    let upstream = &config.sieve.upstream;
    if (upstream.spam_header.is_some() || upstream.virus_header.is_some())
        && upstream.relays.is_empty()
        && !upstream.forgeries_stripped
    {
        let place = config.place(&["sieve", "upstream"]);
        report.push(place.warning(
            "nobody is trusted to write these headers, so they are never believed",
            "set `relays` or `forgeries_stripped`",
        ));
    }
    if !(upstream.spam_certain > 0.0 && upstream.spam_certain.is_finite()) {
        let place = config.place(&["sieve", "upstream", "spam_certain"]);
        report.push(place.error("this score is not above 0", "use one such as 10.0"));
    }
}
