//! Messaging Server's `metermaid` and `memcache`, each of which is both a test and a command.
//!
//! A run may be repeated or thrown away, so it changes no meter: it only predicts the result of each change. The
//! changes are made once the message has been accepted.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::prelude::*;
use crate::config::MeterKind;
use crate::sieve::effects::Statement;
use crate::sieve::facts::Privilege::System;
use crate::sieve::operation::LookUp;
use crate::sieve::tags::Tags;
use crate::smtp::address::parse_ip;
use crate::state::{self, Count, Meter, Pending, Quota, Space, client_key};
use crate::text::escape::clip;

pub const EXTENSION: Extension = Extension {
    capabilities: &[],
    words: &[
        command("memcache", use_meter).of_oracle().only_for(System),
        command("metermaid", use_meter).of_oracle().only_for(System),
        test("memcache", use_meter).of_oracle().only_for(System),
        test("metermaid", use_meter).of_oracle().only_for(System),
    ],
};

const COMMON: &[TagGroup] = &[
    tags(Takes::Nothing, &["fetch", "remove", "store", "throttle"]),
    tags(Takes::Number, &["adjustdown", "adjustup"]),
    tags(Takes::List, &["host"]),
];
const OF_METERMAID: &[TagGroup] = &[tags(Takes::String, &["table"])];
const OF_MEMCACHE: &[TagGroup] = &[
    tags(Takes::Nothing, &["add", "penalize", "replace"]),
    tags(Takes::Number, &["quota", "quotatimeout", "timeout"]),
    tags(Takes::String, &["tableprefix"]),
];
const MAX_CHANGES: usize = 100;

/// One `metermaid` or `memcache`.
struct MeterUse {
    statement: Statement,
    table: MeterTable,
    key: Str,
    act: MeterAct,
    /// The keys to compare with the fetched value, or with the value after an adjustment.
    matching: Option<Matching>,
}

enum MeterTable {
    Named(Str),
    Cache { prefix: Option<Str>, lifetime: Duration, quota: Quota },
}

enum MeterAct {
    Throttle,
    Fetch,
    /// Stores a value. If `must_exist` is `Some(true)` the key must already exist, and if `Some(false)` it must not.
    Store {
        value: Str,
        must_exist: Option<bool>,
    },
    Remove,
    Adjust(i64),
}

impl MeterAct {
    fn kind(&self) -> MeterKind {
        if let Self::Throttle = self { MeterKind::Throttle } else { MeterKind::Simple }
    }
}

fn use_meter(call: &mut Call<'_>) -> Compiled {
    let is_memcache = call.name == "memcache";
    call.read_tags(&[MATCH_TYPE_BUT_LIST, COMMON, if is_memcache { OF_MEMCACHE } else { OF_METERMAID }])?;
    call.warn_of_tag("host", "sievegate keeps these values itself, and asks no host", "remove `:host`");
    let table = if is_memcache {
        MeterTable::Cache {
            prefix: call.tag_string("tableprefix", any)?,
            lifetime: seconds(&call.tags, "timeout").unwrap_or(Meter::LONGEST_LIFE),
            quota: quota(&call.tags).unwrap_or(Quota::even(0, Meter::LONGEST_LIFE)),
        }
    } else if let Some(name) = call.tag_string("table", any)? {
        MeterTable::Named(name)
    } else {
        MeterTable::Named(call.string("a meter's name", any)?)
    };
    let key = call.string("a key", any)?;
    if key.constant().is_some_and(|key| key.windows(2).any(|pair| pair == b"${")) {
        call.warn(
            "this key is the same for all mail, since `${…}` is plain text here",
            "add `require \"variables\";`",
        );
    }
    let act = read_act(call)?;
    if is_memcache && matches!(act, MeterAct::Throttle) && quota(&call.tags).is_none() {
        return Err(call.fault("this throttle has no rate", "add `:quota` and `:quotatimeout`"));
    }
    let gives_value = matches!(act, MeterAct::Fetch | MeterAct::Adjust(_));
    let matching = if gives_value { Matching::read_optional(call)? } else { None };
    check_tags_apply(&call.tags, &act, matching.is_some())?;
    if let MeterTable::Named(name) = &table {
        call.refer_to(Reference::Meter(name.constant().map(Box::from), act.kind()));
    }
    let statement = Statement { script: call.script.file.name.clone(), offset: call.at };
    Ok(Operation::look_up(MeterUse { statement, table, key, act, matching }).reading(Reads::Header))
}

fn seconds(tags: &Tags<'_>, name: &str) -> Option<Duration> {
    tags.number(name)
        .filter(|&count| count > 0)
        .map(|count| Duration::from_secs(count).min(Meter::LONGEST_LIFE))
}

fn quota(tags: &Tags<'_>) -> Option<Quota> {
    let quota = Quota::even(tags.number("quota")?.try_into().ok()?, seconds(tags, "quotatimeout")?);
    Some(Quota { penalize: tags.has("penalize"), ..quota })
}

