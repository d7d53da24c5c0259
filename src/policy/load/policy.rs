//! The loaded form of the operator's configuration, tables and scripts.

use std::path::Path;
use std::sync::Arc;

use super::channels::Channels;
use super::lint;
use super::needs::Needs;
use super::scripts::Scripts;
use crate::access::Access;
use crate::config::{Config, tls};
use crate::directory::aliases::Aliases;
use crate::directory::ldap::Ldap;
use crate::directory::postfix::Postfix;
use crate::directory::virtusertable::VirtuserTable;
use crate::dns::Dns;
use crate::lists::{Lists, mailserv};
use crate::protection::{Guard, Protection};
use crate::restrictions::Restrictions;
use crate::smtp::site::{Mailbox, Site};
use crate::state::{Redis, State};
use crate::system::clock::Time;
use crate::text::file::{Loader, TABLE_LIMIT};

pub struct Policy {
    pub config: Config,
    pub site: Site,
    pub access: Access,
    pub restrictions: Restrictions,
    pub protection: Protection,
    pub scripts: Scripts,
    pub lists: Lists,
    pub channels: Channels,
    pub aliases: Aliases,
    pub virtusertable: Option<VirtuserTable>,
    pub postfix: Option<Postfix>,
    pub dns: Arc<Dns>,
    pub ldap: Option<Arc<Ldap>>,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub needs: Needs,
}

impl Policy {
    /// `None` if the loader's report holds an error.
    pub fn load(path: &Path, loader: &mut Loader) -> Option<Self> {
        let policy = Self::load_despite_errors(path, loader);
        if loader.report.errors() == 0 { policy } else { None }
    }

    /// Loads whatever can be loaded, and leaves out each part that has an error. `check` uses this in order to go
    /// on and find further errors.
    pub fn load_despite_errors(path: &Path, loader: &mut Loader) -> Option<Self> {
        let config = Config::load(path, loader)?;
        let site = config.to_site();
        let ldap = Ldap::load(&config, loader);
        let tls = tls::server(&config, loader);
        let access = Access::load(&config, ldap.clone(), loader);
        let uses = access.lint(&config, &mut loader.report);
        let scripts = Scripts::load(&config, &uses.attached, ldap.clone(), loader);
        lint::unused_meters(&config, &uses.unused_meters, &scripts, &mut loader.report);
        let protection = Protection::load(&config, &site, loader);
        let restrictions = Restrictions::load(&config, loader);
        let lists = Lists::load(&config, &site, loader);
        let channels = Channels::load(&config, &access, loader);
        let alias_paths = config.site.aliases.0.iter();
        let alias_files: Vec<_> =
            alias_paths.filter_map(|path| config.read(Some(path), TABLE_LIMIT, loader)).collect();
        let aliases = Aliases::parse(&alias_files, &mut loader.report);
        let virtusertable = config.read(config.site.virtusertable.as_ref(), TABLE_LIMIT, loader);
        let virtusertable = virtusertable.map(|file| VirtuserTable::parse(&file, &mut loader.report));
        let postfix = config.postfix.clone().map(Postfix::new);

        let expand = |mailbox: Mailbox| match &virtusertable {
            Some(table) => table.expand(&aliases, &site, mailbox.envelope_address(), None, &|_| false),
            None => aliases.expand(&site, mailbox),
        };
        aliases.lint(&site, expand, &mut loader.report);
        lint::site(&config, &mut loader.report);
        lint::shared_scripts(&config, &site, &mut loader.report);
        mailserv::lint(&access.mappings, !lists.is_empty(), config.folder(), &mut loader.report);
        lint::users_and_cluster(&config, &scripts.library.collections, &mut loader.report);
        // The result is dropped, because the service makes its own connection. The call only reports errors in
        // the settings.
        Redis::load(&config, loader);

        let needs = Needs::of(&config, &access, &restrictions, &protection, &scripts, &lists);
        let dns = Arc::new(Dns::new(&config.dns));
        Some(Self {
            config,
            site,
            access,
            restrictions,
            protection,
            scripts,
            lists,
            channels,
            aliases,
            virtusertable,
            postfix,
            dns,
            ldap,
            tls,
            needs,
        })
    }

    pub fn uses_dns(&self) -> bool {
        self.protection.uses_dns() || self.access.uses_dns()
    }

    /// The checks of `[protection]`, for use outside an SMTP session.
    pub fn guard<'a>(&'a self, state: &'a State, now: Time) -> Guard<'a> {
        let dns = self.dns.until(tokio::time::Instant::now() + self.config.dns.deadline.0);
        Guard { protection: &self.protection, site: &self.site, state, dns, now }
    }
}
