//! The steps that give Postfix the two ports at which the outbox hands mail back. They start from the entries of
//! config/postfix/master.cf. Postfix is to treat a copy like a stranger's mail, and a notice like mail from a user who
//! has logged in.

use std::net::TcpStream;

use super::change::Change;
use super::folder_field::{DROP_SETTING, names_our_field, without_our_field};
use super::planner::{Planner, literal};
use super::steps::Step;
use super::steps::Urgency::{self, Needed};
use super::written::MasterService;
use crate::config::values::HostPort;
use crate::config::{CONTENT_CHECKS, Entrance, PostfixSettings, SmtpPort, list_items};
use crate::outbox::Port;

pub const COPIES: &str = "outbox.relay";
pub const NOTICES: &str = "outbox.notice_relay";
pub const OTHER_PORT: &str = "put the shipped return port on a free port, and name that under [outbox]";
pub const ACTIONS_FILE: &str = "sievegate-copies.regexp";

const MASTER_CF: &str = include_str!("../../../config/postfix/master.cf");
const ACTIONS: &str = include_str!("../../../config/postfix/sievegate-copies.regexp");
const XFORWARD: &str = "smtpd_authorized_xforward_hosts";
/// Settings of main.cf under which a port would not speak plain SMTP, each with its harmless value.
const NOT_INHERITED: [(&str, &str); 3] =
    [("smtpd_upstream_proxy_protocol", ""), ("smtpd_tls_wrappermode", "no"), ("smtpd_proxy_filter", "")];

/// Whether nothing listens on this port of loopback, and Postfix neither listens on it nor sends to it.
pub fn is_free(postfix: &PostfixSettings, port: u16) -> bool {
    !postfix.uses_port(port) && TcpStream::connect(("127.0.0.1", port)).is_err()
}

fn subject(port: Port) -> &'static str {
    if port == Port::Relay { COPIES } else { NOTICES }
}

/// This port's entry in the shipped master.cf.
fn shipped(port: Port) -> MasterService {
    let lines: Vec<_> = MASTER_CF.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect();
    let entries = lines.join("\n").replace("\n ", " ");
    let index = match port {
        Port::Relay => 0,
        Port::Notices => 1,
    };
    MasterService::parse(entries.lines().nth(index).unwrap_or_default())
}

impl<'a> Planner<'a> {
    pub fn return_ports(&mut self) {
        let outbox = &self.mta.config.outbox;
        self.return_port(Port::Relay, &outbox.relay);
        if let Some(address) = &outbox.notice_relay {
            self.return_port(Port::Notices, address);
        }
    }

    fn return_port(&mut self, port: Port, address: &HostPort) {
        match self.mta.port_at(address) {
            Some(existing) => self.mend_port(port, existing),
            None if !address.is_loopback() => {}
            None if is_free(self.mta.postfix, address.port) => self.add_port(port, address),
            None => {
                let problem = format!(
                    "master.cf has no smtpd on {address}, so what answers there is not ours; {OTHER_PORT}"
                );
                self.steps.push(Step::obstacle(subject(port), problem));
            }
        }
    }

