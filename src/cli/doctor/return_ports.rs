//! The ports at which the outbox hands mail back to the MTA.

use anyhow::{Context, Result, bail, ensure};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::findings::Findings;
use crate::cli::host::mta::Mta;
use crate::cli::plan::{COPIES, NOTICES, OTHER_PORT};
use crate::config::values::HostPort;
use crate::config::{ListedMilter, SmtpPort};
use crate::milter::{LOOP_PROBE, LOOP_REPLY};
use crate::outbox::smtp::read_response;
use crate::outbox::{Port, Route};
use crate::policy::Policy;
use crate::service::route;
use crate::smtp::envelope::Parameters;

/// Checks the settings of the two return ports in master.cf, apart from those that `connect` would mend.
pub fn examine_settings(mta: Mta<'_>, findings: &mut Findings) {
    let outbox = &mta.config.outbox;
    if let Some(port) = find(mta, &outbox.relay, COPIES, findings) {
        for_copies(mta, port, findings);
    }
    match &outbox.notice_relay {
        Some(address) => {
            if let Some(port) = find(mta, address, NOTICES, findings) {
                for_notices(mta, port, findings);
            }
        }
        None if let Some(signer) = signer_of_site(mta) => findings.advise(
            NOTICES,
            format!(
                "it is not set, so vacation replies and other notices miss the signer at {}, and leave unsigned; \
                 have the second port of the shipped postfix/master.cf call that, and name it as `notice_relay` under [outbox]",
                signer.socket()
            ),
        ),
        None => findings.advise(
            NOTICES,
            "it is not set, so vacation replies and other notices leave unsigned; if you sign mail, \
             add the second port of the shipped postfix/master.cf, and name it as `notice_relay` under [outbox]",
        ),
    }
}

fn signer_of_site(mta: Mta<'_>) -> Option<ListedMilter<'_>> {
    let of_ports = mta.site_ports().into_iter().flat_map(SmtpPort::milters);
    let mut milters = of_ports.chain(mta.postfix.local_milters());
    milters.find(|milter| milter.looks_like_a_signer())
}

fn find<'a>(mta: Mta<'a>, address: &HostPort, key: &str, findings: &mut Findings) -> Option<SmtpPort<'a>> {
    let port = mta.port_at(address);
    if address.is_loopback() && port.is_some_and(|port| is_public(mta, port)) {
        let text = format!(
            "other machines can reach port {}, and its mail meets no rule; write 127.0.0.1: before it in master.cf",
            address.port
        );
        findings.fail(key, text);
    } else if port.is_none() && !address.is_loopback() {
        findings.unknown(
            key,
            format!("{address} is not in this host's master.cf, so its settings are not checked"),
        );
    }
    port
}

fn is_public(mta: Mta<'_>, port: SmtpPort<'_>) -> bool {
    port.host().is_none() && !mta.postfix.listens_on_loopback_only()
}

fn for_copies(mta: Mta<'_>, port: SmtpPort<'_>, findings: &mut Findings) {
    let (name, own, sites) = (port.name, port.setting("content_filter"), mta.postfix.site_filter());
    if own != sites && !own.is_empty() && !sites.is_empty() {
        let cure = format!("run `postconf -P '{}={sites}'`", port.key("content_filter"));
        findings.advise(
            COPIES,
            format!("{name} has the content filter {own}, which must not sign; or else {cure}"),
        );
    }
    findings.ok_if_nothing_else(
        COPIES,
        format!("{name} calls no milter, takes XFORWARD, and skips no content filter or alias"),
    );
}

fn for_notices(mta: Mta<'_>, port: SmtpPort<'_>, findings: &mut Findings) {
    if mta.calls_us(port) {
        // The plan of `connect` has reported this.
        return;
    }
    let (name, key) = (port.name, port.key("smtpd_milters"));
    let has_others = !mta.others_among(mta.postfix.get("smtpd_milters")).is_empty();
    match port.milters().first() {
        Some(_)
            if let Some(signer) = signer_of_site(mta)
                && !port.milters().iter().any(|milter| milter.looks_like_a_signer()) =>
        {
            let socket = signer.socket();
            findings.advise(
                NOTICES,
                format!("{name} misses the signer at {socket}; run `postconf -P {key}={socket}`"),
            )
        }
        Some(signer) => findings.ok(NOTICES, format!("{name} calls {}", signer.socket())),
        None if has_others => findings.advise(
            NOTICES,
            format!("{name} calls no signer; if you have one, run `postconf -P {key}=ITS-SOCKET`"),
        ),
        None => findings.ok(NOTICES, format!("{name} calls no milter, and the site has no other")),
    }
}

