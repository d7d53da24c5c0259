//! What users may do with their own scripts, from ManageSieve or the console.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use tokio::sync::Mutex;

use crate::clock::Time;
use crate::config::ManageSieveSection;
use crate::diagnostic::{Diagnostic, Report};
use crate::directory::shelf::Shelf;
use crate::escape::Escaped;
use crate::policy::Policy;
use crate::sieve::{self, Privilege};
use crate::site::Mailbox;
use crate::text_file::TextFile;

#[derive(Debug, thiserror::Error)]
pub enum Fault {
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
    /// Already logged.
    #[error("The scripts cannot be reached now; try again later")]
    Unavailable,
}

/// Compiles a script as mail would, and gives its warnings.
pub fn check(text: &[u8]) -> Result<Vec<String>, Fault> {
    let mut report = Report::default();
    let file = TextFile::decode("script", text.into(), &mut report);
    if let Some(file) = report.take(file) {
        crate::blocking::run(|| sieve::compile(file, Privilege::User, &mut report));
    }
    let warning = |found: &Diagnostic| format!("line {}: {}", found.place.location.line, found.cause);
    match report.first_error() {
        _ if text.is_empty() => Err(Fault::Empty),
        Some(error) => Err(Fault::Invalid(Box::new(error.clone()))),
        None => Ok(report.sorted().into_iter().take(10).map(warning).collect()),
    }
}

pub struct UserScripts<'a> {
    pub policy: &'a Policy,
    pub owner: &'a Mailbox,
}

impl UserScripts<'_> {
    /// Reads the shelf afresh, since another program may have changed it, and saves what differs afterwards.
    async fn with_shelf<T>(&self, change: impl FnOnce(&mut Shelf) -> Result<T, Fault>) -> Result<T, Fault> {
        static LOCKS: [Mutex<()>; 64] = [const { Mutex::const_new(()) }; 64];
        let stripe = BuildHasherDefault::<DefaultHasher>::new().hash_one(self.owner.key()) as usize;
        let _lock = LOCKS[stripe % LOCKS.len()].lock().await;
        let (shelves, site) = (&self.policy.scripts.library.shelves, &self.policy.site);
        let unavailable = |why| {
            crate::metrics::lookup_failed("script", &self.owner.key(), why);
            Fault::Unavailable
        };
        let stored = shelves.load(site, self.owner).await.map_err(unavailable)?;
        let mut shelf = stored.clone();
        shelf.reconcile(Time::now());
        let output = change(&mut shelf)?;
        shelves.save(site, self.owner, &stored, &shelf).await.map_err(unavailable)?;
        Ok(output)
    }

    pub async fn shelf(&self) -> Result<Shelf, Fault> {
        self.with_shelf(|shelf| Ok(shelf.clone())).await
    }

    fn fits(&self, shelf: &Shelf, name: &str, size: u64) -> Result<(), Fault> {
        let ManageSieveSection { max_scripts, script_size, total_size, .. } =
            self.policy.config.managesieve.clone().unwrap_or_default();
        let others =
            shelf.scripts.iter().filter(|(other, _)| *other != name).map(|(_, text)| text.len() as u64);
        check_name(name)?;
        if size > script_size.0 {
            Err(Fault::TooLarge(script_size.0))
        } else if others.clone().count() >= max_scripts && !shelf.scripts.contains_key(name) {
            Err(Fault::TooMany(max_scripts))
        } else if others.sum::<u64>() + size > total_size.0 {
            Err(Fault::NoRoom(total_size.0))
        } else {
            Ok(())
        }
    }

    pub async fn have_space(&self, name: &str, size: u64) -> Result<(), Fault> {
        self.with_shelf(|shelf| self.fits(shelf, name, size)).await
    }

    /// Gives the script's warnings.
    pub async fn put(&self, name: &str, text: &[u8]) -> Result<Vec<String>, Fault> {
        let put = |shelf: &mut Shelf| {
            self.fits(shelf, name, text.len() as u64)?;
            let warnings = check(text)?;
            shelf.scripts.insert(name.into(), text.into());
            if shelf.active() == Some(name) {
                shelf.activate(Some(name));
            }
            Ok(warnings)
        };
        let warnings = self.with_shelf(put).await?;
        tracing::info!(account = %self.owner, script = %Escaped(name), "script saved");
        Ok(warnings)
    }

    pub async fn activate(&self, name: Option<&str>) -> Result<(), Fault> {
        let activate = |shelf: &mut Shelf| {
            if let Some(name) = name {
                check(shelf.scripts.get(name).ok_or(Fault::Nonexistent)?)?;
            }
            shelf.activate(name);
            Ok(())
        };
        self.with_shelf(activate).await?;
        tracing::info!(account = %self.owner, script = %Escaped(name.unwrap_or_default()), "script activated");
        Ok(())
    }

    pub async fn delete(&self, name: &str) -> Result<(), Fault> {
        let delete = |shelf: &mut Shelf| match shelf.active() == Some(name) {
            true => Err(Fault::Active),
            false => shelf.scripts.remove(name).map(drop).ok_or(Fault::Nonexistent),
        };
        self.with_shelf(delete).await
    }

    pub async fn rename(&self, old: &str, new: &str) -> Result<(), Fault> {
        check_name(new)?;
        let rename = |shelf: &mut Shelf| {
            let text = shelf.scripts.remove(old).ok_or(Fault::Nonexistent)?;
            if old == new || shelf.scripts.insert(new.into(), text).is_some() {
                return Err(Fault::AlreadyExists);
            } else if shelf.active() == Some(old) {
                shelf.activate(Some(new));
            }
            Ok(())
        };
        self.with_shelf(rename).await
    }
}

/// RFC 5804 §1.6.
fn check_name(name: &str) -> Result<(), Fault> {
    let is_barred = |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}');
    if (1..=128).contains(&name.chars().count()) && !name.contains(is_barred) {
        Ok(())
    } else {
        Err(Fault::BadName)
    }
}
