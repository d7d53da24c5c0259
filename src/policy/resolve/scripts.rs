//! Fetches each target's scripts. This happens at RCPT, so that a failure defers only that recipient.

use futures_util::future::join_all;

use super::aliases::AT_ONCE;
use crate::policy::facts::{Context, Recipient, Target};
use crate::policy::load::{LevelScript, SystemLevels};
use crate::sieve::{Fetched, Privilege};
use crate::smtp::envelope::Channel;
use crate::system::future::boxed;
use crate::trace::{Kind, Refusal, Rule, Source};

/// How mail reaches a recipient. After a redirect, the system and channel scripts that the message has already
/// passed do not run again.
#[derive(Clone, Copy)]
pub enum Reached<'a> {
    ByRcpt { source: &'a Channel },
    ByRedirect { from: &'a Channel },
}

pub async fn fetch_scripts(context: Context<'_>, recipient: &mut Recipient, reached: Reached<'_>) {
    let mut targets: Vec<_> =
        recipient.targets.iter_mut().filter(|target| target.refusal().is_none()).collect();
    for group in targets.chunks_mut(AT_ONCE) {
        let mut fetches = Vec::new();
        for target in group {
            fetches.push(boxed(|| async { target.scripts = scripts_of(context, target, reached).await }));
        }
        join_all(fetches).await;
    }
    for target in targets {
        for LevelScript { level, script } in &target.scripts {
            if let Fetched::CouldNotTell(why) = script {
                recipient.trace.note(Kind::Lookup, None, || why.clone());
                target.result.response.refusal =
                    Some(Refusal::local_problem(Rule::of(Source::Script(*level))));
                break;
            }
        }
    }
}

async fn scripts_of(context: Context<'_>, target: &Target, reached: Reached<'_>) -> Vec<LevelScript> {
    let (source, destination) = match reached {
        Reached::ByRcpt { source } => (Some(source), Some(&target.channel)),
        Reached::ByRedirect { from } if *from == target.channel => (None, None),
        Reached::ByRedirect { .. } => (None, Some(&target.channel)),
    };
    let policy = context.policy;
    let mut scripts =
        policy.scripts.of_system(SystemLevels { source, destination, attached: &target.result.scripts });
    if target.is_person {
        scripts.extend(policy.scripts.of_person(&policy.site, &target.mailbox, &target.channel).await);
    }
    if let Some(draft) = context.draft
        && draft.owner.as_ref().map_or(source.is_some(), |owner| *owner == target.mailbox.key())
        && (target.is_person || draft.level.is_system())
    {
        let privilege = if draft.level.is_system() { Privilege::System } else { Privilege::User };
        let script = policy.scripts.library.text(&draft.name, draft.text.as_bytes(), privilege);
        scripts.retain(|script| script.level != draft.level);
        let index = scripts.partition_point(|script| script.level < draft.level);
        scripts.insert(index, LevelScript { level: draft.level, script });
    }
    scripts
}
