use super::*;
use crate::clock::DAY;
use crate::message::{Field, Message, Position, Version};

fn copy(mail: &Arc<Mail>, recipient: &str, state: CopyState, due: Time) -> NewCopy {
    let envelope = Envelope {
        sender: crate::address::Address::from_path(b"Caf\xE9@shop.test"),
        recipient: recipient.parse().unwrap(),
        ..Envelope::default()
    };
    NewCopy { state, due, ..NewCopy::outgoing(mail.clone(), envelope, "") }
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

    let all = Filter { states: CopyState::ALL.into(), limit: 10, ..Filter::default() };
    let list = async |filter| spool.list(filter).await.unwrap();
    assert_eq!(list(Filter { words: Some("100% OFF".into()), ..all.clone() }).await.len(), 3);
    assert_eq!(list(Filter { words: Some("1%f".into()), ..all.clone() }).await.len(), 0);
    assert_eq!(list(Filter { received_after: Some(now + DAY), ..all.clone() }).await.len(), 0);
    let ann = list(Filter { owner: Some("ann@example.org".into()), ..all.clone() }).await.remove(0);
    assert_eq!(ann.envelope.sender.spelling(), b"Caf\xE9@shop.test");
    assert_eq!(spool.bytes(&ann, usize::MAX).await.unwrap(), text.as_bytes());

    assert!(spool.release(&ann, now).await.unwrap());
    assert!(!spool.release(&ann, now).await.unwrap(), "a second release does nothing");
    assert_eq!(spool.claim(now, 10, now).await.unwrap().len(), 1);
    assert_eq!(spool.claim(now, 10, now).await.unwrap().len(), 0, "it is leased");
    assert_eq!(spool.claim(now, 10, now + LEASE).await.unwrap().len(), 1, "a dead sender's lease runs out");
    spool.settle(vec![(ann.id.clone(), Attempt::Sent)]).await.unwrap();

    assert_eq!(spool.expire(now).await.unwrap(), 0);
    assert_eq!(spool.expire(now + 9999 * DAY).await.unwrap(), 1, "held mail never expires");
    let held = list(all).await.remove(0);
    assert!(spool.bytes(&held, usize::MAX).await.unwrap().ends_with(text.as_bytes()));
    assert!(spool.delete(&held).await.unwrap());
    assert_eq!(
        [count(spool, "copies").await, count(spool, "mails").await, count(spool, "bodies").await],
        [0; 3]
    );
}

#[tokio::test]
async fn the_embedded_spool_behaves() {
    let folder = tempfile::tempdir().unwrap();
    behaves(&Spool::new(Database::open(&folder.path().join("spool.db"), &[&SCHEMA]).unwrap())).await;
}
