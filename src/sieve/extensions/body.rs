//! The `body` test (RFC 5173). It reads a piece at a time, so that memory does not grow with the message.

use std::ops::ControlFlow;

use super::prelude::*;
use crate::message::Content;
use crate::pattern::{Glob, Stream};
use crate::sieve::casemap;
use crate::sieve::compare::Comparator;
use crate::sieve::shortcuts::Shortcut;
use crate::sieve::transform::{Transform, of_types, texts};
use crate::system::work::Work;

pub const EXTENSION: Extension =
    Extension { capabilities: &[capability("body")], words: &[test("body", body).needing("body")] };

fn body(call: &mut Call<'_>) -> Compiled {
    call.read_tags(&[
        MATCH_TYPE_BUT_LIST,
        &[tags(Takes::Nothing, &["raw", "text"]), tags(Takes::List, &["content"])],
    ])?;
    let is_raw = call.tags.choice(&[("raw", true), ("text", false), ("content", false)])?;
    let plain = if is_raw == Some(true) { Transform::Raw } else { Transform::Text };
    let transform = call.tag_list("content", any)?.map_or(plain, Transform::Content);
    let matching = Matching::read(call)?;
    let shortcut = Shortcut::for_text(&transform, &matching, &mut call.script.patterns);
    let test = Operation::test(move |machine| {
        holds(&matching.expand(machine)?, &contents(&transform, machine)?, machine)
    });
    Ok(test.reading(Reads::Body).with_shortcut(shortcut))
}

fn contents<'a>(transform: &Transform, machine: &'a Machine<'_>) -> Step<Vec<Content<'a>>> {
    let message = machine.base();
    machine.spend_on_decoding(message.body.len())?;
    match transform {
        // A message without a body matches no body test (§4). An empty body counts as none, because the MTA does not
        // tell us whether an empty line ended the header.
        _ if message.body.len() == 0 => Ok(Vec::new()),
        Transform::Raw => Ok(vec![message.raw_body()]),
        Transform::Text => {
            machine.work.spend(50 * message.parts()?.len())?;
            texts(message)
        }
        Transform::Content(types) => {
            let types = machine.scope.expand_all(types)?;
            machine.work.spend((50 + 150 * types.len()).saturating_mul(message.parts()?.len()))?;
            of_types(message, &types)
        }
    }
}

fn holds(keys: &Keys<'_>, contents: &[Content<'_>], machine: &Machine<'_>) -> Step<bool> {
    let (work, comparator) = (&machine.work, keys.matching.comparator);
    match keys.matching.kind {
        MatchType::Count(relation) => Ok(keys.count_holds(relation, contents.len())),
        MatchType::Contains => any_of(contents, |content| contains(content, keys, work)),
        MatchType::Matches | MatchType::Regex => any_of(keys.keys.iter().enumerate(), |(index, key)| {
            let mut stream = match keys.regex(index) {
                Some(regex) => regex.stream(work)?,
                None if comparator == Comparator::Unicode => {
                    let translated = Glob::new(&casemap::fold(key)).translated(casemap::CHARACTER);
                    Stream::new(&translated, Comparator::Octet.flags(), work)?
                }
                None => Stream::new(&Glob::new(key).translated("."), comparator.flags(), work)?,
            };
            any_of(contents, |content| accepts(content, &mut stream, comparator, work))
        }),
        // To compare for equality or order, it is enough to read a little more text than the longest key has.
        _ => {
            let enough = 4 * keys.keys.iter().map(|key| key.len()).max().unwrap_or(0) + 1024;
            any_of(contents, |content| Ok(keys.find(&content.front(enough)?, machine)?.is_some()))
        }
    }
}

fn any_of<T>(items: impl IntoIterator<Item = T>, mut test: impl FnMut(T) -> Step<bool>) -> Step<bool> {
    for item in items {
        if test(item)? {
            return Ok(true);
        }
    }
    Ok(false)
}

fn contains(content: &Content<'_>, keys: &Keys<'_>, work: &Work) -> Step<bool> {
    let comparator = keys.matching.comparator;
    work.spend(
        200 + comparator.cost(content.len() as usize) / 2
            + keys.keys.iter().map(|key| 30 + key.len()).sum::<usize>(),
    )?;
    let keys: Vec<_> = keys.keys.iter().map(|key| comparator.fold(key)).collect();
    let overlap = keys.iter().map(|key| key.len()).max().unwrap_or(0);
    let (mut window, is_unicode) = (Vec::new(), comparator == Comparator::Unicode);
    let found = casemap::each_chunk(content, is_unicode, |chunk| {
        window.drain(..window.len().saturating_sub(overlap));
        window.extend_from_slice(&if is_unicode { chunk.into() } else { comparator.fold(chunk) });
        let is_in_window = any_of(&keys, |key| {
            work.spend(50 + key.len() + window.len() / 4)?;
            Ok(memchr::memmem::find(&window, key).is_some())
        });
        match is_in_window {
            Ok(false) => ControlFlow::Continue(()),
            done => ControlFlow::Break(done),
        }
    })?;
    found.unwrap_or(Ok(keys.iter().any(|key| key.is_empty())))
}

fn accepts(content: &Content<'_>, stream: &mut Stream, comparator: Comparator, work: &Work) -> Step<bool> {
    let is_unicode = comparator == Comparator::Unicode;
    work.spend(200 + if is_unicode { comparator.cost(content.len() as usize) / 2 } else { 0 })?;
    stream.restart()?;
    let settled =
        casemap::each_chunk(content, is_unicode, |chunk| match stream.feed(chunk, work).transpose() {
            Some(result) => ControlFlow::Break(result),
            None => ControlFlow::Continue(()),
        })?;
    Ok(settled.unwrap_or_else(|| stream.finish())?)
}
