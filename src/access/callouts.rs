//! The built-in callouts: dns_verify, conn_throttle, MeterMaid, memcache and LDAP.

use std::cmp::Ordering;
use std::net::IpAddr;

use super::ldap_url;
use super::load::Access;
use crate::config::values::Period;
use crate::config::{ListZone, MeterKind, MeterSection};
use crate::directory::ldap::Freshness;
use crate::dns::{Resolver, list};
use crate::mapping::{
    Answer, Author, Counter, DnsRoutine, Fallback, MeterRoutine, Outside, Question, Routine, Sought, Text,
};
use crate::smtp::address::parse_ip;
use crate::state::{Allowance, Count, Greylisted, Meter, Quota, Space, State, client_key};
use crate::system::clock::{DAY, MINUTE, Time};
use crate::system::lookup::Lookup;
use crate::system::metrics::{LookupKind, lookup_failed};
use crate::text::escape::clip;
use crate::trace::{Kind, Trace};

const MAX_CHARGES: usize = 100;

/// The bits of check_memcache's first argument that have an effect here. The lower ones are for debugging and for a
/// server's errors, and 64 hashes the key, which no rule can see.
const EMPTY_RESULT: u8 = 16;
const PENALIZE: u8 = 32;
const LOWER_CASE: u8 = 128;

/// One use of a throttle.
#[derive(Debug)]
struct Charge {
    space: Space,
    key: String,
    quota: Quota,
}

/// What callouts have done in one SMTP session.
#[derive(Debug, Default)]
pub struct CalloutHistory {
    /// The answers given to the probe under way.
    answers: Vec<(Question, Answer)>,
    /// The answers that a repeated probe is to get again.
    repeats: Vec<(Question, Answer)>,
    /// The quota that throttles have taken since a recipient was last accepted.
    charges: Vec<Charge>,
    refunded: Vec<Charge>,
    pub has_greylisted: bool,
    /// Whether a table went on after a look-up failed with `Fallback::Doubt`.
    pub has_doubted: bool,
}

impl CalloutHistory {
    pub(super) fn begin_probe(&mut self) {
        self.answers.clear();
        self.repeats.clear();
    }

    /// Announces that the next probe is a variant of the last. A callout that both probes reach gets its earlier answer
    /// again, so that it counts only once.
    pub(super) fn repeat_probe(&mut self) {
        self.repeats = std::mem::take(&mut self.answers);
    }

    /// Gives back the quota of an attempt that greylisting deferred.
    pub async fn refund(&mut self, state: &State, now: Time) {
        for charge in std::mem::take(&mut self.charges) {
            state.throttle(&charge.space, &charge.key, charge.quota, Count::GiveBack, now).await;
            if self.refunded.len() < MAX_CHARGES {
                self.refunded.push(charge);
            }
        }
    }

    /// Called when a recipient is accepted. The attempt then counts after all, so any refunded quota is taken again.
    pub async fn confirm(&mut self, state: &State, now: Time) {
        self.charges.clear();
        for charge in std::mem::take(&mut self.refunded) {
            state.throttle(&charge.space, &charge.key, charge.quota, Count::Use, now).await;
        }
    }
}

pub struct Callouts<'a> {
    pub access: &'a Access,
    pub state: &'a State,
    pub dns: Resolver<'a>,
    pub now: Time,
    pub client: Option<IpAddr>,
    /// The domain whose SPF record authorises the client, if any. Greylisting treats all such hosts as one client.
    pub pool: Option<&'a str>,
    pub history: &'a mut CalloutHistory,
}

/// A callout's arguments as the trace shows them, with any access key in a block list's zone hidden.
fn shown(routine: Routine, text: &Text) -> String {
    match (routine, text.split(routine.separator(), routine.arity().1).get(1)) {
        (Routine::Dns(form), Some(zone)) if !matches!(form, DnsRoutine::Verify(_)) => {
            ListZone::new(zone.as_str()).without_key(&text.to_string())
        }
        _ => text.to_string(),
    }
}