    /// The entrance that this return port imitates: the main SMTP port for copies, and the submission port or else
    /// `pickup` for notices.
    fn model(&self, port: Port) -> Option<Entrance<'a>> {
        let postfix = self.mta.postfix;
        match port {
            Port::Relay => postfix.main_port().map(SmtpPort::entrance),
            Port::Notices => self.mta.submission_port().map(SmtpPort::entrance).or(postfix.pickup()),
        }
    }

    /// The content filter for a return port. Notices use the submission port's filter if it has one, since that filter
    /// may sign mail, as amavis does.
    fn filter(&self, port: Port) -> &'a str {
        match self.mta.submission_port().map(|submission| submission.setting("content_filter")) {
            Some(filter) if port == Port::Notices && !filter.is_empty() => filter,
            _ => self.mta.postfix.site_filter(),
        }
    }

    fn add_port(&mut self, port: Port, address: &HostPort) {
        let (postfix, mut service) = (self.mta.postfix, shipped(port));
        service.fields[0] = address.to_string();
        let mut problem = format!("master.cf has no smtpd on {address}");
        if port == Port::Notices {
            let signers = self.mta.signers().join(",");
            service.set("smtpd_milters", Some(&literal(&signers)));
            problem += &match (signers.as_str(), self.filter(port)) {
                ("", "") => {
                    "; found no DKIM signer for it, so if you have one, name it in this port's smtpd_milters"
                        .into()
                }
                ("", filter) => format!(
                    "; found no milter that is a DKIM signer, so notices are signed only if {filter} signs"
                ),
                _ => format!("; it is to call your DKIM signer, which seems to be {signers}"),
            };
        }
        if self.filter(port) != postfix.get("content_filter") {
            service.set("content_filter", Some(&literal(self.filter(port))));
        }
        for (name, harmless) in
            NOT_INHERITED.into_iter().filter(|(name, harmless)| postfix.get(name) != *harmless)
        {
            service.set(name, Some(harmless));
        }
        let (cleanup, mut changes) = self.put_cleanup(port);
        service.set("cleanup_service_name", Some(&cleanup));
        changes.extend(self.written.put(&service));
        self.mend(Needed, subject(port), problem, changes);
    }

    /// Gives the name of the port's cleanup service, and the changes that make it.
    fn put_cleanup(&mut self, port: Port) -> (String, Vec<Change>) {
        let mut cleanup = self.cleanup(port);
        if port == Port::Notices && cleanup != self.cleanup(Port::Relay) {
            cleanup.fields[0] = "sievegate-notices-cleanup".into();
        }
        let (path, mut changes) = (self.mta.postfix.folder.join(ACTIONS_FILE), Vec::new());
        let is_written = |change: &Change| matches!(change, Change::File(file) if file.path == path);
        if cleanup.options.iter().any(|(_, value)| value.contains(ACTIONS_FILE))
            && !path.exists()
            && !self.steps.iter().flat_map(|step| &step.changes).any(is_written)
        {
            changes.push(Change::write(path, ACTIONS));
        }
        changes.extend(self.written.put(&cleanup));
        (cleanup.fields.remove(0), changes)
    }

    fn cleanup(&self, port: Port) -> MasterService {
        let (postfix, model) = (self.mta.postfix, self.model(port));
        let mut cleanup = self.cleanup_like(model, "sievegate-cleanup");
        cleanup.set("non_smtpd_milters", None);
        // Lift the size limit, because the original has passed it already and a copy is a little larger.
        cleanup.set("message_size_limit", Some("0"));
        let Some(model) = model else { return cleanup };
        let present = self.written.service("sievegate-cleanup/unix");
        let has_checks = |name: &&str| {
            !postfix.get(name).is_empty()
                || cleanup.option(name).is_some()
                || present.is_some_and(|present| present.option(name).is_some())
        };
        if CONTENT_CHECKS.iter().any(has_checks) {
            let actions = postfix.folder.join(ACTIONS_FILE);
            for name in CONTENT_CHECKS {
                let piped = |table| format!("pipemap:{{{table},regexp:{}}}", actions.display());
                let tables: Vec<_> = list_items(model.content_check(name)).into_iter().map(piped).collect();
                cleanup.set(name, Some(&literal(&tables.join(","))));
            }
        }
        if self.would_drop_folder_field(model) {
            cleanup.set(DROP_SETTING, Some(&without_our_field(model.cleanup_setting(DROP_SETTING))));
        }
        // Two services that differ only in the order of their options are to compare as equal.
        cleanup.options.sort();
        cleanup
    }

    fn mend_port(&mut self, port: Port, existing: SmtpPort<'a>) {
        let (name, filter) = (existing.name, self.filter(port));
        if port == Port::Relay {
            if self.would_call_us(existing) {
                let problem = format!("{name} calls sievegate, so copies would loop");
                self.mend_option(Needed, port, existing, &problem, "smtpd_milters", "");
            } else if let Some(milter) = existing.milters().first() {
                let socket = milter.socket();
                let problem =
                    format!("{name} calls {socket}, and a signer there would sign strangers' mail as yours");
                self.mend_option(Needed, port, existing, &problem, "smtpd_milters", "");
            }
            if existing.setting("content_filter").is_empty() && !filter.is_empty() {
                let problem = format!("{name} skips the content filter, so copies are not scanned");
                self.mend_option(Needed, port, existing, &problem, "content_filter", filter);
            }
        } else if self.would_call_us(existing) {
            let key = existing.key("smtpd_milters");
            let problem = format!(
                "{name} calls sievegate, so notices would be filtered; leave only your signer in `postconf -P {key}`"
            );
            let change =
                self.set_option(existing.smtpd, "smtpd_milters", &literal(&self.mta.signers().join(",")));
            self.mend(Needed, NOTICES, problem, change);
        }
        if existing.has_option("no_address_mappings") {
            let problem = format!("{name} has no_address_mappings, so mail to an alias would bounce");
            self.mend_option(Needed, port, existing, &problem, "receive_override_options", "");
        }
        if !existing.takes_xforward_from_loopback() {
            let problem = format!(
                "{name} does not take XFORWARD, so a content filter takes a stranger's copy for the site's own mail, and may sign it"
            );
            let urgency =
                Urgency::needed_if(!filter.is_empty() || !existing.setting("content_filter").is_empty());
            self.mend_option(urgency, port, existing, &problem, XFORWARD, "127.0.0.0/8");
        }
        if existing.is_shipped() {
            self.mend_cleanup(port, existing);
        }
    }

    /// Adds a step that sets one option on a return port. A port that is not from the shipped master.cf may have
    /// another use, so for such a port the step only tells the operator what to change.
    fn mend_option(
        &mut self,
        urgency: Urgency,
        port: Port,
        existing: SmtpPort<'_>,
        problem: &str,
        name: &str,
        value: &str,
    ) {
        let by_hand = format!("run `postconf -P '{}={}'`", existing.key(name), literal(value));
        if existing.is_shipped() {
            let change = self.set_option(existing.smtpd, name, &literal(value));
            return self.mend(urgency, subject(port), format!("{problem}; {by_hand}"), change);
        }
        let problem =
            format!("{problem}; if the filter hands mail back there, {OTHER_PORT}; or else {by_hand}");
        self.steps.push(Step::new(urgency, subject(port), problem, Vec::new()));
    }

    fn mend_cleanup(&mut self, port: Port, existing: SmtpPort<'a>) {
        let (cleanup, mut changes) = self.put_cleanup(port);
        changes.extend(self.set_option(existing.smtpd, "cleanup_service_name", &cleanup));
        changes.extend(self.set_option(existing.smtpd, "message_size_limit", "0"));
        let loses_folders = names_our_field(existing.entrance().cleanup_setting(DROP_SETTING));
        let effect = if loses_folders {
            "filed copies land in the inbox"
        } else {
            "a copy may be refused for its size or by a content check that it has passed, and is then held"
        };
        let problem =
            format!("the cleanup service of {} does not fit the site's, so {effect}", existing.name);
        self.mend(Urgency::needed_if(loses_folders), "master.cf", problem, changes);
    }
}
