use std::sync::Arc;

use super::*;
use crate::database::{Database, Sql};
use crate::message::{Field, Mail, Message, Position, Version};
use crate::smtp::site::MailboxKey;
use crate::system::clock::{DAY, Time};

fn copy(mail: &Arc<Mail>, recipient: &str, state: CopyState, due: Time) -> NewCopy {
    let envelope = Envelope {
        sender: crate::smtp::address::Address::from_path(b"Caf\xE9@shop.test"),
        recipient: recipient.parse().unwrap(),
        ..Envelope::default()
    };
    NewCopy { state, due, ..NewCopy::outgoing(mail.clone(), envelope, "") }
}

fn key(address: &str) -> MailboxKey {
    MailboxKey::of_address(&address.parse().unwrap())
}

async fn count(spool: &Spool, table: &'static str) -> i64 {
    let read = move |sql: &mut dyn Sql| sql.query(&format!("SELECT COUNT(*) FROM {table}"), &[])?[0].int();
    spool.database.read(read).await.unwrap()
}

/// What every spool must do. It starts and ends empty.
pub async fn behaves(spool: &Spool) {
    let text = format!("Subject: 100% =?utf-8?q?off=00?=\r\n\r\n{}", "line\r\n".repeat(100_000));
    let (message, mut edited, now) = (Message::parse(text.as_bytes()), Version::default(), Time::now());
    edited.add(Field::text("X-Note", "held"), Position::First);
    let [plain, edited] =
        [Version::default(), edited].map(|version| Arc::new(version.to_mail(&message, None)));
    let copies = vec![
        copy(&plain, "ann@example.org", CopyState::Discarded, now + DAY),
        copy(&plain, "bob@example.org", CopyState::Jettisoned, now + DAY),
        copy(&edited, "cy@example.org", CopyState::Held, Time::NEVER),
    ];
    spool.commit(copies, now).await.unwrap();
    assert_eq!(
        [count(spool, "mails").await, count(spool, "bodies").await],
        [2, 3],
        "one body, in three pieces"
    );
    assert_eq!(spool.totals().await.unwrap().bytes as u64, edited.size());

    let all = Filter { states: CopyState::LISTED.into(), limit: 10, ..Filter::default() };
    let list = async |filter| spool.list(filter).await.unwrap();
    assert_eq!(list(Filter { words: Some("100% OFF".into()), ..all.clone() }).await.len(), 3);
    assert_eq!(list(Filter { words: Some("1%f".into()), ..all.clone() }).await.len(), 0);
    assert_eq!(list(Filter { received_after: Some(now + DAY), ..all.clone() }).await.len(), 0);
    let ann = list(Filter { owner: Some(key("ann@example.org")), ..all.clone() }).await.remove(0);
    assert_eq!(ann.envelope.sender.spelling(), b"Caf\xE9@shop.test");
    assert_eq!(spool.bytes(&ann, usize::MAX).await.unwrap(), text.as_bytes());

    assert_eq!(
        spool.release(vec![ann.clone(); 2], now).await.unwrap().len(),
        1,
        "a second release does nothing"
    );
    assert_eq!(spool.claim(due(&CopyKind::ALL, now), now).await.unwrap().len(), 1);
    assert_eq!(spool.claim(due(&CopyKind::ALL, now), now).await.unwrap().len(), 0, "it is leased");
    assert_eq!(
        spool.claim(due(&CopyKind::ALL, now), now + LEASE).await.unwrap().len(),
        1,
        "a dead sender's lease runs out"
    );
    spool.settle(vec![(ann.id.clone(), Attempt::Sent)]).await.unwrap();

    assert_eq!(spool.expire(Reading::steady(now)).await.unwrap(), 0);
    assert_eq!(spool.expire(Reading::steady(now + 9999 * DAY)).await.unwrap(), 1, "held mail never expires");
    let held = list(all).await.remove(0);
    assert!(spool.bytes(&held, usize::MAX).await.unwrap().ends_with(text.as_bytes()));
    assert_eq!(spool.delete(vec![held.clone()]).await.unwrap().len(), 1);
    keeps_tickets(spool, &plain, now).await;
    trims_fairly(spool, now).await;
    reports_each_failure_once(spool, &plain, now).await;
    assert_eq!(spool.secret("a", "first".into()).await.unwrap(), "first");
    assert_eq!(spool.secret("a", "second".into()).await.unwrap(), "first");
    assert_eq!(
        [count(spool, "copies").await, count(spool, "mails").await, count(spool, "bodies").await],
        [0; 3]
    );
}