impl Outside for Callouts<'_> {
    async fn ask(&mut self, question: Question, trace: &mut Trace) -> Answer {
        if let Some(index) = self.history.repeats.iter().position(|(asked, _)| *asked == question) {
            return self.history.repeats.remove(index).1;
        }
        let (what, answer) = match &question {
            Question::Counter(counter) => (format!("counter {}", counter.name), self.counter(counter).await),
            Question::Callout(routine, text) => {
                (format!("{} {}", routine.name(), shown(*routine, text)), self.call(*routine, text).await)
            }
            Question::Ldap(url) => (format!("LDAP {url}"), Box::pin(self.ldap(url)).await),
        };
        trace.note(Kind::Lookup, None, || match &answer {
            Answer::Found(text) if text.as_str().is_empty() => format!("{what} -> yes"),
            Answer::Found(text) => format!("{what} -> {text}"),
            Answer::No => format!("{what} -> no"),
            Answer::CouldNotTell(_) => format!("{what} -> could not tell"),
        });
        self.history.has_doubted |= answer == Answer::CouldNotTell(Fallback::Doubt);
        self.history.answers.push((question, answer.clone()));
        answer
    }
}

fn succeed_if(condition: bool) -> Answer {
    if condition { Answer::Found(Text::default()) } else { Answer::No }
}

fn misuse(routine: Routine, cause: &str, fallback: Fallback) -> Answer {
    lookup_failed(LookupKind::Callout, routine.name(), format!("{cause}; it takes {}", routine.usage()));
    Answer::CouldNotTell(fallback)
}