fn read_act(call: &mut Call<'_>) -> Result<MeterAct, Fault> {
    let names = ["add", "adjustdown", "adjustup", "fetch", "remove", "replace", "store", "throttle"];
    let Some(name) = call.tags.choice(&names.map(|name| (name, name)))? else {
        let cause = format!("`{}` does not say what to do", call.name);
        return Err(call.fault(cause, "add a tag such as `:throttle` or `:fetch`"));
    };
    let amount = call.tags.number(name).map_or(0, |number| number.try_into().unwrap_or(i64::MAX));
    Ok(match name {
        "adjustdown" => MeterAct::Adjust(-amount),
        "adjustup" => MeterAct::Adjust(amount),
        "fetch" => MeterAct::Fetch,
        "remove" => MeterAct::Remove,
        "throttle" => MeterAct::Throttle,
        "add" => MeterAct::Store { value: call.string("a value", any)?, must_exist: Some(false) },
        "replace" => MeterAct::Store { value: call.string("a value", any)?, must_exist: Some(true) },
        _ => MeterAct::Store { value: call.string("a value", any)?, must_exist: None },
    })
}

fn check_tags_apply(tags: &Tags<'_>, act: &MeterAct, has_keys: bool) -> Result<(), Fault> {
    let is_throttle = matches!(act, MeterAct::Throttle);
    let stores = matches!(act, MeterAct::Store { .. } | MeterAct::Adjust(_));
    let of_matching = ["comparator", "is", "contains", "matches", "regex", "value", "count"];
    for (names, apply, cure) in [
        (&["quota", "quotatimeout", "penalize"][..], is_throttle, "remove it; it goes with `:throttle`"),
        (&["timeout"], stores, "remove it; it goes with a change of the value"),
        (&of_matching, has_keys, "add the string to match after the key"),
    ] {
        if !apply && let Some((tag, at)) = names.iter().find_map(|tag| Some((tag, tags.at(tag)?))) {
            return Err(Fault::new(at, format!("`:{tag}` can have no effect here"), cure));
        }
    }
    Ok(())
}

/// Where a key's value is stored in the state, with the lifetime and quota that apply to it.
struct Slot {
    space: Space,
    key: String,
    lifetime: Duration,
    quota: Quota,
}

impl Slot {
    fn pending(&self, operation: state::Operation) -> Pending {
        Pending { space: self.space.clone(), key: self.key.clone(), operation }
    }
}

impl LookUp for MeterUse {
    fn perform<'a>(&'a self, machine: &'a mut Machine<'_>) -> BoxFuture<'a, Step<bool>> {
        Box::pin(self.run(machine))
    }
}

impl MeterUse {
    async fn run(&self, machine: &mut Machine<'_>) -> Step<bool> {
        machine.work.spend(20_000)?;
        let slot = self.slot(machine)?;
        let operation = match &self.act {
            MeterAct::Fetch => state::Operation::Get,
            MeterAct::Remove => state::Operation::Remove,
            MeterAct::Adjust(delta) => state::Operation::Add { delta: *delta, lifetime: slot.lifetime },
            MeterAct::Throttle => state::Operation::Throttle { quota: slot.quota, count: Count::Use },
            MeterAct::Store { value, must_exist } => {
                if let Some(wanted) = *must_exist
                    && foresee(machine, &slot.pending(state::Operation::Get)).await.is_some() != wanted
                {
                    return Ok(false);
                }
                let text = clip(&machine.text(value)?, Meter::LONGEST_VALUE).into();
                state::Operation::Set { text, lifetime: slot.lifetime }
            }
        };
        let change = slot.pending(operation);
        let answer = foresee(machine, &change).await;
        if change.operation != state::Operation::Get {
            machine.effects.counts.push((self.statement.clone(), change));
        }
        if machine.effects.counts.len() > MAX_CHANGES {
            return Err(format!("the script makes over {MAX_CHANGES} changes to meters").into());
        }
        let (Some(matching), Some(value)) = (&self.matching, &answer) else {
            return Ok(answer.is_some() || matches!(self.act, MeterAct::Store { .. } | MeterAct::Remove));
        };
        let Some(captures) = matching.expand(machine)?.find(value.as_bytes(), machine)? else {
            return Ok(false);
        };
        machine.scope.set_matches(captures);
        Ok(true)
    }

    fn slot(&self, machine: &Machine<'_>) -> Step<Slot> {
        let (key, kind) = (machine.text(&self.key)?, self.act.kind());
        Ok(match &self.table {
            MeterTable::Named(name) => {
                let meter = machine.inputs.definitions.meter(&machine.text(name)?, kind)?;
                // An IP address is turned into a key as in a table's callout, so that both count the same client.
                let key = meter.key(parse_ip(&key).map_or(key, client_key));
                Slot { space: meter.space.clone(), key, lifetime: meter.lifetime(), quota: meter.quota() }
            }
            MeterTable::Cache { prefix, lifetime, quota } => {
                let key = machine.optional_text(prefix.as_ref())?.unwrap_or_default() + &key;
                Slot { space: Meter::cache_space(kind), key, lifetime: *lifetime, quota: *quota }
            }
        })
    }
}

async fn foresee(machine: &mut Machine<'_>, change: &Pending) -> Option<String> {
    let earlier: Vec<_> = machine.effects.counts.iter().map(|(_, change)| change).collect();
    machine.personal.read().marks.foresee(&earlier, change, machine.inputs.now).await
}