/// Ann has ten retained copies, Bob has two older ones, and Cy has ten that are held.
async fn trims_fairly(spool: &Spool, now: Time) {
    let message = Message::parse(format!("Subject: x\r\n\r\n{}", "x".repeat(100_000)).as_bytes());
    let mut ids = Vec::new();
    for (name, state, count) in
        [("cy", CopyState::Held, 10), ("bob", CopyState::Rejected, 2), ("ann", CopyState::Discarded, 10)]
    {
        for _ in 0..count {
            let mail = Arc::new(Version::default().to_mail(&message, None));
            let copy = copy(&mail, &format!("{name}@example.org"), state, now + DAY);
            ids.push(copy.id.clone());
            spool.commit(vec![copy], now).await.unwrap();
        }
    }
    let all = Filter { states: CopyState::LISTED.into(), limit: 100, ..Filter::default() };
    let left = async || {
        spool.list(all.clone()).await.unwrap().into_iter().rev().map(|copy| copy.id).collect::<Vec<_>>()
    };
    spool.trim(1_300_000).await.unwrap();
    assert_eq!(left().await, ids, "held copies do not count");
    spool.trim(550_000).await.unwrap();
    assert_eq!(left().await, [&ids[..12], &ids[19..]].concat());
    spool.trim(0).await.unwrap();
    assert_eq!(left().await, ids[..10]);
    for copy in spool.list(all).await.unwrap() {
        assert_eq!(spool.delete(vec![copy.clone()]).await.unwrap().len(), 1);
    }
}

/// A confirmation, then a moderator's approval, then a delay.
async fn keeps_tickets(spool: &Spool, mail: &Arc<Mail>, now: Time) {
    let waiting = copy(mail, "dev@example.org", CopyState::Waiting, Time::NEVER);
    let notice = copy(mail, "mod@example.org", CopyState::Parked, Time(0));
    let (id, token, moderators) = (waiting.id.clone(), Token::random(), vec![key("mod@example.org")]);
    let holder = Holder { key: key("ann@example.org"), digest: token.digest(), reminder: None };
    let turn = |approval| Turn {
        approvals: vec![Approval { missing: 1, ..approval }],
        lifetime: DAY,
        ..Turn::default()
    };
    let turns = vec![
        turn(Approval { holders: vec![holder], ..Approval::default() }),
        Turn {
            notices: vec![notice.id.clone()],
            ..turn(Approval { moderators: moderators.clone(), ..Approval::default() })
        },
        Turn { lifetime: DAY, fulfills: true, ..Turn::default() },
    ];
    let ticket = Ticket { id: id.clone(), copies: vec![id.clone()], moderators, turns, ..Ticket::default() };
    spool
        .commit_all(Commit { copies: vec![waiting, notice], tickets: vec![ticket], ..Commit::default() }, now)
        .await
        .unwrap();
    for (moderator, count) in [(None, 1), (Some("mod@example.org"), 1), (Some("ann@example.org"), 0)] {
        assert_eq!(
            spool
                .tickets(moderator.map(key).as_ref().map(std::slice::from_ref), None, 10)
                .await
                .unwrap()
                .len(),
            count
        );
    }
    assert_eq!(spool.ticket(token.digest().as_str()).await.unwrap().unwrap().id, id);
    let stored = spool.find(id.as_str()).await.unwrap().unwrap();
    assert!(spool.release(vec![stored.clone()], now).await.unwrap().is_empty());
    assert!(spool.delete(vec![stored]).await.unwrap().is_empty());

    let accepts = async |key: &str, voter: &Voter, time| {
        spool.answer(key, voter.clone(), Choice::Accept, time).await.unwrap().is_some()
    };
    let (digest, ann, moderator) =
        (token.digest(), Voter::Holder(token), Voter::Moderator(key("mod@example.org")));
    assert!(!accepts(id.as_str(), &moderator, now).await, "it is not the moderators' turn");
    assert!(!accepts(digest.as_str(), &ann, now + DAY).await, "the token has expired");
    assert!(accepts(digest.as_str(), &ann, now).await && !accepts(digest.as_str(), &ann, now).await);
    assert!(accepts(id.as_str(), &moderator, now).await);
    assert!(spool.attend(Reading::steady(now)).await.unwrap().is_empty());
    assert_eq!(spool.attend(Reading::steady(now + DAY)).await.unwrap()[0].1, Progress::Released);

    let sent = spool.claim(due(&CopyKind::ALL, now), now).await.unwrap();
    assert_eq!(sent.len(), 2, "the notice and the message");
    spool.settle(sent.into_iter().map(|copy| (copy.id, Attempt::Sent)).collect()).await.unwrap();
    assert_eq!([count(spool, "waits").await, count(spool, "wait_keys").await], [0; 2]);
}