impl Callouts<'_> {
    async fn counter(&self, counter: &Counter) -> Answer {
        let space = Space::durable("counter", 10_000);
        let count = self.state.add(&space, &counter.name, 1, 3650 * DAY, self.now).await;
        let mut count = u64::try_from(count).unwrap_or(0) % counter.modulus.unwrap_or(u64::MAX);
        let mut digits = Vec::new();
        while count > 0 || digits.len() < counter.width.max(1) {
            digits.extend(char::from_digit((count % u64::from(counter.radix)) as u32, counter.radix));
            count /= u64::from(counter.radix);
        }
        Answer::Found(Text::new(
            digits.iter().rev().collect::<String>().to_ascii_uppercase(),
            Author::Stranger,
        ))
    }

    async fn ldap(&self, url: &Text) -> Answer {
        let ldap = self.access.ldap.as_ref();
        let query = ldap.and_then(|ldap| ldap_url::parse(url, &ldap.settings.base));
        let (Some(ldap), Some(query)) = (ldap, query) else {
            lookup_failed(
                LookupKind::Ldap,
                url.as_str(),
                format!("it is not a URL such as {}", ldap_url::FORM),
            );
            return Answer::CouldNotTell(Fallback::Halt);
        };
        let attribute = query.attributes.concat();
        let found = ldap.search(query, Freshness::Cached).await;
        match found.and_then(|answer| answer.entries.iter().find_map(|entry| entry.text(&attribute)).into()) {
            Lookup::Found(value) => Answer::Found(Text::new(value, Author::Stranger)),
            Lookup::Missing => Answer::No,
            Lookup::CouldNotTell(_) => Answer::CouldNotTell(Fallback::Halt),
        }
    }

    async fn call(&mut self, routine: Routine, text: &Text) -> Answer {
        let (fewest, most) = routine.arity();
        let arguments = text.split(routine.separator(), most);
        if arguments.len() < fewest {
            return misuse(routine, "too few arguments", Fallback::Halt);
        }
        match routine {
            Routine::Dns(DnsRoutine::Verify(sought)) => self.verify(sought, &arguments).await,
            Routine::Cache(form) => match cache_meter(form, &arguments) {
                // From the key on, the arguments are in the same order as MeterMaid's.
                Ok(CacheCall { meter, flags }) => match self.meter(form, &meter, &arguments[1..]).await {
                    Answer::Found(_) if flags & EMPTY_RESULT != 0 => succeed_if(true),
                    answer => answer,
                },
                Err(cause) if form == MeterRoutine::Throttle => misuse(routine, cause, Fallback::Pass),
                Err(cause) => misuse(routine, cause, Fallback::Halt),
            },
            Routine::Dns(form) => self.block_list(form, &arguments).await,
            Routine::Connections { penalize } => {
                let Ok(amount) = arguments[1].as_str().parse() else {
                    return misuse(routine, "the rate is no number", Fallback::Pass);
                };
                let quota = Quota { amount, period: MINUTE, penalize, in_steps: true };
                let space = Space::new(&format!("conn_throttle.{amount}.{penalize}"), 100_000, MINUTE);
                self.throttle(Charge { space, key: self.key(&arguments[0], None), quota }).await
            }
            Routine::Meter(form) => match self.access.meters.get(&arguments[0].as_str().to_lowercase()) {
                Some(meter) if meter.settings.kind == meter_kind(form) => {
                    self.meter(form, meter, &arguments).await
                }
                _ if meter_kind(form) == MeterKind::Simple => {
                    misuse(routine, "there is no such meter", Fallback::Halt)
                }
                _ => misuse(routine, "there is no such meter", Fallback::Pass),
            },
        }
    }

    async fn verify(&self, sought: Sought, arguments: &[Text]) -> Answer {
        let name = arguments[0].as_str();
        let first = |addresses: Vec<IpAddr>| addresses[0].to_string();
        let found = match (sought, parse_ip(name)) {
            (Sought::AddressOrMx, _) => match self.dns.addresses(name).await {
                Lookup::Missing => self.dns.mail_exchangers(name).await.map(|_| String::new()),
                found => found.map(first),
            },
            (Sought::Ipv4, _) => self.dns.ipv4(name).await.map(first),
            (Sought::Ipv6, _) => self.dns.ipv6(name).await.map(first),
            (Sought::Ptr, Some(ip)) => self.dns.names_of(ip).await.map(|mut names| names.swap_remove(0)),
            (Sought::Ptr, None) => Lookup::Missing,
        };
        let (text, address, error) = match (&found, arguments.get(3)) {
            (Lookup::Found(address), _) => (&arguments[1], &**address, ""),
            (Lookup::Missing, _) => (&arguments[2], "", "no such host"),
            (Lookup::CouldNotTell(_), Some(text)) => (text, "", "DNS look-up failed"),
            (Lookup::CouldNotTell(_), None) => return Answer::CouldNotTell(Fallback::Doubt),
        };
        Answer::Found(text.fill("%a", address).fill("%n", name).fill("%e", error))
    }

    async fn block_list(&self, form: DnsRoutine, arguments: &[Text]) -> Answer {
        let Some(ip) = parse_ip(arguments[0].as_str()) else { return Answer::No };
        let zone = &ListZone::new(arguments[1].as_str());
        let code = match self.dns.listing(ip, zone).await {
            Lookup::Found(codes) => codes[0].to_string(),
            Lookup::Missing => return Answer::No,
            Lookup::CouldNotTell(_) => return Answer::CouldNotTell(Fallback::Pass),
        };
        let given = |index: usize| arguments.get(index).filter(|text| !text.as_str().is_empty());
        let mut result = if form == DnsRoutine::DomainWarn {
            let header =
                given(3).map_or("X-Dispatcher-Warning", |name| name.as_str().trim_end_matches([':', ' ']));
            Text::new(format!("$A{header}: "), Author::Operator)
        } else {
            Text::new("$N", Author::Operator)
        };
        match (self.dns.listing_text(ip, zone).await, given(2)) {
            (Some(text), _) => result.push(clip(&text, 500), Author::Stranger),
            (None, Some(text)) => {
                result.append(&text.fill("%a", &code).fill("%n", &list::shown_name(ip, zone)))
            }
            (None, None) => result.push(&format!("{ip} is listed by {zone}"), Author::Stranger),
        }
        Answer::Found(result)
    }

    /// Makes a meter's key. An IPv6 address is reduced to its /64, and the client's address is replaced by `pool` if
    /// that is given. An empty key, which is what the null sender gives, is replaced by one for the client's address.
    fn key(&self, written: &Text, pool: Option<&str>) -> String {
        let field = |field: &str| match (parse_ip(field), pool) {
            (ip @ Some(_), Some(pool)) if ip == self.client => format!("spf:{pool}"),
            (Some(ip), _) => client_key(ip),
            (None, _) => field.to_owned(),
        };
        match (written.as_str(), self.client) {
            ("", Some(ip)) => format!("<>{}", client_key(ip)),
            (text, _) => text.split('|').map(field).collect::<Vec<_>>().join("|"),
        }
    }

    async fn throttle(&mut self, charge: Charge) -> Answer {
        let is_over = self.state.is_over(&charge.space, &charge.key, charge.quota, self.now).await;
        if !is_over && self.history.charges.len() < MAX_CHARGES {
            self.history.charges.push(charge);
        }
        succeed_if(is_over)
    }

    async fn meter(&mut self, form: MeterRoutine, meter: &Meter, arguments: &[Text]) -> Answer {
        let key = self.key(&arguments[1], if form == MeterRoutine::Greylisting { self.pool } else { None });
        let key = meter.key(key);
        let (state, space, now) = (self.state, &meter.space, self.now);
        let lifetime = meter.lifetime();
        let value = arguments.get(2).map_or("", Text::as_str);
        match form {
            MeterRoutine::Throttle => {
                self.throttle(Charge { space: space.clone(), key, quota: meter.quota() }).await
            }
            MeterRoutine::Query => succeed_if(
                state.throttle(space, &key, meter.quota(), Count::Look, now).await == Allowance::Over,
            ),
            MeterRoutine::Greylisting => {
                let is_deferred =
                    state.greylist(space, &key, meter.greylisting(), now).await == Greylisted::Deferred;
                self.history.has_greylisted |= is_deferred;
                succeed_if(is_deferred)
            }
            MeterRoutine::Store => {
                state.set(space, &key, clip(value, Meter::LONGEST_VALUE), lifetime, now).await;
                succeed_if(true)
            }
            MeterRoutine::Fetch => match state.get(space, &key, now).await {
                // A sender may have written the stored text.
                Some(stored) => Answer::Found(Text::new(stored, Author::Stranger)),
                None => Answer::No,
            },
            MeterRoutine::Remove => {
                state.remove(space, &key, now).await;
                succeed_if(true)
            }
            MeterRoutine::Test => {
                let stored = state.get(space, &key, now).await;
                compare(form, stored.and_then(|text| text.parse().ok()).unwrap_or(0), arguments)
            }
            MeterRoutine::Adjust | MeterRoutine::AdjustAndTest => {
                let Ok(delta) = value.parse() else {
                    return misuse(Routine::Meter(form), "the delta is no number", Fallback::Halt);
                };
                let sum = state.add(space, &key, delta, lifetime, now).await;
                if form == MeterRoutine::Adjust { succeed_if(true) } else { compare(form, sum, arguments) }
            }
        }
    }
}

