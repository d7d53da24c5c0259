//! Gets the mail that `keep` and `fileinto` store into the right folder, by a header field or by a subaddress.
//!
//! While scripts run, a folder is only a [`Filing`] beside a delivery. [`write_fields`] writes the
//! X-Sievegate-Deliver fields last of all, after removing any that the message already has. So no sender, script
//! or table can write such a field, and no redirect carries one.

use super::copy::TargetCopy;
use crate::config::Folders;
use crate::message::{Field, Version};
use crate::policy::facts::MessageFacts;
use crate::policy::filing::{self, Filing, INBOX, LONGEST_FOLDER, MAX_FOLDERS, Way};
use crate::policy::load::Policy;
use crate::policy::outcome::Outcome;
use crate::policy::resolve::direct_address;
use crate::sieve::Fcc;
use crate::smtp::address::Address;
use crate::system::limits::Limit;
use crate::text::escape::clip;
use crate::text::utf7;
use crate::trace::{Level, Refusal, Rule, Source};

/// The most folders that are named in the one copy for an alias that cannot be split.
const MAX_FILINGS_FOR_AN_ALIAS: usize = 500;

/// One `keep` or `fileinto`.
pub struct Request<'a> {
    /// `None` for a keep.
    pub folder: Option<&'a str>,
    pub creates: bool,
    pub flags: Vec<String>,
    pub version: &'a Version,
}

/// Gives `copy` its deliveries. `level` is the one that gave the verdict.
pub async fn deliver(
    policy: &Policy,
    copy: &mut TargetCopy<'_>,
    level: Level,
    requests: Vec<Request<'_>>,
) -> Result<(), Refusal> {
    if requests.iter().all(|request| request.folder.is_none() && request.flags.is_empty()) {
        for request in requests {
            copy.keep(request.version);
        }
        return Ok(());
    }
    let target = copy.target;
    let names = filing::names_of(target);
    if policy.scripts.filing.is_by_header(&target.mailbox, &target.channel, level)
        && target.is_person
        && !names.is_empty()
    {
        by_header(copy, &names, requests);
        return Ok(());
    }
    Box::pin(by_address(policy, copy, level, requests)).await
}

/// Files the requests by header field. Folders that get the same version of the message share one delivery.
fn by_header(copy: &mut TargetCopy<'_>, names: &[String], requests: Vec<Request<'_>>) {
    let mut filed: Vec<(&Version, Filing)> = Vec::new();
    for Request { folder, creates, flags, version } in requests {
        let folder = name_for_dovecot(copy, folder.unwrap_or(INBOX));
        if let Some((_, earlier)) = filed.iter_mut().find(|(_, earlier)| earlier.folder == folder) {
            // RFC 5232 §3: a folder gets one copy, with the flags that were given last.
            earlier.flags = flags;
        } else if filed.len() == MAX_FOLDERS {
            copy.notes.push(format!("no copy goes to {folder}, since {MAX_FOLDERS} folders have one"));
        } else {
            let way = Way::Header { names: names.to_vec(), creates };
            filed.push((version, Filing { mailbox: copy.target.mailbox.key(), folder, flags, way }));
        }
    }
    for (version, filing) in filed {
        match copy.outcome.deliveries.iter_mut().find(|delivery| delivery.version == *version) {
            Some(delivery) => delivery.filings.push(filing),
            None => {
                copy.keep(version);
                copy.file_last_delivery(filing);
            }
        }
    }
}

/// The fields that file the user's own copy of a vacation reply or a notification (`:fcc`). The result is empty
/// if no such copy can be filed.
pub fn fcc_fields(policy: &Policy, copy: &mut TargetCopy<'_>, level: Level, fcc: &Fcc) -> Vec<Field> {
    let target = copy.target;
    if !level.is_users()
        || !target.is_person
        || !policy.scripts.filing.is_by_header(&target.mailbox, &target.channel, level)
    {
        copy.notes.push("no copy is kept: `:fcc` needs a user's script, and folders by header".into());
        return Vec::new();
    }
    let way = Way::Header { names: filing::names_of(target), creates: fcc.creates };
    let folder = name_for_dovecot(copy, &fcc.folder);
    filing::fields(&[Filing { mailbox: target.mailbox.key(), folder, flags: fcc.flags.clone(), way }])
}

/// The folder's name in UTF-8, or INBOX if the name is too long. Scripts should name folders in UTF-8
/// (RFC 5228 §4.1), but by default Roundcube writes modified UTF-7, so that is decoded.
fn name_for_dovecot(copy: &mut TargetCopy<'_>, written: &str) -> String {
    let folder = utf7::decode(written).unwrap_or_else(|| written.into());
    if folder.len() > LONGEST_FOLDER {
        let start = clip(&folder, 40);
        copy.notes
            .push(format!("the name {start}… is over {LONGEST_FOLDER} bytes, so the copy goes to the inbox"));
        INBOX.into()
    } else if folder.eq_ignore_ascii_case(INBOX) {
        INBOX.into()
    } else {
        folder
    }
}

