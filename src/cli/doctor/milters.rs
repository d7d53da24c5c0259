//! Checks the milter settings that `connect` cannot mend: the milters' order, their attributes, and the tables that
//! choose them.

use anyhow::{Result, bail, ensure};

use super::findings::Findings;
use crate::cli::host::mta::Mta;
use crate::config::{
    ListedMilter, MilterSection, Mode, Reinjection, SmtpPort, has_action, list_items, table_text,
};

pub fn examine(mta: Mta<'_>, findings: &mut Findings) {
    let lists = [
        ("smtpd_milters", mta.postfix.get("smtpd_milters")),
        ("non_smtpd_milters", mta.postfix.local_setting("non_smtpd_milters")),
    ];
    for (setting, list) in lists {
        let milters = ListedMilter::list(list);
        if mta.ours_among(&milters).is_some() {
            findings.record(setting, is_last(mta, &milters, setting).map(|()| list.into()));
        }
    }
    for port in mta.site_ports() {
        if mta.calls_us(port) && !port.is_way_back() {
            let subject = format!("port {}", port.name);
            match way_in(mta, port) {
                Ok(()) => findings.ok_if_nothing_else(&subject, "it calls sievegate"),
                Err(error) => findings.fail(subject, error),
            }
        }
        milter_maps(mta, port, findings);
    }
    findings.record("milter_protocol", protocol(mta));
    findings.record("milter_default_action", default_action(mta));
    pipe_filter(mta, findings);
}

/// Checks that no milter follows sievegate in `milters`, except one that the notice port also calls, as its signer.
/// `list` is the name of the setting, for the error.
fn is_last(mta: Mta<'_>, milters: &[ListedMilter<'_>], list: &str) -> Result<()> {
    if let Some(ListedMilter(text)) = milters.iter().find(|milter| milter.is_malformed()) {
        bail!("Postfix cannot read {text}; write each setting as name=value, with no spaces, in {list}");
    }
    let signers = mta.config.outbox.notice_relay.as_ref().and_then(|address| mta.port_at(address));
    let signers = signers.map(SmtpPort::milters).unwrap_or_default();
    for next in milters.iter().skip_while(|&&milter| !mta.is_ours(milter)).skip(1) {
        let socket = next.socket();
        let is_the_signer = signers.iter().any(|signer| signer.socket() == socket);
        let or_else = if next.looks_like_a_signer() {
            ", or have the port of `outbox.notice_relay` call that signer too"
        } else {
            ""
        };
        ensure!(
            is_the_signer,
            "sievegate is not last, so copies that leave by the outbox skip {socket}; move it to the end of {list}{or_else}"
        );
    }
    Ok(())
}

/// Checks a port at which mail comes in. Its milters are checked only if it has its own list, because `examine` checks
/// the list in main.cf.
fn way_in(mta: Mta<'_>, port: SmtpPort<'_>) -> Result<()> {
    for option in list_items(port.setting("receive_override_options")) {
        let known = ["no_unknown_recipient_checks", "no_address_mappings", "no_header_body_checks"];
        ensure!(
            known.contains(&option),
            "Postfix does not know {option}; remove it from receive_override_options"
        );
    }
    if port.overrides("smtpd_milters") {
        is_last(mta, &port.milters(), &format!("{} in master.cf", port.key("smtpd_milters")))?;
    }
    Ok(())
}

fn milter_maps(mta: Mta<'_>, port: SmtpPort<'_>, findings: &mut Findings) {
    let maps = list_items(port.setting("smtpd_milter_maps"));
    if maps.is_empty() || port.is_on_loopback() {
        return;
    }
    if let Some(table) =
        maps.iter().find(|table| value_for_everyone(table).is_some_and(|list| mta.lacks_us(&list)))
    {
        let text = format!(
            "{table} in smtpd_milter_maps leaves sievegate out for every client; end that entry with {}",
            mta.our_socket()
        );
        return findings.fail(format!("port {}", port.name), text);
    }
    let disables = maps.iter().filter_map(|name| table_text(name)).any(|text| has_action(&text, "DISABLE"));
    let text = if disables {
        "smtpd_milter_maps has DISABLE, and those clients' mail is not filtered; name sievegate there instead"
    } else {
        "smtpd_milter_maps chooses the milters of some clients; see that each entry ends with sievegate"
    };
    findings.advise(format!("port {}", port.name), text);
}

