//! `check`: loads everything as the server would, and prints what is wrong.

use std::path::Path;

use anyhow::Result;
use serde_json::json;

use super::host::files::{out_of_reach, try_tables};
use super::host::unit::Unit;
use super::host::user::become_service_user;
use super::output::{Form, print_json};
use crate::config::{Config, LdapSection, SieveSection};
use crate::policy::Policy;
use crate::sieve::{self, Privilege};
use crate::system::lookup::Lookup;
use crate::text::diagnostic::{Diagnostic, Report, Severity};
use crate::text::file::{Loader, TextFile};
use crate::text::wording::count;

pub async fn run(path: &Path, form: Form) -> Result<bool> {
    let unit = Unit::serving(path);
    if let Some(config) = Config::load(path, &mut Loader::default())
        && let Some(user) = become_service_user(&config, unit.as_ref())?
        && form == Form::Text
    {
        say!("Files are read as {user}, who runs the server.")?;
    }
    let mut loader = Loader::default();
    let (mut personal, mut unreachable) = (Report::default(), Report::default());
    if let Some(policy) = Policy::load_despite_errors(path, &mut loader) {
        loader.report.extend(policy.scripts.unresolved.sorted().into_iter().cloned());
        personal = policy.scripts.check_personal(&policy.config);
        unreachable = out_of_reach(&policy, &loader, unit.as_ref());
        check_tables(&policy, &mut unreachable).await;
        check_scripts_in_ldap(&policy, &mut personal).await;
    }
    let reports = [&loader.report, &unreachable, &personal];
    let is_fine = print(path, &reports, form)?;
    if form == Form::Text && personal.errors() > 0 && loader.report.errors() == 0 {
        say!("The server still starts: a user's script with an error is skipped.")?;
        say!("Mail for a user whose script cannot be read gets 451.")?;
    }
    Ok(is_fine)
}

/// Checks one script. No configuration is needed, but if one loads, its settings for compiling scripts apply.
pub fn script(config: &Path, path: &Path, is_system: bool, form: Form) -> Result<bool> {
    let reading = Config::load(config, &mut Loader::default())
        .map_or(SieveSection::default().reading(), |config| config.sieve.reading());
    let privilege = if is_system { Privilege::System } else { Privilege::User };
    let mut loader = Loader::default();
    if let Some(file) = loader.read(path, crate::scripts::FILE_LIMIT) {
        sieve::compile(file, privilege, reading, &mut loader.report);
    }
    print(path, &[&loader.report], form)
}

/// Prints the reports, and gives true if they hold no error.
fn print(path: &Path, reports: &[&Report], form: Form) -> Result<bool> {
    let errors = reports.iter().map(|report| report.errors()).sum();
    let warnings = reports.iter().map(|report| report.warnings()).sum();
    if form == Form::Json {
        let finding = |Diagnostic { severity, place, cause, cure }: &Diagnostic| {
            let severity = if *severity == Severity::Error { "error" } else { "warning" };
            json!({ "severity": severity, "file": place.location.file, "line": place.location.line, "column": place.column, "cause": cause, "cure": cure })
        };
        let findings: Vec<_> = reports.iter().flat_map(|report| report.sorted()).map(finding).collect();
        print_json(&json!({ "errors": errors, "warnings": warnings, "findings": findings }))?;
    } else {
        let findings: String = reports.iter().map(ToString::to_string).collect();
        say!("{findings}{}: {}, {}", path.display(), count(errors, "error"), count(warnings, "warning"))?;
    }
    Ok(errors == 0)
}

async fn check_tables(policy: &Policy, report: &mut Report) {
    let Some(postfix) = &policy.postfix else { return };
    for table in try_tables(postfix).await.broken {
        let place = policy.config.place(&["site", "postfix"]);
        if table.is_unreadable {
            report.push(place.error(table.cause, table.cure));
        } else {
            report.push(place.warning(table.cause, table.cure));
        }
    }
}

async fn check_scripts_in_ldap(policy: &Policy, report: &mut Report) {
    let Some(ldap) = &policy.ldap else { return };
    let LdapSection { base, active_attribute, domain_attribute, domain_root, .. } = &ldap.settings;
    if ldap.settings.scripts {
        check_attribute(policy, base, active_attribute, Privilege::User, report).await;
    }
    let root = domain_root.as_ref().filter(|root| !root.is_empty()).unwrap_or(base);
    if policy.scripts.domains_in_ldap().is_some() {
        check_attribute(policy, root, domain_attribute, Privilege::Domain, report).await;
    } else if ldap.settings.scripts
        && let Lookup::Found(answer) = ldap.with_scripts(root, domain_attribute).await
    {
        let cause =
            format!("{} has a script in {domain_attribute}, which does not run", answer.entries[0].dn);
        report.push(policy.config.place(&["ldap"]).warning(cause, "set domain = \"ldap:\" under [sieve]"));
    }
}

async fn check_attribute(
    policy: &Policy,
    base: &str,
    attribute: &str,
    privilege: Privilege,
    report: &mut Report,
) {
    let Some(ldap) = &policy.ldap else { return };
    let mut warn = |cause: String, cure| report.push(policy.config.place(&["ldap"]).warning(cause, cure));
    let answer = match ldap.with_scripts(base, attribute).await {
        Lookup::Found(answer) => answer,
        Lookup::Missing => return,
        Lookup::CouldNotTell(why) => {
            return warn(format!("the scripts in LDAP are not checked: {why}"), "run `sievegate doctor`");
        }
    };
    if answer.is_cut {
        warn(
            format!("only {} of the scripts in LDAP are checked", answer.entries.len()),
            "raise the server's size limit",
        );
    }
    if let Some(entry) = answer.entries.iter().find(|entry| ldap.ignores_order(entry)) {
        let cause = format!(
            "the rules of {} have an `Order`, which is ignored: one that is switched off runs",
            entry.dn
        );
        warn(cause, "set dialect = \"oracle\" under [access]");
    }
    for entry in &answer.entries {
        let text = ldap.script(entry, attribute).unwrap_or_default();
        let file = TextFile::decode(&*entry.dn, text, report);
        if let Some(file) = report.take(file) {
            sieve::compile(file, privilege, policy.config.sieve.reading(), report);
        }
    }
}
