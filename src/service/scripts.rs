//! What users may do with their own scripts, from ManageSieve or the console.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use tokio::sync::Mutex;

use super::audit::{Act, Actor, Audit};
use crate::config::ManageSieveSection;
use crate::policy::Policy;
use crate::scripts::Collection;
use crate::scripts::references::{Personal, Resolver, is_too_costly, too_costly};
use crate::sieve::{self, Fetched, Inclusion, Privilege};
use crate::smtp::site::Mailbox;
use crate::system::clock::Time;
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::text::diagnostic::{Diagnostic, Report};
use crate::text::escape::Escaped;
use crate::text::file::TextFile;

#[derive(Debug, thiserror::Error)]
pub enum ScriptError {
    #[error("A script's name has 1 to 128 characters, and no control characters")]
    BadName,
    #[error("A script cannot be empty")]
    Empty,
    #[error("line {}: {}; {}", .0.place.location.line.max(1), .0.cause, .0.cure)]
    Invalid(Box<Diagnostic>),
    #[error("There is no script of that name")]
    Nonexistent,
    #[error("There is already a script of that name")]
    AlreadyExists,
    #[error("The active script cannot be deleted")]
    Active,
    #[error("You can have at most {0} scripts")]
    TooMany(usize),
    #[error("A script has at most {0} bytes")]
    TooLarge(u64),
    #[error("Your scripts can have at most {0} bytes in all")]
    NoRoom(u64),
    /// The store of scripts has failed. The cause is already logged.
    #[error("The scripts cannot be reached now; try again later")]
    Unavailable,
}

/// Compiles a user's script as it would be compiled to filter mail, and gives its warnings.
pub fn check(policy: &Policy, text: &[u8]) -> Result<Vec<String>, ScriptError> {
    check_as(Privilege::User, policy, text)
}

pub(super) fn check_as(
    privilege: Privilege,
    policy: &Policy,
    text: &[u8],
) -> Result<Vec<String>, ScriptError> {
    let mut report = Report::default();
    let file = TextFile::decode("script", text.into(), &mut report);
    // RFC 6609 §3.1: a script may be saved before the scripts that it includes, so faults in includes are only
    // warnings.
    let mut resolver = Resolver::new(&policy.scripts.library);
    if let Some(file) = report.take(file) {
        crate::system::blocking::run(|| {
            let script = sieve::compile(file, privilege, policy.config.sieve.reading(), &mut report);
            if let Some(script) = script {
                resolver.follow(&script, Personal::Unknown);
            }
        });
    }
    if text.is_empty() {
        return Err(ScriptError::Empty);
    }
    if let Some(error) = report.first_error() {
        return Err(ScriptError::Invalid(Box::new(error.clone())));
    }
    let warning = |found: &Diagnostic| format!("line {}: {}", found.place.location.line, found.cause);
    Ok(resolver.report.sorted().into_iter().chain(report.sorted()).take(10).map(warning).collect())
}

pub struct UserScripts<'a> {
    pub policy: &'a Policy,
    pub owner: &'a Mailbox,
    pub actor: Actor,
    pub audit: Audit<'a>,
}

