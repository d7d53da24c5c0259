//! Puts the plan for `connect` together.

use anyhow::Result;

use super::change::{Change, Setting};
use super::dovecot;
use super::planner::Planner;
use super::record::Record;
use super::steps::{Plan, Step};
use super::undo::is_our_service;
use super::written::Written;
use crate::cli::host::dovecot::Dovecot;
use crate::cli::host::mta::Mta;
use crate::config::{Config, Folders, PostfixSettings};

/// What keeps any set-up from being connected to this Postfix.
pub fn obstacles(postfix: &PostfixSettings) -> Vec<Step> {
    let mut steps = Vec::new();
    if !([3, 1]..[4, 0]).contains(&postfix.version()) {
        let version = postfix.get("mail_version");
        steps.push(Step::obstacle(
            "Postfix",
            format!("it is version {version}, and sievegate knows only 3.1 and the later 3.x"),
        ));
    }
    if postfix.get("inet_protocols") == "ipv6" {
        let problem = "it is ipv6, so Postfix cannot listen on the return ports at 127.0.0.1; set it to all";
        steps.push(Step::obstacle("inet_protocols", problem));
    }
    for port in postfix.smtp_ports().into_iter().filter(|port| !port.setting("smtpd_proxy_filter").is_empty())
    {
        let problem = "with smtpd_proxy_filter, Postfix shows a milter no message and takes no changes from it; \
                       run that filter as a content_filter or as a milter";
        steps.push(Step::obstacle(format!("port {}", port.name), problem));
    }
    steps
}

/// `mta` is `None` under Sendmail, and `dovecot` where Dovecot is not on this machine.
pub fn to_connect(config: &Config, mta: Option<Mta<'_>>, dovecot: Option<&Dovecot>) -> Result<Plan> {
    let mut plan = Plan::default();
    let files_by_header = config.sieve.folders == Folders::Header;
    if files_by_header && let Some(dovecot) = dovecot {
        dovecot::connect(config, dovecot, &mut plan);
    }
    let Some(mta) = mta else { return Ok(plan) };
    let folder = &mta.postfix.folder;
    let mut planner = Planner {
        mta,
        written: Written::read(folder).map_err(anyhow::Error::msg)?,
        steps: obstacles(mta.postfix),
        growing_lists: Vec::new(),
        drops_folder_field: false,
    };
    planner.milters();
    if files_by_header {
        if dovecot.is_some() || config.path(&config.sieve.folder_key).exists() {
            planner.drop_folder_field();
        }
        planner.keep_folder_field();
    }
    planner.return_ports();

    let mut to_record = Vec::new();
    for change in planner.steps.iter().flat_map(|step| &step.changes) {
        let Change::Postfix(change, _) = change else { continue };
        let is_the_sites = match &change.setting {
            Setting::Main(_) => true,
            Setting::Service(_) => false,
            Setting::Option { service, .. } => !planner.written.service(service).is_some_and(is_our_service),
        };
        if is_the_sites {
            to_record.push(change.clone());
        }
    }
    if !to_record.is_empty() {
        let mut record = Record::read(folder)?;
        record.changes.extend(to_record);
        plan.record = Some(record.to_change(folder)?);
    }
    plan.steps.extend(planner.steps);
    plan.postfix_folder = Some(folder.clone());
    Ok(plan)
}