/// Talks to both ports, and stops before DATA.
pub async fn try_them(policy: &Policy, mta: Option<Mta<'_>>, findings: &mut Findings) {
    let route = route(&policy.config, &policy.site);
    findings.examine("return port", try_port(route, mta)).await;
    if policy.config.outbox.notice_relay.is_some() {
        findings.examine("notice port", try_port(route.to(Port::Notices), mta)).await;
    }
}

/// Tries one return port. The probe uses a sender that sievegate always refuses at MAIL, so getting that refusal shows
/// that the port calls sievegate and mail would loop.
async fn try_port(route: Route<'_>, mta: Option<Mta<'_>>) -> Result<String> {
    let (address, postmaster) = (route.address(), route.site.postmaster());
    let key = if route.port == Port::Notices { "notice_relay" } else { "relay" };
    let unreachable = || {
        format!(
            "run `sievegate connect` to add the return port, or change `{key}` under [outbox]; cannot reach {address}"
        )
    };
    let banner = banner(address).await.with_context(unreachable)?;
    let in_master_cf = mta.and_then(|mta| mta.port_at(address));
    if !is_the_mta(&banner, in_master_cf) {
        bail!("{address} is taken by another program, which says `{banner}`; {OTHER_PORT}");
    }
    let mut client = route.connect().await.with_context(unreachable)?;
    let offers_xforward = client.offers("XFORWARD");
    let mut response =
        client.mail(&LOOP_PROBE.parse().map_err(anyhow::Error::msg)?, &Parameters::default()).await?;
    if response.is_positive() {
        response = client.rcpt(&postmaster, &Parameters::default()).await?;
    }
    client.quit().await;
    ensure!(
        !response.to_string().contains(LOOP_REPLY),
        "{address} calls sievegate again, so released mail would loop; turn its milters off"
    );
    let cure = if response.is_permanent() {
        "see that this address exists, and that the first of `domains` under [site] is right"
    } else {
        "see that any milter on that port is running, and read the MTA's log"
    };
    ensure!(response.is_positive(), "{address} does not take mail for {postmaster}: {response}; {cure}");
    // Check XFORWARD on the live port too, because the running Postfix may not have read master.cf yet, or may be on
    // another host.
    let has_filter = mta.is_some_and(|mta| !mta.postfix.site_filter().is_empty());
    let is_reported = in_master_cf.is_some_and(|port| !port.takes_xforward_from_loopback());
    ensure!(
        offers_xforward || !has_filter || is_reported,
        "{address} does not offer XFORWARD, so the content filter takes a stranger's copy for the site's own mail; \
         give that port smtpd_authorized_xforward_hosts, and reload Postfix"
    );
    Ok(format!("{address} takes mail, and does not call sievegate"))
}

async fn banner(address: &HostPort) -> Result<String> {
    let mut stream = BufReader::new(TcpStream::connect(address.pair()).await?);
    let banner = read_response(&mut stream).await?;
    if stream.write_all(b"QUIT\r\n").await.is_ok() {
        let _ = read_response(&mut stream).await;
    }
    Ok(banner.to_string())
}

/// Whether the banner fits the port's `smtpd_banner`. Another program can hold a port that master.cf names, if it was
/// started before Postfix.
fn is_the_mta(banner: &str, port: Option<SmtpPort<'_>>) -> bool {
    // The first word is the host's name, which a port may set for itself.
    let expected = port.map_or("", |port| port.setting("smtpd_banner")).split_whitespace().skip(1);
    let is_refusal = !banner.starts_with('2');
    let mut plain_words = expected.filter(|word| word.chars().all(|c| c.is_ascii_alphanumeric()));
    !banner.contains("amavisd") && (is_refusal || plain_words.all(|word| banner.contains(word)))
}