async fn reports_each_failure_once(spool: &Spool, mail: &Arc<Mail>, now: Time) {
    let outgoing = |kind| NewCopy { kind, ..copy(mail, "ann+A@example.org", CopyState::Outgoing, now) };
    let fail = async |kind| {
        let [copy] = &spool.claim(due(&[kind], now), now).await.unwrap()[..] else {
            panic!("not one {kind:?}")
        };
        spool.settle(vec![(copy.id.clone(), Attempt::Hold { why: "550".into() })]).await.unwrap();
        copy.clone()
    };
    let filed = NewCopy { fallback: "ann@example.org".parse().ok(), ..outgoing(CopyKind::Copy) };
    spool.commit(vec![filed.clone(), outgoing(CopyKind::Notice)], now).await.unwrap();
    let mut failed = vec![fail(CopyKind::Copy).await, fail(CopyKind::Notice).await];
    assert_eq!((&failed[0].fallback, &failed[1].fallback), (&filed.fallback, &None));
    assert!(spool.unreported(now - DAY).await.unwrap().is_none());

    // Two nodes find the same failures.
    for failures in [spool.unreported(now + DAY).await, spool.unreported(now + DAY).await] {
        let failures = failures.unwrap().unwrap();
        assert_eq!((failures.ids.len(), failures.first.len()), (2, 2));
        spool.commit_report(failures, outgoing(CopyKind::Report), now).await.unwrap();
    }
    failed.push(fail(CopyKind::Report).await);
    assert!(spool.unreported(now + DAY).await.unwrap().is_none());
    spool.settle(failed.into_iter().map(|copy| (copy.id, Attempt::Sent)).collect()).await.unwrap();
}

fn due(kinds: &[CopyKind], now: Time) -> Wanted<'_> {
    Wanted { kinds, busy: &[], due_by: now, last_turn: i64::MAX, limit: 10 }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: run tests/run"]
async fn the_clusters_spool_behaves() {
    let settings = "cluster.postgres = 'postgres://postgres@127.0.0.1:$PORT/postgres'";
    let server =
        crate::testing::Server::start(include_str!("../../tests/suite/support/postgres.sh"), settings);
    behaves(&Spool::new(
        Database::of_cluster(&server.config, &[&SCHEMA], &mut Default::default()).unwrap(),
        None,
    ))
    .await;
}

#[tokio::test]
async fn no_kind_of_copy_is_taken_for_damage() {
    let folder = tempfile::tempdir().unwrap();
    let spool = Spool::new(Database::open(&folder.path().join("spool.db"), &[&SCHEMA]).unwrap(), None);
    let (mail, now) =
        (Arc::new(Version::default().to_mail(&Message::parse(b"Subject: a\r\n\r\n"), None)), Time::now());
    let copies = CopyKind::ALL
        .map(|kind| NewCopy { kind, ..copy(&mail, "ann@example.org", CopyState::Outgoing, now) });
    spool.commit(copies.into(), now).await.unwrap();
    spool.set_strays_aside(now).await.unwrap();
    assert_eq!(spool.claim(due(&CopyKind::ALL, now), now).await.unwrap().len(), CopyKind::ALL.len());
}

#[tokio::test]
async fn the_embedded_spool_behaves() {
    let folder = tempfile::tempdir().unwrap();
    behaves(&Spool::new(Database::open(&folder.path().join("spool.db"), &[&SCHEMA]).unwrap(), None)).await;
}