/// The address that a copy is sent to when folders go by subaddress.
#[derive(Clone)]
enum FilingAddress<'a> {
    Folder(&'a str, Address),
    /// The mailbox's address without the subaddress that the sender gave.
    Plain(Address),
    /// The address as it was given.
    Unchanged,
}

async fn by_address(
    policy: &Policy,
    copy: &mut TargetCopy<'_>,
    level: Level,
    requests: Vec<Request<'_>>,
) -> Result<(), Refusal> {
    let mut addresses = Vec::new();
    for request in &requests {
        if !request.flags.is_empty() {
            copy.notes.push(format!("an address cannot carry the flags {}", request.flags.join(" ")));
        }
        addresses.push(match request.folder {
            Some(folder) => filing_address(policy, copy, level, folder).await?,
            None => FilingAddress::Unchanged,
        });
    }
    // If a `fileinto` goes to the plain address, a keep goes there too. Otherwise the inbox could get two copies,
    // one with the sender's subaddress and one without.
    let plain = addresses.iter().find(|address| matches!(address, FilingAddress::Plain(_))).cloned();
    let mailbox = &copy.target.mailbox;
    let filing = |folder: &str| Filing {
        mailbox: mailbox.key(),
        folder: folder.into(),
        flags: Vec::new(),
        way: Way::Address,
    };
    for (request, address) in requests.iter().zip(addresses) {
        let address = if request.folder.is_none() { plain.clone().unwrap_or(address) } else { address };
        match address {
            FilingAddress::Folder(folder, address) => {
                copy.deliver_to(address, request.version);
                copy.file_last_delivery(filing(folder));
            }
            FilingAddress::Plain(address) => {
                copy.deliver_to(address, request.version);
                if request.folder.is_some() {
                    copy.file_last_delivery(filing(INBOX));
                }
            }
            FilingAddress::Unchanged => {
                copy.keep(request.version);
                if request.folder.is_some() && mailbox.subaddress.is_none() {
                    copy.file_last_delivery(filing(INBOX));
                }
            }
        }
    }
    Ok(())
}

async fn filing_address<'a>(
    policy: &Policy,
    copy: &mut TargetCopy<'_>,
    level: Level,
    folder: &'a str,
) -> Result<FilingAddress<'a>, Refusal> {
    let (mailbox, channel) = (&copy.target.mailbox, &copy.target.channel);
    if let Some(address) = policy.scripts.filing.address(&policy.site, mailbox, channel, level, folder)
        && let Some(address) = reaching_owner(policy, copy, address).await?
    {
        return Ok(FilingAddress::Folder(folder, address));
    }
    let asks_for_inbox = folder.eq_ignore_ascii_case(INBOX);
    if !asks_for_inbox {
        copy.notes
            .push(format!("there is no address for the folder {folder}, so the copy goes to the inbox"));
    }
    // A subaddress in RCPT is the sender's choice of folder. The script has chosen another folder, so the
    // subaddress is dropped where we know that it selects one.
    let overrules_sender =
        policy.scripts.filing.is_by_address(mailbox, channel, level) || (asks_for_inbox && mailbox.is_local);
    if mailbox.subaddress.is_none() || !overrules_sender {
        return Ok(FilingAddress::Unchanged);
    }
    let plain = reaching_owner(policy, copy, mailbox.plain_envelope_address()).await?;
    Ok(plain.map_or(FilingAddress::Unchanged, FilingAddress::Plain))
}

/// The address at which mail for `address` reaches the copy's owner. `None` if the MTA's aliases would take the
/// mail to anyone else.
async fn reaching_owner(
    policy: &Policy,
    copy: &TargetCopy<'_>,
    address: Address,
) -> Result<Option<Address>, Refusal> {
    let found = direct_address(policy, &copy.target.mailbox, address).await;
    found.known().map_err(|_| Refusal::local_problem(Rule::of(Source::Alias)))
}

/// Whether one copy for all these targets of an alias would show someone's folder to someone else.
pub fn need_own_copies<'a>(mut outcomes: impl ExactSizeIterator<Item = &'a Outcome>) -> bool {
    outcomes.len() > 1 && outcomes.any(|outcome| outcome.filings().any(Filing::is_by_header))
}

/// The folders that still work when these targets get one copy, through their alias.
pub fn for_whole_alias<'a>(outcomes: impl Iterator<Item = &'a Outcome>) -> Vec<Filing> {
    let mut by_header = outcomes.flat_map(Outcome::filings).filter(|filing| filing.is_by_header());
    let named = by_header.by_ref().take(MAX_FILINGS_FOR_AN_ALIAS).cloned().collect();
    if let Some(left_out) = by_header.next() {
        Limit::AliasFolders.reached(&left_out.mailbox);
    }
    named
}

/// Gives each delivery the X-Sievegate-Deliver fields for its own filings, and removes all other such fields.
pub fn write_fields(facts: MessageFacts<'_>, outcomes: &mut [Outcome]) {
    if facts.context.policy.config.sieve.folders != Folders::Header {
        return;
    }
    for delivery in outcomes.iter_mut().flat_map(|outcome| &mut outcome.deliveries) {
        filing::remove_fields(&mut delivery.version, facts.message);
        delivery.version.prepended.splice(0..0, filing::fields(&delivery.filings));
    }
}