pub(super) struct CacheCall {
    meter: Meter,
    flags: u8,
}

/// Makes the meter that a check_memcache callout describes by its flags, its quota and its time.
pub(super) fn cache_meter(form: MeterRoutine, arguments: &[Text]) -> Result<CacheCall, &'static str> {
    let given = |index: usize| arguments.get(index).map(Text::as_str).filter(|text| !text.is_empty());
    let flags: u8 = given(0).unwrap_or("0").parse().map_err(|_| "the flags are no number under 256")?;
    let seconds = if form == MeterRoutine::AdjustAndTest { "0" } else { given(4).unwrap_or("0") };
    let time = match seconds.parse().map_err(|_| "the time is no number of seconds")? {
        0 if form == MeterRoutine::Throttle => return Err("the quota has no time"),
        0 => Period(Meter::LONGEST_LIFE),
        seconds => Period(std::time::Duration::from_secs(seconds).min(Meter::LONGEST_LIFE)),
    };
    let mut settings = MeterSection {
        kind: meter_kind(form),
        nocase: flags & LOWER_CASE != 0,
        penalize: flags & PENALIZE != 0,
        quota_time: time,
        inactivity_time: Some(time),
        ..MeterSection::default()
    };
    if form == MeterRoutine::Throttle {
        settings.quota = given(3).and_then(|quota| quota.parse().ok()).ok_or("the quota is no number")?;
    }
    Ok(CacheCall { meter: Meter { space: Meter::cache_space(settings.kind), settings }, flags })
}

/// Tests `value` with the comparison, such as `>=5`, in the last argument.
fn compare(form: MeterRoutine, value: i64, arguments: &[Text]) -> Answer {
    match holds(value, arguments.last().map_or("", Text::as_str)) {
        Some(result) => succeed_if(result),
        None => misuse(Routine::Meter(form), "the comparison is not one such as >=5", Fallback::Halt),
    }
}

pub(super) fn meter_kind(routine: MeterRoutine) -> MeterKind {
    match routine {
        MeterRoutine::Throttle | MeterRoutine::Query => MeterKind::Throttle,
        MeterRoutine::Greylisting => MeterKind::Greylisting,
        _ => MeterKind::Simple,
    }
}

pub(super) fn holds(value: i64, comparison: &str) -> Option<bool> {
    let number = comparison.trim_start_matches(['<', '=', '>']);
    let sign = match value.cmp(&number.trim().parse().ok()?) {
        Ordering::Less => '<',
        Ordering::Equal => '=',
        Ordering::Greater => '>',
    };
    let signs = &comparison[..comparison.len() - number.len()];
    (!signs.is_empty()).then(|| signs.contains(sign))
}
