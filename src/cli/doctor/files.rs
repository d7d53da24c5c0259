//! Checks that the service user can read the scripts and use the tables.

use super::findings::Findings;
use crate::cli::host::files::{out_of_reach, try_tables};
use crate::cli::host::unit::Unit;
use crate::cli::host::user::current_name;
use crate::outbox::folder_key::FolderKey;
use crate::policy::{Policy, tests_before_the_scanner};
use crate::scripts::{FILE_LIMIT, own_files};
use crate::text::diagnostic::{Diagnostic, Report};
use crate::text::file::{Loader, display_name, unreadable};
use crate::text::wording::count;

/// The most findings of one kind that are printed. One wrong mode can make thousands of files unreadable.
const MAX_LINES: usize = 10;

fn one_line(Diagnostic { place, cause, cure, .. }: &Diagnostic) -> String {
    format!("{}: {cause}; {cure}", place.location)
}

pub async fn examine(policy: &Policy, loader: &Loader, unit: Option<&Unit>, findings: &mut Findings) {
    let (mut report, user) = (out_of_reach(policy, loader, unit), current_name());
    let survey = policy.scripts.survey(&policy.config);
    let scripts = [survey.personal, survey.global].concat();
    for script in &scripts {
        if let Err(error) = own_files::read(script, FILE_LIMIT, None) {
            report.push(unreadable(&display_name(script), &error));
        }
    }
    for error in report.sorted().into_iter().take(MAX_LINES) {
        findings.fail("files", one_line(error));
    }
    match report.errors() {
        0 => findings.ok("files", format!("{user} can read {}", count(scripts.len(), "stored script"))),
        all if all > MAX_LINES => {
            findings.fail("files", format!("`sievegate check` names {} more", all - MAX_LINES))
        }
        _ => {}
    }

    let config = &policy.config;
    if let Err(error) = FolderKey::read(&config.path(&config.sieve.folder_key)) {
        findings.fail("sieve.folder_key", format!("{user} cannot use it, so filed mail gets 451 ({error})"));
    }

    let Some(postfix) = &policy.postfix else { return };
    let blind = tests_before_the_scanner(config, || policy.scripts.all(config, &mut Report::default()));
    for warning in blind.iter().take(MAX_LINES) {
        findings.advise("spam rule", one_line(warning));
    }
    let tables = try_tables(postfix).await;
    if tables.broken.is_empty() {
        findings.ok("Postfix's tables", format!("{user} can use {}", count(tables.count, "table")));
    }
    for table in tables.broken {
        findings.fail("Postfix's tables", table);
    }
}
