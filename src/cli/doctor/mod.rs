//! `doctor`: checks the running set-up from the outside. Each failure comes with its cure.
//!
//! It sends mail only with `--send`, and changes no setting. Run as root, it first reads what only root
//! can, and then becomes the service user.

mod copies;
mod files;
mod findings;
mod folders;
mod mail_log;
mod message;
mod milters;
mod return_ports;
mod services;
mod site;

use std::path::Path;

use anyhow::Result;

pub use self::findings::Findings;
use self::findings::Level;
use super::arguments::Doctor;
use super::host::dovecot::Dovecot;
use super::host::mta::{self, Mta};
use super::host::unit::Unit;
use super::host::user::become_service_user;
use super::output::{Form, print_json};
use super::plan::{self, Urgency};
use super::setup::{load_config, loaded};
use crate::config::{Config, Mode};
use crate::policy::Policy;
use crate::text::file::Loader;

pub async fn run(path: &Path, arguments: Doctor, form: Form) -> Result<bool> {
    let (config, unit) = (load_config(path)?, Unit::serving(path));
    let mut of_mta = Findings::default();
    let postfix = mta::postfix_settings(&config);
    match &postfix {
        Ok(Some(_)) => {}
        Ok(None) => of_mta.unknown("Postfix", "this set-up has none, so the MTA's settings are not checked"),
        Err(error) => of_mta.fail("Postfix", error),
    }
    let postfix = postfix.unwrap_or_default();
    let mta = postfix.as_ref().map(|postfix| Mta { postfix, config: &config });
    let dovecot = Dovecot::read(postfix.as_deref());
    report_the_plan(&config, mta, dovecot.as_ref().ok().and_then(Option::as_ref), &mut of_mta);
    if let Some(mta) = mta {
        milters::examine(mta, &mut of_mta);
        return_ports::examine_settings(mta, &mut of_mta);
        copies::examine(mta, &mut of_mta);
        site::examine(mta, &mut of_mta).await;
    }
    folders::examine(&config, mta, &dovecot, &mut of_mta);
    let mut of_message = Findings::default();
    if let Some(recipient) = &arguments.send {
        message::follow(&config, mta, recipient, arguments.via, &mut of_message).await;
    }

    let user = become_service_user(&config, unit.as_ref())?;
    let as_user = user.map(|user| format!(" as {user}")).unwrap_or_default();
    let (mut findings, mut loader) = (Findings::default(), Loader::default());
    match loaded(path, Policy::load(path, &mut loader), &loader) {
        Ok(policy) => {
            let is_observing = config.milter.mode == Mode::Observe;
            let mode = if is_observing { "; in observe mode it changes nothing" } else { "" };
            findings.ok("policy", format!("{} loads{as_user}{mode}", path.display()));
            files::examine(&policy, &loader, unit.as_ref(), &mut findings).await;
            services::examine(&policy, &mut findings).await;
            return_ports::try_them(&policy, mta, &mut findings).await;
            if let Some(mta) = mta {
                site::examine_bare_names(mta, &policy, &mut of_mta);
            }
        }
        Err(_) => {
            findings
                .fail("policy", format!("{} does not load{as_user}; run `sievegate check`", path.display()));
        }
    }
    findings.append(of_mta);
    findings.append(of_message);
    match form {
        Form::Text => say!("{findings}")?,
        Form::Json => print_json(&findings)?,
    }
    Ok(findings.failures() == 0)
}

/// Adds a finding for each thing that `connect` would change, and for each reason it would refuse to run.
fn report_the_plan(
    config: &Config,
    mta: Option<Mta<'_>>,
    dovecot: Option<&Dovecot>,
    findings: &mut Findings,
) {
    let plan = match plan::to_connect(config, mta, dovecot) {
        Ok(plan) => plan,
        Err(error) => return findings.fail("Postfix", format!("{error:#}")),
    };
    for step in plan.steps {
        let level = if step.urgency == Urgency::Needed { Level::Fail } else { Level::Advice };
        let cure = if step.changes.is_empty() { "" } else { "; `sievegate connect` mends this" };
        findings.add(level, step.subject, step.problem + cure);
    }
}