impl UserScripts<'_> {
    async fn put_on_record(&self, what: String) {
        self.audit.record(&self.actor, Act::Script, &self.owner.key(), &what).await
    }

    /// Reads the collection afresh, since another program may have changed it, and saves what differs afterwards.
    async fn with_collection<T>(
        &self,
        change: impl FnOnce(&mut Collection) -> Result<T, ScriptError>,
    ) -> Result<T, ScriptError> {
        static LOCKS: [Mutex<()>; 64] = [const { Mutex::const_new(()) }; 64];
        let stripe = BuildHasherDefault::<DefaultHasher>::new().hash_one(self.owner.key()) as usize;
        let _lock = LOCKS[stripe % LOCKS.len()].lock().await;
        let (collections, site) = (&self.policy.scripts.library.collections, &self.policy.site);
        let unavailable = |why| {
            lookup_failed(LookupKind::Script, self.owner.key().as_str(), why);
            ScriptError::Unavailable
        };
        let stored = collections.load(site, self.owner).await.map_err(unavailable)?;
        let mut collection = stored.clone();
        collection.reconcile(Time::now());
        let output = change(&mut collection)?;
        collections.save(site, self.owner, &stored, &collection).await.map_err(unavailable)?;
        Ok(output)
    }

    pub async fn collection(&self) -> Result<Collection, ScriptError> {
        self.with_collection(|collection| Ok(collection.clone())).await
    }

    fn fits(&self, collection: &Collection, name: &str, size: u64) -> Result<(), ScriptError> {
        let ManageSieveSection { max_scripts, script_size, total_size, .. } =
            self.policy.config.managesieve.clone().unwrap_or_default();
        let others =
            collection.scripts.iter().filter(|(other, _)| *other != name).map(|(_, text)| text.len() as u64);
        check_name(name)?;
        if size > script_size.0 {
            Err(ScriptError::TooLarge(script_size.0))
        } else if others.clone().count() >= max_scripts && !collection.scripts.contains_key(name) {
            Err(ScriptError::TooMany(max_scripts))
        } else if others.sum::<u64>() + size > total_size.0 {
            Err(ScriptError::NoRoom(total_size.0))
        } else {
            Ok(())
        }
    }

    /// Fails if the script `name` is too costly together with the scripts that it includes.
    fn check_cost(&self, collection: &Collection, name: &str) -> Result<(), ScriptError> {
        let library = &self.policy.scripts.library;
        let own = |name: &str| match collection.scripts.get(name) {
            Some(text) => library.text(&format!("{}/{name}", self.owner), text, Privilege::User),
            None => Fetched::None,
        };
        let fetch = |Inclusion { name, is_global, .. }: &Inclusion| {
            if *is_global { library.global_script(name) } else { own(name) }
        };
        match own(name) {
            Fetched::Script(script) if is_too_costly(&script, fetch) => {
                Err(ScriptError::Invalid(too_costly(&script).into()))
            }
            _ => Ok(()),
        }
    }

    pub async fn have_space(&self, name: &str, size: u64) -> Result<(), ScriptError> {
        self.with_collection(|collection| self.fits(collection, name, size)).await
    }

    /// Checks and saves a script, and gives its warnings.
    pub async fn put(&self, name: &str, text: &[u8]) -> Result<Vec<String>, ScriptError> {
        let put = |collection: &mut Collection| {
            self.fits(collection, name, text.len() as u64)?;
            let warnings = check(self.policy, text)?;
            // An active script that is too costly already must not keep its owner from mending one part at a time.
            let active = collection
                .active()
                .filter(|active| self.check_cost(collection, active).is_ok())
                .map(String::from);
            collection.scripts.insert(name.into(), text.into());
            if let Some(active) = &active {
                self.check_cost(collection, active)?;
            }
            self.check_cost(collection, name)?;
            if collection.active() == Some(name) {
                collection.activate(Some(name));
            }
            Ok(warnings)
        };
        let warnings = self.with_collection(put).await?;
        tracing::info!(account = %self.owner, script = %Escaped(name), "script saved");
        self.put_on_record(format!("saved the script {name}")).await;
        Ok(warnings)
    }

    pub async fn activate(&self, name: Option<&str>) -> Result<(), ScriptError> {
        let activate = |collection: &mut Collection| {
            if let Some(name) = name {
                check(self.policy, collection.scripts.get(name).ok_or(ScriptError::Nonexistent)?)?;
                self.check_cost(collection, name)?;
            }
            collection.activate(name);
            Ok(())
        };
        self.with_collection(activate).await?;
        tracing::info!(account = %self.owner, script = %Escaped(name.unwrap_or_default()), "script activated");
        let what =
            name.map_or("turned their filter off".into(), |name| format!("activated the script {name}"));
        self.put_on_record(what).await;
        Ok(())
    }

    pub async fn delete(&self, name: &str) -> Result<(), ScriptError> {
        let delete = |collection: &mut Collection| {
            if collection.active() == Some(name) {
                return Err(ScriptError::Active);
            }
            collection.scripts.remove(name).map(drop).ok_or(ScriptError::Nonexistent)
        };
        self.with_collection(delete).await?;
        self.put_on_record(format!("deleted the script {name}")).await;
        Ok(())
    }

    pub async fn rename(&self, old: &str, new: &str) -> Result<(), ScriptError> {
        check_name(new)?;
        let rename = |collection: &mut Collection| {
            let text = collection.scripts.remove(old).ok_or(ScriptError::Nonexistent)?;
            if old == new || collection.scripts.insert(new.into(), text).is_some() {
                return Err(ScriptError::AlreadyExists);
            } else if collection.active() == Some(old) {
                collection.activate(Some(new));
            }
            Ok(())
        };
        self.with_collection(rename).await?;
        self.put_on_record(format!("renamed the script {old} to {new}")).await;
        Ok(())
    }
}

/// RFC 5804 §1.6.
fn check_name(name: &str) -> Result<(), ScriptError> {
    let is_barred = |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}');
    if (1..=128).contains(&name.chars().count()) && !name.contains(is_barred) {
        Ok(())
    } else {
        Err(ScriptError::BadName)
    }
}