/// What a table gives a client for which it has no entry of its own.
fn value_for_everyone(table: &str) -> Option<String> {
    let text = table_text(table)?;
    if table.starts_with("static:") {
        return Some(text.trim_matches(['{', '}']).into());
    }
    let mut entries = text.lines().filter_map(|line| line.split_once(char::is_whitespace));
    entries.find(|(key, _)| matches!(*key, "0.0.0.0/0" | "::/0")).map(|(_, value)| value.into())
}

/// One value of a setting such as `milter_protocol` that is in force for sievegate.
pub struct InForce<'a> {
    pub value: &'a str,
    /// Where it is set, such as `in main.cf`.
    pub origin: String,
}

/// The values of `milter_<attribute>` that apply to sievegate, one for each port that calls it and one for the sendmail
/// command. A milter's own attribute overrides the port's `-o`, which overrides main.cf.
pub fn in_force<'a>(mta: Mta<'a>, attribute: &str) -> Vec<InForce<'a>> {
    let setting = format!("milter_{attribute}");
    let own = |milters: &[ListedMilter<'a>], list: &str| {
        let value = mta.ours_among(milters)?.attribute(attribute)?;
        Some(InForce { value, origin: format!("in sievegate's braces in {list}") })
    };
    let in_main = || InForce { value: mta.postfix.get(&setting), origin: "in main.cf".into() };
    let local = own(&mta.postfix.local_milters(), "non_smtpd_milters");
    let mut values = Vec::new();
    for port in mta.site_ports().into_iter().filter(|&port| mta.calls_us(port)) {
        values.push(match own(&port.milters(), "smtpd_milters") {
            Some(value) => value,
            None if port.overrides(&setting) => InForce {
                value: port.setting(&setting),
                origin: format!("on port {} in master.cf", port.name),
            },
            None => in_main(),
        });
    }
    let cleanup = mta
        .postfix
        .pickup()
        .and_then(|pickup| pickup.cleanup())
        .filter(|cleanup| cleanup.overrides.contains_key(&setting));
    let of_cleanup = cleanup.map(|cleanup| InForce {
        value: mta.postfix.local_setting(&setting),
        origin: format!("on {} in master.cf", cleanup.name),
    });
    values.push(local.or(of_cleanup).unwrap_or_else(in_main));
    values
}

fn protocol(mta: Mta<'_>) -> Result<String> {
    for InForce { value, origin } in in_force(mta, "protocol") {
        ensure!(value == "6", "it is `{value}` {origin}; set it to 6");
    }
    Ok("6".into())
}

fn default_action(mta: Mta<'_>) -> Result<String> {
    let values = in_force(mta, "default_action");
    for InForce { value, origin } in &values {
        ensure!(
            !value.eq_ignore_ascii_case("accept") || mta.config.milter.mode == Mode::Observe,
            "it is `{value}` {origin}; mail would pass unfiltered when sievegate is down, so set it to tempfail"
        );
    }
    Ok(values.first().map_or("", |first| first.value).into())
}

fn pipe_filter(mta: Mta<'_>, findings: &mut Findings) {
    let milter = &mta.config.milter;
    let piped =
        Reinjection::of(&MilterSection { reinjected_ports: None, ..milter.clone() }, Some(mta.postfix));
    if !piped.is_in_use() {
        return;
    }
    if milter.reinjected_ports.as_ref().is_some_and(Vec::is_empty) {
        return findings
            .ok("pipe filter", "by `reinjected_ports = []`, it does not call the sendmail command");
    }
    // A shipped return port that [outbox] does not name gets no mail, so it is left out.
    let is_idle = |port: &SmtpPort<'_>| port.is_shipped() && !mta.outbox_names(*port);
    let numbers =
        mta.postfix.smtp_ports().into_iter().filter(|port| !is_idle(port)).filter_map(SmtpPort::number);
    let numbers: Vec<u16> = numbers.filter(|&number| piped.covers(number)).collect();
    if numbers.iter().all(|&number| mta.config.reinjection.covers(number)) {
        return findings.ok("pipe filter", "mail that it hands back to the sendmail command is judged once");
    }
    let cure = match milter.reinjected_ports {
        Some(_) => "set",
        None => "set `postfix` under [site], or",
    };
    findings.fail(
        "pipe filter",
        format!(
            "it hands mail back to the sendmail command, and scripts would run twice; \
             {cure} reinjected_ports = {numbers:?} under [milter]"
        ),
    );
}
