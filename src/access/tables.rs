//! Puts each stage's probe to its table.

use std::net::IpAddr;

use super::callouts::Callouts;
use super::flags::{InputFlag, Layout, OutputFlag};
use super::output::{Output, failure};
use super::probe::{Destination, Probe, Submission};
use super::results::{PortResult, RecipientResult, SenderResult};
use crate::mapping::Outcome;
use crate::smtp::address::{Address, parse_ip};
use crate::smtp::envelope::Client;
use crate::trace::{AccessTable, Refusal, Rule, Source, Trace};

/// The tables, with all that their callouts need. A probe can change counters.
pub struct Tables<'a> {
    pub callouts: Callouts<'a>,
}

/// One of the addresses of a domain's mail exchangers.
pub struct MailHost<'a> {
    pub name: &'a str,
    pub ip: IpAddr,
    /// From 1 to `count`.
    pub position: usize,
    pub count: usize,
}

/// What IP_ACCESS says of a connection that we are about to open.
#[derive(Debug, PartialEq)]
pub enum Permit {
    Connect(IpAddr),
    Skip,
    Refuse(Rule),
}

impl<'a> Tables<'a> {
    /// `None` if there is no such table.
    async fn probe(
        &mut self,
        table: AccessTable,
        probe: &Probe,
        trace: &mut Trace,
    ) -> Result<Option<Output<'a>>, Refusal> {
        let outcome = self.run(table.name(), Source::Access(table), probe, trace).await?;
        outcome.map(|outcome| Output::read(self.callouts.access, table, outcome)).transpose()
    }

    async fn run(
        &mut self,
        name: &str,
        source: Source,
        probe: &Probe,
        trace: &mut Trace,
    ) -> Result<Option<Outcome<'a>>, Refusal> {
        let mappings = &self.callouts.access.mappings;
        let Some(table) = mappings.table(name) else { return Ok(None) };
        match mappings.run(table, &probe.text, probe.flags, &mut self.callouts, trace).await {
            Ok(outcome) => Ok(Some(outcome)),
            Err(halt) => Err(failure(Rule::at(source, halt.at), halt.cause)),
        }
    }

    /// Runs PORT_ACCESS. Messaging Server probes it twice, from its dispatcher and from its SMTP server. We make the
    /// second probe only if an entry tests the input flags that tell the two apart.
    pub async fn port_access(&mut self, client: &Client, trace: &mut Trace) -> PortResult {
        let mut result = PortResult::default();
        self.callouts.history.begin_probe();
        self.probe_port(client, InputFlag::FromDispatcher, &mut result, trace).await;
        if self.callouts.access.probes_port_twice && !result.response.is_refused() {
            self.callouts.history.repeat_probe();
            self.probe_port(client, InputFlag::FromServer, &mut result, trace).await;
        }
        result
    }

    async fn probe_port(
        &mut self,
        client: &Client,
        prober: InputFlag,
        result: &mut PortResult,
        trace: &mut Trace,
    ) {
        let probe = Probe::default().connection(client).flag_if(prober, true);
        match self.probe(AccessTable::Port, &probe, trace).await {
            Ok(Some(output)) => output.add_to_port(result),
            Ok(None) => {}
            Err(refusal) => result.response.refusal = Some(refusal),
        }
    }

    /// FROM_ACCESS. `author` is the authenticated address. A change of channel starts the table again, once.
    pub async fn sender(
        &mut self,
        submission: Submission<'_>,
        author: Option<&Address>,
        trace: &mut Trace,
    ) -> SenderResult {
        if !self.callouts.access.has(AccessTable::From) {
            return SenderResult::default();
        }
        self.callouts.history.begin_probe();
        let mut first = self.probe_sender(&self.sender_probe(&submission, author), trace).await;
        match first.channel.take() {
            Some(channel) if channel != *submission.channel && !first.response.is_refused() => {
                self.callouts.history.repeat_probe();
                let probe = self.sender_probe(&Submission { channel: &channel, ..submission }, author);
                SenderResult { channel: Some(channel), ..self.probe_sender(&probe, trace).await }
            }
            _ => first,
        }
    }

    /// Builds the FROM_ACCESS probe. It has two forms if the sender's domain is international, and two under TLS. The
    /// form that matches the earliest entry is used.
    fn sender_probe(&self, submission: &Submission<'_>, author: Option<&Address>) -> Probe {
        let settings = &self.callouts.access.settings;
        let mut probes = vec![Probe::for_sender(submission, author, settings)];
        if let Some(sender) = &submission.sender.respelled() {
            probes.push(Probe::for_sender(&Submission { sender, ..*submission }, author, settings));
        }
        self.complete_and_sort(AccessTable::From, &mut probes);
        probes.swap_remove(0)
    }

    /// Adds each probe's form with the HELO name last, and puts the probe that matches the earliest entry first.
    /// Without `access.helo_last` that form counts only for an entry that stops mail, so that it lets in nothing more.
    fn complete_and_sort(&self, table: AccessTable, probes: &mut Vec<Probe>) {
        let Some(entries) = self.callouts.access.table(table) else { return };
        let counts = |probe: &Probe| {
            let stops =
                |&first: &u32| Layout::of(table).stops_mail(entries.entries[first as usize].template.flags());
            self.callouts.access.settings.helo_last
                || entries.matching(&probe.text).first().is_some_and(stops)
        };
        let others: Vec<_> = probes.iter().filter_map(Probe::with_helo_last).filter(counts).collect();
        probes.extend(others);
        if probes.len() > 1 {
            // With `u32::MAX` at the end of each key, a probe that matches no entry sorts last.
            probes.sort_by_cached_key(|probe| [entries.matching(&probe.text), vec![u32::MAX]].concat());
        }
    }

    async fn probe_sender(&mut self, probe: &Probe, trace: &mut Trace) -> SenderResult {
        let mut result = SenderResult::default();
        match self.probe(AccessTable::From, probe, trace).await {
            Ok(Some(output)) => {
                result = output.into_sender_result();
                result.bars_author_field = result.author.is_none() && self.passes_over_author(probe);
            }
            Ok(None) => {}
            Err(refusal) => result.response.refusal = Some(refusal),
        }
        result
    }

    /// Whether an entry with `$K` matches this FROM_ACCESS probe, behind an earlier entry that matches too.
    fn passes_over_author(&self, probe: &Probe) -> bool {
        let access = self.callouts.access;
        let Some(table) = access.table(AccessTable::From) else { return false };
        let sets_author = |&number: &u32| {
            let template = &table.entries[number as usize].template;
            OutputFlag::Author.is_in(template.flags()) && !template.is_open_ended()
        };
        access.may_set(&[AccessTable::From], |flag| flag == OutputFlag::Author)
            && table.matching(&probe.text).iter().skip(1).any(sets_author)
    }

    /// Adds what one recipient table says to `result`.
    pub async fn recipient(
        &mut self,
        table: AccessTable,
        submission: &Submission<'_>,
        to: Destination<'_>,
        result: &mut RecipientResult,
        trace: &mut Trace,
    ) {
        self.callouts.history.begin_probe();
        for probe in self.recipient_probes(table, result.handling.tag.as_deref(), submission, to) {
            match self.probe(table, &probe, trace).await {
                Ok(Some(output)) if output.matched() => return output.add_to_recipient(result),
                Ok(_) => self.callouts.history.repeat_probe(),
                Err(refusal) => {
                    result.response.refusal = Some(refusal);
                    return;
                }
            }
        }
    }

    /// Builds the probes for a recipient. The address is also tried without its subaddress, and with the other spelling
    /// of an international domain, so that neither can evade an entry. The probe that matches the earliest entry is
    /// first.
    fn recipient_probes(
        &self,
        table: AccessTable,
        tag: Option<&str>,
        submission: &Submission<'_>,
        to: Destination<'_>,
    ) -> Vec<Probe> {
        let settings = &self.callouts.access.settings;
        let plain = to.mailbox.subaddress.as_ref().map(|_| to.mailbox.without_subaddress());
        let addresses = [&to.mailbox.address].into_iter().chain(&plain);
        let respelled: Vec<_> = addresses.clone().filter_map(Address::respelled).collect();
        let other_sender = submission.sender.respelled();
        let mut probes = Vec::new();
        for sender in [submission.sender].into_iter().chain(&other_sender) {
            let submission = Submission { sender, ..*submission };
            let probe = |address| Probe::for_recipient(table, tag, &submission, &to, address, settings);
            probes.extend(addresses.clone().chain(&respelled).map(probe));
        }
        self.complete_and_sort(table, &mut probes);
        probes
    }

    /// Runs any table by name. `None` if there is no such table.
    pub async fn by_name(
        &mut self,
        name: &str,
        probe: &Probe,
        trace: &mut Trace,
    ) -> Result<Option<Outcome<'a>>, Refusal> {
        self.callouts.history.begin_probe();
        self.run(name, Source::OtherTable, probe, trace).await
    }

    /// Whether the table called `name` gives `$Y` and no refusal for `text`, as INTERNAL_IP does for the site's hosts.
    pub async fn allows(&mut self, name: &str, text: &str, trace: &mut Trace) -> Result<bool, Refusal> {
        let outcome = self.by_name(name, &Probe::default().field(text), trace).await?;
        Ok(outcome.is_some_and(|outcome| {
            OutputFlag::Allow.is_in(outcome.flags) && !OutputFlag::Refuse.is_in(outcome.flags)
        }))
    }

    pub async fn ip_access(&mut self, host: MailHost<'_>, trace: &mut Trace) -> Permit {
        let fields = [
            "tcp_local",
            &host.position.to_string(),
            &host.count.to_string(),
            &host.ip.to_string(),
            host.name,
        ];
        let probe = fields.into_iter().fold(Probe::default(), Probe::field);
        let outcome = match self.by_name(AccessTable::Ip.name(), &probe, trace).await {
            Ok(Some(outcome)) => outcome,
            Ok(None) => return Permit::Connect(host.ip),
            Err(_) => return Permit::Skip,
        };
        if OutputFlag::Refuse.is_in(outcome.flags) {
            Permit::Refuse(outcome.rule(Source::Access(AccessTable::Ip), OutputFlag::Refuse.letters()))
        } else if OutputFlag::SkipAddress.is_in(outcome.flags) {
            Permit::Skip
        } else if OutputFlag::OtherAddress.is_in(outcome.flags) {
            parse_ip(outcome.text.as_str()).map_or(Permit::Skip, Permit::Connect)
        } else {
            Permit::Connect(host.ip)
        }
    }
}
