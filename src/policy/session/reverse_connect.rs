//! Asks the sender's own mail exchangers whether they take mail for it, as far as IP_ACCESS allows.

use crate::access::{MailHost, Permit};
use crate::config::Check;
use crate::policy::services::Services;
use crate::protection::{Finding, Verification};
use crate::smtp::address::Address;
use crate::smtp::reply::{Cause, Reply};
use crate::system::lookup::Lookup;
use crate::trace::{Kind, Trace};

/// Returns a finding if the sender's address is refused. The sender passes if no mail exchanger gives a clear answer.
pub async fn verify_sender(
    services: &mut Services<'_>,
    sender: &Address,
    trace: &mut Trace,
) -> Option<Finding> {
    if !services.is_live {
        trace.note(Kind::Check, None, || "reverse_connect: not tried, since this is a rehearsal".into());
        return None;
    }
    let hosts = match services.guard().plan_verification(sender).await {
        Verification::Settled(finding) => return finding,
        Verification::Ask(hosts) => hosts,
    };
    for (position, (name, ip)) in (1..).zip(&hosts) {
        let host = MailHost { name, ip: *ip, position, count: hosts.len() };
        let ip = match services.tables(None).ip_access(host, trace).await {
            Permit::Connect(ip) => ip,
            Permit::Skip => continue,
            Permit::Refuse(rule) => {
                let reply =
                    Reply::new(550, Cause::BAD_SENDER_DOMAIN, "The sender's host or domain is invalid");
                return Some(Finding { at: rule.at, ..Finding::new(Check::ReverseConnect, reply) });
            }
        };
        let answer = services.guard().verify_at(ip, sender).await;
        trace.note(Kind::Lookup, None, || {
            format!("does {name} [{ip}] refuse {sender}: {}", answer.describe(|_| "yes".into()))
        });
        match answer {
            Lookup::Found(finding) => return Some(finding),
            Lookup::Missing => return None,
            Lookup::CouldNotTell(_) => {}
        }
    }
    None
}
