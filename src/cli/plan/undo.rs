//! The two plans of `disconnect`. The first stops Postfix from calling sievegate. The second removes the return ports
//! and Dovecot's script, and must wait until no mail needs them.
//!
//! A setting that `connect` changed gets its old value back if nobody has touched it since. From every other setting we
//! remove only sievegate's items, which also covers a host that was connected by hand.

use anyhow::Result;

use super::change::{Change, Setting, SettingChange};
use super::cleanup::{CALLS_ONLY_US, KEEPS_FOLDER_FIELD};
use super::dovecot;
use super::folder_field::DROP_SETTING;
use super::record::Record;
use super::return_ports::ACTIONS_FILE;
use super::steps::{Plan, Step, Urgency};
use super::written::{MasterService, Written};
use crate::cli::host::dovecot::Dovecot;
use crate::cli::host::mta::Mta;
use crate::config::{ListedMilter, list_items, postconf};
use crate::message::header::DELIVER_FIELD;
use crate::smtp::envelope::PORT_MACRO;

const CLEANUP_SETTING: &str = "cleanup_service_name";

pub fn is_our_service(service: &MasterService) -> bool {
    service.key().starts_with("sievegate-")
        || service.option("syslog_name").is_some_and(|name| name.starts_with("postfix/sievegate"))
}

/// Whether mail that sievegate has already seen depends on the setting.
fn must_wait(setting: &Setting) -> bool {
    matches!(setting.parameter(), Some(DROP_SETTING | CLEANUP_SETTING))
}

pub fn to_stop_filtering(mta: Mta<'_>) -> Result<Plan> {
    let mut undoer = Undoer::new(mta)?;
    undoer.restore(|setting| !must_wait(setting))?;
    undoer.remove_our_items(|setting| !must_wait(setting));
    Ok(undoer.into_plan("it calls sievegate"))
}

pub fn to_remove_the_rest(mta: Option<Mta<'_>>, dovecot: Option<&Dovecot>) -> Result<Plan> {
    let mut plan = Plan::default();
    if let Some(mta) = mta {
        let mut undoer = Undoer::new(mta)?;
        undoer.restore(must_wait)?;
        undoer.remove_our_services();
        undoer.remove_our_items(must_wait);
        plan = undoer.into_plan("it has sievegate's return ports and cleanup services");
    }
    if let Some(dovecot) = dovecot {
        dovecot::disconnect(dovecot, &mut plan);
    }
    Ok(plan)
}

struct Undoer<'a> {
    mta: Mta<'a>,
    written: Written,
    changes: Vec<Change>,
}

impl<'a> Undoer<'a> {
    fn new(mta: Mta<'a>) -> Result<Self> {
        Ok(Self {
            mta,
            written: Written::read(&mta.postfix.folder).map_err(anyhow::Error::msg)?,
            changes: Vec::new(),
        })
    }

    fn into_plan(self, problem: &str) -> Plan {
        let mut plan = Plan { postfix_folder: Some(self.mta.postfix.folder.clone()), ..Plan::default() };
        if !self.changes.is_empty() {
            plan.steps.push(Step::new(Urgency::Needed, "Postfix", problem, self.changes));
        }
        plan
    }

    fn set(&mut self, setting: Setting, value: Option<&str>) {
        self.changes.extend(self.written.set(setting, value));
    }

    fn restore(&mut self, is_wanted: impl Fn(&Setting) -> bool) -> Result<()> {
        let recorded = Record::read(&self.mta.postfix.folder)?.changes;
        for SettingChange { setting, before, after } in recorded.into_iter().rev() {
            if is_wanted(&setting)
                && self.written.get(&setting) == after
                && !self.would_skip_a_new_milter(&setting)
            {
                self.set(setting, before.as_deref());
            }
        }
        Ok(())
    }

    /// Whether the operator has added a milter to a port on which `connect` lifted `no_milters`.
    fn would_skip_a_new_milter(&self, setting: &Setting) -> bool {
        let Setting::Option { service, name } = setting else { return false };
        let own = self.mta.postfix.services.iter().find(|own| own.key() == *service);
        let list = own.and_then(|own| own.overrides.get("smtpd_milters"));
        name == "receive_override_options" && list.is_some_and(|list| !self.mta.others_among(list).is_empty())
    }

    fn remove_our_services(&mut self) {
        let ours: Vec<_> = self
            .written
            .services()
            .filter(|service| is_our_service(service))
            .map(MasterService::key)
            .collect();
        for key in ours {
            self.set(Setting::Service(key), None);
        }
        // A host that was set up with the commands of sievegate 0.2.0 can have a return port's values in main.cf, under
        // these names, if the values contain a space.
        for setting in self.written.parameters() {
            if matches!(&setting, Setting::Main(name) if name.starts_with("sievegate_127_0_0_1_")) {
                self.set(setting, None);
            }
        }
        let actions = self.mta.postfix.folder.join(ACTIONS_FILE);
        if actions.exists() {
            self.changes.push(Change::remove(actions));
        }
    }

    fn remove_our_items(&mut self, is_wanted: impl Fn(&Setting) -> bool) {
        for setting in self.written.parameters().into_iter().filter(is_wanted) {
            let value = self.written.get(&setting).unwrap_or_default();
            let name = setting.parameter().unwrap_or_default();
            let Some(rest) = self.without_ours(name, &value) else { continue };
            // Remove the setting if what is left equals the value that it would inherit. A port's own list of milters
            // always stays, even if empty, because it overrides the list in main.cf.
            let inherited = match &setting {
                Setting::Main(_) => postconf(&self.mta.postfix.folder, &["-dh", name]).ok(),
                _ if name.ends_with("smtpd_milters") => None,
                _ => Some(self.mta.postfix.get(name).into()),
            };
            let is_known = matches!(
                name,
                "smtpd_milters"
                    | "non_smtpd_milters"
                    | "milter_macro_defaults"
                    | DROP_SETTING
                    | CLEANUP_SETTING
            );
            let is_needless =
                is_known && inherited.is_some_and(|inherited| list_items(&inherited) == list_items(&rest));
            self.set(setting, (!is_needless).then_some(&rest));
        }
    }

    /// The setting's value with sievegate's items removed. `None` if it has no such items.
    fn without_ours(&self, name: &str, value: &str) -> Option<String> {
        if name == CLEANUP_SETTING {
            return [KEEPS_FOLDER_FIELD, CALLS_ONLY_US]
                .iter()
                .find_map(|prefix| value.strip_prefix(prefix))
                .map(str::to_owned);
        }
        let is_ours = |item: &&str| match name {
            DROP_SETTING => item.eq_ignore_ascii_case(DELIVER_FIELD),
            "milter_macro_defaults" => item.starts_with(PORT_MACRO),
            // Any other setting may hold a list of milters, since the operator can define one under any name.
            _ => self.mta.is_ours(ListedMilter(item)),
        };
        let (ours, others): (Vec<_>, Vec<_>) = list_items(value).into_iter().partition(is_ours);
        let separator = if value.contains(", ") { ", " } else { "," };
        (!ours.is_empty()).then(|| others.join(separator))
    }
}
