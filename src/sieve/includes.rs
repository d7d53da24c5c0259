//! How a running script gets the scripts that it includes. The language itself opens no file.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::compiler::compile;
use super::facts::Privilege;
use super::script::Script;
use crate::config::Reading;
use crate::smtp::site::{Mailbox, Site};
use crate::text::diagnostic::{Diagnostic, Report};
use crate::text::file::TextFile;

pub const MAX_INCLUDE_DEPTH: usize = 10;

/// The result of looking for a script.
#[derive(Clone, Debug)]
pub enum Fetched {
    Script(Arc<Script>),
    None,
    /// The script does not compile.
    Broken(Arc<Diagnostic>),
    /// The store could not tell whether there is a script. That has been logged and counted.
    CouldNotTell(String),
}

impl Fetched {
    pub fn compile(name: String, bytes: Vec<u8>, privilege: Privilege, reading: Reading) -> Self {
        let mut report = Report::default();
        let file = TextFile::decode(name, bytes, &mut report);
        let script = report.take(file).and_then(|file| compile(file, privilege, reading, &mut report));
        match (script, report.first_error()) {
            (Some(script), _) => Self::Script(Arc::new(script)),
            (None, Some(error)) => Self::Broken(Arc::new(error.clone())),
            (None, None) => Self::None,
        }
    }
}

/// The script that an `include` command asks for (RFC 6609).
#[derive(Clone, Copy)]
pub struct Include<'a> {
    pub name: &'a str,
    /// The user who owns the included script. `None` for a global script.
    pub owner: Option<&'a Mailbox>,
    /// The privilege of the including script, which the included one gets too.
    pub privilege: Privilege,
    pub site: &'a Site,
}

/// A script to run, with the means to fetch those that it includes.
#[derive(Clone, Copy)]
pub struct Program<'a> {
    pub script: &'a Arc<Script>,
    pub includes: &'a dyn Includes,
}

/// Finds the scripts that a script includes.
pub trait Includes: Sync {
    fn fetch<'a>(&'a self, include: Include<'a>) -> BoxFuture<'a, Fetched>;
}
